/* The matrix-free operator of a Crank-Nicolson step. A file includes this once, with the settings of lanes.h
   and the name STENCIL.

   A u = diagonal u + sum_a c_aa S_a u + sum_{a<b} c_ab F_a F_b u, where S = (-1, 16, 0, 16, -1) and
   F = (1, -8, 0, 8, -1) are the fourth-order second and first differences without their scales or centre.
   The 48 mixed points are never visited. One loop along row j finds its differences in z and x, and adds its terms to
   the sums of rows j - 2 to j + 2. That completes row j - 2.
   It acts on vectors that vanish at the nodes which the wall pins, and keeps them so.

   The block is taken in tiles of rows. Four planes of a tile are staged in the cache, aligned and with their ghosts,
   and neighbours in x come from registers. */
#include "diagonal.h"
#include "lanes.h"
#include "tiles.h"

enum { XX, YY, ZZ, XY, XZ, YZ };
enum { AHEAD = 64 * LINE };  /* the distance of prefetching, which is one page of 4 kB */
enum { STREAMED = 1 << 21 }; /* the points from which a result is streamed, as it would leave the cache before it is read */

/* The kinds of result. PRODUCT is A u, in doubles. RESIDUAL is b - A u, in floats. RELAXATION, for single precision
   only, is u + weight (b - A u) / diagonal; near the wall, what the diagonal has above `bound` is not weighted.
   NOTHING is for a tile's first rows, which complete no sum. */
enum { PRODUCT, RESIDUAL, RELAXATION, NOTHING };

typedef struct {
    int64_t nx, ny, nz, split_in_x;
    const Real *owned, *halo; /* `halo` is the ghosted block, of which only the shell is filled */
} Block;

/* Row j of planes k - 2 to k + 2, each at its first owned node. */
typedef struct {
    Real *planes[4];           /* the first four, as they are staged */
    const Real *source, *ends; /* the newest plane's whole vectors, and its others */
    Real *sums;                /* for each vector of nodes, the unfinished sums of rows j - 2 to j + 1 */
} Rows;

/* What row j - 2 needs beside its sum, and its result. */
typedef struct {
    const Real *u, *curvatures, *slopes, *right_side;
    const float *wall;
    Real a, b, more, bound;
    void *out;
    int streamed;
} Result;

INLINE Lanes first(Lanes m2, Lanes m1, Lanes p1, Lanes p2) { return 8 * (p1 - m1) - (p2 - m2); }
INLINE Lanes second(Lanes m2, Lanes m1, Lanes p1, Lanes p2) { return 16 * (p1 + m1) - (p2 + m2); }

/* AROUND gives the values two places and one place before those of `b`, and one and two after. Its `a` is what BEFORE
   keeps of the last vector, which saves AVX2 a shuffle. */
#if LANE_COUNT == 16
#define ON(a, b, n) \
    SHUFFLE(a, b, n, n + 1, n + 2, n + 3, n + 4, n + 5, n + 6, n + 7, n + 8, n + 9, n + 10, n + 11, n + 12, n + 13, n + 14, n + 15)
#define AROUND(a, b, c) ON(a, b, 14), ON(a, b, 15), ON(b, c, 1), ON(b, c, 2)
#define BEFORE(a, b) (a)
#elif LANE_COUNT == 8 && defined(SINGLE) /* AVX2 shifts within each half of a vector. */
#define BEFORE(a, b) SHUFFLE(a, b, 4, 5, 6, 7, 8, 9, 10, 11)
#define ON_BY_TWO(a, b) SHUFFLE(a, b, 2, 3, 8, 9, 6, 7, 12, 13)
#define AROUND(a, b, c)                                                      \
    ON_BY_TWO(a, b), SHUFFLE(ON_BY_TWO(a, b), b, 1, 2, 9, 10, 5, 6, 13, 14), \
        SHUFFLE(b, ON_BY_TWO(b, BEFORE(b, c)), 1, 2, 9, 10, 5, 6, 13, 14), ON_BY_TWO(b, BEFORE(b, c))
#elif LANE_COUNT == 8
#define BEFORE(a, b) (a)
#define AROUND(a, b, c)                                                                     \
    SHUFFLE(a, b, 6, 7, 8, 9, 10, 11, 12, 13), SHUFFLE(a, b, 7, 8, 9, 10, 11, 12, 13, 14), \
        SHUFFLE(b, c, 1, 2, 3, 4, 5, 6, 7, 8), SHUFFLE(b, c, 2, 3, 4, 5, 6, 7, 8, 9)
#elif LANE_COUNT == 2
#define BEFORE(a, b) (a)
#define AROUND(a, b, c) a, SHUFFLE(a, b, 1, 2), SHUFFLE(b, c, 1, 2), c
#else
#define BEFORE(a, b) SHUFFLE(a, b, 2, 3, 4, 5)
#define AROUND(a, b, c) a, SHUFFLE(a, b, 1, 4, 3, 6), SHUFFLE(b, BEFORE(b, c), 1, 4, 3, 6), BEFORE(b, c)
#endif

/* A vector of nodes: u, F_z u and S_z u. */
typedef struct {
    Lanes u, slope, curvature;
} Column;

/* Return the Column at node i, and stage the newest plane's values in place of the oldest's. */
INLINE Column column(Rows r, const Real *newest, int64_t i)
{
    const Lanes m2 = AT(r.planes[0] + i), m1 = AT(r.planes[1] + i), p1 = AT(r.planes[3] + i), p2 = AT(newest + i);
    const Column result = {AT(r.planes[2] + i), first(m2, m1, p1, p2), second(m2, m1, p1, p2)};
    AT(r.planes[0] + i) = p2;
    return result;
}

INLINE Column column_before(Column a, Column b) { return (Column){BEFORE(a.u, b.u), BEFORE(a.slope, b.slope)}; }

/* Add row j's terms to the five rows that it reaches, and return the sum of the first, which is then complete. */
INLINE Lanes spread(Rows r, const Real *c, int64_t i, Column a, Column b, Column d)
{
    Lanes *sums = (Lanes *)(r.sums + 4 * i);
    const Lanes mixed = c[XY] * first(AROUND(a.u, b.u, d.u)) + c[YZ] * b.slope, far = c[YY] * b.u;
    const Lanes behind = mixed + far, ahead = mixed - far, complete = sums[0] - behind;
    const Lanes own = sums[2] + c[ZZ] * b.curvature + c[XX] * second(AROUND(a.u, b.u, d.u))
                      + c[XZ] * first(AROUND(a.slope, b.slope, d.slope));
    sums[0] = sums[1] + 8 * (behind + far), sums[1] = own, sums[2] = sums[3] - 8 * (ahead - far), sums[3] = ahead;
    return complete;
}

INLINE int64_t size_of(int64_t kind) { return kind == PRODUCT ? sizeof(Real) : sizeof(float); }

INLINE void put(int kind, Result to, int64_t i, Lanes values)
{
    const Singles singles = CONVERTED(values, Singles);
    if (kind == PRODUCT && to.streamed) stream((Real *)to.out + i, &values, sizeof values);
    else if (kind == PRODUCT) AT((Real *)to.out + i) = values;
    else if (to.streamed) stream((float *)to.out + i, &singles, sizeof singles);
    else *(Singles *)((float *)to.out + i) = singles;
}

INLINE Lanes finished(int kind, int walled, Result to, int64_t i, Lanes right_side, Lanes rest)
{
    const Lanes u = AT(to.u + i);
    Lanes diagonal = AT(to.curvatures + i) + to.a + to.b * AT(to.slopes + i);
    if (walled) {
        const Lanes wall = CONVERTED(*(const Singles *)(to.wall + i), Lanes);
        diagonal += wall, rest = (Lanes)((Bits)(wall < (Real)PINNED) & (Bits)rest);
    }
    const Lanes product = diagonal * u + rest;
    if (kind == PRODUCT) return product;
    if (kind == RESIDUAL) return right_side - product;
    if (!walled) return u + (right_side - product) / ((1 + to.more) * diagonal);
    return u + (right_side - product) / (diagonal + to.more * lanes_min(diagonal, ALL(to.bound)));
}

INLINE void emit(int kind, int walled, Result to, int64_t i, Lanes rest)
{
    if (kind != NOTHING) put(kind, to, i, finished(kind, walled, to, i, AT(to.right_side + i), rest));
}

INLINE void emit_part(int kind, int walled, Result to, int64_t i, int64_t count, Lanes rest)
{
    Lanes right_side = {0};
#pragma GCC unroll 15
    for (int l = 0; l < LANES - 1; l++)
        if (l < count) right_side[l] = to.right_side[i + l];
    const Lanes last = finished(kind, walled, to, i, right_side, rest);
#pragma GCC unroll 15
    for (int l = 0; l < LANES - 1; l++)
        if (l < count) kind == PRODUCT ? (((Real *)to.out)[i + l] = last[l]) : (((float *)to.out)[i + l] = last[l]);
}

INLINE void one_row(int kind, int walled, Block b, Rows r, const Real *c, Result to)
{
    const Column nothing = {{0}, {0}, {0}};
    const Column ghosts = b.split_in_x ? column(r, r.ends, -LANES) : nothing;
    Column here = column(r, b.nx < LANES ? r.ends : r.source, 0), before = column_before(ghosts, here), next;
    int64_t i = 0;
#pragma GCC unroll 2
    for (; i + 2 * LANES <= b.nx; i += LANES, before = column_before(here, next), here = next) {
        emit(kind, walled, to, i, spread(r, c, i, before, here, next = column(r, r.source, i + LANES)));
        __builtin_prefetch(r.source + i + AHEAD);
        if (kind == RESIDUAL || kind == RELAXATION) __builtin_prefetch(to.right_side + i + AHEAD);
        if (kind != NOTHING && !to.streamed) __builtin_prefetch((char *)to.out + (i + AHEAD) * size_of(kind), 1);
        if (walled) __builtin_prefetch(to.wall + i + AHEAD);
    }
    if (i + LANES < b.nx) {
        emit(kind, walled, to, i, spread(r, c, i, before, here, next = column(r, r.ends, i + LANES)));
        i += LANES, before = column_before(here, next), here = next;
    }
    const Lanes rest = spread(r, c, i, before, here, b.split_in_x ? column(r, r.ends, i + LANES) : nothing);
    if (i + LANES == b.nx) emit(kind, walled, to, i, rest);
    else if (kind != NOTHING) emit_part(kind, walled, to, i, b.nx - i, rest);
}

INLINE void row_of_kind(int64_t kind, int walled, Block b, Rows r, const Real *c, Result to)
{
    if (kind == RESIDUAL) one_row(RESIDUAL, walled, b, r, c, to);
    else one_row(sizeof(Real) == sizeof(float) ? RELAXATION : PRODUCT, walled, b, r, c, to);
}

INLINE void copy_ghosts(int64_t nx, const Real *from, Real *to)
{
    to[-2] = from[-2], to[-1] = from[-1], to[nx] = from[nx], to[nx + 1] = from[nx + 1];
}

/* Return where row j of plane k lies, and copy its last, partial vector and its ghosts to `ends`. */
INLINE const Real *source_row(Block b, int64_t j, int64_t k, Real *ends)
{
    const Real *ghosted = b.halo + ((k + 2) * (b.ny + 4) + j + 2) * (b.nx + 4) + 2;
    const Real *source = j < 0 || j >= b.ny || k < 0 || k >= b.nz ? ghosted : b.owned + (k * b.ny + j) * b.nx;
    if (b.nx < LANES) memcpy(ends, source, b.nx * sizeof *ends);
    else if (b.nx % LANES) AT(ends + b.nx - LANES) = AT(source + b.nx - LANES);
    if (b.split_in_x) copy_ghosts(b.nx, ghosted, ends);
    return source;
}

/* Apply the operator to rows j0 to j1 - 1 of planes k0 to k1 - 1 of the block `owned`, for a result of the given
   `kind`. `weights` are the c_ab. */
void STENCIL(int64_t nx, int64_t ny, int64_t nz, int64_t split_in_x, const double *weights, const double *parts,
             const float *wall, const Real *halo, Real *work, int64_t j0, int64_t j1, int64_t k0, int64_t k1,
             int64_t kind, double weight, double bound, const Real *right_side, const Real *owned, void *out)
{
    const unsigned mode = flush_denormals(0);
    const int streamed = nx * ny * nz >= STREAMED && nx % LANES == 0 && (uintptr_t)out % sizeof(Piece) == 0;
    const Block b = {nx, ny, nz, split_in_x, owned, halo};
    const int64_t pitch = pitch_for(nx), tiles = (j1 - j0 - 1) / tile_for(nx) + 1, tile = (j1 - j0 - 1) / tiles + 1;
    const Real c[6] = {weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]};
    work += LINE + (-(uintptr_t)work % 64) / sizeof *work;
    Real *ends = work, *curvatures = work + pitch, *slopes = work + 2 * pitch, *sums = work + 3 * pitch;
    Real *planes = work + 7 * pitch;
    for (int64_t i = 0; i < nx; i++) curvatures[i] = parts[i], slopes[i] = parts[nx + i];

    for (int64_t begin = j0; begin < j1; begin += tile)
        for (int64_t k = k0 - 4, end = begin + tile < j1 ? begin + tile : j1; k < k1; k++) {
            Rows r = {.ends = ends, .sums = sums};
            for (int n = 0; n < 4; n++) r.planes[n] = planes + ((k + n) & 3) * ((tile + 4) | 1) * pitch;
            for (int64_t j = begin - 2; j < end + 2; j++) {
                r.source = source_row(b, j, k + 2, ends);
                if (k < k0) memcpy(r.planes[0], r.source, nx * sizeof(Real)), copy_ghosts(nx, ends, r.planes[0]);
                else if (j < begin + 2) one_row(NOTHING, 0, b, r, c, (Result){0});
                else {
                    const int64_t row = k * ny + j - 2;
                    const RowParts own = *row_parts(nx, row, parts);
                    const Result to = {r.planes[2] - 2 * pitch, curvatures, slopes, right_side + row * nx, wall + row * nx,
                                       own.a, own.b, 1 / weight - 1, bound, (char *)out + row * nx * size_of(kind), streamed};
                    if (own.walled) row_of_kind(kind, 1, b, r, c, to);
                    else row_of_kind(kind, 0, b, r, c, to);
                }
                for (int n = 0; n < 4; n++) r.planes[n] += pitch;
            }
        }
    if (streamed) end_streams();
    flush_denormals(mode);
}
