/* Block Gauss-Seidel sweeps for A = L + D + U, where D has one dense diagonal block for each
   "node". A node is a group of unknowns that are relaxed together, and may span several block rows
   of L.

   L and Ut, the transpose of U, are strictly lower triangular, in block CSR format with w x w
   blocks. Their values are divided by `unit` and stored in single precision. For a symmetric A, L
   and Ut are the same arrays.

   There are `count` nodes. Node g consists of the block rows nodes[g] to nodes[g + 1] - 1, and its
   block of D^-1 is stored row by row from inverses[offsets[g]] on. */
#include "rows.h"

typedef struct { const int64_t *starts; const int32_t *columns; const float *blocks; } Triangle;

INLINE void sweep_nodes_by(int w, int backward, Triangle L, Triangle Ut, double unit, int64_t count,
                           const int64_t *nodes, const int64_t *offsets, const double *inverses,
                           double *restrict load, const double *b, double *x, double *r)
{
    const int step = backward ? -1 : 1;
    EACH(position, count) {
        const int64_t g = backward ? count - 1 - position : position, first = nodes[g];
        const int64_t rows = nodes[g + 1] - first, size = w * rows;
        const double *inverse = inverses + offsets[g];
        double *own = x + w * first;
        PREFETCH(inverse, step);
        PREFETCH(L.columns + L.starts[first], step);
        for (int64_t i = first; i < first + rows; i++) {
            double sum[3] = {0};
            gather(w, i, step, L.starts, L.columns, L.blocks, x, r, sum);
            EACH(a, w) {
                load[w * (i - first) + a] =
                    b[w * i + a] + (backward ? r[w * i + a] : 0) - unit * sum[a];
                r[w * i + a] = 0;
            }
        }
        EACH(i, rows) {
            double solved[3] = {0};
            EACH(j, rows) EACH(a, w) EACH(c, w)
                solved[a] += inverse[(w * i + a) * size + w * j + c] * load[w * j + c];
            EACH(a, w) own[w * i + a] = solved[a], solved[a] *= -unit;
            scatter(w, first + i, step, Ut.starts, Ut.columns, Ut.blocks, solved, r);
        }
    }
}

/* Forward: x = (D + L)^-1 b, and r becomes the residual b - Ax. r may be the same vector as b.
   Backward: x = (D + U)^-1 (b + r - Lx), and r becomes zero.
   `load` is a work vector with an entry for each unknown of the largest node. */
KERNEL sweep_nodes(int64_t width, int64_t backward, const int64_t *L_starts,
                   const int32_t *L_columns, const float *L_blocks, const int64_t *Ut_starts,
                   const int32_t *Ut_columns, const float *Ut_blocks, double unit, int64_t count,
                   const int64_t *nodes, const int64_t *offsets, const double *inverses,
                   double *load, const double *b, double *x, double *r)
{
    const Triangle L = {L_starts, L_columns, L_blocks}, Ut = {Ut_starts, Ut_columns, Ut_blocks};
    if (backward)
        BY_WIDTH(sweep_nodes_by, width, 1, L, Ut, unit, count, nodes, offsets, inverses, load, b, x,
                 r);
    else
        BY_WIDTH(sweep_nodes_by, width, 0, L, Ut, unit, count, nodes, offsets, inverses, load, b, x,
                 r);
}
