/* The updates of whole vectors in and after a step's linear solve. */
#include "diagonal.h"
#include "ending.h"

/* End a sweep's last step. begin_step ends each of the others. */
void end_step(int64_t count, const double *reaction, const double *solution, double *factor, float *change)
{
    end_row(count, reaction, solution, factor, change);
}

/* A step of Jacobi's method from zero, as stencil.h takes it. */
void first_relaxation(int64_t nx, int64_t rows, const double *parts, const float *wall, double weight,
                      double bound, const float *right_side, float *out)
{
    const unsigned mode = flush_denormals(0);
    float more = 1 / weight - 1, along[2 * nx], none[nx];
    for (int64_t i = 0; i < nx; i++) along[i] = parts[i], along[nx + i] = parts[nx + i], none[i] = 0;
    for (int64_t row = 0; row < rows; row++, wall += nx, right_side += nx, out += nx) {
        const RowParts own = *row_parts(nx, row, parts);
        const float a = own.a, b = own.b, most = own.walled ? bound : INFINITY, *added = own.walled ? wall : none;
#pragma omp simd
        for (int64_t i = 0; i < nx; i++) {
            const float diagonal = along[i] + a + b * along[nx + i] + added[i];
            out[i] = right_side[i] / (diagonal + more * (diagonal < most ? diagonal : most));
        }
    }
    flush_denormals(mode);
}

void to_single(int64_t count, const double *values, float *out)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) out[i] = single(values[i]);
}

void add_single(int64_t count, const float *values, double *out)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) out[i] += values[i];
}

/* Write every row of the diagonal out. */
void whole_diagonal(int64_t nx, int64_t rows, const double *parts, const float *wall, double *out)
{
    for (int64_t row = 0; row < rows; row++, wall += nx, out += nx) {
        const RowParts own = *row_parts(nx, row, parts);
#pragma omp simd
        for (int64_t i = 0; i < nx; i++) out[i] = parts[i] + own.a + own.b * parts[nx + i] + wall[i];
    }
}

/* STREAM's triad, the yardstick of memory bandwidth in the benchmarks. */
void triad(int64_t count, const double *b, const double *c, double *a)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) a[i] = b[i] + 3 * c[i];
}
