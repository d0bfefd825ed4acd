/* Four doubles at a time, by the compiler's vector extension, for loops too short to vectorise by themselves.
   A file may define another LANE_COUNT, and SINGLE for floats. */
#ifndef LAMBERT_LANES_H
#define LAMBERT_LANES_H

#include "simd.h"

#pragma GCC diagnostic ignored "-Wpsabi" /* all of this is inlined, so no vector is ever passed */

#ifndef LANE_COUNT
#define LANE_COUNT 4
#endif

#ifdef SINGLE
typedef float Real;
typedef uint32_t Word;
#else
typedef double Real;
typedef uint64_t Word;
#endif

enum { LANES = LANE_COUNT };
typedef Real Lanes __attribute__((vector_size(sizeof(Real) * LANES), aligned(sizeof(Real)), may_alias));
typedef Word Bits __attribute__((vector_size(sizeof(Real) * LANES)));
typedef float Singles __attribute__((vector_size(sizeof(float) * LANES), aligned(sizeof(float)), may_alias));

#define AT(pointer) (*(Lanes *)(pointer))
#define ALL(value) ((Lanes){0} + (Real)(value))
#ifdef __clang__
#define SHUFFLE __builtin_shufflevector
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Bits){__VA_ARGS__})
#endif

/* Convert a vector from Lanes to Singles, or back. GCC has the builtin from version 9. */
#ifdef SINGLE
#define CONVERTED(vector, Type) (vector)
#elif defined(__clang__) || __GNUC__ >= 9
#define CONVERTED __builtin_convertvector
#else
#define CONVERTED(vector, Type)                                                     \
    ({                                                                              \
        const __auto_type from_ = (vector);                                         \
        Type to_;                                                                   \
        _Pragma("omp simd") for (int l_ = 0; l_ < LANES; l_++) to_[l_] = from_[l_]; \
        to_;                                                                        \
    })
#endif

INLINE int whole_lanes(int count) { return (count + LANES - 1) / LANES * LANES; }

INLINE Lanes lanes_where(Bits chosen, Lanes a, Lanes b) { return (Lanes)((chosen & (Bits)a) | (~chosen & (Bits)b)); }

INLINE Lanes lanes_max(Lanes a, Lanes b)
{
#if defined(__AVX__) && LANE_COUNT == 4 && !defined(SINGLE) /* GCC does not find this instruction by itself. */
    return __builtin_ia32_maxpd256(a, b);
#else
    return lanes_where((Bits)(a > b), a, b);
#endif
}

INLINE Lanes lanes_min(Lanes a, Lanes b) { return lanes_where((Bits)(a < b), a, b); }

#if LANE_COUNT <= 8
/* Combine the lanes in pairs, into the first. GCC would take single lanes, with branches that are hard to predict. */
#if LANE_COUNT == 8
#define FOLD(a, step) step(a, 4, 5, 6, 7, 0, 1, 2, 3), step(a, 2, 3, 0, 1, 6, 7, 4, 5), step(a, 1, 0, 3, 2, 5, 4, 7, 6)
#elif LANE_COUNT == 4
#define FOLD(a, step) step(a, 2, 3, 0, 1), step(a, 1, 0, 3, 2)
#else
#define FOLD(a, step) step(a, 1, 0)
#endif
#define ADD_SHUFFLED(a, ...) a += SHUFFLE(a, a, __VA_ARGS__)
#define MAX_SHUFFLED(a, ...) a = lanes_max(a, SHUFFLE(a, a, __VA_ARGS__))

INLINE double lanes_sum(Lanes a) { return FOLD(a, ADD_SHUFFLED), a[0]; }
INLINE double lanes_top(Lanes a) { return FOLD(a, MAX_SHUFFLED), a[0]; }
#endif

#ifndef SINGLE
/* exp(x) for |x| < 700, to 3e-10 relative. */
INLINE Lanes lanes_exp(Lanes x)
{
    const double round_by = 0x1.8p52 + 1023;
    Lanes shifted = x * 1.4426950408889634 + round_by, r = x - (shifted - round_by) * 0.6931471805599453;
    Lanes r2 = r * r, low = 1 + r + r2 * (1. / 2 + r * (1. / 6));
    Lanes high = 1. / 24 + r * (1. / 120) + r2 * (1. / 720 + r * (1. / 5040) + r2 * (1. / 40320));
    return (low + r2 * r2 * high) * (Lanes)((Bits)shifted << 52);
}

/* log(x) for a positive normal x, to 2e-11. */
INLINE Lanes lanes_log(Lanes x)
{
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL;
    Bits bits = (Bits)x + (one - root_half);
    Lanes power = (Lanes)((bits >> 52) | 0x4330000000000000ULL) - (0x1p52 + 1023);
    Lanes mantissa = (Lanes)((bits & 0x000fffffffffffffULL) + root_half);
    Lanes s = (mantissa - 1) / (mantissa + 1), s2 = s * s, s4 = s2 * s2;
    Lanes series = 1 + s2 * (1. / 3) + s4 * (1. / 5 + s2 * (1. / 7) + s4 * (1. / 9 + s2 * (1. / 11)));
    return power * 0.6931471805599453 + 2 * s * series;
}
#endif

#endif
