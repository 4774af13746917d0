/* Hash maps. */
#include "runtime/containers/hash.h"
#include "tests/memory/support.h"

#include <stdio.h>
#include <stdlib.h>

POL_TYPE(long);

#define KEY_SPACE 64

/* Distinct keys of many sizes, short and long. */
static pol_key nth_key(pol_key_kind kind, long n, char space[KEY_SPACE])
{
    if (kind == POL_KEY_INT)
        return pol_key_int((int64_t)((uint64_t)(n / 2) << (n % 2 ? 40 : 0)) - n % 2);
    return pol_key_bytes(space, (size_t)snprintf(space, KEY_SPACE, "%*ld", (int)(n % 41), n));
}

#define FOR_KEY_KINDS(kind) for (pol_key_kind kind = POL_KEY_INT; kind <= POL_KEY_BYTES; kind++)

static void compare_with_an_array(pol_region *region, pol_key_kind kind)
{
    enum {
        KEYS = 3000
    };
    static long expected[KEYS];
    memset(expected, 0, sizeof expected);
    pol_map *map = present(POL_MAP_NEW(region, kind, long));
    size_t len = 0;
    unsigned seed = 1;
    char space[KEY_SPACE];
    for (long step = 1; step <= test_scale(60000); step++) {
        long n = rand_r(&seed) % (step % 20000 < 10000 ? KEYS : 40);
        pol_key key = nth_key(kind, n, space);
        long *value = pol_map_get(map, key);
        assert_int_equal(value ? *value : 0, expected[n]);
        len -= expected[n] != 0;
        bool added;
        switch (rand_r(&seed) % 3) {
        case 0:
            assert_int_equal(pol_map_delete(map, key), expected[n] != 0);
            expected[n] = 0;
            break;
        case 1:
            value = present(pol_map_insert(map, key, &added));
            assert_int_equal(added, expected[n] == 0);
            assert_int_equal(*value, expected[n]);
            expected[n] = *value = step;
            break;
        default:
            assert_ok(pol_map_put(map, key, &step));
            expected[n] = step;
        }
        len += expected[n] != 0;
        assert_int_equal(pol_map_len(map), len);
    }
    pol_map_clear(map);
    assert_int_equal(pol_map_len(map), 0);
    assert_null(pol_map_get(map, nth_key(kind, 1, space)));
    assert_int_equal(*(long *)present(pol_map_insert(map, nth_key(kind, 1, space), NULL)), 0);
}

TEST(map_agrees_with_an_array, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        FOR_KEY_KINDS (kind)
            compare_with_an_array(new_region(gc), kind);
    }
}

TEST(byte_keys_that_differ_in_one_place_are_distinct, .workers = 1)
{
    pol_map *set = present(pol_map_new(pol_local(), POL_KEY_BYTES, NULL));
    size_t count = 0;
    for (size_t size = 0; size <= 50; size++) {
        for (size_t place = 0; place <= size; place++) {
            char bytes[51] = {0};
            bytes[place] = 1;
            present(pol_map_insert(set, pol_key_bytes(bytes, size), NULL));
            assert_int_equal(pol_map_len(set), ++count);
        }
    }
    assert_non_null(pol_map_get(set, pol_key_string("")));
    assert_non_null(pol_map_get(set, pol_key_bytes(NULL, 0)));
    assert_non_null(pol_map_get(set, pol_key_string("\1")));
}

TEST(iteration_is_in_order_of_insertion_and_survives_changes, .workers = 1)
{
    FOR_KEY_KINDS (kind) {
        pol_map *map = present(POL_MAP_NEW(new_region(POL_GC_MOVING), kind, long));
        char space[KEY_SPACE];
        for (long n = 0; n < 200; n++)
            assert_ok(pol_map_put(map, nth_key(kind, n, space), &n));
        long next = 0;
        for (pol_map_entry entry = {0}; pol_map_next(map, &entry);) {
            if (*(long *)entry.value < 0)
                continue;
            assert_int_equal(*(long *)entry.value, next);
            pol_key own =
                kind == POL_KEY_INT ? pol_key_int(entry.integer) : pol_key_string(entry.key);
            assert_true(kind == POL_KEY_INT || strlen(entry.key) == entry.key_size);
            assert_ptr_equal(pol_map_get(map, own), entry.value);
            assert_true(pol_map_delete(map, own));
            assert_true(pol_map_delete(map, nth_key(kind, next + 1, space)));
            for (long i = 0; i < 4; i++)
                assert_ok(pol_map_put(map, nth_key(kind, 1000 + 4 * next + i, space), &(long){-1}));
            next += 2;
        }
        assert_int_equal(next, 200);
        assert_int_equal(pol_map_len(map), 400);
    }
}

TEST(value_stays_put_while_the_map_grows, .workers = 1)
{
    pol_map *map = present(POL_MAP_NEW(new_region(POL_GC_MOVING), POL_KEY_INT, long));
    long *first = present(pol_map_insert(map, pol_key_int(-1), NULL));
    for (long n = 0; n < test_scale(100000); n++)
        assert_ok(pol_map_put(map, pol_key_int(n), &n));
    assert_ptr_equal(pol_map_get(map, pol_key_int(-1)), first);
}

typedef struct Loose {
    Node *list;
} Loose, Built, Noted;
POL_TYPE(Loose, list);
POL_TYPE_ONCE(Built, list);
POL_TYPE_TRACKED(Noted, list);

static long round_number;

static void put_lists(pol_region *region, void *root)
{
    char space[KEY_SPACE];
    for (long n = round_number % 2; n < 20 * round_number; n += 2) {
        Loose value = {new_list(region, 1 + n % 5)};
        assert_ok(pol_map_put(((Node *)root)->other, nth_key(POL_KEY_BYTES, n, space), &value));
    }
}

TEST(values_of_every_promise_are_traced_across_generations, .workers = 1)
{
    const pol_type *types[] = {POL_TYPE_OF(Loose), POL_TYPE_OF(Built), POL_TYPE_OF(Noted)};
    for (size_t i = 0; i < 2 * COUNT_OF(types); i++) {
        POL_SCOPED pol_region *region = new_region(i % 2 ? POL_GC_FIXED : POL_GC_MOVING);
        Node *root = new_node(region, 0);
        root->other = present(pol_map_new(region, POL_KEY_BYTES, types[i / 2]));
        for (round_number = 1; round_number <= 6; round_number++) {
            apart(put_lists, region, root);
            assert_ok(pol_region_collect_minor(region));
            assert_ok(pol_region_collect_minor(region));
        }
        shake(region);
        char space[KEY_SPACE];
        for (long n = 0; n < 100; n++) {
            Loose *value = present(pol_map_get(root->other, nth_key(POL_KEY_BYTES, n, space)));
            check_list(value->list, 1 + n % 5);
        }
    }
}

static void put_a_long_list(pol_region *region, void *map)
{
    assert_ok(pol_map_put(map, pol_key_int(1), &(Loose){new_list(region, 10000)}));
}

TEST(deleted_value_keeps_nothing_alive, .workers = 1, .debug = "check")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_map *map = present(POL_MAP_NEW(region, POL_KEY_INT, Loose));
    apart(put_a_long_list, region, map);
    assert_true(live_bytes(region) >= 10000 * sizeof(Node));
    assert_true(pol_map_delete(map, pol_key_int(1)));
    assert_true(live_bytes(region) < 1000 * sizeof(Node));
    assert_int_equal(pol_map_len(map), 0);
}

TEST(map_of_steady_size_takes_no_more_memory, .workers = 1)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    pol_map *map = present(POL_MAP_NEW(region, POL_KEY_INT, long));
    for (long n = 0; n < test_scale(200000); n++) {
        assert_ok(pol_map_put(map, pol_key_int(n), &n));
        assert_int_equal(pol_map_delete(map, pol_key_int(n - 100)), n >= 100);
    }
    assert_true(pol_region_stats(region).bytes <= 64 * KIB);
}

TEST(map_without_memory_loses_no_entry, .workers = 1, .debug = "check")
{
    for (size_t attempt = 0; attempt < 12; attempt++) {
        pol_region_options options = {.gc = (pol_gc)(attempt % 3),
                                      .limit = (150 + 17 * attempt) * KIB};
        POL_SCOPED pol_region *region = present(pol_region_new(&options));
        pol_map *map = present(POL_MAP_NEW(region, POL_KEY_BYTES, long));
        char space[KEY_SPACE];
        long count = 0;
        while (pol_map_put(map, nth_key(POL_KEY_BYTES, count, space), &count) == POL_OK)
            count++;
        assert_int_equal(pol_map_len(map), count);
        assert_null(pol_map_get(map, nth_key(POL_KEY_BYTES, count, space)));
        while (count-- > 0)
            assert_int_equal(
                *(long *)present(pol_map_get(map, nth_key(POL_KEY_BYTES, count, space))), count);
    }
}

static void print_a_hash(void *unused)
{
    (void)unused;
    pol__hash_prepare();
    (void)fprintf(stderr, "%x %x", hash_integer(1), hash_bytes("key", 3));
}

TEST(hash_seed_differs_between_processes, .outside = true, .workers = 1)
{
    struct test_child first = test_fork(print_a_hash, NULL, 30);
    struct test_child second = test_fork(print_a_hash, NULL, 30);
    assert_matches(first.output, "[0-9a-f]+ [0-9a-f]+");
    assert_string_not_equal(first.output, second.output);
    free(first.output);
    free(second.output);
}

TEST(regular_keys_spread_over_the_index, .workers = 1)
{
    pol__hash_prepare();
    for (int shift = 0; shift <= 48; shift += 4) {
        int loads[2][1024] = {0};
        for (uint64_t n = 0; n < 4096; n++) {
            uint64_t words[3] = {0, n << shift, 0};
            assert_true(++loads[0][hash_integer(n << shift) % 1024] < 32);
            assert_true(++loads[1][hash_bytes((char *)words, shift % 8 ? 16 : 24) % 1024] < 32);
        }
    }
}

TEST(key_of_the_wrong_kind_aborts, .aborts = "pol_map_get: .*map of integers.*fix: use pol_key_int")
{
    pol_map_get(POL_MAP_NEW(pol_local(), POL_KEY_INT, long), pol_key_string("one"));
}

TEST(value_of_the_wrong_size_aborts, .aborts = "pol_map_put: .*4 bytes in a map of long.*fix: ")
{
    pol_map_put(POL_MAP_NEW(pol_local(), POL_KEY_INT, long), pol_key_int(1), &(int){1});
}

TEST(check_lets_the_address_of_a_fixed_item_be_a_key, .debug = "check")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    Node *node = new_node(region, 1);
    pol_map *integers = present(pol_map_new(region, POL_KEY_INT, NULL));
    pol_map *bytes = present(pol_map_new(region, POL_KEY_BYTES, NULL));
    present(pol_map_insert(integers, pol_key_int((intptr_t)node), NULL));
    present(pol_map_insert(bytes, pol_key_bytes((void *)&node, sizeof node), NULL));
    shake(region);
    assert_non_null(pol_map_get(integers, pol_key_int((intptr_t)node)));
    assert_non_null(pol_map_get(bytes, pol_key_bytes((void *)&node, sizeof node)));
}
