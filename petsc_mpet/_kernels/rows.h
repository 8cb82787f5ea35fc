/* Products with one block row of a strictly lower triangular matrix L. L is in block CSR format
   (`starts`, `columns`, `lower`), with w x w blocks in single precision. The Gauss-Seidel sweeps
   and the triangular solves with an incomplete factor are built from these products. `step` is 1 if
   the caller visits the rows in ascending order, and -1 if in descending order. */
#include "kernels.h"

/* Loop over the blocks k of row i in the direction in which the caller visits the rows, so that a
   whole pass reads L sequentially in memory. */
#define WALK(k, i, step) \
    for (int64_t k = step > 0 ? starts[i] : starts[i + 1] - 1, \
                 end = step > 0 ? starts[i + 1] : starts[i] - 1; k != end; k += step)

/* Converting entries to double precision one at a time would be the bottleneck of a sweep, and
   compilers do not vectorize loops of length three. For w = 3, FOUR therefore loads three entries
   and the one after them into a SIMD vector, whose fourth lane is never used. The fourth entry is
   always within bounds: the values of L end in one spare entry, and a strictly lower triangular L
   never refers to the last node of x. */
typedef double Four __attribute__((vector_size(32)));
typedef double Two __attribute__((vector_size(16), aligned(8), may_alias));
#define FOUR(type, x) ({                                          \
    type v __attribute__((vector_size(4 * sizeof(type))));        \
    memcpy(&v, x, sizeof v);                                      \
    (Four){v[0], v[1], v[2], v[3]};                               \
})

/* A backward pass first accesses each node's vector entries through a column index, in an irregular
   order. `gather` therefore prefetches the entries of x and r for the block that is AHEAD blocks
   further on in the pass. */
enum { AHEAD = 24 };

/* sum = (row i of L) x. `sum` must be zero on entry, and r is only prefetched, for `scatter`. */
INLINE void gather(int w, int64_t i, int step, const int64_t *starts, const int32_t *columns,
                   const float *lower, const double *x, const double *r, double *sum)
{
    if (w == 1) {
        /* Use two partial sums, so that an addition need not wait for the previous one. */
        double other = 0;
        int64_t k = starts[i];
        for (; k + 1 < starts[i + 1]; k += 2)
            *sum += lower[k] * x[columns[k]], other += lower[k + 1] * x[columns[k + 1]];
        *sum += k < starts[i + 1] ? other + lower[k] * x[columns[k]] : other;
        for (k = starts[i]; k < starts[i + 1]; k += 16)
            PREFETCH(lower + k, step), PREFETCH(columns + k, step);
        return;
    }
    Four lanes[3] = {0};
    WALK(k, i, step) {
        const float *M = lower + k * w * w;
        const double *node = x + (int64_t)columns[k] * w;
        PREFETCH(M, step);
        if (step < 0 && k >= AHEAD) {
            __builtin_prefetch(x + (int64_t)columns[k - AHEAD] * w);
            __builtin_prefetch(r + (int64_t)columns[k - AHEAD] * w);
        }
        if (w == 3) EACH(a, 3) lanes[a] += FOUR(float, M + 3 * a) * FOUR(double, node);
        else ADD_PRODUCT(w, sum, M, node);
    }
    if (w == 3) EACH(a, 3) sum[a] = lanes[a][0] + lanes[a][1] + lanes[a][2];
}

/* r += (row i of L)^T x, where x has the w entries of node i. */
INLINE void scatter(int w, int64_t i, int step, const int64_t *starts, const int32_t *columns,
                    const float *lower, const double *x, double *r)
{
    WALK(k, i, step) {
        const float *M = lower + k * w * w;
        double *node = r + (int64_t)columns[k] * w;
        if (w == 3) {
            Four sum = FOUR(float, M) * x[0];
            sum += FOUR(float, M + 3) * x[1], sum += FOUR(float, M + 6) * x[2];
            *(Two *)node += (Two){sum[0], sum[1]}, node[2] += sum[2];
        } else ADD_TRANSPOSED(w, node, M, x);
    }
}
