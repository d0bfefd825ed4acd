/* The updates of whole vectors in and after a step's linear solve. */
#include "diagonal.h"
#include "ending.h"

DISPATCHED void end_step(int64_t count, const double *reaction, const double *solution, double *factor, float *change)
{
    end_row(count, reaction, solution, factor, change);
}

/* A step of Jacobi's method from zero, as stencil.h takes it. */
DISPATCHED void first_relaxation(int64_t nx, int64_t rows, const double *parts, const double *diagonal, double weight,
                                 double bound, const float *right_side, float *out)
{
    const unsigned mode = flush_denormals(0);
    double more = 1 / weight - 1, own[nx];
    for (int64_t row = 0; row < rows; row++, right_side += nx, out += nx) {
        const double most = diagonal_row(nx, row, parts, diagonal, own) ? bound : INFINITY;
#pragma omp simd
        for (int64_t i = 0; i < nx; i++) out[i] = right_side[i] / (float)(own[i] + more * smaller(own[i], most));
    }
    flush_denormals(mode);
}

DISPATCHED void to_single(int64_t count, const double *values, float *out)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) out[i] = single(values[i]);
}

DISPATCHED void add_single(int64_t count, const float *values, double *out)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) out[i] += values[i];
}

/* Write every row of the diagonal out. */
DISPATCHED void whole_diagonal(int64_t nx, int64_t rows, const double *parts, const double *diagonal, double *out)
{
    for (int64_t row = 0; row < rows; row++, out += nx) diagonal_row(nx, row, parts, diagonal, out);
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
