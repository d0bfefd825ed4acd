/* One-dimensional transforms of many lines at once. For a source f on the nodes y_i, and each point z,

       soft(z) = theta log sum_i exp((f_i - A (y_i - z)^2 / 2) / theta),

   and hard(z) is its limit as theta goes to 0, with f interpolated between the nodes. A source is -inf in its holes.

   The terms lie below a concave majorant that shifts steadily with z. So the largest term, and the window of those
   that count, are found in one walk along the line. */
#include "lanes.h"
#include "structs.h"

/* It stands for a hole in a sum, and its weight is exp(FLOOR), which is no denormal. */
static const double EMPTY = -1e100, FLOOR = -200;

typedef struct {
    int first, last; /* the outermost nodes that are not holes */
    int peak, lower, upper;
    double *source;  /* with EMPTY in its holes, and LANES more of those at its end */
    double *hull;    /* the concave majorant of f - A y^2 / 2, with y in cells from node 0 */
    double stiffness;
} Walk;

INLINE int begin_walk(Walk *w, const double *line, int n, int32_t *corners)
{
    int count = 0;
    for (int i = 0; i < n; i++) {
        if (!(line[i] > EMPTY)) {
            w->source[i] = EMPTY;
            continue;
        }
        double height = w->hull[i] = (w->source[i] = line[i]) - 0.5 * w->stiffness * i * i;
        for (; count > 1; count--) {
            int a = corners[count - 2], b = corners[count - 1];
            if ((w->hull[b] - w->hull[a]) * (i - b) > (height - w->hull[b]) * (b - a)) break;
        }
        corners[count++] = i;
    }
    if (!count) return 0;
    for (int c = 1; c < count; c++)
        for (int a = corners[c - 1], b = corners[c], i = a + 1; i < b; i++)
            w->hull[i] = w->hull[a] + (w->hull[b] - w->hull[a]) * (i - a) / (b - a);
    w->first = w->peak = w->lower = w->upper = corners[0], w->last = corners[count - 1];
    return 1;
}

INLINE double term(const Walk *w, int i, double z) { return w->source[i] - 0.5 * w->stiffness * (i - z) * (i - z); }

/* Move on to the point z, in cells. */
INLINE void find_peak(Walk *w, double z)
{
    while (w->peak < w->last && w->hull[w->peak + 1] + w->stiffness * z >= w->hull[w->peak]) w->peak++;
    while (w->source[w->peak] == EMPTY) w->peak++;
}

INLINE void find_window(Walk *w, double z, double depth, int *begin, int *end)
{
    const double slope = w->stiffness * z, least = w->hull[w->peak] + slope * w->peak - depth;
    if (w->upper < w->peak) w->upper = w->peak;
    while (w->lower < w->peak && w->hull[w->lower] + slope * w->lower < least) w->lower++;
    while (w->upper < w->last && w->hull[w->upper + 1] + slope * (w->upper + 1) >= least) w->upper++;
    *begin = w->lower, *end = w->upper + 1;
}

#define WALK(n, line)                                                                       \
    double padded[n + LANES], hull[n];                                                      \
    int32_t corners[n];                                                                     \
    for (int i = n; i < n + LANES; i++) padded[i] = EMPTY;                                  \
    Walk w = {.source = padded, .hull = hull, .stiffness = line->stiffness}

/* `windows` gets the first node and the count, a multiple of LANES, for each point. */
DISPATCHED void line_windows(int64_t lines, int64_t n, int64_t m, const Line *line, const double *source, int32_t *windows)
{
    WALK(n, line);
    for (int64_t l = 0; l < lines; l++, source += n) {
        int some = begin_walk(&w, source, n, corners);
        for (int j = 0; j < m; j++, windows += 2) {
            int begin = 0, end = 0;
            if (some) {
                double z = line->first + j * line->step;
                find_peak(&w, z);
                find_window(&w, z, line->depth * line->theta, &begin, &end);
                double least = term(&w, w.peak, z) - line->depth * line->theta;
                while (begin < w.peak && term(&w, begin, z) < least) begin++;
                while (end - 1 > w.peak && term(&w, end - 1, z) < least) end--;
            }
            windows[0] = begin, windows[1] = whole_lanes(end - begin);
        }
    }
}

/* `weights` gets the terms of each window in turn, scaled to sum to 1. */
DISPATCHED void soft_lines(int64_t lines, int64_t n, int64_t m, const Line *line, const double *source,
                           const int32_t *windows, double *weights, double *values)
{
    const double sharpness = 1 / line->theta, half = 0.5 * line->stiffness;
    double padded[n + LANES], sums[m + LANES];
    for (int i = n; i < n + LANES; i++) padded[i] = EMPTY;
    for (int j = m; j < m + LANES; j++) sums[j] = 1;
    for (int64_t l = 0; l < lines; l++, source += n, values += m) {
        for (int i = 0; i < n; i++) padded[i] = source[i] > EMPTY ? source[i] : EMPTY;
        for (int j = 0; j < m; j++, windows += 2) {
            const int count = windows[1];
            Lanes apart = (Lanes){0, 1, 2, 3} + (windows[0] - line->first - j * line->step), tops = ALL(EMPTY), sum = {0};
            for (int i = 0; i < count; i += LANES, apart += (double)LANES)
                tops = lanes_max(tops, AT(weights + i) = AT(padded + windows[0] + i) - half * apart * apart);
            const double top = lanes_top(tops);
            for (int i = 0; i < count; i += LANES)
                sum += AT(weights + i) = lanes_exp(lanes_max((AT(weights + i) - top) * sharpness, ALL(FLOOR)));
            values[j] = count ? top : -INFINITY, sums[j] = count ? lanes_sum(sum) : 1;
            const double share = 1 / sums[j];
            for (int i = 0; i < count; i += LANES, weights += LANES) AT(weights) *= share;
        }
        for (int j = 0; j < m; j += LANES) AT(sums + j) = lanes_log(AT(sums + j));
        for (int j = 0; j < m; j++) values[j] += line->theta * sums[j];
        for (int j = m; j < m + LANES; j++) sums[j] = 1;
    }
}

/* The most that a smooth source can be within half a cell of f[0], given how many nodes it has on each side, up to two.
   A later pass's source has cliffs where the first's holes are ragged, and a cubic through one overshoots. */
INLINE double ceiling(const double *f, int below, int above)
{
    if (!below && !above) return f[0];
    if (!below || !above) {
        const int in = below ? -1 : 1;
        const double rise = below + above > 1 ? smaller(f[0] - f[in], f[in] - f[2 * in]) : 0;
        return larger(f[0] + larger(rise, 0), f[in]);
    }
    double curvature = f[1] - 2 * f[0] + f[-1];
    if (below > 1) curvature = larger(curvature, f[0] - 2 * f[-1] + f[-2]);
    if (above > 1) curvature = larger(curvature, f[2] - 2 * f[1] + f[0]);
    return larger(f[0], larger(f[-1], f[1])) + (below + above > 2) * larger(-curvature, 0) / 4;
}

/* The largest term, with the source taken as a cubic near it. It looks half a cell beyond the last node before a hole. */
INLINE double refined_peak(const Walk *w, double z)
{
    const int i = w->peak;
    const double *f = w->source + i;
    const int below = i > 0 && f[-1] > EMPTY, above = f[1] > EMPTY;
    const int far_below = below && i > 1 && f[-2] > EMPTY, far_above = above && f[2] > EMPTY;
    double slope = 0, curvature = 0;
    if (below && above)
        slope = (f[1] - f[-1]) / 2, curvature = f[1] - 2 * f[0] + f[-1];
    else if (above)
        curvature = far_above ? f[2] - 2 * f[1] + f[0] : 0, slope = f[1] - f[0] - curvature / 2;
    else if (below)
        curvature = far_below ? f[-2] - 2 * f[-1] + f[0] : 0, slope = f[0] - f[-1] + curvature / 2;
    const double pull = slope + w->stiffness * (z - i), bend = w->stiffness - curvature;
    const double x = 2 * fabs(pull) < bend ? pull / bend : copysign(0.5, pull);
    double third = 0;
    if (below && far_above && x > 0) third = f[2] - 2 * f[1] + f[0] - curvature;
    if (above && far_below && x < 0) third = curvature - (f[-2] - 2 * f[-1] + f[0]);
    const double peak = term(w, i, z) + x * (pull - 0.5 * bend * x + third * (x * x - 1) / 6);
    const double gap = larger(fabs(z - i) - 0.5, 0), top = ceiling(f, below + far_below, above + far_above);
    return smaller(peak, top + w->stiffness * (0.125 - 0.5 * gap * gap));
}

DISPATCHED void hard_lines(int64_t lines, int64_t n, int64_t m, const Line *line, const double *source, double *values)
{
    WALK(n, line);
    for (int64_t l = 0; l < lines; l++, source += n) {
        int some = begin_walk(&w, source, n, corners);
        for (int j = 0; j < m; j++) {
            double z = line->first + j * line->step;
            if (some) find_peak(&w, z);
            *values++ = some ? refined_peak(&w, z) : -INFINITY;
        }
    }
}

/* The weighted mean of `source` in each window. It is the derivative of soft_lines. */
DISPATCHED void average_lines(int64_t lines, int64_t n, int64_t m, const int32_t *windows, const double *weights,
                              const double *source, double *means)
{
    double padded[n + LANES];
    memset(padded, 0, sizeof padded);
    for (int64_t l = 0; l < lines; l++, source += n) {
        memcpy(padded, source, n * sizeof *source);
        for (int j = 0; j < m; j++, windows += 2) {
            Lanes sum = {0};
            for (int i = 0; i < windows[1]; i += LANES, weights += LANES) sum += AT(weights) * AT(padded + windows[0] + i);
            *means++ = lanes_sum(sum);
        }
    }
}

/* The adjoint of average_lines: each point's mass is shared among the nodes of its window. */
DISPATCHED void share_lines(int64_t lines, int64_t n, int64_t m, const int32_t *windows, const double *weights,
                            const double *masses, double *shares)
{
    /* Neighbouring windows overlap out of step, which stalls a store's forwarding. Several sums take turns. */
    enum { TURNS = 4 };
    double sums[TURNS][n + LANES];
    for (int64_t l = 0; l < lines; l++, shares += n) {
        memset(sums, 0, sizeof sums);
        for (int j = 0; j < m; j++, windows += 2, masses++)
            for (int i = 0; i < windows[1]; i += LANES, weights += LANES)
                AT(sums[j % TURNS] + windows[0] + i) += *masses * AT(weights);
        for (int i = 0; i < n; i++) shares[i] = (sums[0][i] + sums[1][i]) + (sums[2][i] + sums[3][i]);
    }
}
