/* Symmetric Gauss-Seidel by nodes of any size, on a matrix A = L + D + U in sorted compressed rows.

   Node g has the rows from nodes[g] to nodes[g + 1], and its block of D begins at offsets[g]. Any
   columns beyond the last node's are not A's. For each row, `bounds` has where L begins and ends,
   and where U does. */
#include "kernels.h"

KERNEL split_rows(int64_t wide, const void *starts, const void *columns, const double *values,
                  int64_t count, const int64_t *nodes, const int64_t *offsets, int64_t *bounds,
                  double *blocks)
{
    EACH(g, count) IN_ROW(i, nodes, g) {
        const int64_t first = nodes[g], size = nodes[g + 1] - first;
        const int64_t end = index_at(wide, starts, i + 1);
        int64_t k = index_at(wide, starts, i), j;
        bounds[4 * i] = k;
        while (k < end && index_at(wide, columns, k) < first) k++;
        bounds[4 * i + 1] = k;
        for (; k < end && (j = index_at(wide, columns, k) - first) < size; k++)
            blocks[offsets[g] + (i - first) * size + j] = values[k];
        bounds[4 * i + 2] = k;
        while (k < end && index_at(wide, columns, k) < nodes[count]) k++;
        bounds[4 * i + 3] = k;
    }
}

INLINE void sweep_nodes_by(int wide, const void *columns, const double *values, int64_t count,
                           const int64_t *nodes, const int64_t *offsets, const int64_t *bounds,
                           const double *inverses, double *work, double *x)
{
    EACH(backward, 2) EACH(step, count) {
        const int64_t g = backward ? count - 1 - step : step;
        const int64_t first = nodes[g], size = nodes[g + 1] - first;
        EACH(a, size) {
            const int64_t *range = bounds + 4 * (first + a) + 2 * backward;
            double sum = 0;
            if (backward) __builtin_prefetch(values + range[0] - 768), __builtin_prefetch(values + range[0] - 760);
#pragma omp simd reduction(+ : sum)
            for (int64_t k = range[0]; k < range[1]; k++) sum += values[k] * x[index_at(wide, columns, k)];
            work[a] = backward ? -sum : x[first + a] - sum;
        }
        EACH(a, size) {
            double sum = backward ? x[first + a] : 0;
            EACH(b, size) sum += inverses[offsets[g] + a * size + b] * work[b];
            x[first + a] = sum;
        }
    }
}

/* Multiply x by (D + U)^-1 D (D + L)^-1. */
KERNEL sweep_nodes(int64_t wide, const void *columns, const double *values, int64_t count,
                   const int64_t *nodes, const int64_t *offsets, const int64_t *bounds,
                   const double *inverses, double *work, double *x)
{
    if (wide) sweep_nodes_by(1, columns, values, count, nodes, offsets, bounds, inverses, work, x);
    else sweep_nodes_by(0, columns, values, count, nodes, offsets, bounds, inverses, work, x);
}

/* Multiply x by the transpose of that, so that the rows serve as columns. */
KERNEL sweep_nodes_transposed(int64_t wide, const void *columns, const double *values,
                              int64_t count, const int64_t *nodes, const int64_t *offsets,
                              const int64_t *bounds, const double *inverses, double *work, double *x)
{
    EACH(backward, 2) EACH(step, count) {
        const int64_t g = backward ? count - 1 - step : step;
        const int64_t first = nodes[g], size = nodes[g + 1] - first;
        EACH(a, size) {
            work[a] = 0;
            EACH(b, size) work[a] += inverses[offsets[g] + b * size + a] * x[first + b];
        }
        EACH(a, size) {
            const int64_t *range = bounds + 4 * (first + a) + 2 * !backward;
            for (int64_t k = range[0]; k < range[1]; k++) x[index_at(wide, columns, k)] -= values[k] * work[a];
            if (backward) x[first + a] = work[a];
        }
    }
}
