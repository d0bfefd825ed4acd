/* The matrix-free operator of a Crank-Nicolson step, and the vector updates around its solve.

   out = diagonal u + sum_a c_aa S_a u + sum_{a<b} c_ab F_a F_b u, where S = (-1, 16, 0, 16, -1) and
   F = (1, -8, 0, 8, -1) are the fourth-order second and first differences without their scales or centre.
   The 48 mixed points are never visited: F_z u is kept for five rows, and F_x acts once on a sum.

   The block is taken in tiles of rows. Five planes of a tile are staged in the cache, aligned and with their ghosts,
   so that one loop makes each row, and neighbours in x come from registers. */
#include "lanes.h"

enum { XX, YY, ZZ, XY, XZ, YZ };
enum { TILE_POINTS = 8192, LEAST_TILE = 8, AHEAD = 128 }; /* values are prefetched so far ahead */

typedef struct {
    int64_t nx, ny, nz, split_in_x;
    const double *owned, *halo; /* `halo` is the DMDA's ghosted block, of which only the shell is filled */
} Block;

/* The rows around row j of plane k, each at its first owned node. */
typedef struct {
    const double *ahead[5]; /* row j + 2 of planes k - 2 to k + 2 */
    int64_t pitch;
    double *slopes[5], *curvatures[2]; /* F_z u for rows j - 2 to j + 2; S_z u for rows j and j + 2 */
} Rows;

INLINE Lanes first(Lanes m2, Lanes m1, Lanes p1, Lanes p2) { return 8 * (p1 - m1) - (p2 - m2); }
INLINE Lanes second(Lanes m2, Lanes m1, Lanes p1, Lanes p2) { return 16 * (p1 + m1) - (p2 + m2); }

/* The four values that begin two places on from `a`, and one place on given those. */
INLINE Lanes on_by_two(Lanes a, Lanes b) { return SHUFFLE(a, b, 2, 3, 4, 5); }
INLINE Lanes between(Lanes a, Lanes a_on_by_two) { return SHUFFLE(a, a_on_by_two, 1, 4, 3, 6); }

INLINE int64_t pitch_for(int64_t nx) { return (nx + 15) / 16 * 16 + 8; }
INLINE int64_t tile_for(int64_t nx) { return TILE_POINTS / nx > LEAST_TILE ? TILE_POINTS / nx : LEAST_TILE; }

INLINE void stage(Block b, int64_t j, int64_t k, double *row)
{
    const double *ghosted = b.halo + ((k + 2) * (b.ny + 4) + j + 2) * (b.nx + 4) + 2;
    const double *source = j < 0 || j >= b.ny || k < 0 || k >= b.nz ? ghosted : b.owned + (k * b.ny + j) * b.nx;
    for (int64_t i = 0; i < b.nx - LANES; i += LANES) AT(row + i) = AT(source + i);
    if (b.nx >= LANES) AT(row + b.nx - LANES) = AT(source + b.nx - LANES);
    else memcpy(row, source, b.nx * sizeof *row);
    if (b.split_in_x) row[-2] = ghosted[-2], row[-1] = ghosted[-1], row[b.nx] = ghosted[b.nx], row[b.nx + 1] = ghosted[b.nx + 1];
}

INLINE Lanes differences_in_z(const Rows *r, int64_t i)
{
    Lanes m2 = AT(r->ahead[0] + i), m1 = AT(r->ahead[1] + i), p1 = AT(r->ahead[3] + i), p2 = AT(r->ahead[4] + i);
    Lanes slope = first(m2, m1, p1, p2);
    AT(r->curvatures[1] + i) = second(m2, m1, p1, p2), AT(r->slopes[4] + i) = slope;
    return slope;
}

/* Four nodes: u, what F_x is still to act on, and the terms without x. */
typedef struct {
    Lanes u, mixed, sum;
} Column;

INLINE Column column(const Rows *r, const double *c, int64_t i)
{
    const double *u = r->ahead[2] + i - 2 * r->pitch;
    Lanes m2 = AT(u - 2 * r->pitch), m1 = AT(u - r->pitch), p1 = AT(u + r->pitch), p2 = AT(u + 2 * r->pitch);
    Lanes twist = first(AT(r->slopes[0] + i), AT(r->slopes[1] + i), AT(r->slopes[3] + i), differences_in_z(r, i));
    return (Column){AT(u), c[XY] * first(m2, m1, p1, p2) + c[XZ] * AT(r->slopes[2] + i),
                    c[YY] * second(m2, m1, p1, p2) + c[ZZ] * AT(r->curvatures[0] + i) + c[YZ] * twist};
}

/* A column, with u and `mixed` two places before it. */
typedef struct {
    Column here;
    Lanes u_before, mixed_before;
} Cursor;

INLINE Cursor cursor(Column before, Column here)
{
    return (Cursor){here, on_by_two(before.u, here.u), on_by_two(before.mixed, here.mixed)};
}

INLINE Lanes off_diagonal(Cursor a, Cursor next, double xx)
{
    Lanes bend = second(a.u_before, between(a.u_before, a.here.u), between(a.here.u, next.u_before), next.u_before);
    Lanes before = between(a.mixed_before, a.here.mixed), after = between(a.here.mixed, next.mixed_before);
    return a.here.sum + xx * bend + first(a.mixed_before, before, after, next.mixed_before);
}

INLINE void one_row(Block b, const Rows *r, const double *c, const double *coming, const double *diagonal, double *out)
{
    const Column nothing = {{0}, {0}, {0}};
    Cursor now = cursor(b.split_in_x ? column(r, c, -LANES) : nothing, column(r, c, 0));
    int64_t i = 0;
    for (; i + LANES < b.nx; i += LANES) {
        Cursor next = cursor(now.here, column(r, c, i + LANES));
        AT(out + i) = AT(diagonal + i) * now.here.u + off_diagonal(now, next, c[XX]);
        __builtin_prefetch(coming + i), __builtin_prefetch(diagonal + i + AHEAD), __builtin_prefetch(out + i + AHEAD, 1);
        now = next;
    }
    Lanes rest = off_diagonal(now, cursor(now.here, b.split_in_x ? column(r, c, i + LANES) : nothing), c[XX]);
    if (i + LANES == b.nx) AT(out + i) = AT(diagonal + i) * now.here.u + rest;
    else
#pragma GCC unroll 3
        for (int l = 0; l < LANES - 1; l++)
            if (i + l < b.nx) out[i + l] = diagonal[i + l] * now.here.u[l] + rest[l];
}

/* The length of the zeroed array that apply_stencil needs as `work`. */
void stencil_work(int64_t nx, double *length) { *length = (5 * (tile_for(nx) + 4) + 17) * pitch_for(nx); }

DISPATCHED void apply_stencil(int64_t nx, int64_t ny, int64_t nz, int64_t split_in_x, const double *weights,
                              const double *diagonal, const double *halo, double *work, const double *owned, double *out)
{
    const Block b = {nx, ny, nz, split_in_x, owned, halo};
    const int64_t pitch = pitch_for(nx), tiles = (ny + tile_for(nx) - 1) / tile_for(nx), tile = (ny + tiles - 1) / tiles;
    const double c[6] = {weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]};
    work += 8 + (-(uintptr_t)work % 64) / sizeof *work;
    double *slopes = work, *curvatures = work + 8 * pitch, *planes = work + 12 * pitch;

    for (int64_t begin = 0; begin < ny; begin += tile)
        for (int64_t k = -4, end = begin + tile < ny ? begin + tile : ny; k < nz; k++) {
            double *plane[5];
            for (int n = 0; n < 5; n++) plane[n] = planes + (k + n + 5) % 5 * (tile + 4) * pitch;
            for (int64_t j = begin - 4, offset = 0; j < end; j++, offset += pitch) {
                stage(b, j + 2, k + 2, plane[4] + offset);
                if (k < 0) continue;
                Rows r = {.pitch = pitch, .curvatures = {curvatures + (j & 3) * pitch, curvatures + ((j + 2) & 3) * pitch}};
                for (int n = 0; n < 5; n++) r.ahead[n] = plane[n] + offset, r.slopes[n] = slopes + ((j + n) & 7) * pitch;
                if (j >= begin) one_row(b, &r, c, owned + ((k + 2) * ny + j + 3) * nx + AHEAD, diagonal + (k * ny + j) * nx, out + (k * ny + j) * nx);
                else
                    for (int64_t i = -LANES * split_in_x; i < nx + LANES * split_in_x; i += LANES) differences_in_z(&r, i);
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
