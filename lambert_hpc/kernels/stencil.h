/* The matrix-free operator of a Crank-Nicolson step. A file includes this once, with the settings of lanes.h
   and the name STENCIL.

   A u = diagonal u + sum_a c_aa S_a u + sum_{a<b} c_ab F_a F_b u, where S = (-1, 16, 0, 16, -1) and
   F = (1, -8, 0, 8, -1) are the fourth-order second and first differences without their scales or centre.
   The 48 mixed points are never visited: F_z u is kept for five rows, and F_x acts once on a sum.
   It acts on vectors that vanish at the nodes which the wall pins, and keeps them so.

   The block is taken in tiles of rows. Five planes of a tile are staged in the cache, aligned and with their ghosts,
   so that one loop makes each row, and neighbours in x come from registers. */
#include "diagonal.h"
#include "lanes.h"
#include "structs.h"
#include "tiles.h"

enum { XX, YY, ZZ, XY, XZ, YZ };
enum { AHEAD = 16 * LINE }; /* values are prefetched so far ahead */

/* A u; b - A u; and u + weight (b - A u) / diagonal. In a row near the wall, what the diagonal has above `bound` is
   the wall's, and is not weighted. Only the first gives doubles, and only the last needs floats. */
enum { PRODUCT, RESIDUAL, RELAXATION };
typedef float Singles __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

typedef struct {
    int64_t nx, ny, nz, split_in_x;
    const Real *owned, *halo; /* `halo` is the DMDA's ghosted block, of which only the shell is filled */
} Block;

/* The rows around row j of plane k, each at its first owned node. */
typedef struct {
    const Real *ahead[5]; /* row j + 2 of planes k - 2 to k + 2 */
    int64_t pitch;
    Real *slopes[5], *curvatures[2]; /* F_z u for rows j - 2 to j + 2; S_z u for rows j and j + 2 */
} Rows;

/* One row of what the result needs beside u, and of the result. */
typedef struct {
    const Real *coming, *diagonal, *right_side;
    Real more, bound;
    void *out;
} Result;

INLINE Lanes first(Lanes m2, Lanes m1, Lanes p1, Lanes p2) { return 8 * (p1 - m1) - (p2 - m2); }
INLINE Lanes second(Lanes m2, Lanes m1, Lanes p1, Lanes p2) { return 16 * (p1 + m1) - (p2 + m2); }

/* The values two places and one place before those of `b`, and one and two after. */
#if LANE_COUNT == 16
#define ON(a, b, n) \
    SHUFFLE(a, b, n, n + 1, n + 2, n + 3, n + 4, n + 5, n + 6, n + 7, n + 8, n + 9, n + 10, n + 11, n + 12, n + 13, n + 14, n + 15)
#define AROUND(a, b, c) ON(a, b, 14), ON(a, b, 15), ON(b, c, 1), ON(b, c, 2)
#elif defined(SINGLE) /* AVX2 shifts within each half of a vector. */
#define ON_BY_FOUR(a, b) SHUFFLE(a, b, 4, 5, 6, 7, 8, 9, 10, 11)
#define ON_BY_TWO(a, b) SHUFFLE(a, b, 2, 3, 8, 9, 6, 7, 12, 13)
#define AROUND(a, b, c)                                                                                   \
    ON_BY_TWO(ON_BY_FOUR(a, b), b), SHUFFLE(ON_BY_TWO(ON_BY_FOUR(a, b), b), b, 1, 2, 9, 10, 5, 6, 13, 14), \
        SHUFFLE(b, ON_BY_TWO(b, ON_BY_FOUR(b, c)), 1, 2, 9, 10, 5, 6, 13, 14), ON_BY_TWO(b, ON_BY_FOUR(b, c))
#elif LANE_COUNT == 8
#define AROUND(a, b, c)                                                                     \
    SHUFFLE(a, b, 6, 7, 8, 9, 10, 11, 12, 13), SHUFFLE(a, b, 7, 8, 9, 10, 11, 12, 13, 14), \
        SHUFFLE(b, c, 1, 2, 3, 4, 5, 6, 7, 8), SHUFFLE(b, c, 2, 3, 4, 5, 6, 7, 8, 9)
#else
#define ON_BY_TWO(a, b) SHUFFLE(a, b, 2, 3, 4, 5)
#define AROUND(a, b, c) \
    ON_BY_TWO(a, b), SHUFFLE(ON_BY_TWO(a, b), b, 1, 4, 3, 6), SHUFFLE(b, ON_BY_TWO(b, c), 1, 4, 3, 6), ON_BY_TWO(b, c)
#endif

INLINE void stage(Block b, int64_t j, int64_t k, Real *row)
{
    const Real *ghosted = b.halo + ((k + 2) * (b.ny + 4) + j + 2) * (b.nx + 4) + 2;
    const Real *source = j < 0 || j >= b.ny || k < 0 || k >= b.nz ? ghosted : b.owned + (k * b.ny + j) * b.nx;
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

/* A vector of nodes: u, what F_x is still to act on, and the terms without x. */
typedef struct {
    Lanes u, mixed, sum;
} Column;

INLINE Column column(const Rows *r, const Real *c, int64_t i)
{
    const Real *u = r->ahead[2] + i - 2 * r->pitch;
    Lanes m2 = AT(u - 2 * r->pitch), m1 = AT(u - r->pitch), p1 = AT(u + r->pitch), p2 = AT(u + 2 * r->pitch);
    Lanes twist = first(AT(r->slopes[0] + i), AT(r->slopes[1] + i), AT(r->slopes[3] + i), differences_in_z(r, i));
    return (Column){AT(u), c[XY] * first(m2, m1, p1, p2) + c[XZ] * AT(r->slopes[2] + i),
                    c[YY] * second(m2, m1, p1, p2) + c[ZZ] * AT(r->curvatures[0] + i) + c[YZ] * twist};
}

INLINE Lanes off_diagonal(Column a, Column b, Column c, Real xx)
{
    return b.sum + xx * second(AROUND(a.u, b.u, c.u)) + first(AROUND(a.mixed, b.mixed, c.mixed));
}

INLINE Lanes outcome(int kind, int walled, Result to, Lanes u, Lanes diagonal, Lanes right_side, Lanes rest)
{
    const Lanes product = diagonal * u + (walled ? (Lanes)((Bits)(diagonal < (Real)PINNED) & (Bits)rest) : rest);
    if (kind == PRODUCT) return product;
    if (kind == RESIDUAL) return right_side - product;
    if (!walled) return u + (right_side - product) / ((1 + to.more) * diagonal);
    return u + (right_side - product) / (diagonal - to.more * lanes_max(-diagonal, ALL(-to.bound)));
}

INLINE int64_t size_of(int64_t kind) { return kind == PRODUCT ? sizeof(Real) : sizeof(float); }

INLINE void put(int kind, Result to, int64_t i, Lanes values)
{
    if (kind == PRODUCT) AT((Real *)to.out + i) = values;
    else *(Singles *)((float *)to.out + i) = __builtin_convertvector(values, Singles);
}

INLINE void one_row(int kind, int walled, Block b, const Rows *r, const Real *c, Result to)
{
    const Column nothing = {{0}, {0}, {0}};
    Column before = b.split_in_x ? column(r, c, -LANES) : nothing, here = column(r, c, 0);
    int64_t i = 0;
    for (; i + LANES < b.nx; i += LANES) {
        const Column next = column(r, c, i + LANES);
        const Lanes rest = off_diagonal(before, here, next, c[XX]);
        put(kind, to, i, outcome(kind, walled, to, here.u, AT(to.diagonal + i), AT(to.right_side + i), rest));
        __builtin_prefetch(to.coming + i), __builtin_prefetch((char *)to.out + (i + AHEAD) * size_of(kind), 1);
        if (kind != PRODUCT) __builtin_prefetch(to.right_side + i + AHEAD);
        before = here, here = next;
    }
    const Lanes rest = off_diagonal(before, here, b.split_in_x ? column(r, c, i + LANES) : nothing, c[XX]);
    if (i + LANES == b.nx) {
        put(kind, to, i, outcome(kind, walled, to, here.u, AT(to.diagonal + i), AT(to.right_side + i), rest));
        return;
    }
    Lanes diagonal = ALL(1.0), right_side = {0};
#pragma GCC unroll 15
    for (int l = 0; l < LANES - 1; l++)
        if (i + l < b.nx) diagonal[l] = to.diagonal[i + l], right_side[l] = to.right_side[i + l];
    const Lanes last = outcome(kind, walled, to, here.u, diagonal, right_side, rest);
#pragma GCC unroll 15
    for (int l = 0; l < LANES - 1; l++)
        if (i + l < b.nx) kind == PRODUCT ? (((Real *)to.out)[i + l] = last[l]) : (((float *)to.out)[i + l] = last[l]);
}

INLINE void row_of_kind(int64_t kind, int walled, Block b, const Rows *r, const Real *c, Result to)
{
    if (kind == RESIDUAL) one_row(RESIDUAL, walled, b, r, c, to);
    else one_row(sizeof(Real) == sizeof(float) ? RELAXATION : PRODUCT, walled, b, r, c, to);
}

DISPATCHED void STENCIL(int64_t nx, int64_t ny, int64_t nz, int64_t split_in_x, const double *weights, const double *parts,
                        const double *diagonal, const Real *halo, Real *work, int64_t kind, double weight,
                        double bound, const Real *right_side, const Real *owned, void *out)
{
    const unsigned mode = flush_denormals(0);
    const Block b = {nx, ny, nz, split_in_x, owned, halo};
    const int64_t pitch = pitch_for(nx), tiles = (ny + tile_for(nx) - 1) / tile_for(nx), tile = (ny + tiles - 1) / tiles;
    const Real c[6] = {weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]};
    work += LINE + (-(uintptr_t)work % 64) / sizeof *work;
    Real *slopes = work, *curvatures = work + 8 * pitch, *formed = work + 12 * pitch, *planes = work + 13 * pitch;

    for (int64_t begin = 0; begin < ny; begin += tile)
        for (int64_t k = -4, end = begin + tile < ny ? begin + tile : ny; k < nz; k++) {
            Real *plane[5];
            for (int n = 0; n < 5; n++) plane[n] = planes + (k + n + 5) % 5 * (tile + 4) * pitch;
            for (int64_t j = begin - 4, offset = 0; j < end; j++, offset += pitch) {
                stage(b, j + 2, k + 2, plane[4] + offset);
                if (k < 0) continue;
                Rows r = {.pitch = pitch, .curvatures = {curvatures + (j & 3) * pitch, curvatures + ((j + 2) & 3) * pitch}};
                for (int n = 0; n < 5; n++) r.ahead[n] = plane[n] + offset, r.slopes[n] = slopes + ((j + n) & 7) * pitch;
                if (j < begin) {
                    for (int64_t i = -LANES * split_in_x; i < nx + LANES * split_in_x; i += LANES) differences_in_z(&r, i);
                    continue;
                }
                const int64_t row = (k * ny + j) * nx;
                const int walled = diagonal_row(nx, k * ny + j, parts, diagonal, formed);
                const Result to = {owned + row + (2 * ny + 3) * nx + AHEAD, formed, right_side + row, 1 / weight - 1, bound,
                                   (char *)out + row * size_of(kind)};
                if (walled) row_of_kind(kind, 1, b, &r, c, to);
                else row_of_kind(kind, 0, b, &r, c, to);
            }
        }
    flush_denormals(mode);
}
