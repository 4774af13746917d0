/* Every way to end a wait, against every other, while numbers are being reused. */
#include "tests/io/fixtures.h"

#include <stdatomic.h>
#include <string.h>

#define STAGES 4
#define WRITERS 2
#define READERS 2
#define MAX_PIECE 3000

enum ending {
    END_OF_STREAM,
    END_BY_CLOSE,
    END_BY_REGION,
    END_BY_CANCEL,
    ENDINGS
};

/* One link's traffic. Each link has its own byte, so a call that reaches another link shows. */
struct traffic {
    struct link link;
    unsigned char mark;
    atomic_long written, read;
};

static unsigned next_random(unsigned *state)
{
    *state = *state * 1664525 + 1013904223;
    return *state >> 12;
}

static void write_some(struct traffic *traffic, unsigned random)
{
    unsigned char piece[MAX_PIECE];
    memset(piece, traffic->mark, sizeof piece);
    int result = POL_OK;
    for (int i = 0; i < 30 && result == POL_OK; i++) {
        size_t done, size = 1 + next_random(&random) % MAX_PIECE;
        result = pol_write(traffic->link.out, piece, size, &done, POL_FOREVER);
        traffic->written += (long)done;
        if (next_random(&random) % 4 == 0)
            pol_yield();
    }
    if (result != -EPIPE && result != -ECONNRESET && result != POL_ECANCELED)
        assert_ok(result);
}
POL_ROUTINE(write_some, struct traffic *, unsigned);

/* Only the first reader has deadlines, so a lost event leaves the second waiting for ever. */
static void read_all(struct traffic *traffic, unsigned random, bool patient)
{
    unsigned char piece[MAX_PIECE];
    ssize_t count;
    do {
        int64_t deadline = patient ? POL_FOREVER : pol_now() + next_random(&random) % 50000;
        count = pol_read(traffic->link.in, piece, 1 + next_random(&random) % MAX_PIECE, deadline);
        if (count > 0) {
            assert_true(piece[0] == traffic->mark && piece[count - 1] == traffic->mark);
            traffic->read += count;
        }
    } while (count > 0 || count == POL_ETIMEDOUT);
    if (count != POL_ECLOSED && count != POL_ECANCELED)
        assert_ok(count);
}
POL_ROUTINE(read_all, struct traffic *, unsigned, bool);

static void run_one_link(unsigned char mark, unsigned *random)
{
    POL_SCOPED pol_region *region = pol_region_new(NULL);
    pol_region *owner = pol_region_new(NULL);
    struct traffic *traffic = pol_alloc(region, sizeof *traffic);
    traffic->link = link_open((enum link_kind)(next_random(random) % 3));
    traffic->mark = mark;
    assert_ok(pol_fd_close_with(traffic->link.in, owner));
    pol_group *writers = pol_group_new(region), *readers = pol_group_new(region);
    for (int i = 0; i < READERS; i++)
        assert_ok(POL_GO_IN(readers, read_all, traffic, next_random(random), i > 0));
    for (int i = 0; i < WRITERS; i++)
        assert_ok(POL_GO_IN(writers, write_some, traffic, next_random(random)));
    for (unsigned yields = next_random(random) % 8; yields > 0; yields--)
        pol_yield();

    enum ending ending = next_random(random) % ENDINGS;
    if (ending == END_BY_CLOSE)
        assert_ok(pol_fd_close(traffic->link.in));
    if (ending == END_BY_REGION)
        pol_region_release(owner);
    if (ending == END_BY_CANCEL) {
        pol_group_cancel(readers);
        pol_group_cancel(writers);
    }
    assert_ok(pol_group_wait(writers));
    assert_ok(pol_fd_close(traffic->link.out));
    assert_ok(pol_group_wait(readers));
    if (ending == END_OF_STREAM)
        assert_int_equal(traffic->read, traffic->written);
    if (ending != END_BY_REGION)
        pol_region_release(owner);
    assert_status(pol_fd_number(traffic->link.in), POL_ECLOSED);
}

static void run_links(unsigned stage, long count)
{
    unsigned random = stage + (unsigned)pol_now();
    for (long i = 0; i < count; i++)
        run_one_link((unsigned char)(i * STAGES + stage), &random);
}
POL_ROUTINE(run_links, unsigned, long);

static void run_stages(void *count)
{
    pol_group *stages = test_group();
    for (unsigned stage = 0; stage < STAGES; stage++)
        assert_ok(POL_GO_IN(stages, run_links, stage, *(long *)count));
    assert_ok(pol_group_wait(stages));
}

TEST(endings_that_race_lose_no_byte_and_strand_nobody, .outside = true)
{
    int before = open_descriptor_count();
    assert_ok(pol_run(NULL, run_stages, &(long){test_scale(200)}));
    assert_int_equal(open_descriptor_count(), before);
}

TEST(endings_race_under_many_seeds, .outside = true, .workers = 1)
{
    int before = open_descriptor_count();
    pol_explore_options options = {.runs = test_scale(40)};
    assert_int_equal(pol_explore(&options, run_stages, &(long){3}), 0);
    assert_int_equal(open_descriptor_count(), before);
}
