/* Gathering and scattering vector entries, and fused vector operations that need no temporaries. */
#include "kernels.h"

/* Vectors are processed in strips of this many entries. The strips of 100 vectors fit in L2
   cache. */
enum { STRIP = 512 };

/* `take` and `put` index a vector of `length` entries. They skip any row beyond its end, and return
   the number of such rows in `beyond`, so that the caller can raise an error. */

/* out = values[rows], and zero where a row is -1. */
KERNEL take(int64_t count, const int32_t *rows, int64_t length, const double *restrict values,
            double *restrict out, int64_t *beyond)
{
    int64_t found = 0;
    EACH(k, count) {
        out[k] = (uint32_t)rows[k] < length ? values[rows[k]] : 0;
        found += rows[k] >= length;
    }
    *beyond = found;
}

/* out[rows] = values, leaving out rows of -1. */
KERNEL put(int64_t count, const int32_t *rows, int64_t length, const double *restrict values,
           double *restrict out, int64_t *beyond)
{
    int64_t found = 0;
    EACH(k, count) {
        if ((uint32_t)rows[k] < length) out[rows[k]] = values[k];
        found += rows[k] >= length;
    }
    *beyond = found;
}

/* In the entries from `begin` to `end`, subtract the weighted sum of `count` vectors from x, and
   add each vector's dot product with the updated x to `dots`. Each vector is read from memory
   once. */
KERNEL subtract_and_dot(int64_t count, int64_t length, const double *restrict vectors,
                        const double *weights, int64_t begin, int64_t end, double *restrict x,
                        double *restrict dots)
{
    for (int64_t from = begin; from < end; from += STRIP) {
        const int64_t size = end - from < STRIP ? end - from : STRIP;
        double *part = x + from;
        EACH(j, count) {
            const double *v = vectors + j * length + from, weight = weights[j];
            for (int64_t k = 0; k < size; k += 8) __builtin_prefetch(v + STRIP + k, 0, 2);
            EACH(k, size) part[k] -= weight * v[k];
        }
        EACH(j, count) {
            const double *v = vectors + j * length + from;
            double sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(16)
            EACH(k, size) sum += v[k] * part[k];
            dots[j] += sum;
        }
    }
}

/* The vectors are divided into consecutive parts, which end at `ends`. For each part, add count + 1
   squared 2-norms to `squares`: that of x + y + z for each of the `count` vectors x, and then that
   of `sizes` + |y|. If z is NULL, it counts as zero. */
KERNEL squares_of_sums(int64_t parts, const int64_t *ends, int64_t count, const double *vectors,
                       const double *sizes, const double *y, const double *z, double *squares)
{
    static const double zeros[STRIP];
    EACH(part, parts)
    for (int64_t from = part ? ends[part - 1] : 0; from < ends[part]; from += STRIP) {
        const int64_t size = ends[part] - from < STRIP ? ends[part] - from : STRIP;
        const double *second = y + from, *third = z ? z + from : zeros;
        EACH(j, count + 1) {
            const double *first = (j < count ? vectors + j * ends[parts - 1] : sizes) + from;
            double sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(16)
            EACH(k, size) {
                const double term = j < count ? first[k] + second[k] + third[k]
                                              : first[k] + __builtin_fabs(second[k]);
                sum += term * term;
            }
            squares[part * (count + 1) + j] += sum;
        }
    }
}
