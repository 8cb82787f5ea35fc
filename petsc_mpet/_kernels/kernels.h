/* Macros and helpers for all kernels. Scalar arguments are passed as int64_t or double. Arrays of a
   rank's local indices are int32_t, except where PETSc's own arrays are read. */
#pragma once
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* KERNEL declares a function that Python calls. With GCC and glibc on x86-64, it is compiled both
   with and without fused multiply-add, and the loader picks the version that suits the
   processor. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define KERNEL __attribute__((target_clones("fma", "default"))) void
#else
#define KERNEL void
#endif

/* Call an inline function with the block size, 1 to 3, as a compile-time constant, so that the
   loops over a block are unrolled. */
#define BY_WIDTH(function, width, ...)                     \
    do {                                                   \
        if (width == 3) function(3, __VA_ARGS__);          \
        else if (width == 2) function(2, __VA_ARGS__);     \
        else function(1, __VA_ARGS__);                     \
    } while (0)

/* Return indices[k] from an array of PetscInt, which has 64 bits if `wide` and otherwise 32. */
INLINE int64_t index_at(int wide, const void *indices, int64_t k)
{
    return wide ? ((const int64_t *)indices)[k] : ((const int32_t *)indices)[k];
}

#define EACH(index, count) for (int64_t index = 0; index < (count); index++)
#define IN_ROW(index, starts, row) \
    for (int64_t index = starts[row]; index < starts[row + 1]; index++)

/* Prefetch 6 KiB ahead, where `step` is 1 for a forward pass over an array and -1 for a backward
   one. The hardware prefetcher does not look far enough ahead, especially in a backward pass. */
#define PREFETCH(pointer, step) __builtin_prefetch((const char *)(pointer) + 6144 * (step))

/* sum += M x */
#define ADD_PRODUCT(w, sum, M, x) EACH(a, w) EACH(b, w) (sum)[a] += (M)[a * w + b] * (x)[b]
/* sum += M^T x */
#define ADD_TRANSPOSED(w, sum, M, x) EACH(b, w) EACH(a, w) (sum)[b] += (M)[a * w + b] * (x)[a]
