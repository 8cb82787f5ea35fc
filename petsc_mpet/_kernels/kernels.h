/* What all kernels share. Numbers come as int64_t or double, and a rank's own indices as int32_t. */
#pragma once
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* A second copy for processors with fused multiply-add, chosen when the library is loaded. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define KERNEL __attribute__((target_clones("fma", "default"))) void
#else
#define KERNEL void
#endif

/* Make the width of a block a constant in the call, so that the loops over it are unrolled. */
#define BY_WIDTH(function, width, ...)                     \
    do {                                                   \
        if (width == 3) function(3, __VA_ARGS__);          \
        else if (width == 2) function(2, __VA_ARGS__);     \
        else function(1, __VA_ARGS__);                     \
    } while (0)

/* PETSc's indices have either width. */
INLINE int64_t index_at(int wide, const void *indices, int64_t k)
{
    return wide ? ((const int64_t *)indices)[k] : ((const int32_t *)indices)[k];
}

#define EACH(index, count) for (int64_t index = 0; index < (count); index++)
#define IN_ROW(index, starts, row) for (int64_t index = starts[row]; index < starts[row + 1]; index++)

/* The processor alone does not fetch far enough ahead, least of all on a backward walk. */
#define PREFETCH(pointer, step) __builtin_prefetch((const char *)(pointer) + 6144 * (step))

/* sum += M x */
#define ADD_PRODUCT(w, sum, M, x) EACH(a, w) EACH(b, w) (sum)[a] += (M)[a * w + b] * (x)[b]
/* sum += M^T x */
#define ADD_TRANSPOSED(w, sum, M, x) EACH(b, w) EACH(a, w) (sum)[b] += (M)[a * w + b] * (x)[a]
