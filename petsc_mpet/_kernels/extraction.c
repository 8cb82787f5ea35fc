/* Taking rows from a user's matrix, into h x w blocks in compressed rows.

   That matrix is a table of parts, as a nest is. Each is in compressed rows too, with square blocks
   whose entries go column by column. A part without `starts` is skipped. */
#include "kernels.h"

typedef struct {
    const void *starts, *columns;
    const double *values;
    int64_t width, first_row, end_row, first_column;
} Part;

/* `places` remembers where each column was last put, and has to start at -1. */
typedef struct {
    int64_t *starts, *places;
    int32_t *columns;
    double *blocks, *diagonal;
    int64_t height, room, end;
} Result;

/* The processor cannot predict which entries are wanted, so they are first sifted without a branch. */
enum { SIEVE = 256 };
typedef struct { uint32_t positions[SIEVE]; double values[SIEVE]; } Sifted;

/* Return the block of node i in the column `node`, adding an empty one if there is none yet. The
   column `own` is the diagonal. Return NULL if there is no room. */
INLINE double *block_at(int w, int64_t i, int32_t node, int32_t own, Result *out)
{
    const int64_t size = out->height * w;
    if (node == own) return out->diagonal + i * size;
    if (out->places[node] < out->starts[i]) {
        if (out->end >= out->room) return out->end++, NULL;
        EACH(e, size) out->blocks[out->end * size + e] = 0;
        out->columns[out->end] = node, out->places[node] = out->end++;
    }
    return out->blocks + out->places[node] * size;
}

/* Put the sifted entries into component a of node i. */
INLINE void empty_sieve(int w, const Sifted *sifted, int count, double factor, int64_t i, int a,
                        int32_t own, Result *out)
{
    EACH(k, count) {
        double *block = block_at(w, i, sifted->positions[k] / w, own, out);
        if (block) block[a * w + sifted->positions[k] % w] = factor * sifted->values[k];
    }
}

/* Put a whole row of a part's w x w blocks into node i. That is faster than w scalar rows. */
INLINE void take_block_row(int w, int wide, const Part *part, int64_t block_row, const double *factors,
                           const int32_t *positions, int64_t i, const int32_t *bounds, Result *out)
{
    const uint32_t low = bounds[0] * w, span = bounds[1] * w - low;
    const int32_t own = out->diagonal ? bounds[1] - 1 : -1;
    const int64_t last = index_at(wide, part->starts, block_row + 1);
    positions += part->first_column;
    for (int64_t k = index_at(wide, part->starts, block_row); k < last; k++) EACH(b, w) {
        const uint32_t position = positions[index_at(wide, part->columns, k) * w + b];
        if (position - low >= span) continue;
        const double *column = part->values + (k * w + b) * w;
        int is_nonzero = 0;
        PREFETCH(column, 1);
        EACH(a, w) is_nonzero |= column[a] != 0;
        double *block = is_nonzero ? block_at(w, i, position / w, own, out) : NULL;
        if (block) EACH(a, w) block[a * w + position % w] = (factors ? factors[a] : 1) * column[a];
    }
}

/* Put one row of a part into component a of node i, in the columns of nodes within `bounds`. */
INLINE void take_row(int w, int wide, int64_t part_width, const Part *part, int64_t row,
                     double factor, const int32_t *positions, int64_t i, int a,
                     const int32_t *bounds, Result *out)
{
    const int64_t block_row = row / part_width, last = index_at(wide, part->starts, block_row + 1);
    const double *values = part->values + row % part_width;
    const void *columns = part->columns;
    const uint32_t low = bounds[0] * w, span = bounds[1] * w - low;
    const int32_t own = out->diagonal ? bounds[1] - 1 : -1;
    positions += part->first_column;
    Sifted sifted;
    int count = 0;
    for (int64_t k = index_at(wide, part->starts, block_row); k < last; k++) EACH(b, part_width) {
        /* Unsigned, a position of -1 is beyond all others. */
        const uint32_t position = positions[index_at(wide, columns, k) * part_width + b];
        const double value = values[(k * part_width + b) * part_width];
        sifted.positions[count] = position, sifted.values[count] = value;
        count += (position - low < span) & (value != 0);
        if (count == SIEVE) empty_sieve(w, &sifted, count, factor, i, a, own, out), count = 0;
    }
    empty_sieve(w, &sifted, count, factor, i, a, own, out);
}

INLINE void extract_by(int w, int wide, int64_t across, const Part *parts, int64_t nodes,
                       const int32_t *bounds, const int32_t *rows, const double *factors,
                       const int32_t *positions, int refilling, Result *out)
{
    const int64_t h = out->height;
    EACH(i, nodes) {
        if (refilling) IN_ROW(place, out->starts, i) {
            out->places[out->columns[place]] = place;
            EACH(e, h * w) out->blocks[place * h * w + e] = 0;
        }
        if (out->diagonal) EACH(e, h * w) out->diagonal[i * h * w + e] = 0;
        int is_whole = w > 1 && h == w; /* Whether the node's rows are w consecutive ones. */
        EACH(a, h) is_whole &= rows[i * h] >= 0 && rows[i * h + a] == rows[i * h] + a;
        EACH(a, h) {
            const int32_t row = rows[i * h + a];
            if (row < 0) continue;
            const Part *part = parts;
            while (part->end_row <= row) part += across;
            for (const Part *end = part + across; part < end; part++) {
#define TAKE_ROW(width) take_row(w, wide, width, part, row - part->first_row, \
                                 factors ? factors[row] : 1, positions, i, a, bounds + 2 * i, out)
                if (!part->starts) continue;
                if (is_whole && part->width == w && (row - part->first_row) % w == a) {
                    if (!a) take_block_row(w, wide, part, (row - part->first_row) / w,
                                           factors ? factors + row : NULL, positions, i, bounds + 2 * i, out);
                } else if (part->width == 1) TAKE_ROW(1);
                else if (part->width == w) TAKE_ROW(w);
                else TAKE_ROW(part->width);
            }
        }
        if (!refilling) out->starts[i + 1] = out->end;
    }
}

/* Take some `rows`, times any `factors` and without zeros. `positions` has the new number of each
   column, and rows and columns of -1 are left out. Each node has two `bounds` on its blocks'
   columns. With a `diagonal`, the last of these blocks goes there.

   If `starts` ends beyond the `room`, that many blocks will do for another try. With a room of -1,
   the blocks of an earlier call are refilled, and entries outside them are left out. */
KERNEL extract(int64_t height, int64_t width, int64_t wide, int64_t across, const Part *parts,
               int64_t nodes, const int32_t *bounds, const int32_t *rows, const double *factors,
               const int32_t *positions, double *diagonal, int64_t room, int64_t *places,
               int64_t *starts, int32_t *columns, double *blocks)
{
    Result out = {starts, places, columns, blocks, diagonal, height, room, 0};
    if (wide)
        BY_WIDTH(extract_by, width, 1, across, parts, nodes, bounds, rows, factors, positions,
                 room < 0, &out);
    else
        BY_WIDTH(extract_by, width, 0, across, parts, nodes, bounds, rows, factors, positions,
                 room < 0, &out);
}
