package main

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"
)

// A connection keeps its buffers from one request to the next.
type connection struct {
	net.Conn
	input             *bufio.Reader
	requestLine, text []byte
	date              []byte
	dated             int64
}

func serveLean(listener net.Listener) error {
	for {
		accepted, err := listener.Accept()
		if err != nil {
			return err
		}
		go func() {
			c := connection{Conn: accepted, input: bufio.NewReaderSize(accepted, maxHead)}
			for c.serveRequest() {
			}
			c.Close()
		}()
	}
}

func (c *connection) readLine() (line []byte, ok bool) {
	line, err := c.input.ReadSlice('\n')
	if err != nil || len(line) < 2 || line[len(line)-2] != '\r' {
		return nil, false
	}
	return line[:len(line)-2], true
}

func (c *connection) readHeaders() (length int, keepAlive, ok bool) {
	keepAlive = true
	for {
		line, ok := c.readLine()
		if len(line) == 0 {
			return length, keepAlive, ok
		}
		name, value, ok := bytes.Cut(line, []byte(":"))
		switch {
		case !ok || bytes.EqualFold(name, []byte("Transfer-Encoding")):
			return 0, false, false
		case bytes.EqualFold(name, []byte("Content-Length")):
			var err error
			length, err = strconv.Atoi(string(bytes.TrimSpace(value)))
			if err != nil || length < 0 || length > maxBody {
				return 0, false, false
			}
		case bytes.EqualFold(name, []byte("Connection")):
			keepAlive = !bytes.EqualFold(bytes.TrimSpace(value), []byte("close"))
		}
	}
}

// serveRequest says whether the connection is good for another.
func (c *connection) serveRequest() bool {
	c.SetReadDeadline(time.Now().Add(idleLimit))
	line, ok := c.readLine()
	if !ok {
		return false
	}
	c.requestLine = append(c.requestLine[:0], line...)
	method, rest, _ := bytes.Cut(c.requestLine, []byte(" "))
	target, version, _ := bytes.Cut(rest, []byte(" "))
	length, keepAlive, ok := c.readHeaders()
	if !ok || string(version) != "HTTP/1.1" {
		c.send(reply{http.StatusBadRequest, plainText, nil})
		return false
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(c.input, body); err != nil {
		return false
	}
	return c.send(route(method, target, body)) && keepAlive
}

func (c *connection) send(answer reply) bool {
	now := time.Now()
	if now.Unix() != c.dated {
		c.dated, c.date = now.Unix(), now.UTC().AppendFormat(c.date[:0], http.TimeFormat)
	}
	text := strconv.AppendInt(append(c.text[:0], "HTTP/1.1 "...), int64(answer.status), 10)
	text = append(append(text, ' '), http.StatusText(answer.status)...)
	text = append(append(text, "\r\nDate: "...), c.date...)
	if answer.status != http.StatusNoContent {
		text = append(text, "\r\nContent-Length: "...)
		text = strconv.AppendInt(text, int64(len(answer.body)), 10)
	}
	text = append(append(text, "\r\nContent-Type: "...), answer.contentType...)
	c.text = append(append(text, "\r\n\r\n"...), answer.body...)
	c.SetWriteDeadline(now.Add(idleLimit))
	_, err := c.Write(c.text)
	return err == nil
}
