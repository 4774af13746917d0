#include "tests/io/fixtures.h"

#include "io/descriptor.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

struct endpoint endpoint_open(pol_network network, const char *address)
{
    struct endpoint endpoint;
    assert_ok(pol_listen(&endpoint.fd, network, address));
    assert_ok(pol_local_address(endpoint.fd, &endpoint.address));
    pol_address_text(&endpoint.address, endpoint.text, sizeof endpoint.text);
    return endpoint;
}

static void make_unix_name(char *name, size_t size)
{
    static atomic_int count;
    snprintf(name, size, "@polder-test-%d-%d", (int)getpid(), count++);
}

const char *unique_unix_name(void)
{
    static char name[64];
    make_unix_name(name, sizeof name);
    return name;
}

static void shrink_buffers(pol_fd fd)
{
    int size = 64 * 1024;
    assert_ok(setsockopt(pol_fd_number(fd), SOL_SOCKET, SO_SNDBUF, &size, sizeof size));
    assert_ok(setsockopt(pol_fd_number(fd), SOL_SOCKET, SO_RCVBUF, &size, sizeof size));
}

struct link link_open(enum link_kind kind)
{
    struct link link;
    if (kind == LINK_PIPE) {
        assert_ok(pol_pipe(&link.in, &link.out));
        return link;
    }
    pol_network network = kind == LINK_TCP ? POL_TCP : POL_UNIX;
    char name[64] = "127.0.0.1:0";
    if (kind == LINK_UNIX)
        make_unix_name(name, sizeof name);
    struct endpoint server = endpoint_open(network, name);
    assert_ok(pol_dial(&link.out, network, server.text, POL_FOREVER));
    assert_ok(pol_accept(server.fd, &link.in, NULL, POL_FOREVER));
    assert_ok(pol_fd_close(server.fd));
    shrink_buffers(link.in);
    shrink_buffers(link.out);
    return link;
}

static void make_call(fd_call *call, pol_fd fd, pol_chan *results)
{
    long result = call(fd);
    assert_ok(pol_send(results, &result));
}
POL_ROUTINE(make_call, fd_call *, pol_fd, pol_chan *);

pol_chan *call_start(pol_group *group, fd_call *call, pol_fd fd)
{
    pol_chan *results = pol_chan_new(pol_local(), sizeof(long), 1);
    assert_ok(group ? POL_GO_IN(group, make_call, call, fd, results)
                    : POL_GO(make_call, call, fd, results));
    return results;
}

long call_result(pol_chan *call)
{
    long result;
    assert_ok(pol_recv(call, &result));
    return result;
}

long read_a_byte(pol_fd fd)
{
    unsigned char byte;
    ssize_t count = pol_read(fd, &byte, 1, POL_FOREVER);
    return count == 1 ? byte : count;
}

long write_too_much(pol_fd fd)
{
    return pol_write(fd, pol_alloc(pol_local(), TOO_MUCH), TOO_MUCH, NULL, POL_FOREVER);
}

long accept_one(pol_fd listener)
{
    return pol_accept(listener, &(pol_fd){0}, NULL, POL_FOREVER);
}

void write_text(pol_fd fd, const char *text)
{
    assert_ok(pol_write(fd, text, strlen(text), NULL, POL_FOREVER));
}

void expect_text(pol_fd fd, const char *text)
{
    char found[64] = "";
    assert_int_equal(pol_read(fd, found, sizeof found - 1, POL_FOREVER), strlen(text));
    assert_string_equal(found, text);
}

static int list_length(const struct wait_queue *list)
{
    int length = 0;
    for (const struct waiter *one = list->first; one; one = wait_queue_after(list, one))
        length++;
    return length;
}

UNSANITIZED static int waiter_count(pol_fd fd)
{
    struct goroutine *self = pol__enter(__func__);
    struct descriptor *descriptor = pol__descriptor_slot(fd);
    pol__lock(&descriptor->watch.lock);
    int count = list_length(&descriptor->writers);
    for (int i = 0; i < 2; i++)
        count += list_length(&descriptor->watch.lines[i].waiters);
    for (int i = 0; i < 3; i++)
        count += list_length(&descriptor->watch.observers[i]);
    pol__unlock(&descriptor->watch.lock);
    pol__leave(self);
    return count;
}

void await_waiters(pol_fd fd, int count)
{
    AWAIT(waiter_count(fd) == count);
}

void await_use(pol_fd fd)
{
    AWAIT(atomic_load(&pol__descriptor_slot(fd)->state) & 1);
}

/* The monitor may have a file of /proc open for a moment, which qemu-user may be faking. */
static bool is_open_for_long(int number)
{
    char link[32], target[256] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", number);
    return readlink(link, target, sizeof target - 1) > 0 && strncmp(target, "/proc/", 6) != 0 &&
           !strstr(target, "qemu-open");
}

int open_descriptor_count(void)
{
    int count = 0;
    for (int number = 0; number < 256; number++)
        count += is_open_for_long(number);
    return count;
}
