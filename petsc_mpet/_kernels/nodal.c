/* Symmetric Gauss-Seidel by nodes of any size, for A = L + D + U in compressed rows of w x w blocks.

   Node g has the block rows from nodes[g] to nodes[g + 1], and its D^-1 begins at offsets[g]. L and U
   are stored apart, so that each half of a sweep reads one stream. */
#include "kernels.h"

/* sum -= some blocks of a row times x, walking in the direction of `step` */
INLINE void subtract_row(int w, const int64_t *range, int step, const int32_t *columns,
                         const double *blocks, const double *x, double *sum)
{
    double own[3] = {0};
    EACH(count, range[1] - range[0]) {
        const int64_t k = step > 0 ? range[0] + count : range[1] - 1 - count;
        PREFETCH(blocks + k * w * w, step);
        ADD_PRODUCT(w, own, blocks + k * w * w, x + (int64_t)columns[k] * w);
    }
    EACH(a, w) sum[a] -= own[a];
}

/* x -= the transpose of some blocks of a row, times that row's values */
INLINE void subtract_column(int w, const int64_t *range, int step, const int32_t *columns,
                            const double *blocks, const double *values, double *x)
{
    double own[3];
    EACH(a, w) own[a] = -values[a];
    EACH(count, range[1] - range[0]) {
        const int64_t k = step > 0 ? range[0] + count : range[1] - 1 - count;
        PREFETCH(blocks + k * w * w, step);
        ADD_TRANSPOSED(w, x + (int64_t)columns[k] * w, blocks + k * w * w, own);
    }
}

INLINE void half_sweep_by(int w, int backward, int transposed, const int64_t *starts,
                          const int32_t *columns, const double *blocks, int64_t count,
                          const int64_t *nodes, const int64_t *offsets, const double *inverses,
                          double *work, double *x)
{
    EACH(step, count) {
        const int64_t g = backward ? count - 1 - step : step, first = nodes[g];
        const int64_t rows = nodes[g + 1] - first, size = w * rows;
        const double *inverse = inverses + offsets[g];
        double *own = x + w * first;
        if (transposed) {
            EACH(a, size) work[a] = 0;
            EACH(b, size) EACH(a, size) work[a] += inverse[b * size + a] * own[b];
            EACH(i, rows)
                subtract_column(w, starts + first + i, backward ? -1 : 1, columns, blocks, work + w * i, x);
            if (backward) EACH(a, size) own[a] = work[a];
        } else {
            EACH(a, size) work[a] = backward ? 0 : own[a], own[a] -= work[a];
            EACH(i, rows)
                subtract_row(w, starts + first + i, backward ? -1 : 1, columns, blocks, x, work + w * i);
            EACH(a, size) EACH(b, size) own[a] += inverse[a * size + b] * work[b];
        }
    }
}

/* Forward, multiply x by (D + L)^-1; backward, by (D + U)^-1 D.
   Transposed and forward, by D^T (D + U)^-T; backward, by (D + L)^-T. */
KERNEL half_sweep(int64_t width, int64_t backward, int64_t transposed, const int64_t *starts,
                  const int32_t *columns, const double *blocks, int64_t count, const int64_t *nodes,
                  const int64_t *offsets, const double *inverses, double *work, double *x)
{
    BY_WIDTH(half_sweep_by, width, backward, transposed, starts, columns, blocks, count, nodes,
             offsets, inverses, work, x);
}

INLINE void subtract_product_by(int w, int transposed, const int64_t *starts,
                                const int32_t *columns, const double *blocks, int64_t rows,
                                const double *x, double *y)
{
    EACH(i, rows) {
        if (transposed) subtract_column(w, starts + i, 1, columns, blocks, x + w * i, y);
        else subtract_row(w, starts + i, 1, columns, blocks, x, y + w * i);
    }
}

/* y -= Ax, or the transpose's product. */
KERNEL subtract_product(int64_t width, int64_t transposed, const int64_t *starts,
                        const int32_t *columns, const double *blocks, int64_t rows, const double *x,
                        double *y)
{
    BY_WIDTH(subtract_product_by, width, transposed, starts, columns, blocks, rows, x, y);
}
