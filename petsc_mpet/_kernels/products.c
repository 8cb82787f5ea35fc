/* The product of two sparse matrices in CSR format, by Gustavson's method, without a symbolic pass.

   Each row of the result is accumulated in the dense array `sums`. Two levels of flags record which
   parts of that array have been written to, so that the row can be read in ascending order of its
   columns without sorting. `touched` has a flag for each stretch of columns, and `sections` has a
   flag for each section. */
#include "kernels.h"

/* A "stretch" is 8 consecutive columns, and a "section" is 64 consecutive stretches. */
enum { STRETCH = 8, SECTION = 64 };

typedef struct { const void *starts, *columns; const double *values; } Rows;

/* Append the nonzero sums of one section to the result, which has `end` entries so far, and reset
   the section's sums and `touched` flags to zero. Return the result's new number of entries. */
INLINE int64_t read_section(int64_t section, uint8_t *touched, double *sums, int64_t end,
                            int32_t *columns, double *values)
{
    for (int64_t first = section * SECTION; first < (section + 1) * SECTION; first += 8) {
        uint64_t flags;
        memcpy(&flags, touched + first, 8);
        if (flags) for (int64_t stretch = first; stretch < first + 8; stretch++) {
            if (!touched[stretch]) continue;
            touched[stretch] = 0;
            for (int64_t j = stretch * STRETCH; j < (stretch + 1) * STRETCH; j++)
                columns[end] = j, values[end] = sums[j], end += sums[j] != 0, sums[j] = 0;
        }
    }
    return end;
}

INLINE void multiply_rows(int wide, Rows A, Rows B, int64_t height, int64_t width, int64_t room,
                          double *restrict sums, uint8_t *restrict touched,
                          uint8_t *restrict sections, int64_t *row, int64_t *starts,
                          int32_t *columns, double *values)
{
    for (; *row < height && starts[*row] + width + STRETCH <= room; ++*row) {
        int64_t lowest = width, highest = -1, end = starts[*row];
        for (int64_t k = index_at(wide, A.starts, *row); k < index_at(wide, A.starts, *row + 1);
             k++) {
            const int64_t i = index_at(wide, A.columns, k);
            const int64_t first = index_at(wide, B.starts, i),
                          last = index_at(wide, B.starts, i + 1);
            const double factor = A.values[k];
            if (first == last || factor == 0) continue;
            for (int64_t e = first; e < last; e++) {
                const uint64_t j = index_at(wide, B.columns, e);
                sums[j] += factor * B.values[e];
                touched[j / STRETCH] = sections[j / (STRETCH * SECTION)] = 1;
            }
            if (index_at(wide, B.columns, first) < lowest)
                lowest = index_at(wide, B.columns, first);
            if (index_at(wide, B.columns, last - 1) > highest)
                highest = index_at(wide, B.columns, last - 1);
        }
        const int64_t beyond = highest < 0 ? 0 : highest / (STRETCH * SECTION) + 1;
        for (int64_t section = lowest / (STRETCH * SECTION); section < beyond; section++) {
            const uint8_t *next = memchr(sections + section, 1, beyond - section);
            if (!next) break;
            section = next - sections, sections[section] = 0;
            end = read_section(section, touched, sums, end, columns, values);
        }
        starts[*row + 1] = end;
    }
}

/* Compute the rows of AB from *row on, leaving out entries that are exactly zero. AB has `height`
   rows and `width` columns. The column indices in each row of B must be sorted. The indices of A
   and B have 64 bits if `wide`, and otherwise 32.

   `columns` and `values` have space for `room` entries. If the next row might not fit, return early
   with that row's index in *row, so that the caller can enlarge the arrays and call again.

   The work arrays `sums`, `touched` and `sections` must be zero on entry, and must cover `width`
   columns rounded up to whole sections. */
KERNEL sparse_product(int64_t wide, const void *A_starts, const void *A_columns,
                      const double *A_values, const void *B_starts, const void *B_columns,
                      const double *B_values, int64_t height, int64_t width, int64_t room,
                      double *sums, uint8_t *touched, uint8_t *sections, int64_t *row,
                      int64_t *starts, int32_t *columns, double *values)
{
    const Rows A = {A_starts, A_columns, A_values}, B = {B_starts, B_columns, B_values};
    if (wide)
        multiply_rows(1, A, B, height, width, room, sums, touched, sections, row, starts, columns,
                      values);
    else
        multiply_rows(0, A, B, height, width, room, sums, touched, sections, row, starts, columns,
                      values);
}
