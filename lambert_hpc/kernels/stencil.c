/* The matrix-free operator of a Crank-Nicolson step, and the vector updates around its solve.

   out = diagonal u + sum_a c_aa S_a u + sum_{a<b} c_ab F_a F_b u, where S = (-1, 16, 0, 16, -1) and
   F = (1, -8, 0, 8, -1) are the fourth-order second and first differences without their scales or centre.
   The 48 mixed points are never visited: F_z u is kept for five rows, and F_x acts once on a sum.

   Owned values are read in place. `halo` is the DMDA's ghosted block, of which only the shell is filled. */
#include "simd.h"

enum { XX, YY, ZZ, XY, XZ, YZ };

/* Rows are taken in tiles, so that five planes of a tile stay in the second-level cache. */
enum { TILE_POINTS = 6144 };

typedef struct {
    int64_t nx, ny, nz;
    const double *owned, *halo;
} Block;

INLINE const double *halo_row(Block b, int64_t j, int64_t k)
{
    return b.halo + ((k + 2) * (b.ny + 4) + j + 2) * (b.nx + 4) + 2;
}

INLINE const double *row(Block b, int64_t j, int64_t k)
{
    return j < 0 || j >= b.ny || k < 0 || k >= b.nz ? halo_row(b, j, k) : b.owned + (k * b.ny + j) * b.nx;
}

INLINE double first(double m2, double m1, double p1, double p2) { return 8 * (p1 - m1) - (p2 - m2); }
INLINE double second(double m2, double m1, double p1, double p2) { return 16 * (p1 + m1) - (p2 + m2); }

INLINE void differences_in_z(Block b, int64_t j, int64_t k, double *restrict slope, double *restrict curvature)
{
    const double *m2 = row(b, j, k - 2), *m1 = row(b, j, k - 1), *p1 = row(b, j, k + 1), *p2 = row(b, j, k + 2);
#pragma omp simd
    for (int64_t i = 0; i < b.nx; i++) {
        double a = m2[i], c = m1[i], d = p1[i], e = p2[i];
        slope[i] = first(a, c, d, e);
        curvature[i] = second(a, c, d, e);
    }
}

/* The two ghost columns from `start` on, where a neighbouring rank lies in x. */
INLINE void ghost_columns(Block b, int64_t j, int64_t k, int64_t start, const double *c, double *centre, double *mixed)
{
    const int64_t dy = b.nx + 4, dz = dy * (b.ny + 4);
    for (int64_t i = start; i < start + 2; i++) {
        const double *u = halo_row(b, j, k) + i;
        centre[i] = u[0];
        mixed[i] = c[XY] * first(u[-2 * dy], u[-dy], u[dy], u[2 * dy]) + c[XZ] * first(u[-2 * dz], u[-dz], u[dz], u[2 * dz]);
    }
}

/* `work` is zeroed, and holds 12 rows of nx + 16 values. */
DISPATCHED void apply_stencil(int64_t nx, int64_t ny, int64_t nz, int64_t split_in_x, const double *c,
                              const double *diagonal, const double *halo, double *work, const double *owned, double *out)
{
    const Block b = {nx, ny, nz, owned, halo};
    const int64_t pitch = (nx + 15) / 8 * 8, tile = TILE_POINTS / nx > 8 ? TILE_POINTS / nx : 8;
    const double xx = c[XX], yy = c[YY], zz = c[ZZ], xy = c[XY], xz = c[XZ], yz = c[YZ];
    work += 8 + (-(uintptr_t)work % 64) / sizeof *work;
    double *centre = work, *mixed = work + pitch, *slopes = work + 2 * pitch, *curvatures = work + 7 * pitch;
#define RING(rows, j) (rows + (uint64_t)((j) + 2) % 5 * pitch)

    for (int64_t begin = 0; begin < ny; begin += tile) {
        int64_t end = begin + tile < ny ? begin + tile : ny;
        for (int64_t k = 0; k < nz; k++) {
            for (int64_t j = begin - 2; j < begin + 2; j++) differences_in_z(b, j, k, RING(slopes, j), RING(curvatures, j));
            for (int64_t j = begin; j < end; j++) {
                const double *m2 = row(b, j - 2, k), *m1 = row(b, j - 1, k), *u = row(b, j, k);
                const double *p1 = row(b, j + 1, k), *p2 = row(b, j + 2, k), *d = diagonal + (u - owned);
                const double *zm2 = RING(slopes, j - 2), *zm1 = RING(slopes, j - 1), *z = RING(slopes, j);
                const double *zp1 = RING(slopes, j + 1), *zp2 = RING(slopes, j + 2);
                double *sum = RING(curvatures, j), *result = out + (u - owned);
#pragma omp simd
                for (int64_t i = 0; i < nx; i++) {
                    double a = m2[i], e = m1[i], f = p1[i], g = p2[i];
                    centre[i] = u[i];
                    mixed[i] = xy * first(a, e, f, g) + xz * z[i];
                    sum[i] = zz * sum[i] + yy * second(a, e, f, g);
                }
                if (split_in_x) ghost_columns(b, j, k, -2, c, centre, mixed), ghost_columns(b, j, k, nx, c, centre, mixed);
                differences_in_z(b, j + 2, k, RING(slopes, j + 2), RING(curvatures, j + 2));
#pragma omp simd
                for (int64_t i = 0; i < nx; i++)
                    result[i] = sum[i] + d[i] * centre[i] + yz * first(zm2[i], zm1[i], zp1[i], zp2[i]) +
                                xx * second(centre[i - 2], centre[i - 1], centre[i + 1], centre[i + 2]) +
                                first(mixed[i - 2], mixed[i - 1], mixed[i + 1], mixed[i + 2]);
            }
        }
    }
}

/* Apply the first half of the reaction, and guess the solution from the changes of the last three steps. */
DISPATCHED void begin_step(int64_t count, const double *reaction, const double *weights, const float *newest,
                           const float *older, const float *oldest, double *factor, double *guess)
{
    const double a = weights[0], b = weights[1], c = weights[2];
#pragma omp simd
    for (int64_t i = 0; i < count; i++) {
        factor[i] *= reaction[i];
        guess[i] = factor[i] + a * newest[i] + b * older[i] + c * oldest[i];
    }
}

/* Reflect about the solution, apply the second half of the reaction, and flush what would become denormal. */
DISPATCHED void end_step(int64_t count, const double *reaction, const double *solution, double *factor, float *change)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) {
        double step = solution[i] - factor[i], next = (solution[i] + step) * reaction[i];
        change[i] = fabs(step) > 1e-30 && fabs(step) < 1e30 ? step : 0;
        factor[i] = fabs(next) < 1e-100 ? 0 : next;
    }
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
