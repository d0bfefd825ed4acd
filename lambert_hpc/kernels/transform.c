/* The policy's transform of a source f on a lattice, under a quadratic cost:

       F(y) = soft maximum over the nodes (i, j, k) of  f - sum_a A_a (w_a - y_a)^2 / 2,

   where w_a is the node's number along the axis a, plus a shear times its numbers along the later axes. So each line has
   its own aim point, and f is taken only at its nodes. The first two axes are tabulated, and the third is taken at each
   point that is asked for. The point's arrival w is then traced back through the tables, one line at a time. */
#define LANE_COUNT VECTOR_DOUBLES
#include <stddef.h>

#include "law.h"

/* The distance, in cells, beyond which arrivals on neighbouring lines are on different branches, and are not interpolated. */
static const double LEAP = 2;

/* The tables are filled as aim points reach them, since a thin cloud needs few of their entries. */
typedef struct {
    int64_t n[3], m[2];
    const Pass *passes;
    const double *source, *continued;      /* [n2][n1][n0]: f, with holes and with guesses in them */
    const Span *rows, *planes;             /* [n2][n1] along the first axis, and [n2] along the second */
    double *first, *first_means;           /* [m0][n2][n1]: F and the mean w0, after one pass */
    double *second, *second_means[2];      /* [m1][m0][n2]: F and the means of w0 and w1, after two */
    int32_t *first_filled, *second_filled; /* [m0] and [m1][m0] */
    double *line, *terms, *weights;
    double steps[2][3];                    /* the move along an axis that costs as much as `LEAP` cells along a later one */
} Tables;

/* The law along the first axis, on the line that has this number. */
INLINE Law along_first(const Tables *t, int64_t line, double z, Draw draw)
{
    const int64_t offset = line * t->n[0];
    return law_of(t->passes, t->source + offset, t->rows[line], t->continued + offset, t->n[0], z, draw, t->terms, t->weights);
}

/* The law along the second or the third axis. */
INLINE Law along(const Tables *t, int axis, const double *line, Span span, double z, Draw draw)
{
    return law_of(t->passes + axis, line, span, NULL, 0, z, draw, t->terms, t->weights);
}

/* The node of a line of n nodes that is nearest to i. */
INLINE int within(int i, int n) { return i < 0 ? 0 : i < n ? i : n - 1; }

/* The neighbour of a law's node on the side of its place, or -1 if the line ends there. */
INLINE int beside(Law law, int n)
{
    const int other = law.place > law.node ? law.node + 1 : law.node - 1;
    return other < n ? other : -1;
}

/* The same law without the neighbours of its node whose arrivals lie on another branch. Beside a face the arrival may leap
   from line to line, and the peak between nodes would then be far too high. `arrivals` has w along the earlier axes, for
   the five nodes about the law's. What the shear explains is no leap. */
INLINE Law on_one_branch(const Tables *t, int axis, Law law, Span span, Draw draw, double arrivals[5][2])
{
    int leaps = 0;
    for (int step = -2; step <= 2; step++)
        for (int a = 0, i = law.node + step; a < axis; a++) {
            const double move = arrivals[2 + step][a] - arrivals[2 + step - (step > 0) + (step < 0)][a];
            if (fabs(move) > fabs(t->passes[a].shear[axis]) + t->steps[a][axis] && i >= span.begin && i < span.end)
                t->terms[i] = HOLE, leaps = 1;
        }
    if (!leaps) return law;
    return laplace(t->passes + axis, t->terms, span, law.node, open_sides(t->terms, span, law.node), draw);
}

/* Whether an arrival's move along the axis a, from one line of a later axis to the next, stays on its branch. */
INLINE int follows(const Tables *t, int a, int axis, double move, double shear)
{
    return fabs(move) < fabs(shear) + smaller(t->steps[a][axis], LEAP);
}

/* The mean under a summed law of what `carried` holds along the same line, which is NaN in its holes. */
INLINE double mean_of(Law law, const double *weights, const double *carried)
{
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = law.begin; i < law.end; i++) sum += carried[i] == carried[i] ? weights[i] * carried[i] : 0;
    return sum;
}

/* Fill the first pass's table for one aim point along the first axis. */
static void fill_first(const Tables *t, int64_t j0)
{
    const Pass *pass = t->passes;
    const int64_t lines = t->n[2] * t->n[1];
    for (int64_t k = 0, line = 0; k < t->n[2]; k++)
        for (int64_t j = 0; j < t->n[1]; j++, line++) {
            const double shift = pass->shear[1] * j + pass->shear[2] * k;
            const Law law = along_first(t, line, pass->first + j0 * pass->step - shift, (Draw){0});
            t->first[j0 * lines + line] = law.node < 0 ? HOLE : law.value;
            t->first_means[j0 * lines + line] = law.node < 0 ? NAN : law.place + shift;
        }
    t->first_filled[j0] = 1;
}

/* Fill the second pass's table for one aim point along the first two axes. */
static void fill_second(const Tables *t, int64_t j0, int64_t j1)
{
    const Pass *pass = t->passes + 1;
    const int64_t n = t->n[1];
    if (!t->first_filled[j0]) fill_first(t, j0);
    for (int64_t k = 0, place = (j1 * t->m[0] + j0) * t->n[2]; k < t->n[2]; k++, place++) {
        const double *carried = t->first_means + (j0 * t->n[2] + k) * n, shift = pass->shear[2] * k;
        Law law = along(t, 1, t->first + (j0 * t->n[2] + k) * n, t->planes[k], pass->first + j1 * pass->step - shift, (Draw){0});
        t->second[place] = HOLE, t->second_means[0][place] = t->second_means[1][place] = NAN;
        if (law.node < 0) continue;
        double mean = mean_of(law, t->weights, carried);
        if (!law.end) {
            double arrivals[5][2];
            for (int j = 0; j < 5; j++) arrivals[j][0] = carried[within(law.node + j - 2, n)];
            law = on_one_branch(t, 1, law, t->planes[k], (Draw){0}, arrivals);
            const double move = arrivals[law.place > law.node ? 3 : 1][0] - (mean = carried[law.node]);
            if (follows(t, 0, 1, move, t->passes->shear[1])) mean += fabs(law.place - law.node) * move;
        }
        t->second[place] = law.value, t->second_means[0][place] = mean, t->second_means[1][place] = law.place + shift;
    }
    t->second_filled[j1 * t->m[0] + j0] = 1;
}

/* The aim point's cell in the tables along one axis, and its share of the way across. */
typedef struct {
    int64_t cell;
    double share;
} Lookup;

INLINE Lookup lookup(const Tables *t, int axis, double z)
{
    const double x = smaller(larger((z - t->passes[axis].first) / t->passes[axis].step, 0), t->m[axis] - 1);
    const int64_t cell = smaller(x, t->m[axis] - 2);
    return (Lookup){cell, x - cell};
}

INLINE const double *blend(const Tables *t, int n, const double *a, int64_t stride, double share)
{
#pragma omp simd
    for (int i = 0; i < n; i++) t->line[i] = (1 - share) * a[i] + share * a[stride + i];
    return t->line;
}

/* The entry of a second table for the plane k, at the corner of the aim point's cell. */
INLINE const double *corner_of(const Tables *t, const double *table, const Lookup *at, int k)
{
    return table + (at[1].cell * t->m[0] + at[0].cell) * t->n[2] + k;
}

INLINE double bilinear(const Tables *t, const double *corner, const Lookup *at)
{
    const int64_t n = t->n[2], row = t->m[0] * n;
    const double x = at[0].share, y = at[1].share;
    return (1 - y) * ((1 - x) * corner[0] + x * corner[n]) + y * ((1 - x) * corner[row] + x * corner[row + n]);
}

INLINE const double *blend_four(const Tables *t, const double *table, const Lookup *at)
{
    const double *corner = corner_of(t, table, at, 0);
    double *restrict line = t->line;
    const Lookup own[2] = {at[0], at[1]};
#pragma omp simd
    for (int64_t k = 0; k < t->n[2]; k++) line[k] = bilinear(t, corner + k, own);
    return line;
}

/* The arrival's place on the line (j, k), for the aim point z along it. It is NaN if the line is empty. */
INLINE double on_line(const Tables *t, int k, int j, double z, Draw draw)
{
    if (j < 0) return NAN;
    const Law law = along_first(t, k * t->n[1] + j, z, draw);
    return law.node < 0 ? NAN : law.place;
}

/* The arrival's first two coordinates w in the plane k, if that were moved to `height`. They are NaN if it is empty. */
INLINE void in_plane(const Tables *t, int k, double height, const double *y, const Draw *draws, double *w)
{
    w[0] = w[1] = NAN;
    if (k < 0) return;
    const double *shear = t->passes[0].shear, moved = shear[2] * (height - k), lean = t->passes[1].shear[2] * height;
    const Lookup at = lookup(t, 0, y[0] - moved);
    for (int64_t j0 = at.cell; j0 < at.cell + 2; j0++)
        if (!t->first_filled[j0]) fill_first(t, j0);
    const int64_t n = t->n[1], stride = t->n[2] * n, offset = at.cell * stride + k * n;
    Law law = along(t, 1, blend(t, n, t->first + offset, stride, at.share), t->planes[k], y[1] - lean, draws[1]);
    if (law.node < 0) return;
    if (!law.end) {
        double arrivals[5][2];
        for (int j = 0; j < 5; j++) {
            const double *a = t->first_means + offset + within(law.node + j - 2, n);
            arrivals[j][0] = a[0] + at.share * (a[stride] - a[0]);
        }
        law = on_one_branch(t, 1, law, t->planes[k], draws[1], arrivals);
    }
    w[1] = law.place + lean;
    if (law.end && !draws[1].wanted) {
        w[0] = moved + mean_of(law, t->weights, blend(t, n, t->first_means + offset, stride, at.share));
    } else {
        const double shift = shear[1] * law.place + shear[2] * height, own = on_line(t, k, law.node, y[0] - shift, draws[0]);
        const double move = on_line(t, k, beside(law, n), y[0] - shift, draws[0]) - own;
        w[0] = shift + own + (follows(t, 0, 1, move, 0) ? fabs(law.place - law.node) * move : 0);
    }
}

/* The law of the arrival's third coordinate. */
INLINE Law across_planes(const Tables *t, const Lookup *at, double z, Draw draw)
{
    const Span span = {0, t->n[2]};
    const Law law = along(t, 2, blend_four(t, t->second, at), span, z, draw);
    if (law.end || law.node < 0) return law;
    double arrivals[5][2];
    for (int k = 0; k < 5; k++)
        for (int a = 0; a < 2; a++)
            arrivals[k][a] = bilinear(t, corner_of(t, t->second_means[a], at, within(law.node + k - 2, span.end)), at);
    return on_one_branch(t, 2, law, span, draw, arrivals);
}

/* What linear interpolation leaves out of F: half of each corner's slope, times its distance from the point. */
INLINE double curvature_part(const Tables *t, int k, const Lookup *at)
{
    double sum = 0;
    for (int corner = 0; corner < 4; corner++) {
        const int side[2] = {corner & 1, corner >> 1};
        const int64_t place = ((at[1].cell + side[1]) * t->m[0] + at[0].cell + side[0]) * t->n[2] + k;
        double weight = 0.5, rise = 0;
        for (int a = 0; a < 2; a++) {
            const Pass *own = t->passes + a;
            const double aim = own->first + (at[a].cell + side[a]) * own->step;
            weight *= side[a] ? at[a].share : 1 - at[a].share;
            rise += own->stiffness * (t->second_means[a][place] - aim) * (at[a].share - side[a]) * own->step;
        }
        sum += weight * rise;
    }
    return sum;
}

/* The arrival's first two coordinates within the plane k, from the tables alone. It fails where those differ by a leap. */
INLINE int tabulated(const Tables *t, int k, const Lookup *at, double *w)
{
    const int64_t n = t->n[2], row = t->m[0] * n;
    int smooth = k >= 0;
    for (int axis = 0; axis < 2 && smooth; axis++) {
        const double *a = corner_of(t, t->second_means[axis], at, k);
        w[axis] = bilinear(t, a, at);
        smooth = larger(fabs(a[row + n] - a[0]), fabs(a[row] - a[n])) < LEAP;
    }
    return smooth;
}

/* The arrival's first two coordinates, between the planes beside the law's place. */
INLINE void between_planes(const Tables *t, Law law, const Lookup *at, const double *y, const Draw *draws, int rough, double *w)
{
    const int next = beside(law, t->n[2]);
    double other[2];
    rough = rough && tabulated(t, law.node, at, w) && tabulated(t, next, at, other);
    if (!rough) in_plane(t, law.node, law.place, y, draws, w), in_plane(t, next, law.place, y, draws, other);
    int smooth = 1;
    for (int a = 0; a < 2; a++) smooth &= follows(t, a, 2, other[a] - w[a], rough * t->passes[a].shear[2]);
    for (int a = 0; a < 2 * smooth; a++) w[a] += fabs(law.place - law.node) * (other[a] - w[a]);
}

/* The arrival's first two coordinates, as means over the planes of a summed law. An axis that is stiffer than the last has
   kinks that the tables miss, so they are corrected by their error in the likeliest plane. */
INLINE void over_planes(const Tables *t, Law law, const Lookup *at, const double *y, const Draw *draws, int rough, double *w)
{
    for (int a = 0; a < 2; a++) w[a] = mean_of(law, t->weights, blend_four(t, t->second_means[a], at));
    if (rough || larger(t->passes[0].stiffness, t->passes[1].stiffness) <= t->passes[2].stiffness) return;
    double exact[2];
    in_plane(t, law.node, law.node, y, draws, exact);
    for (int a = 0; a < 2; a++) w[a] += exact[a] - bilinear(t, corner_of(t, t->second_means[a], at, law.node), at);
}

/* For each aim point, F and the mean arrival. If `rough` is set, that is read from the tables where they are smooth. If
   `drawing` is set, the arrival is a draw, from the three uniform numbers and three normal deviates in `chance`. */
void trace(const int32_t *sizes, const Pass *passes, const double *sources, const int32_t *rows, const int32_t *planes,
           double *first, double *second, int32_t *filled, int64_t count, const double *aims, int64_t rough,
           int64_t drawing, const double *chance, double *out)
{
    const int64_t most = larger(sizes[0], larger(sizes[1], sizes[2])) + LANES, lines = (int64_t)sizes[2] * sizes[1];
    const int64_t twice = (int64_t)sizes[4] * sizes[3] * sizes[2];
    double line[most], terms[most], weights[most];
    Tables t = {{sizes[0], sizes[1], sizes[2]}, {sizes[3], sizes[4]}, passes, sources, sources + lines * sizes[0],
                (const Span *)rows, (const Span *)planes, first, first + sizes[3] * lines, second,
                {second + 2 * twice, second + twice}, filled, filled + sizes[3], line, terms, weights, {{0}}};
    for (int a = 0; a < 2; a++)
        for (int later = a + 1; later < 3; later++)
            t.steps[a][later] = LEAP * sqrt(passes[later].stiffness / passes[a].stiffness);
    for (int64_t p = 0; p < count; p++, aims += 3, chance += 6 * drawing, out += 4) {
        const Lookup at[2] = {lookup(&t, 0, aims[0]), lookup(&t, 1, aims[1])};
        for (int64_t j1 = at[1].cell; j1 < at[1].cell + 2; j1++)
            for (int64_t j0 = at[0].cell; j0 < at[0].cell + 2; j0++)
                if (!t.second_filled[j1 * t.m[0] + j0]) fill_second(&t, j0, j1);
        Draw draws[3] = {{0}};
        for (int a = 0; a < 3 * drawing; a++) draws[a] = (Draw){1, chance[a], chance[3 + a]};
        const Law law = across_planes(&t, at, aims[2], draws[2]);
        if (law.node < 0) {
            out[0] = out[1] = out[2] = out[3] = NAN;
            continue;
        }
        out[0] = law.value + curvature_part(&t, law.node, at), out[3] = law.place;
        if (law.end && !drawing)
            over_planes(&t, law, at, aims, draws, rough, out + 1);
        else
            between_planes(&t, law, at, aims, draws, rough, out + 1);
    }
}
