/* Copying a submatrix into block CSR format, with h x w blocks and one block row for each node.

   The source is a table of parts, like PETSc's MATNEST, with `across` parts in each row of the
   table. Each part is in block CSR format too, with square blocks that are stored column by column,
   and with 64-bit indices if `wide`. A part whose `starts` is NULL is skipped. */
#include "kernels.h"

typedef struct {
    const void *starts, *columns;
    const double *values;
    int64_t width, first_row, end_row, first_column;
} Part;

/* The result has `end` blocks so far, and memory for `room` blocks. The work array `places` has,
   for each block column, the index at which it was last stored. The caller must fill it with -1. */
typedef struct {
    int64_t *starts, *places;
    int32_t *columns;
    double *blocks, *diagonal;
    int64_t height, room, end;
} Result;

/* A branch on whether to copy an entry would often be mispredicted. So the wanted entries are first
   collected in a buffer of SIEVE entries, by a loop without that branch. */
enum { SIEVE = 256 };
typedef struct { uint32_t positions[SIEVE]; double values[SIEVE]; } Sifted;

/* Return the result's block in block row i and block column `node`, appending a zero block if it
   does not exist yet. The block in the block column `own` is stored in `diagonal` instead. If the
   allocated blocks are used up, only increase the count `end`, and return NULL. */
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

/* Copy the buffered entries, times `factor`, into row a of block row i. */
INLINE void empty_sieve(int w, const Sifted *sifted, int count, double factor, int64_t i, int a,
                        int32_t own, Result *out)
{
    EACH(k, count) {
        double *block = block_at(w, i, sifted->positions[k] / w, own, out);
        if (block) block[a * w + sifted->positions[k] % w] = factor * sifted->values[k];
    }
}

/* Copy a block row of a part with w x w blocks into block row i. This is faster than copying its w
   scalar rows one by one. */
INLINE void take_block_row(int w, int wide, const Part *part, int64_t block_row,
                           const double *factors, const int32_t *positions, int64_t i,
                           const int32_t *bounds, Result *out)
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

/* Copy one scalar row of a part into row a of block row i, in the block columns within `bounds`. */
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
        /* As an unsigned number, a position of -1 is out of bounds. */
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
        int is_whole = w > 1 && h == w; /* Whether the node has w consecutive source rows. */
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
                    if (!a)
                        take_block_row(w, wide, part, (row - part->first_row) / w,
                                       factors ? factors + row : NULL, positions, i, bounds + 2 * i,
                                       out);
                } else if (part->width == 1) TAKE_ROW(1);
                else if (part->width == w) TAKE_ROW(w);
                else TAKE_ROW(part->width);
            }
        }
        if (!refilling) out->starts[i + 1] = out->end;
    }
}

/* Copy the nonzero entries of the given `rows`, each times its row's factor unless `factors` is
   NULL. `positions` has each column's number in the result. Rows and positions of -1 are skipped.
   `bounds` has a half-open range of block columns to copy for each node. Unless `diagonal` is NULL,
   the block in the last column of that range is written to `diagonal` instead of `blocks`.

   `room` is the number of blocks that are allocated. If starts[nodes] exceeds it on return, the
   result is incomplete, and a room of starts[nodes] suffices for a second call. If `room` is -1,
   the result of an earlier call is refilled, and entries outside its sparsity pattern are
   ignored. */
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
