/* A threshold incomplete factorization by Crout's method, with w x w blocks:

       A = C (I + L) S (I + U) E^T.

   L is strictly lower triangular and U is strictly upper triangular. C and E are block diagonal,
   and S is diagonal with entries of 1 or -1. The pivot blocks are the diagonal blocks of C S E^T.
   Because L and U are scaled by the pivots, single precision is enough to store them. A "node" is
   the w unknowns of one block row, and an "entry" of a sparse matrix is one block.

   L and U^T have the same sparsity pattern, and are called the two "sides" of the factor. For a
   symmetric matrix only one side is stored (`sides` is 1), because U = L^T and E = C.

   incomplete.py defines the "size" of an entry and the two thresholds. An entry above `keep` is
   "kept" in the factor, an entry between `update` and `keep` only updates later columns, and a
   smaller entry is dropped. */
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "rows.h"

enum { DONE, PIVOT_FAILED, OUT_OF_MEMORY };

/* A pivot counts as rounding error if its magnitude is at most this fraction of the "original"
   pivot, which is the corresponding pivot of the matrix's diagonal block before any elimination. */
#define ROUNDING 1e-14
/* Replaces a pivot that is still zero when entries are scaled by the pivots. The entries in that
   pivot's row then have huge sizes, so that they are not dropped. */
#define NEARLY_ZERO 1e-100
/* The fraction of a limit on fill that is a common reserve, for columns that exceed their share. */
#define RESERVE 0.2

/* The rows of a 3 x 3 block are padded to four values, so that the updates use SIMD
   instructions. */
#define PADDED(w) ((w) == 3 ? 4 : (w))

/* A computed column, kept in double precision to update later columns. Its arrays are freed once
   the elimination has passed its last row. */
typedef struct {
    int32_t count, cursor; /* `cursor` indexes the first entry whose row is not yet eliminated. */
    int32_t next;          /* The next column whose cursor is in the same row, or -1. */
    int32_t *rows;
    char *is_kept; /* For each entry: 1 if it is kept, 0 if it only updates later columns. */
    double *blocks;
} Column;

/* A threshold and a limit on fill. `least` is the requested threshold on the squared size of an
   entry, which `threshold_within` may raise. `room` is the limit on the number of entries above the
   threshold in all columns together, and `used` is their number in the columns so far. */
typedef struct {
    double least;
    int64_t room, used;
} Quota;

typedef struct {
    int64_t nodes;
    Quota kept, updating;
    double compensation;
    int64_t keeps_signs; /* Whether a pivot fails if its sign differs from the original pivot's. */
    /* The matrix's off-diagonal entries, in one linked list for each column of the reordered
       matrix. `first_entry` has the heads of the lists, and `next_entry` has the links. */
    const double *entries;
    int64_t *first_entry, *next_entry;
    /* Each entry's row, or ~row if reordering has moved the entry above the diagonal. */
    int32_t *entry_rows;
    /* For each node: the current pivot block, the w original pivots, the diagonal of S, and the
       blocks of C^-1 and E^-1. */
    double *pivots, *original, *signs, *scales;
    /* The column being computed. `sums` is its dense accumulator, `squares` has the squared sizes
       of the entries listed in `draft`, and `pattern` has a bit set for each row that has an
       entry. */
    double *sums, *squares;
    uint64_t *pattern;
    Column *columns, draft;
    int32_t *first_column; /* For each row, the first column whose cursor is in that row, or -1. */
    /* The result: L and U^T in block CSR format, with shared `starts` and `indices`. */
    int64_t *starts;
    int32_t *indices;
    float *factors[2];
} Work;

/* Factor one block as C S E^T with lower triangular C and E, by elimination without row exchanges.
   Return the diagonal of S in `signs`, C^-1 and E^-1 in `scales`, and the scalar pivots in
   `pivots`. */
INLINE void split(int w, int sides, const double *block, double *signs, double *scales,
                  double *pivots)
{
    double M[9], inverses[2][9];
    EACH(e, w * w) M[e] = block[e], inverses[0][e] = inverses[1][e] = e % (w + 1) == 0;
    EACH(p, w) {
        const double pivot = pivots[p] = M[p * w + p], size = fabs(pivot);
        const double root = 1 / sqrt(size ? size : NEARLY_ZERO);
        signs[p] = pivot < 0 ? -1 : 1;
        for (int a = p + 1; a < w; a++) {
            const double inverse = pivot ? signs[p] * root * root : 0;
            const double multipliers[2] = {M[a * w + p] * inverse, M[p * w + a] * inverse};
            EACH(s, sides)
                EACH(b, p + 1) inverses[s][a * w + b] -= multipliers[s] * inverses[s][p * w + b];
            for (int b = p + 1; b < w; b++) M[a * w + b] -= multipliers[0] * M[p * w + b];
        }
        EACH(s, sides) EACH(b, w) scales[(s * w + p) * w + b] = root * inverses[s][p * w + b];
    }
}

INLINE void split_pivot(int w, int sides, Work *work, int64_t i, double *pivots)
{
    split(w, sides, work->pivots + i * w * w, work->signs + i * w, work->scales + i * sides * w * w,
          pivots);
}

/* product = T M, for a lower triangular T */
INLINE void scale_rows(int w, const double *T, const double *M, double *restrict product)
{
    EACH(a, w) EACH(b, w) {
        product[a * w + b] = 0;
        EACH(c, a + 1) product[a * w + b] += T[a * w + c] * M[c * w + b];
    }
}

/* product = M T^T, for a lower triangular T, and an M with padded rows */
INLINE void scale_columns(int w, const double *M, const double *T, double *restrict product)
{
    EACH(a, w) EACH(b, w) {
        product[a * w + b] = 0;
        EACH(c, b + 1) product[a * w + b] += M[a * PADDED(w) + c] * T[b * w + c];
    }
}

INLINE double *sum_in_row(int w, int sides, const Work *work, int64_t i)
{
    work->pattern[i >> 6] |= UINT64_C(1) << (i & 63);
    return work->sums + i * sides * w * PADDED(w);
}

/* Add column j of the matrix to the accumulator. Return its largest row index, or j if it is
   empty. */
INLINE int64_t add_entries(int w, int sides, Work *work, int64_t j)
{
    int64_t last = j;
    for (int64_t e = work->first_entry[j]; e >= 0; e = work->next_entry[e]) {
        const int is_mirrored = work->entry_rows[e] < 0;
        const int64_t i = is_mirrored ? ~work->entry_rows[e] : work->entry_rows[e];
        double *sum = sum_in_row(w, sides, work, i);
        const double *block = work->entries + e * sides * w * w;
        EACH(s, sides) EACH(a, w) EACH(b, w)
            sum[(s * w + a) * PADDED(w) + b] +=
                is_mirrored ? block[((sides - 1 - s) * w + b) * w + a] : block[(s * w + a) * w + b];
        if (i > last) last = i;
    }
    return last;
}

/* Subtract the contribution of the earlier column k from the accumulator. The cursor of column k
   must be in row j, where j is the column being computed. A product of two entries is skipped if
   neither of them is kept. */
INLINE void subtract_column(int w, int sides, const Work *work, int64_t k)
{
    const Column column = work->columns[k];
    const int64_t size = sides * w * w;
    const int is_kept = column.is_kept[column.cursor];
    double F[2][3][4] = {0};
    EACH(s, sides) EACH(b, w) EACH(c, w)
        F[s][b][c] = work->signs[k * w + b] *
                     column.blocks[column.cursor * size + ((sides - 1 - s) * w + c) * w + b];
    for (int64_t e = column.cursor + 1; e < column.count; e++) {
        if (!(is_kept | column.is_kept[e])) continue;
        double *restrict sum = sum_in_row(w, sides, work, column.rows[e]);
        const double *restrict block = column.blocks + e * size;
        EACH(s, sides) EACH(a, w) {
            const double *row = block + (s * w + a) * w;
            if (w == 3) {
                Four updated = FOUR(double, sum + (s * w + a) * 4);
                EACH(b, 3) updated -= row[b] * FOUR(double, F[s][b]);
                memcpy(sum + (s * w + a) * 4, &updated, sizeof updated);
            } else EACH(b, w) EACH(c, w) sum[(s * w + a) * w + c] -= row[b] * F[s][b][c];
        }
    }
}

/* List the rows of column j in ascending order in `draft`, and store the squared sizes of their
   entries in `squares`. With two sides, an entry has the larger of its two sizes. */
INLINE void measure_entries(int w, int sides, Work *work, int64_t j, int64_t last)
{
    const int64_t size = sides * w * w;
    double own[18];
    int32_t count = 0;
    memcpy(own, work->scales + j * size, size * sizeof *own);
    for (int64_t word = j >> 6; word <= last >> 6; word++) {
        for (uint64_t bits = work->pattern[word]; bits; bits &= bits - 1) {
            const int64_t i = 64 * word + __builtin_ctzll(bits);
            double largest = 0;
            EACH(s, sides) {
                double half[9], scaled[9], square = 0;
                scale_columns(w, work->sums + (i * sides + s) * w * PADDED(w),
                              own + (sides - 1 - s) * w * w, half);
                scale_rows(w, work->scales + i * size + s * w * w, half, scaled);
                EACH(e, w * w) square += scaled[e] * scaled[e];
                if (!(square <= largest)) largest = square < DBL_MAX ? square : DBL_MAX;
            }
            work->draft.rows[count] = i, work->squares[count++] = largest;
        }
        work->pattern[word] = 0;
    }
    work->draft.count = count;
}

/* Return a threshold on squared sizes, not below `at_least`, that keeps column j within the quota,
   and add the number of entries above the threshold to `quota->used`. Most of the quota's room is
   shared equally among the columns, and the rest is a reserve. As the earlier columns use up the
   reserve, the threshold rises geometrically from `quota->least` to 1. It is then doubled until the
   column fits. */
INLINE double threshold_within(Quota *quota, double at_least, const Work *work, int64_t j)
{
    const double reserve = RESERVE * quota->room,
                 share = (quota->room - reserve) * (j + 1) / work->nodes;
    const double drawn = quota->used > share ? (quota->used - share) / reserve : 0;
    const int64_t allowed = (int64_t)(share + reserve) - quota->used;
    const double first = drawn ? pow(quota->least, 1 - drawn) : quota->least;
    for (double threshold = first > at_least ? first : at_least;;
         threshold = 2 * threshold + DBL_MIN) {
        int64_t count = 0;
        EACH(e, work->draft.count) count += work->squares[e] > threshold;
        if (count <= allowed || !count) return quota->used += count, threshold;
    }
}

/* Classify each entry of `draft` by its size as kept, only updating, or dropped. To compensate for
   a dropped entry of size t, the pivot blocks of its row and its column each grow by the fraction
   `compensation` * min(t, 1). */
INLINE void drop_small_entries(int w, int sides, Work *work, int64_t j)
{
    const double update = threshold_within(&work->updating, 0, work, j);
    const double keep = threshold_within(&work->kept, update, work, j);
    Column *draft = &work->draft;
    double growth = 1;
    int32_t count = 0;
    EACH(e, draft->count) {
        const int64_t i = draft->rows[e];
        if (work->squares[e] > update) {
            draft->rows[count] = i, draft->is_kept[count++] = work->squares[e] > keep;
            continue;
        }
        const double added = work->compensation * sqrt(work->squares[e] < 1 ? work->squares[e] : 1);
        EACH(k, w * w) work->pivots[i * w * w + k] *= 1 + added;
        EACH(k, sides * w * PADDED(w)) work->sums[i * sides * w * PADDED(w) + k] = 0;
        growth += added;
    }
    EACH(k, w * w) work->pivots[j * w * w + k] *= growth;
    draft->count = count;
}

/* Factor the final pivot block of node j. Return whether its pivots are finite and, if
   `keeps_signs`, have the signs of the original pivots. A pivot that has cancelled to rounding
   error, as the last pivot of a singular matrix does, is replaced by the original pivot. */
INLINE int settle_pivot(int w, int sides, Work *work, int64_t j)
{
    double pivots[3];
    split_pivot(w, sides, work, j, pivots);
    EACH(a, w) {
        const double original = work->original[j * w + a];
        if (!isfinite(pivots[a])) return 0;
        if (!original || pivots[a] / original > ROUNDING) continue;
        if (pivots[a] / original < -ROUNDING) {
            if (work->keeps_signs) return 0;
            continue;
        }
        work->pivots[(j * w + a) * w + a] += original - pivots[a];
        split_pivot(w, sides, work, j, pivots);
    }
    EACH(s, sides) EACH(a, w) EACH(b, w) /* A zero pivot gives a zero in the solution. */
        if (!pivots[a]) work->scales[((j * sides + s) * w + a) * w + b] = 0;
    return 1;
}

INLINE void link_or_free(Work *work, int32_t k)
{
    Column *column = work->columns + k;
    if (column->cursor < column->count) {
        int32_t *first = work->first_column + column->rows[column->cursor];
        column->next = *first, *first = k;
    } else free(column->blocks), column->blocks = NULL;
}

/* Write row j of the factor from the columns whose cursor is in row j, and advance those
   cursors. */
INLINE void write_row(int w, int sides, Work *work, int64_t j)
{
    int64_t end = work->starts[j];
    for (int32_t k = work->first_column[j], next; k >= 0; k = next) {
        Column *column = work->columns + k;
        if (column->is_kept[column->cursor]) {
            EACH(s, sides) {
                double scaled[9];
                scale_rows(w, work->scales + (j * sides + s) * w * w,
                           column->blocks + ((int64_t)column->cursor * sides + s) * w * w, scaled);
                EACH(a, w) EACH(b, w)
                    work->factors[s][(end * w + a) * w + b] =
                        scaled[a * w + b] * work->signs[k * w + b];
            }
            work->indices[end++] = k;
        }
        next = column->next, column->cursor++;
        link_or_free(work, k);
    }
    work->starts[j + 1] = end;
}

/* Store `draft` as column j, and update the later pivot blocks with the column's kept entries.
   Return 0 if memory runs out. */
INLINE int store_column(int w, int sides, Work *work, int64_t j)
{
    const int64_t count = work->draft.count, size = sides * w * w, padded = sides * w * PADDED(w);
    Column *column = work->columns + j;
    if (!count) return 1;
    if (!(column->blocks = malloc(count * (size * sizeof(double) + sizeof(int32_t) + 1)))) return 0;
    column->count = count;
    column->rows = memcpy(column->blocks + count * size, work->draft.rows, count * sizeof(int32_t));
    column->is_kept = memcpy(column->rows + count, work->draft.is_kept, count);
    EACH(e, count) {
        const int64_t i = column->rows[e];
        double *sum = work->sums + i * padded, *block = column->blocks + e * size, unused[3];
        EACH(s, sides)
            scale_columns(w, sum + s * w * PADDED(w),
                          work->scales + j * size + (sides - 1 - s) * w * w, block + s * w * w);
        EACH(k, padded) sum[k] = 0;
        if (!column->is_kept[e]) continue;
        EACH(a, w) EACH(b, w) EACH(c, w)
            work->pivots[(i * w + a) * w + b] -=
                block[a * w + c] * work->signs[j * w + c] * block[size - w * w + b * w + c];
        split_pivot(w, sides, work, i, unused);
    }
    link_or_free(work, j);
    return 1;
}

INLINE int eliminate(int w, int sides, Work *work)
{
    double unused[3];
    EACH(i, work->nodes) split_pivot(w, sides, work, i, work->original + i * w);
    EACH(j, work->nodes) {
        int64_t last = add_entries(w, sides, work, j);
        for (int32_t k = work->first_column[j]; k >= 0; k = work->columns[k].next) {
            const Column *column = work->columns + k;
            subtract_column(w, sides, work, k);
            if (column->rows[column->count - 1] > last) last = column->rows[column->count - 1];
        }
        split_pivot(w, sides, work, j, unused);
        measure_entries(w, sides, work, j, last);
        drop_small_entries(w, sides, work, j);
        if (!settle_pivot(w, sides, work, j)) return PIVOT_FAILED;
        write_row(w, sides, work, j);
        if (!store_column(w, sides, work, j)) return OUT_OF_MEMORY;
    }
    return DONE;
}

/* Link the entries of the matrix's lower triangle into one list for each column of the reordered
   matrix, in which node i has the index places[i]. */
static void link_entries(Work *work, const int64_t *starts, const int32_t *columns,
                         const int32_t *places)
{
    EACH(i, work->nodes) work->first_entry[i] = work->first_column[i] = -1;
    EACH(i, work->nodes) IN_ROW(e, starts, i) {
        const int32_t row = places[i], column = places[columns[e]],
                      first = row < column ? row : column;
        work->entry_rows[e] = row < column ? ~column : row;
        work->next_entry[e] = work->first_entry[first], work->first_entry[first] = e;
    }
}

/* Factor a matrix whose strictly lower triangle is given in block CSR format. For a symmetric
   matrix, `upper` is NULL. Otherwise each block A_ij in `entries` is followed by the transpose of
   A_ji. Node i is eliminated at position places[i]. `pivots` holds the diagonal blocks in the order
   of elimination, and is overwritten. `factor_starts[0]` must be zero. */
KERNEL factor_incompletely(int64_t width, int64_t nodes, const int64_t *starts,
                           const int32_t *columns, const double *entries, const int32_t *places,
                           double *pivots, double keep, double update, double compensation,
                           int64_t keeps_signs, int64_t room, int64_t room_for_updates,
                           int64_t *factor_starts, int32_t *indices, float *lower, float *upper,
                           double *signs, double *scales, int64_t *status)
{
    const int sides = upper ? 2 : 1;
    Work work = {nodes,
                 {keep * keep, room},
                 {update * update, room_for_updates},
                 compensation,
                 keeps_signs,
                 entries,
                 .pivots = pivots,
                 .signs = signs,
                 .scales = scales,
                 .starts = factor_starts,
                 .indices = indices,
                 .factors = {lower, upper}};
#define ALLOCATE(member, count) (work.member = calloc((count) + 1, sizeof *work.member))
    void *arrays[] = {ALLOCATE(first_entry, nodes),
                      ALLOCATE(next_entry, starts[nodes]),
                      ALLOCATE(entry_rows, starts[nodes]),
                      ALLOCATE(original, nodes * width),
                      ALLOCATE(sums, nodes * sides * width * PADDED(width)),
                      ALLOCATE(pattern, nodes / 64),
                      ALLOCATE(columns, nodes),
                      ALLOCATE(first_column, nodes),
                      ALLOCATE(squares, nodes),
                      ALLOCATE(draft.rows, nodes),
                      ALLOCATE(draft.is_kept, nodes)};
    const int64_t count = sizeof arrays / sizeof *arrays;
    *status = DONE;
    EACH(k, count) if (!arrays[k]) *status = OUT_OF_MEMORY;
    if (*status == DONE) {
        link_entries(&work, starts, columns, places);
        if (upper) BY_WIDTH(*status = eliminate, width, 2, &work);
        else BY_WIDTH(*status = eliminate, width, 1, &work);
        EACH(j, nodes) free(work.columns[j].blocks);
    }
    EACH(k, count) free(arrays[k]);
}

INLINE void substitute(int w, int64_t nodes, const int32_t *order, const int64_t *starts,
                       const int32_t *indices, const float *lower, const float *upper,
                       const double *signs, const double *first, const double *last, int64_t stride,
                       const double *load, double *restrict y, double *x)
{
    EACH(i, nodes) {
        double sum[3] = {0}, own[3] = {0};
        PREFETCH(indices + starts[i], 1);
        if (i + AHEAD < nodes) __builtin_prefetch(load + (int64_t)order[i + AHEAD] * w);
        ADD_PRODUCT(w, own, first + i * stride, load + (int64_t)order[i] * w);
        gather(w, i, 1, starts, indices, lower, y, y, sum);
        EACH(a, w) y[i * w + a] = own[a] - sum[a];
    }
    EACH(k, nodes * w) y[k] *= signs[k];
    for (int64_t i = nodes - 1; i >= 0; i--) {
        double own[3], solved[3] = {0};
        for (int64_t k = starts[i] * w * w; k < starts[i + 1] * w * w; k += 16)
            PREFETCH(upper + k, -1);
        PREFETCH(indices + starts[i], -1);
        if (i >= AHEAD) __builtin_prefetch(x + (int64_t)order[i - AHEAD] * w);
        EACH(a, w) own[a] = -y[i * w + a];
        scatter(w, i, -1, starts, indices, upper, own, y);
        ADD_TRANSPOSED(w, solved, last + i * stride, own);
        EACH(a, w) x[(int64_t)order[i] * w + a] = -solved[a];
    }
}

/* x = E^-T (I + U)^-1 S (I + L)^-1 C^-1 b. If `transposed`, apply the transpose of that operator,
   by exchanging L with U^T and C with E. Node order[i] of b and x is node i of the factor, and y is
   a work vector. */
KERNEL solve_incomplete(int64_t width, int64_t sides, int64_t nodes, const int32_t *order,
                        const int64_t *starts, const int32_t *indices, const float *lower,
                        const float *upper, const double *signs, const double *scales,
                        int64_t transposed, const double *b, double *y, double *x)
{
    const double *C = scales, *E = scales + (sides - 1) * width * width;
    BY_WIDTH(substitute, width, nodes, order, starts, indices, transposed ? upper : lower,
             transposed ? lower : upper, signs, transposed ? E : C, transposed ? C : E,
             sides * width * width, b, y, x);
}
