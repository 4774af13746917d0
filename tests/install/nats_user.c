/* Sends a job to itself through the broker that its argument names. It is also valid C++. */
#include <polder.h>
#include <polder/nats.h>

#include <stdio.h>

static void app(void *url)
{
    static pol_nats_options options;
    options.url = (const char *)url;
    options.queue = "installed";
    int64_t deadline = pol_now() + 30 * POL_SEC;
    pol_nats_queue *out = NULL, *in = NULL;
    pol_nats_message *job;
    if (pol_nats_publish(&out, pol_local(), &options, deadline) == POL_OK &&
        pol_nats_consume(&in, pol_local(), &options, deadline) == POL_OK &&
        pol_nats_send(out, "job done", 8, deadline) == POL_OK &&
        pol_recv_until(in->chan, &job, deadline) == POL_OK && pol_nats_ack(job) == POL_OK)
        puts((const char *)job->data);
    pol_nats_close(in);
    pol_nats_close(out);
}

int main(int argc, char **argv)
{
    return argc != 2 || pol_run(NULL, app, argv[1]) != POL_OK;
}
