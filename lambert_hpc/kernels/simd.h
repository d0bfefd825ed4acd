/* Portable vectorisation: one binary carries a version of each hot loop for every x86-64 generation. */
#ifndef LAMBERT_SIMD_H
#define LAMBERT_SIMD_H

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#ifdef AVX512_ONLY /* A file that serves fewer of them says so, which shortens the build. */
#define DISPATCHED __attribute__((target("arch=x86-64-v4")))
#elif defined(BELOW_AVX512)
#define DISPATCHED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define DISPATCHED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#endif
#define HAS_DISPATCH 1
#else
#define DISPATCHED
#endif

#define INLINE static inline __attribute__((always_inline))

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* In single precision, with nothing that would overflow or become denormal. */
INLINE float single(double x) { return fabs(x) > 1e-30 && fabs(x) < 1e30 ? x : 0; }

/* Many processors are a hundred times slower with denormal numbers. This has them taken as zero, until it is given the
   mode that it returned. */
INLINE unsigned flush_denormals(unsigned mode)
{
#ifdef __SSE2__
    const unsigned before = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(mode ? mode : before | 0x8040);
    return before;
#else
    return mode;
#endif
}

/* Stores that pass the caches by, and so need not read their lines first. They ask for no more alignment than PETSc's
   vectors have. Other cores are sure to see them only after end_streams. */
typedef double Piece __attribute__((vector_size(16), aligned(4), may_alias));

INLINE void stream(void *to, const void *from, int bytes)
{
#if defined(__SSE2__) && !defined(__clang__)
#pragma GCC unroll 4
    for (size_t n = 0; n < bytes / sizeof(Piece); n++) __builtin_ia32_movntpd((double *)((Piece *)to + n), ((const Piece *)from)[n]);
#else
    memcpy(to, from, bytes);
#endif
}

INLINE void end_streams(void)
{
#ifdef __SSE2__
    __builtin_ia32_sfence();
#endif
}

/* exp(x) to 1e-14 relative, with no call and no branch, so that loops over it vectorise.
   The argument is clamped to +-600, which keeps products of results clear of denormals. */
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
