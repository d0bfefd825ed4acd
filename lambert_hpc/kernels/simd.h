/* Portable vectorisation: build.py compiles every file once for each instruction set, into a module of its own. */
#ifndef LAMBERT_SIMD_H
#define LAMBERT_SIMD_H

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "kernels.h"

/* The doubles in one of the instruction set's vectors. SSE2 and Arm's NEON hold two. */
#ifndef VECTOR_DOUBLES
#define VECTOR_DOUBLES 2
#endif

#define INLINE static inline __attribute__((always_inline))

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* Make the compiler forget an array's values. Clang does not vectorise a loop whose first element it already holds. */
INLINE void forget(const void *array) { __asm__("" : : "r"(array) : "memory"); }

/* x in single precision, or 0 if it is near to overflowing or to being denormal there. */
INLINE float single(double x) { return fabs(x) > 1e-30 && fabs(x) < 1e30 ? x : 0; }

/* Given 0, have the processor take denormal numbers as zero, since many are a hundred times slower with them. Given the
   mode that such a call returned, restore it. */
INLINE unsigned flush_denormals(unsigned mode)
{
#ifdef __SSE2__
    const unsigned before = _mm_getcsr();
    _mm_setcsr(mode ? mode : before | 0x8040); /* The bits "flush to zero" and "denormals are zero". */
    return before;
#elif defined(__aarch64__)
    const uint64_t flush_to_zero = 1 << 24, given = 1u << 31; /* FPCR is usually 0, so a mode also has this unused bit. */
    uint64_t before;
    __asm__ volatile("mrs %0, fpcr" : "=r"(before));
    __asm__ volatile("msr fpcr, %0" : : "r"(mode ? mode & ~given : before | flush_to_zero) : "memory");
    return before | given;
#else
    return mode;
#endif
}

/* The unit of a streaming store. It asks for no more alignment than PETSc's vectors have. */
typedef double Piece __attribute__((vector_size(16), aligned(4), may_alias));

/* Copy past the caches, so that the lines need not be read first. Other cores may not see it before end_streams. */
INLINE void stream(void *to, const void *from, int bytes)
{
#ifdef __SSE2__
    if (bytes % sizeof(Piece) == 0) {
#pragma GCC unroll 4
        for (size_t n = 0; n < bytes / sizeof(Piece); n++) _mm_stream_pd((double *)((Piece *)to + n), ((const Piece *)from)[n]);
        return;
    }
#endif
    memcpy(to, from, bytes);
}

INLINE void end_streams(void)
{
#ifdef __SSE2__
    _mm_sfence();
#endif
}

/* exp(x) to 1e-14 relative, with no call and no branch, so that loops over it vectorise.
   The argument is clamped to +-600, which keeps products of results clear of denormals. With x = power log 2 + r, and
   log 2 split in two as Cody and Waite do, exp(r) is Taylor's series and 2^power is put together from its bits. */
INLINE double vector_exp(double x)
{
    const double round_by = 0x1.8p52;
    x = smaller(larger(x, -600.0), 600.0);
    double shifted = x * 1.4426950408889634 + round_by, power = shifted - round_by;
    double r = x - power * 0.6931471803691238 - power * 1.9082149292705877e-10;
    double r2 = r * r, r4 = r2 * r2;
    double low = 1 + r + r2 * (1. / 2 + r * (1. / 6));
    double middle = 1. / 24 + r * (1. / 120) + r2 * (1. / 720 + r * (1. / 5040));
    double high = 1. / 40320 + r * (1. / 362880) + r2 * (1. / 3628800 + r * (1. / 39916800));
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return (low + r4 * (middle + r4 * high)) * power;
}

#endif
