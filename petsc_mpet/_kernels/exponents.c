/* Finding the entries of a matrix that have become much smaller since an earlier assembly.

   Each entry a is reduced to one byte, its "level" floor(log4(2 |a|)) + 128, which is read from the
   exponent bits. A "fall" is the old level minus the new level. The matrix is in block CSR format,
   with w x w blocks that are stored column by column, and with 64-bit indices if `wide`. The labels
   give the field of each row and column. */
#include "kernels.h"

KERNEL levels_of(int64_t count, const double *restrict values, uint8_t *restrict levels)
{
    EACH(k, count) {
        uint64_t bits;
        memcpy(&bits, values + k, sizeof bits);
        const int32_t level = (int32_t)(bits >> 53 & 0x3ff) - 383;
        levels[k] = level < 0 ? 0 : level > 255 ? 255 : level;
    }
}

/* `old` and `new` have one nonnegative value for each row of the matrix.
   `ratios` is a 2 x count array with a column for each field. Update its first row with the maximum
   of old / new over the field's rows, and its second row with the maximum of new / old. */
KERNEL largest_ratios(int64_t rows, const int32_t *labels, int64_t count, const double *old,
                      const double *new, double *ratios)
{
    EACH(i, rows) {
        double *fallen = ratios + labels[i], *grown = fallen + count;
        if (old[i] > *fallen * new[i]) *fallen = old[i] / new[i];
        if (new[i] > *grown * old[i]) *grown = new[i] / old[i];
    }
}

INLINE int any_has_fallen(int64_t count, const uint8_t *old, const uint8_t *new, uint8_t least)
{
    uint8_t most = 0;
    EACH(k, count) {
        const uint8_t fall = old[k] > new[k] ? old[k] - new[k] : 0;
        most = fall > most ? fall : most;
    }
    return most >= least;
}

typedef struct { int64_t wide, w; const void *starts, *columns; } Pattern;

/* The entries of a scalar row are numbered from `first` up to, but excluding, `last`. The entry in
   column b of block k has the number e = k w + b, and `place` is its index among the values. */
INLINE int64_t first(Pattern A, int64_t row) { return index_at(A.wide, A.starts, row / A.w) * A.w; }
INLINE int64_t last(Pattern A, int64_t row) { return first(A, row + A.w); }
INLINE int64_t column(Pattern A, int64_t e)
{
    return index_at(A.wide, A.columns, e / A.w) * A.w + e % A.w;
}
INLINE int64_t place(Pattern A, int64_t row, int64_t e) { return e * A.w + row % A.w; }

#define ENTRIES(e, row) for (int64_t e = first(A, row), end = last(A, row); e < end; e++)

/* Return whether the entry (i, j) has a "detour": an entry (i, k) with a level of at least
   `needed`, where k is in the field of j. If `two_legs`, k must differ from i, and the entry (j, k)
   must have such a level too. The column indices of each row must be sorted. */
static int has_detour(Pattern A, const uint8_t *levels, const int32_t *labels, int64_t i, int64_t j,
                      int needed, int two_legs)
{
    int64_t f = two_legs ? first(A, j) : 0;
    const int64_t beyond = two_legs ? last(A, j) : 0;
    ENTRIES(e, i) {
        const int64_t k = column(A, e);
        if (levels[place(A, i, e)] < needed || labels[k] != labels[j] || (two_legs && k == i))
            continue;
        if (!two_legs) return 1;
        while (f < beyond && column(A, f) < k) f++;
        if (f < beyond && column(A, f) == k && levels[place(A, j, f)] >= needed) return 1;
    }
    return 0;
}

INLINE void raise_tops(int w, int wide, const void *starts, const void *columns, int64_t rows,
                       const int32_t *row_labels, const int32_t *column_labels, int64_t count,
                       const uint8_t *levels, int32_t *tops)
{
    EACH(i, rows) {
        int32_t *top = tops + row_labels[i] * count;
        const int64_t a = i % w, end = index_at(wide, starts, i / w + 1);
        for (int64_t k = index_at(wide, starts, i / w); k < end; k++) EACH(b, w) {
            const int32_t label = column_labels[index_at(wide, columns, k) * w + b];
            const uint8_t level = levels[(k * w + b) * w + a];
            if (level > top[label]) top[label] = level;
        }
    }
}

/* Update the count x count array `tops` with the maximum level in each block (f, g) of the
   matrix, which has the rows of field f and the columns of field g. */
KERNEL highest_levels(int64_t wide, int64_t w, const void *starts, const void *columns,
                      int64_t rows, const int32_t *row_labels, const int32_t *column_labels,
                      int64_t count, const uint8_t *levels, int32_t *tops)
{
    if (w == 1)
        raise_tops(1, wide, starts, columns, rows, row_labels, column_labels, count, levels, tops);
    else raise_tops(w, wide, starts, columns, rows, row_labels, column_labels, count, levels, tops);
}

/* Update the count x count array `falls` with the maximum fall in each block (f, g) of the matrix.
   Entries that have a detour or have fallen by fewer than `least` levels are ignored. So are
   entries that may have been rounding errors: those whose old level is at most `row_floors` within
   a field, or at most `block_floors` between two fields. The matrix is `square` if its rows and its
   columns are the same unknowns. */
KERNEL largest_falls(int64_t wide, int64_t w, const void *starts, const void *columns,
                     int64_t rows, const int32_t *row_labels, const int32_t *column_labels,
                     int64_t count, int64_t square, const uint8_t *old, const uint8_t *new,
                     int64_t least, const int32_t *row_floors, const int32_t *block_floors,
                     int32_t *falls)
{
    const Pattern A = {wide, w, starts, columns};
    EACH(i, rows) {
        const int64_t a = i % w, begin = first(A, i) * w;
        if (!any_has_fallen(last(A, i) * w - begin, old + begin, new + begin, least)) continue;
        ENTRIES(e, i) {
            const int was = old[e * w + a], fall = was - new[e * w + a];
            if (fall < least) continue;
            const int64_t j = column(A, e), block = row_labels[i] * count + column_labels[j];
            const int within = row_labels[i] == column_labels[j];
            if (fall <= falls[block] || was <= (within ? row_floors[i] : block_floors[block]))
                continue;
            if (!has_detour(A, new, column_labels, i, j, was - least + 1, square && within))
                falls[block] = fall;
        }
    }
}
