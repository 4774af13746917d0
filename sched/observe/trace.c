/* Events are written as text into a buffer, which is appended to the file when it is full. So
 * memory is bounded, and a slow disk slows the program. The file is not in order of time.
 *
 * What happens too often for an event each is added up: see trace_turns.c, trace_sizes.c and
 * trace_waits.c. docs/observing.md describes the events. */
#include "sched/observe/trace.h"

#include "platform/clock.h"
#include "platform/memory.h"
#include "sched/observe/trace_buffer.h"
#include "sched/settings.h"
#include "sched/worker.h"

#include <unistd.h>

static const struct trace_part *const parts[] = {&pol__trace_turns, &pol__trace_workerless,
                                                 &pol__trace_sizes, &pol__trace_waits};
#define PARTS (sizeof parts / sizeof parts[0])

bool pol__tracing;
struct trace_run pol__trace_this_run;

static struct buffer *buffers; /* one for each worker, and one more; the parts' memory follows */
static size_t memory_size;
static struct futex_lock ending_lock; /* keeps the end of a run and exit() apart */
static _Atomic pid_t writer;          /* the process whose file is open, or 0 */

struct buffer *pol__trace_lock_buffer(unsigned worker)
{
    struct buffer *buffer = &buffers[worker == NO_WORKER ? pol__worker_count() : worker];
    pol__lock(&buffer->lock);
    return buffer;
}

void pol__trace_collection(const struct traced_collection *collection)
{
    struct buffer *buffer = pol__trace_lock_buffer(NO_WORKER);
    uint64_t track = FIRST_REGION_TRACK + collection->region_id % REGION_TRACKS;
    if (buffer->titled_region != track) {
        buffer->titled_region = track;
        begin_title(buffer, "thread", track);
        put(buffer, "collections of ");
        put_region_name(buffer, collection->region_name);
        put(buffer, "\"}}");
    }
    begin_event(buffer, "X", track, collection->began);
    put(buffer, collection->partial ? "part of a collection"
                : collection->minor ? "minor collection"
                                    : "full collection");
    put_time(buffer, "\",\"cat\":\"gc\",\"dur\":", collection->ended - collection->began);
    put(buffer, ",\"args\":{\"region\":\"");
    put_region_name(buffer, collection->region_name);
    put_number(buffer, "\",\"region_id\":", collection->region_id);
    put(buffer, collection->minor ? ",\"minor\":true" : ",\"minor\":false");
    if (collection->partial)
        put(buffer, ",\"partial\":true");
    put_number(buffer, ",\"bytes_before\":", collection->bytes_before);
    put_number(buffer, ",\"bytes_after\":", collection->bytes_after);
    put_number(buffer, ",\"bytes_moved\":", collection->bytes_moved);
    put_number(buffer, ",\"collector\":", pol__current()->id);
    put_number(buffer, ",\"paused_count\":", collection->paused_count);
    put(buffer, ",\"paused\":[");
    for (size_t i = 0; i < collection->paused_count && i < TRACE_MAX_PAUSED; i++)
        put_number(buffer, i ? "," : "", collection->paused[i]);
    put(buffer, "]}}");
    pol__unlock(&buffer->lock);
}

static bool map_memory(void)
{
    size_t starts[PARTS], size = (pol__worker_count() + 1) * sizeof *buffers;
    for (size_t i = 0; i < PARTS; i++) {
        starts[i] = size;
        size += round_up(parts[i]->size(), CACHE_LINE);
    }
    memory_size = round_up(size, pol__page_size());
    buffers = pol__map(memory_size);
    for (size_t i = 0; buffers && i < PARTS; i++)
        parts[i]->start((char *)buffers + starts[i]);
    return buffers != NULL;
}

int pol__trace_start(const char *path)
{
    if (!map_memory()) {
        pol__print("polder: POLDER_TRACE: there is no memory for the trace's buffers\n");
        return POL_ENOMEM;
    }
    int result = pol__trace_file_open(path, &pol__trace_this_run);
    if (result != POL_OK) {
        pol__unmap(buffers, memory_size);
        return result;
    }
    begin_title(buffers, "process", 0);
    put_number(buffers, "run ", pol__trace_this_run.number);
    put(buffers, " of ");
    buffers->length +=
        pol__escape(program_invocation_short_name, buffers->text + buffers->length, NAME_BYTES);
    put_number(buffers, "\",\"workers\":", pol__worker_count());
    put(buffers, pol__settings.workers_from_program ? ",\"workers_from_program\":true}}" : "}}");
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        begin_title(buffers, "thread", FIRST_WORKER_TRACK + i);
        put_number(buffers, "worker ", i);
        put(buffers, "\"}}");
    }
    flush_buffer(buffers);
    pol__tracing = true;
    atomic_store(&writer, getpid());
    return POL_OK;
}

static void flush_all(bool is_last)
{
    for (size_t i = 0; i < PARTS; i++)
        parts[i]->flush(is_last);
    for (struct buffer *buffer = buffers; buffer <= buffers + pol__worker_count(); buffer++) {
        pol__lock(&buffer->lock);
        flush_buffer(buffer);
        pol__unlock(&buffer->lock);
    }
}

void pol__trace_flush(void)
{
    flush_all(false);
}

static void end_file(void)
{
    pol__lock(&ending_lock);
    if (atomic_exchange(&writer, 0)) {
        flush_all(true);
        pol__trace_file_close();
    }
    pol__unlock(&ending_lock);
}

void pol__trace_stop(void)
{
    if (!pol__tracing)
        return;
    pol__tracing = false;
    end_file();
    pol__unmap(buffers, memory_size);
}

/* Other goroutines go on, but their events no longer reach the file. A goroutine does it inside a
 * call, where it is not stopped with a lock held. One that is in a call already has come from a
 * signal handler, and may have any lock. */
__attribute__((destructor)) static void end_file_at_exit(void)
{
    if (!atomic_load(&writer) || atomic_load(&writer) != getpid())
        return;
    struct goroutine *self = pol__current();
    if (self->id == 0) {
        end_file();
    } else if (atomic_load(&self->activity) == ACTIVITY_USER && !is_dropped(self)) {
        set_activity(self, ACTIVITY_RUNTIME);
        end_file();
        set_activity(self, ACTIVITY_USER);
    }
}
