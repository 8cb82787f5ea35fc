/* The Galerkin product of matrices of w x w blocks in compressed rows.

   The first call, without `columns`, fills `starts`. The second fills the columns and adds to
   the blocks. `places` remembers where each column was last put, and has to start at -1. */
#include "kernels.h"

typedef struct { int64_t *starts, *places; int32_t *columns; double *blocks; } Result;

/* Return the place of a block in the row that is being made, which ends at `end`. */
INLINE int64_t place_of(Result out, int64_t row, int32_t column, int64_t *end)
{
    if (out.places[column] < out.starts[row]) {
        if (out.columns) out.columns[*end] = column;
        out.places[column] = (*end)++;
    }
    return out.places[column];
}

typedef struct { const int64_t *starts; const int32_t *columns; const double *values; } Sparse;

/* Add a multiple of a block, times row j of P, to a row of the result. */
INLINE void spread(int w, double weight, const double *restrict block, Sparse P, int64_t j,
                   Result out, int64_t row, int64_t *end)
{
    IN_ROW(k, P.starts, j) {
        const int64_t place = place_of(out, row, P.columns[k], end);
        if (out.columns) EACH(e, w * w) out.blocks[place * w * w + e] += weight * P.values[k] * block[e];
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

/* Form R (L + D/2) P, where R and P have a number for each pair of nodes. */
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

/* Invert symmetric blocks in place, by Gauss-Jordan. An empty row and column stay empty. */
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
