/* The updates of whole vectors around a step's linear solve. */
#include "simd.h"

INLINE float single(double x) { return fabs(x) > 1e-30 && fabs(x) < 1e30 ? x : 0; }

/* Apply the first half of the reaction, which is zero at the nodes that the wall pins. Then move the last step's solution
   on to a guess of this one, by a share of the way to the right side and by the solution's last two changes. The older
   of those makes room for end_step. */
DISPATCHED void begin_step(int64_t count, const double *reaction, const double *weights, const float *newer, float *older,
                           double *factor, double *solution)
{
    const double toward = weights[0], a = weights[1], b = weights[2];
#pragma omp simd
    for (int64_t i = 0; i < count; i++) {
        const double right_side = factor[i] *= reaction[i], ahead = right_side - solution[i];
        const double guess = solution[i] + toward * ahead + a * newer[i] + b * older[i];
        solution[i] = reaction[i] > 0 ? guess : 0;
        older[i] = single(ahead);
    }
}

/* Reflect about the solution, apply the second half of the reaction, and flush what would become denormal. */
DISPATCHED void end_step(int64_t count, const double *reaction, const double *solution, double *factor, float *change)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) {
        double step = solution[i] - factor[i], next = (solution[i] + step) * reaction[i];
        change[i] = single(change[i] + step);
        factor[i] = fabs(next) < 1e-100 ? 0 : next;
    }
}

/* A step of Jacobi's method from zero, as stencil.h takes it. */
DISPATCHED void first_relaxation(int64_t count, const double *diagonal, double weight, double bound, const double *right_side,
                                 double *out)
{
    const double more = 1 / weight - 1;
#pragma omp simd
    for (int64_t i = 0; i < count; i++) out[i] = right_side[i] / (diagonal[i] + more * smaller(diagonal[i], bound));
}

/* STREAM's triad, the yardstick of memory bandwidth in the benchmarks. */
DISPATCHED void triad(int64_t count, const double *b, const double *c, double *a)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) a[i] = b[i] + 3 * c[i];
}

/* 4 for AVX-512, 3 for AVX2, and 0 for whatever the compiler targets by default. */
int vector_level(void)
{
#ifdef HAS_DISPATCH
    return __builtin_cpu_supports("x86-64-v4") ? 4 : __builtin_cpu_supports("x86-64-v3") ? 3 : 0;
#else
    return 0;
#endif
}
