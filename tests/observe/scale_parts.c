/* The parts of `polder scale` that need more CPUs than a test has, on made-up machines. */
#include "tools/scale/scale.h"

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmocka.h>

static const double counts[] = {1, 2, 4, 8, 16, 32, 64, 96};
#define COUNTS (sizeof counts / sizeof *counts)

static struct law fit_of(double contention, double coherence, double noise)
{
    double speedups[COUNTS];
    for (size_t i = 0; i < COUNTS; i++) {
        double n = counts[i], off = i == 0 ? 0 : i % 2 ? noise : -noise;
        speedups[i] = (1 + off) * n / (1 + contention * (n - 1) + coherence * n * (n - 1));
    }
    struct law law;
    assert_true(law_fit(&law, counts, speedups, COUNTS));
    return law;
}

static void fit_finds_the_coefficients(void **state)
{
    (void)state;
    struct law law = fit_of(0.04, 0.0006, 0);
    assert_true(fabs(law.contention - 0.04) < 1e-9 && fabs(law.coherence - 0.0006) < 1e-9);
    assert_true(law_peak(&law) == 40);
    law = fit_of(0.04, 0.0006, 0.03);
    assert_true(fabs(law.contention - 0.04) < 0.01 && fabs(law.coherence - 0.0006) < 0.0002);
    assert_true(law.error > 0.02 && law.error < 0.04);
    law = fit_of(0.1, 0, 0);
    assert_true(fabs(law.contention - 0.1) < 1e-9 && law_peak(&law) == 0);
    law = fit_of(1.5, 0, 0);
    assert_true(law_peak(&law) == 1);
}

static void fit_is_never_negative_nor_from_too_few_points(void **state)
{
    (void)state;
    struct law law = fit_of(-0.002, 0, 0);
    assert_true(law.contention == 0 && law.coherence == 0 && law.error > 0.05);
    assert_false(law_fit(&law, counts, counts, LAW_LEAST_POINTS - 1));
}

static void counts_end_with_all_cpus(void **state)
{
    (void)state;
    struct scale_options twelve = {0}, four = {0};
    scale_default_counts(&twelve, 12);
    assert_memory_equal(twelve.counts, ((unsigned[]){1, 2, 4, 8, 12, 0}), 6 * sizeof(unsigned));
    scale_default_counts(&four, 4);
    assert_int_equal(four.count_count, LAW_LEAST_POINTS);
}

/* Neighbours are siblings, and CPU 2 may not be used. */
static void whole_cores_come_before_siblings(void **state)
{
    (void)state;
    char root[] = "/tmp/polder-topology-XXXXXX";
    assert_non_null(mkdtemp(root));
    static struct cpu_order order = {.count = 5, .numbers = {0, 1, 3, 4, 5}};
    char *made[6][3];
    for (unsigned cpu = 0; cpu < 6; cpu++) {
        made[cpu][0] = format_text("%s/cpu%u", root, cpu);
        made[cpu][1] = format_text("%s/topology", made[cpu][0]);
        made[cpu][2] = format_text("%s/thread_siblings_list", made[cpu][1]);
        assert_int_equal(mkdir(made[cpu][0], 0700) | mkdir(made[cpu][1], 0700), 0);
        FILE *file = fopen(made[cpu][2], "w");
        fprintf(file, "%u-%u\n", cpu & ~1U, cpu | 1);
        assert_int_equal(fclose(file), 0);
    }
    cpus_put_in_order(&order, root);
    for (unsigned cpu = 0; cpu < 6; cpu++) {
        for (int depth = 2; depth >= 0; depth--) {
            assert_int_equal(remove(made[cpu][depth]), 0);
            free(made[cpu][depth]);
        }
    }
    assert_int_equal(rmdir(root), 0);
    assert_int_equal(order.cores, 3);
    assert_memory_equal(order.numbers, ((unsigned[]){0, 3, 4, 1, 5}), 5 * sizeof(unsigned));
}

static char *written_by(void (*writer)(FILE *, const struct findings *))
{
    static struct cpu_order cpus;
    struct scale_options options = {.command = (char *[]){"made-up", NULL}};
    struct findings findings = {.options = &options,
                                .cpus = &cpus,
                                .command = "made-up",
                                .runs = 1,
                                .point_count = COUNTS,
                                .has_law = true,
                                .law = fit_of(0.04, 0.0006, 0)};
    for (size_t i = 0; i < COUNTS; i++) {
        struct point *point = &findings.points[i];
        double speedup = law_speedup(&findings.law, counts[i]), time = 10 / speedup;
        *point = (struct point){(unsigned)counts[i],
                                &point->time,
                                time,
                                time * 0.95,
                                time * 1.05,
                                .speedup = speedup,
                                .efficiency = speedup / counts[i]};
    }
    char *text;
    size_t size;
    FILE *out = open_memstream(&text, &size);
    writer(out, &findings);
    assert_int_equal(fclose(out), 0);
    return text;
}

static void law_reaches_the_page_and_the_json(void **state)
{
    (void)state;
    char *page = written_by(write_scale_page), *json = written_by(write_scale_json);
    assert_non_null(strstr(page, "<polyline class=\"layer1\""));
    assert_non_null(strstr(page, "It peaks at 11.4x, on 40 CPUs."));
    assert_non_null(strstr(json, "\"peak_cpus\": 40"));
    free(page);
    free(json);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(fit_finds_the_coefficients),
        cmocka_unit_test(fit_is_never_negative_nor_from_too_few_points),
        cmocka_unit_test(counts_end_with_all_cpus),
        cmocka_unit_test(whole_cores_come_before_siblings),
        cmocka_unit_test(law_reaches_the_page_and_the_json),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
