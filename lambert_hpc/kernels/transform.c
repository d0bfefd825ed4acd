/* The policy's transform of a source f on a lattice, under a quadratic cost with no cross terms:

       F(y) = soft maximum over w of  f(w) - sum_a A_a (w_a - y_a)^2 / 2,

   for any entropic parameter theta, down to 0. The first two axes are tabulated, and the third is taken at each point
   that is asked for. The point's arrival is then traced back through the tables, one line at a time. Places are in the
   source's cells. Along an axis with A < 0, which needs theta = 0, the maximum is a minimum. */
#define LANE_COUNT VECTOR_DOUBLES
#include "hull.h"

/* The value in a table's holes. Interpolation gives a neighbour only a share of it, which must still be below EMPTY. */
static const double HOLE = -1e200;

/* The e-folds below its largest term at which a sum is cut off. exp(-20) is 2e-9. */
static const double DEPTH = 20;

/* The least variance, in square cells, of terms that are summed. Two nodes alone have at most 1/4. A narrower peak is
   integrated by Laplace's method. */
static const double SUMMABLE = 0.3;

/* The largest ratio of the terms' third difference to their second at which a cubic follows them better than a parabola. */
static const double SMOOTH = 0.3;

/* The distance, in cells, beyond which arrivals on neighbouring lines are in different lobes, and are not interpolated. */
static const double SAME_LOBE = 2;

static const double COUNTING[] = {0, 1, 2, 3, 4, 5, 6, 7};

/* The law of the arrival along one line. `place` is its mean, or a draw from it. */
typedef struct {
    double value, place;
    int node;       /* the nearest node that is no hole, or -1 if the line is empty */
    int begin, end; /* if the terms were summed, the nodes that have weights */
} Law;

/* A draw is given by a uniform number and the normal deviate with the same rank. A mean has none. */
typedef struct {
    int wanted;
    double uniform, normal;
} Draw;

/* The law by Laplace's method, about the peak of the parabola or the cubic through the largest term and its neighbours.
   Towards a hole, the peak stops just short of half a cell. */
INLINE Law laplace(const double *terms, int begin, int end, int top, double stiffness, double z, double theta, Draw draw)
{
    const double *t = terms + top;
    const int below = top > begin && t[-1] > EMPTY, above = top + 1 < end && t[1] > EMPTY;
    double slope = stiffness * (z - top), bend = stiffness, third = 0;
    if (below && above) {
        slope = (t[1] - t[-1]) / 2, bend = 2 * t[0] - t[1] - t[-1];
        if (top - 2 >= begin && top + 2 < end && t[2] > EMPTY && t[-2] > EMPTY)
            third = (t[2] - t[-2]) / 2 - 2 * slope;
        if (!(fabs(third) < SMOOTH * bend)) third = 0;
    } else if (below || above) {
        const int in = above - below, far = top + 2 * in >= begin && top + 2 * in < end && t[2 * in] > EMPTY;
        if (far) bend = larger(2 * t[in] - t[0] - t[2 * in], 0);
        slope = in * (t[in] - t[0] + bend / 2);
    }
    double x = 2 * fabs(slope) < bend ? slope / bend : copysign(0.499, slope);
    if (third) x += third / bend * (x * x / 2 - 1. / 6), slope -= third / 6;
    Law law = {t[0] + x * (slope - x * (bend / 2 - third * x / 6)), top + x, top, 0, 0};
    bend -= third * x;
    if (theta > 0) {
        const double variance = theta / larger(bend, theta / (2 * SUMMABLE));
        law.value += theta / 2 * log(2 * M_PI * variance);
        if (draw.wanted) law.place += draw.normal * sqrt(variance);
        /* A draw that falls into a hole is mirrored at its rim. */
        if (!below && law.place < top - 0.5) law.place = 2 * top - 1 - law.place;
        if (!above && law.place > top + 0.5) law.place = 2 * top + 1 - law.place;
    }
    return law;
}

/* Draw a node by its weight, and a place in its cell. Tilting the cell by half the slope of the log weight takes away the
   variance that its width adds. */
INLINE void draw_cell(const double *terms, const double *weights, double theta, double uniform, Law *law)
{
    int i = law->begin;
    while (i + 1 < law->end && uniform >= weights[i]) uniform -= weights[i++];
    const double within = smaller(uniform / weights[i], 1);
    const double slope = i > law->begin && i + 1 < law->end ? (terms[i + 1] - terms[i - 1]) / (2 * theta) : 0;
    law->node = i, law->place = i + within - 0.5 + smaller(larger(slope, -4), 4) / 4 * within * (1 - within);
}

/* The law for the aim point z, from the nodes of `line` in [begin, end). It reads whole vectors, so `line`, `terms` and
   `weights` have room for one beyond the line. */
INLINE Law law_of(const double *line, int begin, int end, double stiffness, double z, double theta, Draw draw,
                  double *restrict terms, double *restrict weights)
{
    const double sign = stiffness < 0 ? -1 : 1, half = fabs(stiffness) / 2;
    Lanes best = ALL(HOLE), tops = ALL(0), nodes = AT(COUNTING) + (double)begin;
    for (int i = begin; i < end; i += LANES, nodes += LANES) {
        const Bits held = (Bits)(AT(line + i) > EMPTY) & (Bits)(nodes < (double)end);
        const Lanes own = AT(terms + i) = lanes_where(held, sign * AT(line + i) - half * (nodes - z) * (nodes - z), ALL(HOLE));
        tops = lanes_where((Bits)(own > best), nodes, tops), best = lanes_max(own, best);
    }
    const double largest = lanes_top(best);
    if (!(largest > EMPTY)) return (Law){HOLE, z, -1, 0, 0};
    const int top = -lanes_top(lanes_where((Bits)(best == largest), -tops, ALL(HOLE)));
    int first = top, last = top;
    if (theta > 0) {
        Lanes lower = ALL(HOLE), upper = lower;
        nodes = AT(COUNTING) + (double)begin;
        for (int i = begin; i < end; i += LANES, nodes += LANES) {
            const Bits counts = (Bits)(AT(terms + i) >= largest - DEPTH * theta);
            lower = lanes_max(lanes_where(counts, -nodes, lower), lower), upper = lanes_where(counts, nodes, upper);
        }
        first = -lanes_top(lower), last = lanes_top(upper);
    }
    if (theta > 0 && last > first + 1) {
        Lanes sums[3] = {{0}}, steps = AT(COUNTING) + (double)(first - top);
        for (int i = first; i <= last; i += LANES, steps += LANES) {
            const Lanes depth = (AT(terms + i) - largest) * (1 / theta);
            const Bits counts = (Bits)(steps <= (double)(last - top)) & (Bits)(depth >= -2 * DEPTH);
            const Lanes weight = AT(weights + i) = lanes_where(counts, lanes_exp(lanes_where(counts, depth, ALL(0))), ALL(0));
            sums[0] += weight, sums[1] += weight * steps, sums[2] += weight * steps * steps;
        }
        const double sum = lanes_sum(sums[0]), mean = lanes_sum(sums[1]) / sum, square = lanes_sum(sums[2]);
        if (square / sum - mean * mean > SUMMABLE) {
            for (int i = first; i <= last; i += LANES) AT(weights + i) *= 1 / sum;
            Law law = {largest + theta * log(sum), top + mean, top, first, last + 1};
            if (draw.wanted) draw_cell(terms, weights, theta, draw.uniform, &law);
            return law;
        }
    }
    Law law = laplace(terms, begin, end, top, 2 * half, z, theta, draw);
    law.value *= sign;
    return law;
}

/* The same law without the neighbours of its node whose arrivals lie on another branch. Beside a face that is nearly
   parallel to the lines, the arrival leaps from line to line, and a parabola through the leap would peak far too high.
   `arrivals` has the places along the earlier axes, times sqrt(A), for the five nodes about the law's. */
INLINE Law on_one_branch(Law law, double *terms, int begin, int end, const Line *own, double z, Draw draw, double arrivals[5][2])
{
    int leaps = 0;
    for (int step = -2; step <= 2; step++) {
        const double *here = arrivals[2 + step], *nearer = arrivals[2 + step - (step > 0) + (step < 0)];
        const double x = here[0] - nearer[0], y = here[1] - nearer[1];
        const int i = law.node + step;
        if (i >= begin && i < end && x * x + y * y > SAME_LOBE * SAME_LOBE * own->stiffness) terms[i] = HOLE, leaps = 1;
    }
    return leaps && own->stiffness > 0 ? laplace(terms, begin, end, law.node, own->stiffness, z, own->theta, draw) : law;
}

/* The mean under a law of what `carried` holds along the same line, which is NaN in its holes. */
INLINE double mean_of(Law law, const double *weights, const double *carried, int n)
{
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = law.begin; i < law.end; i++) sum += carried[i] == carried[i] ? weights[i] * carried[i] : 0;
    if (law.end) return sum;
    const int other = law.place > law.node ? law.node + 1 : law.node - 1;
    const double change = other >= 0 && other < n ? carried[other] - carried[law.node] : NAN;
    return carried[law.node] + (fabs(change) < SAME_LOBE ? fabs(law.place - law.node) * change : 0);
}

/* The node of a line of n nodes that is nearest to i. */
INLINE int within(int i, int n) { return i < 0 ? 0 : i < n ? i : n - 1; }

/* The nodes [begin, end) of a line, outside which it has only holes. */
typedef struct {
    int32_t begin, end;
} Span;

/* The tables are filled as aim points reach them, since a thin cloud needs few of their entries. */
typedef struct {
    int64_t n[3], m[2];
    const Line *axes;
    const double *source;                 /* [n2][n1][n0] */
    const Span *rows, *planes;            /* [n2][n1] along the first axis, and [n2] along the second */
    double *first, *first_means;          /* [m0][n2][n1]: F and the mean w0, after one pass */
    double *second, *second_means[2];     /* [m1][m0][n2]: F and the means of w0 and w1, after two */
    int32_t *first_filled, *second_filled; /* [m0] and [m1][m0] */
    double *line, *terms, *weights;
    double roots[2];                      /* the square roots of the first two axes' stiffnesses */
} Tables;

/* The law along an axis, from a span of a line. */
INLINE Law along(const Tables *t, int axis, const double *line, Span span, double z, Draw draw)
{
    const Line *own = t->axes + axis;
    return law_of(line, span.begin, span.end, own->stiffness, z, own->theta, draw, t->terms, t->weights);
}

/* Fill the first pass's table for one aim point along the first axis. */
static void fill_first(const Tables *t, int64_t j0)
{
    const int64_t lines = t->n[2] * t->n[1];
    for (int64_t l = 0; l < lines; l++) {
        const Law law = along(t, 0, t->source + l * t->n[0], t->rows[l], t->axes[0].first + j0 * t->axes[0].step, (Draw){0});
        t->first[j0 * lines + l] = law.node < 0 ? HOLE : law.value;
        t->first_means[j0 * lines + l] = law.node < 0 ? NAN : law.place;
    }
    t->first_filled[j0] = 1;
}

/* Fill the second pass's table for one aim point along the first two axes. */
static void fill_second(const Tables *t, int64_t j0, int64_t j1)
{
    const int64_t n = t->n[1];
    const double z = t->axes[1].first + j1 * t->axes[1].step;
    if (!t->first_filled[j0]) fill_first(t, j0);
    for (int64_t k = 0, place = (j1 * t->m[0] + j0) * t->n[2]; k < t->n[2]; k++, place++) {
        const double *carried = t->first_means + (j0 * t->n[2] + k) * n;
        Law law = along(t, 1, t->first + (j0 * t->n[2] + k) * n, t->planes[k], z, (Draw){0});
        t->second[place] = HOLE, t->second_means[0][place] = t->second_means[1][place] = NAN;
        if (law.node < 0) continue;
        if (!law.end) {
            double arrivals[5][2] = {{0}};
            for (int j = 0; j < 5; j++) arrivals[j][0] = t->roots[0] * carried[within(law.node + j - 2, n)];
            law = on_one_branch(law, t->terms, t->planes[k].begin, t->planes[k].end, t->axes + 1, z, (Draw){0}, arrivals);
        }
        t->second[place] = law.value, t->second_means[1][place] = law.place;
        t->second_means[0][place] = mean_of(law, t->weights, carried, n);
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
    const double x = smaller(larger((z - t->axes[axis].first) / t->axes[axis].step, 0), t->m[axis] - 1);
    const int64_t cell = smaller(x, t->m[axis] - 2);
    return (Lookup){cell, x - cell};
}

INLINE const double *blend(const Tables *t, int n, const double *a, int64_t stride, double share)
{
#pragma omp simd
    for (int i = 0; i < n; i++) t->line[i] = (1 - share) * a[i] + share * a[stride + i];
    return t->line;
}

INLINE const double *blend_four(const Tables *t, const double *table, const Lookup *at)
{
    const int64_t n = t->n[2], row = t->m[0] * n;
    const double *a = table + at[1].cell * row + at[0].cell * n, x = at[0].share, y = at[1].share;
#pragma omp simd
    for (int i = 0; i < n; i++)
        t->line[i] = (1 - y) * ((1 - x) * a[i] + x * a[n + i]) + y * ((1 - x) * a[row + i] + x * a[row + n + i]);
    return t->line;
}

/* The neighbour of a law's node on the side of its place, or -1 if the line ends there. */
INLINE int beside(Law law, int n)
{
    const int other = law.place > law.node ? law.node + 1 : law.node - 1;
    return other < n ? other : -1;
}

/* A share of the way from a place on one line to the place on its neighbour, or 0 if they are in different lobes. */
INLINE double towards(double place, double other, double share) { return fabs(other - place) < SAME_LOBE ? share * (other - place) : 0; }

INLINE double first_place(const Tables *t, int k, int j, const double *z, const Draw *draws)
{
    if (k < 0 || j < 0) return NAN;
    const Law law = along(t, 0, t->source + (k * t->n[1] + j) * t->n[0], t->rows[k * t->n[1] + j], z[0], draws[0]);
    return law.node < 0 ? NAN : law.place;
}

/* The arrival's first two coordinates within the plane k. They are NaN if it is empty. */
INLINE void in_plane(const Tables *t, int k, const Lookup *at, const double *z, const Draw *draws, double *w)
{
    w[0] = w[1] = NAN;
    if (k < 0) return;
    const int64_t n = t->n[1], stride = t->n[2] * n, offset = at[0].cell * stride + k * n;
    Law law = along(t, 1, blend(t, n, t->first + offset, stride, at[0].share), t->planes[k], z[1], draws[1]);
    if (law.node < 0) return;
    if (!law.end) {
        double arrivals[5][2] = {{0}};
        for (int j = 0; j < 5; j++) {
            const double *a = t->first_means + offset + within(law.node + j - 2, n);
            arrivals[j][0] = t->roots[0] * (a[0] + at[0].share * (a[stride] - a[0]));
        }
        law = on_one_branch(law, t->terms, t->planes[k].begin, t->planes[k].end, t->axes + 1, z[1], draws[1], arrivals);
    }
    w[1] = law.place;
    if (law.end && !draws[1].wanted) {
        w[0] = mean_of(law, t->weights, blend(t, n, t->first_means + offset, stride, at[0].share), n);
    } else {
        w[0] = first_place(t, k, law.node, z, draws);
        w[0] += towards(w[0], first_place(t, k, beside(law, n), z, draws), fabs(law.place - law.node));
    }
}

/* The law of the arrival's third coordinate. */
INLINE Law across_planes(const Tables *t, const Lookup *at, const double *z, const Draw *draws)
{
    const Law law = along(t, 2, blend_four(t, t->second, at), (Span){0, t->n[2]}, z[2], draws[2]);
    if (law.end || law.node < 0) return law;
    const int64_t n = t->n[2], row = t->m[0] * n;
    const double x = at[0].share, y = at[1].share;
    double arrivals[5][2];
    for (int k = 0; k < 5; k++)
        for (int axis = 0; axis < 2; axis++) {
            const double *a = t->second_means[axis] + at[1].cell * row + at[0].cell * n + within(law.node + k - 2, n);
            arrivals[k][axis] = t->roots[axis] * ((1 - y) * ((1 - x) * a[0] + x * a[n]) + y * ((1 - x) * a[row] + x * a[row + n]));
        }
    return on_one_branch(law, t->terms, 0, n, t->axes + 2, z[2], draws[2], arrivals);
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
            const Line *own = t->axes + a;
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
    const double x = at[0].share, y = at[1].share;
    int smooth = k >= 0;
    for (int axis = 0; axis < 2 && smooth; axis++) {
        const double *a = t->second_means[axis] + at[1].cell * row + at[0].cell * n + k;
        w[axis] = (1 - y) * ((1 - x) * a[0] + x * a[n]) + y * ((1 - x) * a[row] + x * a[row + n]);
        smooth = larger(fabs(a[row + n] - a[0]), fabs(a[row] - a[n])) < SAME_LOBE;
    }
    return smooth;
}

/* For each aim point, F and the mean arrival. If `rough` is set, that is read from the tables where they are smooth. If
   `drawing` is set, the arrival is a draw, from the three uniform numbers and three normal deviates in `chance`. */
void trace(const int32_t *sizes, const Line *axes, const double *source, const int32_t *rows, const int32_t *planes,
           double *first, double *second, int32_t *filled, int64_t count, const double *aims, int64_t rough,
           int64_t drawing, const double *chance, double *out)
{
    const int64_t most = larger(sizes[0], larger(sizes[1], sizes[2])) + LANES;
    const int64_t once = (int64_t)sizes[3] * sizes[2] * sizes[1], twice = (int64_t)sizes[4] * sizes[3] * sizes[2];
    double line[most], terms[most], weights[most];
    const Tables t = {{sizes[0], sizes[1], sizes[2]}, {sizes[3], sizes[4]}, axes, source, (const Span *)rows,
                      (const Span *)planes, first, first + once, second, {second + 2 * twice, second + twice}, filled,
                      filled + sizes[3], line, terms, weights, {sqrt(fabs(axes[0].stiffness)), sqrt(fabs(axes[1].stiffness))}};
    for (int64_t p = 0; p < count; p++, aims += 3, chance += 6 * drawing, out += 4) {
        const Lookup at[2] = {lookup(&t, 0, aims[0]), lookup(&t, 1, aims[1])};
        for (int64_t j1 = at[1].cell; j1 < at[1].cell + 2; j1++)
            for (int64_t j0 = at[0].cell; j0 < at[0].cell + 2; j0++)
                if (!t.second_filled[j1 * t.m[0] + j0]) fill_second(&t, j0, j1);
        Draw draws[3] = {{0}};
        for (int a = 0; a < 3 * drawing; a++) draws[a] = (Draw){1, chance[a], chance[3 + a]};
        const Law law = across_planes(&t, at, aims, draws);
        if (law.node < 0) {
            out[0] = out[1] = out[2] = out[3] = NAN;
            continue;
        }
        out[0] = law.value + curvature_part(&t, law.node, at), out[3] = law.place;
        if (law.end && !drawing) {
            for (int a = 0; a < 2; a++) out[1 + a] = mean_of(law, weights, blend_four(&t, t.second_means[a], at), t.n[2]);
        } else {
            double other[2];
            const int next = beside(law, t.n[2]);
            if (!(rough && tabulated(&t, law.node, at, out + 1))) in_plane(&t, law.node, at, aims, draws, out + 1);
            if (!(rough && tabulated(&t, next, at, other))) in_plane(&t, next, at, aims, draws, other);
            if (fabs(other[0] - out[1]) < SAME_LOBE && fabs(other[1] - out[2]) < SAME_LOBE)
                for (int a = 0; a < 2; a++) out[1 + a] += fabs(law.place - law.node) * (other[a] - out[1 + a]);
        }
    }
}
