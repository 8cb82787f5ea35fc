/* Pairing each entry a_ij of a CSR matrix with its "mirror image", the transposed entry a_ji.

   `mirrored` holds a_ji at the index at which `values` holds a_ij. A pair in which either entry is
   zero is ignored. The labels give the field of each row and column, or -1 to ignore it. The
   matrix's indices have 64 bits if `wide`. */
#include "kernels.h"

#define ENTRY_IN_ROW(k, i) \
    for (int64_t k = index_at(wide, starts, i), end = index_at(wide, starts, i + 1); k < end; k++)

/* Fill `mirrored` wherever both a_ij and a_ji are stored. The column indices must be sorted, so
   that each row j is searched only once: cursors[j] begins at starts[j] and only moves to the
   right. */
KERNEL mirror(int64_t wide, int64_t rows, const void *starts, const void *columns,
              const double *values, int64_t *cursors, double *mirrored)
{
    EACH(i, rows) ENTRY_IN_ROW(k, i) {
        const int64_t j = index_at(wide, columns, k);
        if (j > i) break;
        const int64_t last = index_at(wide, starts, j + 1);
        int64_t m = cursors[j];
        while (m < last && index_at(wide, columns, m) < i) m++;
        cursors[j] = m;
        if (m < last && index_at(wide, columns, m) == i)
            mirrored[k] = values[m], mirrored[m] = values[k];
    }
}

/* `sums` has three tables, each with an entry for each pair of fields. Add a_ij^2 to the first and
   a_ij a_ji to the second, unless the pair is ignored. Add every a_ij^2 to the third. The row scale
   factors that symmetrize the matrix come from ratios within the first table, so that table is
   summed in extended precision. */
KERNEL sum_pairs(int64_t wide, int64_t rows, const void *starts, const void *columns,
                 const double *values, const double *mirrored, const int32_t *row_labels,
                 const int32_t *column_labels, int64_t count, double *sums)
{
    double *products = sums + count * count, *all_squares = products + count * count;
    long double squares[count * count];
    EACH(e, count * count) squares[e] = sums[e];
    EACH(i, rows) if (row_labels[i] >= 0) ENTRY_IN_ROW(k, i) {
        const int32_t label = column_labels[index_at(wide, columns, k)];
        if (label < 0) continue;
        const int64_t block = row_labels[i] * count + label;
        all_squares[block] += values[k] * values[k];
        if (mirrored[k] == 0) continue;
        squares[block] += values[k] * values[k];
        products[block] += values[k] * mirrored[k];
    }
    EACH(e, count * count) sums[e] = squares[e];
}

/* Replace each a_ji in `mirrored` by v a_ij + w a_ji, where (v, w) are the weights for the fields
   of i and j. If both are in one field, also multiply by signs[i]. An ignored pair gives zero. */
KERNEL combine_pairs(int64_t wide, int64_t rows, const void *starts, const void *columns,
                     const double *values, double *mirrored, const int32_t *row_labels,
                     const int32_t *column_labels, int64_t count, const double *weights,
                     const double *signs)
{
    EACH(i, rows) ENTRY_IN_ROW(k, i) {
        const int32_t own = row_labels[i], other = column_labels[index_at(wide, columns, k)];
        if (own < 0 || other < 0 || values[k] == 0 || mirrored[k] == 0) {
            mirrored[k] = 0;
            continue;
        }
        const double *w = weights + 2 * (own * count + other);
        mirrored[k] = (w[0] * values[k] + w[1] * mirrored[k]) * (own == other ? signs[i] : 1);
    }
}
