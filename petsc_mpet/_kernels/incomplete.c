/* A threshold incomplete factorization by Crout's method, with w x w blocks:

       A = C (I + L) S (I + U) E^T.

   C and E are block diagonal, and S is diagonal with entries of 1 or -1. Each pivot block is
   C S E^T. Because L and U are scaled by the pivots, single precision is enough to store them.

   L and U^T have the same pattern, and are called the two "sides". A symmetric matrix has one side,
   as U = L^T and E = C. incomplete.py explains the thresholds. */
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "rows.h"

enum { DONE, PIVOT_FAILED, OUT_OF_MEMORY };

/* A pivot below this fraction of the matrix's own pivot is rounding. */
#define ROUNDING 1e-14
/* Stands for a pivot that is still zero, so that no entry in its row is dropped. */
#define NEARLY_ZERO 1e-100
/* The fraction of a limit on fill that columns may take beyond their equal shares. */
#define RESERVE 0.2

/* Rows of three entries are padded to four, so that the updates use vector instructions. */
#define PADDED(w) ((w) == 3 ? 4 : (w))

/* A finished column in double precision. It is freed when its last row has been eliminated. */
typedef struct {
    int32_t count, cursor; /* The cursor is at the entry of the next row to be eliminated. */
    int32_t next;          /* The next column whose cursor is in the same row, or -1. */
    int32_t *rows;
    char *is_kept;         /* Whether an entry is in the factor, or only takes part in updates. */
    double *blocks;
} Column;

/* A threshold on the squared sizes of entries, and a limit on the number of entries above it. */
typedef struct {
    double least;
    int64_t room, used;
} Quota;

typedef struct {
    int64_t nodes;
    Quota kept, updating;
    double compensation;
    int64_t keeps_signs; /* Whether a pivot fails if its sign differs from the original pivot's. */
    /* The matrix. Its entries are linked in one list for each column of the new order. */
    const double *entries;
    int64_t *first_entry, *next_entry;
    int32_t *entry_rows; /* The complement ~row marks an entry that the new order has mirrored. */
    /* For each node: its pivot block so far, the original pivots, and S, C^-1 and E^-1. */
    double *pivots, *original, *signs, *scales;
    /* The column that is being computed, its squared sizes, and a bit for each of its rows. */
    double *sums, *squares;
    uint64_t *pattern;
    Column *columns, draft;
    int32_t *first_column; /* For each row, the head of the list that `Column.next` links. */
    /* The factor in compressed rows. */
    int64_t *starts;
    int32_t *indices;
    float *factors[2];
} Work;

/* Write a block as C S E^T, and return S, C^-1, E^-1 and the scalar pivots. */
INLINE void split(int w, int sides, const double *block, double *signs, double *scales, double *pivots)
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
            EACH(s, sides) EACH(b, p + 1) inverses[s][a * w + b] -= multipliers[s] * inverses[s][p * w + b];
            for (int b = p + 1; b < w; b++) M[a * w + b] -= multipliers[0] * M[p * w + b];
        }
        EACH(s, sides) EACH(b, w) scales[(s * w + p) * w + b] = root * inverses[s][p * w + b];
    }
}

INLINE void split_pivot(int w, int sides, Work *work, int64_t i, double *pivots)
{
    split(w, sides, work->pivots + i * w * w, work->signs + i * w, work->scales + i * sides * w * w, pivots);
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

/* Add column j of the matrix to the sums, and return its last row. */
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

/* Subtract from the sums what column k adds to the column of the row at its cursor. */
INLINE void subtract_column(int w, int sides, const Work *work, int64_t k)
{
    const Column column = work->columns[k];
    const int64_t size = sides * w * w;
    const int is_kept = column.is_kept[column.cursor];
    double F[2][3][4] = {0};
    EACH(s, sides) EACH(b, w) EACH(c, w)
        F[s][b][c] = work->signs[k * w + b] * column.blocks[column.cursor * size + ((sides - 1 - s) * w + c) * w + b];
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

/* List the rows of column j in the draft, in ascending order, with the squares of their sizes. */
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
                scale_columns(w, work->sums + (i * sides + s) * w * PADDED(w), own + (sides - 1 - s) * w * w, half);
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

/* Return the threshold that keeps column j within a quota. Most of the room is shared equally
   among the columns, and the rest is a reserve. As the columns so far draw on the reserve, the
   threshold rises geometrically from the quota's own to one. */
INLINE double threshold_within(Quota *quota, double at_least, const Work *work, int64_t j)
{
    const double reserve = RESERVE * quota->room, share = (quota->room - reserve) * (j + 1) / work->nodes;
    const double drawn = quota->used > share ? (quota->used - share) / reserve : 0;
    const int64_t allowed = (int64_t)(share + reserve) - quota->used;
    const double first = drawn ? pow(quota->least, 1 - drawn) : quota->least;
    for (double threshold = first > at_least ? first : at_least;; threshold = 2 * threshold + DBL_MIN) {
        int64_t count = 0;
        EACH(e, work->draft.count) count += work->squares[e] > threshold;
        if (count <= allowed || !count) return quota->used += count, threshold;
    }
}

/* Sort the draft's entries by size. A dropped entry of size t adds a fraction of t times each of
   its two pivots to that pivot. */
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

/* Split the pivot block of node j. Return whether it is finite, and has the required signs.
   A pivot that is lost to rounding, as the last one of a singular matrix is, gets its original
   value back. */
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
    EACH(s, sides) EACH(a, w) EACH(b, w) /* An unknown without any entry stays empty. */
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

/* Write row j of the factor from the columns whose cursor is in that row, and move the cursors. */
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
                    work->factors[s][(end * w + a) * w + b] = scaled[a * w + b] * work->signs[k * w + b];
            }
            work->indices[end++] = k;
        }
        next = column->next, column->cursor++;
        link_or_free(work, k);
    }
    work->starts[j + 1] = end;
}

/* Store the draft as column j, and subtract its kept entries from the later pivots. */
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
            scale_columns(w, sum + s * w * PADDED(w), work->scales + j * size + (sides - 1 - s) * w * w, block + s * w * w);
        EACH(k, padded) sum[k] = 0;
        if (!column->is_kept[e]) continue;
        EACH(a, w) EACH(b, w) EACH(c, w)
            work->pivots[(i * w + a) * w + b] -= block[a * w + c] * work->signs[j * w + c] * block[size - w * w + b * w + c];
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

/* Sort the entries of a lower triangle into the columns of the order in which node i has places[i]. */
static void link_entries(Work *work, const int64_t *starts, const int32_t *columns, const int32_t *places)
{
    EACH(i, work->nodes) work->first_entry[i] = work->first_column[i] = -1;
    EACH(i, work->nodes) IN_ROW(e, starts, i) {
        const int32_t row = places[i], column = places[columns[e]], first = row < column ? row : column;
        work->entry_rows[e] = row < column ? ~column : row;
        work->next_entry[e] = work->first_entry[first], work->first_entry[first] = e;
    }
}

/* Factor a matrix whose strictly lower triangle is in compressed rows. With two sides, each entry
   A_ij is followed by the transpose of A_ji. `pivots` holds the diagonal blocks in the new order,
   and is overwritten. `factor_starts[0]` must be zero. */
KERNEL factor_incompletely(int64_t width, int64_t nodes, const int64_t *starts, const int32_t *columns,
                           const double *entries, const int32_t *places, double *pivots, double keep,
                           double update, double compensation, int64_t keeps_signs, int64_t room,
                           int64_t room_for_updates, int64_t *factor_starts, int32_t *indices,
                           float *lower, float *upper, double *signs, double *scales, int64_t *status)
{
    const int sides = upper ? 2 : 1;
    Work work = {nodes, {keep * keep, room}, {update * update, room_for_updates}, compensation, keeps_signs,
                 entries, .pivots = pivots, .signs = signs, .scales = scales, .starts = factor_starts,
                 .indices = indices, .factors = {lower, upper}};
#define ALLOCATE(member, count) (work.member = calloc((count) + 1, sizeof *work.member))
    void *arrays[] = {ALLOCATE(first_entry, nodes), ALLOCATE(next_entry, starts[nodes]),
                      ALLOCATE(entry_rows, starts[nodes]), ALLOCATE(original, nodes * width),
                      ALLOCATE(sums, nodes * sides * width * PADDED(width)), ALLOCATE(pattern, nodes / 64),
                      ALLOCATE(columns, nodes), ALLOCATE(first_column, nodes),
                      ALLOCATE(squares, nodes), ALLOCATE(draft.rows, nodes), ALLOCATE(draft.is_kept, nodes)};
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
        for (int64_t k = starts[i] * w * w; k < starts[i + 1] * w * w; k += 16) PREFETCH(upper + k, -1);
        PREFETCH(indices + starts[i], -1);
        if (i >= AHEAD) __builtin_prefetch(x + (int64_t)order[i - AHEAD] * w);
        EACH(a, w) own[a] = -y[i * w + a];
        scatter(w, i, -1, starts, indices, upper, own, y);
        ADD_TRANSPOSED(w, solved, last + i * stride, own);
        EACH(a, w) x[(int64_t)order[i] * w + a] = -solved[a];
    }
}

/* x = E^-T (I + U)^-1 S (I + L)^-1 C^-1 b, or the same with the two sides exchanged.
   Node order[i] of b and x is node i of the factor, and y is a work vector. */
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
