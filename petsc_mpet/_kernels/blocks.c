/* Making matrices of w x w blocks in compressed rows.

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

INLINE void extract_by(int w, int wide, const void *row_starts, const void *indices,
                       const double *values, int64_t nodes, int64_t first, const int32_t *rows,
                       const double *factors, const int32_t *positions, Result out,
                       double *diagonal)
{
    int64_t end = 0;
    EACH(i, nodes) {
        out.starts[i] = end;
        EACH(a, w) {
            const int32_t row = rows[i * w + a];
            if (row < 0) continue;
            const int64_t last = index_at(wide, row_starts, row + 1);
            for (int64_t k = index_at(wide, row_starts, row); k < last; k++) {
                /* Unsigned, a position of -1 is beyond all others. */
                const uint32_t position = positions[index_at(wide, indices, k)];
                if (position >= (first + i + 1) * w || values[k] == 0) continue;
                const int32_t node = position / w, entry = a * w + position % w;
                if (node == first + i) {
                    diagonal[i * w * w + entry] = factors[row] * values[k];
                    continue;
                }
                const int64_t place = place_of(out, i, node, &end);
                if (out.columns) out.blocks[place * w * w + entry] = factors[row] * values[k];
            }
        }
    }
    out.starts[nodes] = end;
}

/* Take the lower triangle and the diagonal from some `rows` of a matrix, times their `factors`.
   `positions` has the new number of each column. Rows and columns of -1 are left out. */
KERNEL extract(int64_t width, int64_t wide, const void *row_starts, const void *indices,
               const double *values, int64_t nodes, int64_t first, const int32_t *rows,
               const double *factors, const int32_t *positions, double *diagonal, int64_t *starts,
               int64_t *places, int32_t *columns, double *blocks)
{
    const Result out = {starts, places, columns, blocks};
    if (wide)
        BY_WIDTH(extract_by, width, 1, row_starts, indices, values, nodes, first, rows, factors,
                 positions, out, diagonal);
    else
        BY_WIDTH(extract_by, width, 0, row_starts, indices, values, nodes, first, rows, factors,
                 positions, out, diagonal);
}

INLINE void refill_by(int w, int wide, const void *row_starts, const void *indices,
                      const double *values, int64_t nodes, int64_t first, const int32_t *rows,
                      const double *factors, const int32_t *positions, Result out, double *diagonal)
{
    EACH(i, nodes) {
        IN_ROW(place, out.starts, i) {
            out.places[out.columns[place]] = place;
            EACH(e, w * w) out.blocks[place * w * w + e] = 0;
        }
        EACH(e, w * w) diagonal[i * w * w + e] = 0;
        EACH(a, w) {
            const int32_t row = rows[i * w + a];
            if (row < 0) continue;
            const int64_t last = index_at(wide, row_starts, row + 1);
            for (int64_t k = index_at(wide, row_starts, row); k < last; k++) {
                const uint32_t position = positions[index_at(wide, indices, k)];
                if (position >= (first + i + 1) * w) continue;
                const int32_t node = position / w, entry = a * w + position % w;
                const double value = factors[row] * values[k];
                if (node == first + i) diagonal[i * w * w + entry] = value;
                else if (out.places[node] >= out.starts[i])
                    out.blocks[out.places[node] * w * w + entry] = value;
            }
        }
    }
}

/* As `extract`, in one pass and into the blocks that it has made. Other entries are left out. */
KERNEL refill(int64_t width, int64_t wide, const void *row_starts, const void *indices,
              const double *values, int64_t nodes, int64_t first, const int32_t *rows,
              const double *factors, const int32_t *positions, double *diagonal, int64_t *starts,
              int64_t *places, int32_t *columns, double *blocks)
{
    const Result out = {starts, places, columns, blocks};
    if (wide)
        BY_WIDTH(refill_by, width, 1, row_starts, indices, values, nodes, first, rows, factors,
                 positions, out, diagonal);
    else
        BY_WIDTH(refill_by, width, 0, row_starts, indices, values, nodes, first, rows, factors,
                 positions, out, diagonal);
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
