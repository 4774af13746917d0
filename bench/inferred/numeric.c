/* Matrix multiplication, fannkuch-redux and spectral norm. Each splits its work into a fixed
 * number of parts, so that the result does not depend on the number of workers. */
#include "inferred/workloads.h"

#include "polder/flips.h"

#include <math.h>
#include <string.h>

enum {
    PARTS = 8
};

/* A matrix is a slice of rows, and a row is a slice of doubles. */
typedef struct Row {
    pol_slice cells;
} Row;
POL_TYPE(Row, cells);
POL_TYPE(double);

#define ROW(matrix, i) POL_SLICE_AT(matrix, Row, (size_t)(i)).cells
#define CELL(row, j) POL_SLICE_AT(row, double, (size_t)(j))

static pol_slice new_slice(const pol_type *type, size_t length)
{
    pol_slice slice = pol_slice_make(POL_AUTO, type, length, length);
    need(slice.data);
    return slice;
}

/* Small whole numbers, so that sums are exact in any order. */
static pol_slice sample_matrix(size_t order, bool transposed)
{
    pol_slice matrix = new_slice(POL_TYPE_OF(Row), order);
    for (size_t i = 0; i < order; i++) {
        pol_slice row = new_slice(POL_TYPE_OF(double), order);
        for (size_t j = 0; j < order; j++)
            CELL(row, j) = (double)((transposed ? 3 * j + i : 3 * i + j) % 11);
        ROW(matrix, i) = row;
    }
    return matrix;
}

static void multiply_rows(pol_slice product, pol_slice a, pol_slice b_transposed, size_t part)
{
    for (size_t i = part; i < a.len; i += PARTS) {
        pol_slice left = ROW(a, i), result = new_slice(POL_TYPE_OF(double), a.len);
        for (size_t j = 0; j < a.len; j++) {
            pol_slice right = ROW(b_transposed, j);
            double sum = 0;
            for (size_t k = 0; k < left.len; k++)
                sum += CELL(left, k) * CELL(right, k);
            CELL(result, j) = sum;
        }
        ROW(product, i) = result;
    }
}
POL_ROUTINE(multiply_rows, pol_slice, pol_slice, pol_slice, size_t);

/* Multiplies fresh matrices several times, so that the earlier ones become garbage. */
long run_matmul(long order)
{
    pol_group *group = need(pol_group_new(POL_AUTO));
    long checksum = 0;
    for (int round = 0; round < 10; round++) {
        pol_slice a = sample_matrix((size_t)order, false);
        pol_slice b_transposed = sample_matrix((size_t)order, true);
        pol_slice product = new_slice(POL_TYPE_OF(Row), (size_t)order);
        for (size_t part = 0; part < PARTS; part++)
            must(POL_GO_IN(group, multiply_rows, product, a, b_transposed, part));
        must(pol_group_wait(group));
        for (long i = 0; i < order; i++)
            checksum += (long)CELL(ROW(product, i), (i * 7 + round) % order);
    }
    return checksum;
}

/* The task's checksum, followed by two digits for the most flips. */
long run_fannkuch(long length)
{
    if (length < 3 || length > MAX_PANCAKES)
        fail("fannkuch takes from 3 to 16 pancakes");
    pol_chan *results = need(pol_chan_new(POL_AUTO, sizeof(Flips), (size_t)length));
    for (int turns = 0; turns < length; turns++)
        must(POL_GO(flip_block, (int)length, turns, results));
    Flips total = {0, 0}, block;
    for (int i = 0; i < length; i++) {
        must(pol_recv(results, &block));
        total.checksum += block.checksum;
        total.most = block.most > total.most ? block.most : total.most;
    }
    return total.checksum * 100 + total.most;
}

static void apply_rows(double *out, const double *in, long order, long part, bool transposed)
{
    for (long i = order * part / PARTS; i < order * (part + 1) / PARTS; i++) {
        double sum = 0;
        for (long j = 0; j < order; j++) {
            long denominator = (i + j) * (i + j + 1) / 2 + (transposed ? j : i) + 1;
            sum += in[j] / (double)denominator;
        }
        out[i] = sum;
    }
}
POL_ROUTINE(apply_rows, double *, const double *, long, long, bool);

static double *apply(const double *in, long order, bool transposed)
{
    double *out = need(POL_NEW_ARRAY(POL_AUTO, double, (size_t)order));
    pol_group *group = need(pol_group_new(POL_AUTO));
    for (long part = 0; part < PARTS; part++)
        must(POL_GO_IN(group, apply_rows, out, in, order, part, transposed));
    must(pol_group_wait(group));
    return out;
}

/* The norm in billionths. */
long run_spectral(long order)
{
    double *u = need(POL_NEW_ARRAY(POL_AUTO, double, (size_t)order)), *v = NULL;
    for (long i = 0; i < order; i++)
        u[i] = 1;
    for (int step = 0; step < 20; step++) {
        v = u;
        u = apply(apply(v, order, false), order, true);
    }
    double uv = 0, vv = 0;
    for (long i = 0; i < order; i++) {
        uv += u[i] * v[i];
        vv += v[i] * v[i];
    }
    return lround(sqrt(uv / vv) * 1e9);
}
