// The cache of examples/http_server.c, served in two ways: by net/http, as Go programs do it, and
// by a lean loop that parses no more than the example does and allocates nothing for a GET.
package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"sync"
	"time"
)

const (
	maxHead   = 8192
	maxBody   = 1 << 20
	idleLimit = 30 * time.Second
	plainText = "text/plain"
)

type reply struct {
	status      int
	contentType string
	body        []byte
}

var (
	greeting = reply{http.StatusOK, plainText, []byte("Hello from Polder\n")}
	noPage   = reply{http.StatusNotFound, plainText, []byte("No such page\n")}
	noKey    = reply{http.StatusNotFound, plainText, []byte("No such key\n")}

	valuesLock sync.RWMutex
	values     = map[string][]byte{}
)

// route keeps body, and neither of the others.
func route[Text string | []byte](method, target Text, body []byte) reply {
	const prefix = "/kv/"
	switch {
	case string(target) == "/" && string(method) == "GET":
		return greeting
	case len(target) <= len(prefix) || string(target[:len(prefix)]) != prefix:
		return noPage
	case string(method) == "GET":
		valuesLock.RLock()
		value, found := values[string(target[len(prefix):])]
		valuesLock.RUnlock()
		if !found {
			return noKey
		}
		return reply{http.StatusOK, "application/octet-stream", value}
	case string(method) == "PUT":
		key := string(target[len(prefix):])
		valuesLock.Lock()
		_, found := values[key]
		values[key] = body
		valuesLock.Unlock()
		if found {
			return reply{http.StatusNoContent, plainText, nil}
		}
		return reply{http.StatusCreated, plainText, nil}
	}
	return reply{http.StatusMethodNotAllowed, plainText, nil}
}

func handle(writer http.ResponseWriter, request *http.Request) {
	var body []byte
	if request.ContentLength != 0 {
		var err error
		if body, err = io.ReadAll(http.MaxBytesReader(writer, request.Body, maxBody)); err != nil {
			writer.WriteHeader(http.StatusBadRequest)
			return
		}
	}
	answer := route(request.Method, request.RequestURI, body)
	writer.Header()["Content-Type"] = []string{answer.contentType}
	writer.WriteHeader(answer.status)
	writer.Write(answer.body)
}

func main() {
	if len(os.Args) != 3 || (os.Args[2] != "standard" && os.Args[2] != "lean") {
		log.Fatal("usage: ", os.Args[0], " PORT standard|lean")
	}
	listener, err := net.Listen("tcp", "127.0.0.1:"+os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening on", listener.Addr())
	if os.Args[2] == "lean" {
		log.Fatal(serveLean(listener))
	}
	server := http.Server{
		Handler:        http.HandlerFunc(handle),
		ReadTimeout:    idleLimit,
		WriteTimeout:   idleLimit,
		MaxHeaderBytes: maxHead,
	}
	log.Fatal(server.Serve(listener))
}
