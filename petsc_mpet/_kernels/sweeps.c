/* Products and Gauss-Seidel sweeps with a symmetric matrix A = L + D + L^T, each in one pass over
   L, and products with a coupling block B and its transpose.

   The strictly lower triangle L is in block CSR format, with w x w blocks that are stored row by
   row. Each block is used twice while it is in the cache: once for L, and once transposed for L^T.
   All sums are in double precision. */
#include "rows.h"

INLINE void multiply_by(int w, int64_t nodes, const int64_t *starts, const int32_t *columns,
                        const double *restrict lower, const double *restrict diagonal,
                        const double *restrict x, double *restrict y)
{
    EACH(i, nodes) {
        double own[3], sum[3] = {0};
        EACH(a, w) own[a] = x[i * w + a];
        ADD_PRODUCT(w, sum, diagonal + i * w * w, own);
        IN_ROW(k, starts, i) {
            const double *block = lower + k * w * w;
            const int64_t column = (int64_t)columns[k] * w;
            PREFETCH(block, 1);
            ADD_PRODUCT(w, sum, block, x + column);
            ADD_TRANSPOSED(w, y + column, block, own);
        }
        EACH(a, w) y[i * w + a] += sum[a];
    }
}

/* y += Ax */
KERNEL multiply(int64_t width, int64_t nodes, const int64_t *starts, const int32_t *columns,
                const double *lower, const double *diagonal, const double *x, double *y)
{
    BY_WIDTH(multiply_by, width, nodes, starts, columns, lower, diagonal, x, y);
}

INLINE void couple_by(int w, int64_t rows, const int64_t *starts, const int32_t *columns,
                      const double *restrict blocks, const double *restrict u,
                      const double *restrict p, double *restrict v, double *restrict q)
{
    EACH(i, rows) {
        double sums[3] = {0};
        IN_ROW(k, starts, i) {
            const int64_t column = (int64_t)columns[k] * w;
            PREFETCH(blocks + k * w, 1);
            if (q) EACH(a, w) sums[a] += blocks[k * w + a] * u[column + a];
            if (v) EACH(a, w) v[column + a] += blocks[k * w + a] * p[i];
        }
        if (q) q[i] += sums[0] + sums[1] + sums[2];
    }
}

/* q += Bu and v += B^T p, where B has 1 x w blocks. If q or v is NULL, its product is skipped. */
KERNEL couple(int64_t width, int64_t rows, const int64_t *starts, const int32_t *columns,
              const double *blocks, const double *u, const double *p, double *v, double *q)
{
    BY_WIDTH(couple_by, width, rows, starts, columns, blocks, u, p, v, q);
}

/* Relax node i: set x_i = D_i^-1 (load - (Lx)_i), and subtract L_ij^T x_i from r_j for each j < i.
   L is `unit` times `lower`, and `inverses` has the blocks of D^-1. */
INLINE void relax(int w, int64_t i, int step, const int64_t *starts, const int32_t *columns,
                  const float *restrict lower, double unit, const double *restrict inverses,
                  const double *load, double *restrict x, double *restrict r)
{
    double sum[3] = {0}, rest[3], own[3] = {0};
    PREFETCH(inverses + i * w * w, step);
    PREFETCH(columns + starts[i], step);
    gather(w, i, step, starts, columns, lower, x, r, sum);
    EACH(a, w) rest[a] = load[a] - unit * sum[a];
    ADD_PRODUCT(w, own, inverses + i * w * w, rest);
    EACH(a, w) x[i * w + a] = own[a], own[a] *= -unit;
    scatter(w, i, step, starts, columns, lower, own, r);
}

INLINE void sweep_by(int w, int backward, int64_t nodes, const int64_t *starts,
                     const int32_t *columns, const float *lower, double unit,
                     const double *inverses, const double *b, double *x, double *r)
{
    EACH(count, nodes) {
        const int64_t i = backward ? nodes - 1 - count : count;
        double load[3];
        EACH(a, w) load[a] = backward ? b[i * w + a] + r[i * w + a] : b[i * w + a];
        EACH(a, w) r[i * w + a] = 0;
        relax(w, i, backward ? -1 : 1, starts, columns, lower, unit, inverses, load, x, r);
    }
}

/* Forward: x = (D + L)^-1 b, and r becomes b - Ax. r may be the same array as b.
   Backward: x = (D + L^T)^-1 (b + r - Lx), and r becomes zero. */
KERNEL sweep(int64_t width, int64_t backward, int64_t nodes, const int64_t *starts,
             const int32_t *columns, const float *lower, double unit, const double *inverses,
             const double *b, double *x, double *r)
{
    if (backward)
        BY_WIDTH(sweep_by, width, 1, nodes, starts, columns, lower, unit, inverses, b, x, r);
    else BY_WIDTH(sweep_by, width, 0, nodes, starts, columns, lower, unit, inverses, b, x, r);
}
