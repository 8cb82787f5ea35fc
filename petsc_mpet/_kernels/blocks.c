/* The Galerkin product of a symmetric block CSR matrix with w x w blocks, and the inversion of its
   diagonal blocks.

   The product takes two calls of `coarsen`. In the first, `columns` is NULL and only the row
   offsets `starts` are computed. The second fills `columns` and adds the product to `blocks`.
   The work array `places` has, for each column, the index at which that column was last stored.
   The caller must fill it with -1 before each call. */
#include "kernels.h"

typedef struct { int64_t *starts, *places; int32_t *columns; double *blocks; } Result;

/* Return the index of the block (row, column) of the result. If the row does not have that column
   yet, append it at `*end`, the current end of the row. */
INLINE int64_t place_of(Result out, int64_t row, int32_t column, int64_t *end)
{
    if (out.places[column] < out.starts[row]) {
        if (out.columns) out.columns[*end] = column;
        out.places[column] = (*end)++;
    }
    return out.places[column];
}

typedef struct { const int64_t *starts; const int32_t *columns; const double *values; } Sparse;

/* For each entry P_jc in row j of P, add weight * P_jc * block to the result's block (row, c). */
INLINE void spread(int w, double weight, const double *restrict block, Sparse P, int64_t j,
                   Result out, int64_t row, int64_t *end)
{
    IN_ROW(k, P.starts, j) {
        const int64_t place = place_of(out, row, P.columns[k], end);
        if (out.columns)
            EACH(e, w * w) out.blocks[place * w * w + e] += weight * P.values[k] * block[e];
    }
}

INLINE void coarsen_by(int w, Sparse L, const double *diagonal, int64_t nodes, Sparse R, Sparse P,
                       Result out)
{
    int64_t end = 0;
    EACH(row, nodes) {
        out.starts[row] = end;
        IN_ROW(m, R.starts, row) {
            const int64_t i = R.columns[m];
            spread(w, R.values[m] / 2, diagonal + i * w * w, P, i, out, row, &end);
            IN_ROW(k, L.starts, i)
                spread(w, R.values[m], L.values + k * w * w, P, L.columns[k], out, row, &end);
        }
    }
    out.starts[nodes] = end;
}

/* Form R (L + D/2) P, where R and P have scalar entries and R has `nodes` rows. With R = P^T, this
   matrix plus its transpose is the Galerkin product of L + D + L^T. */
KERNEL coarsen(int64_t width, const int64_t *L_starts, const int32_t *L_columns,
               const double *lower, const double *diagonal, int64_t nodes, const int64_t *R_starts,
               const int32_t *R_columns, const double *R_values, const int64_t *P_starts,
               const int32_t *P_columns, const double *P_values, int64_t *starts, int64_t *places,
               int32_t *columns, double *blocks)
{
    const Sparse L = {L_starts, L_columns, lower};
    const Sparse R = {R_starts, R_columns, R_values}, P = {P_starts, P_columns, P_values};
    const Result out = {starts, places, columns, blocks};
    BY_WIDTH(coarsen_by, width, L, diagonal, nodes, R, P, out);
}

/* Invert `count` symmetric w x w blocks in place, by Gauss-Jordan elimination without pivoting.
   A row and column that are zero in a block are zero in its inverse too. */
KERNEL invert(int64_t w, int64_t count, double *blocks)
{
    EACH(i, count) {
        double *M = blocks + i * w * w;
        EACH(p, w) {
            const double inverse = M[p * w + p] ? 1 / M[p * w + p] : 0;
            M[p * w + p] = 1;
            EACH(b, w) M[p * w + b] *= inverse;
            EACH(a, w) {
                if (a == p) continue;
                const double factor = M[a * w + p];
                M[a * w + p] = 0;
                EACH(b, w) M[a * w + b] -= factor * M[p * w + b];
            }
        }
    }
}
