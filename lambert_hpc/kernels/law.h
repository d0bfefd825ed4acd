/* The law of an arrival along one line, whose logarithm is the terms (f(w) - A (w - z)^2 / 2) / theta at the line's nodes.

   A law that spans some cells is summed. A narrower one, down to theta = 0, is taken about its peak between the nodes. */
#ifndef LAMBERT_LAW_H
#define LAMBERT_LAW_H

#include <float.h>

#include "hull.h"

/* The value in a table's holes. Interpolation gives a neighbour only a share of it, which must still be below EMPTY. */
static const double HOLE = -1e200;

/* The e-folds below its largest term at which a sum is cut off. exp(-20) is 2e-9. */
static const double DEPTH = 20;

/* The least variance, in square cells, of terms that are summed. Two nodes alone have at most 1/4. A narrower peak is
   integrated by Laplace's method. */
static const double SUMMABLE = 0.3;

/* Just short of half a cell, so that an arrival there is still in its own cell. */
static const double SHORT = 0.499;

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

/* The nodes [begin, end) of a line, outside which it has only holes. */
typedef struct {
    int32_t begin, end;
} Span;

/* The sides of a node on which an arrival may pass into the next cell. */
typedef struct {
    int side[2];
} Open;

INLINE Open open_sides(const double *terms, Span span, int node)
{
    return (Open){{node > span.begin && terms[node - 1] > EMPTY, node + 1 < span.end && terms[node + 1] > EMPTY}};
}

/* The part of a node's bend that lies on one side of it, given the bends of its neighbours on that side and the other.
   The node's slope is then of fourth order. What is far more than the neighbour's bend stays in a kink at the node. */
INLINE double part_of(double own, double side, double other, double usual)
{
    return smaller(own * (side + 2 * own) / (side + 4 * own + other + DBL_MIN), side + usual);
}

/* A peak's distance from its node, and its height above it. */
typedef struct {
    double distance, rise;
} Peak;

/* The peak of the cubic that has this slope at the node, and these parts of bends at the two ends of its interval. */
INLINE Peak between_nodes(double slope, double near, double far, double limit)
{
    const double bend = 2 * near - far, run = bend + sqrt(larger(bend * bend - 3 * (near - far) * slope, 0));
    const double x = smaller(run > 0 ? slope / run : slope > 0, limit);
    return (Peak){x, x * (slope - x * (bend - x * (near - far)))};
}

/* The peak in the outer half of a line's last cell, where the slope falls by added x + bend x / (1 - 2 growth x). At a
   growth of 1 no aim point reaches the rim, as when an edge takes in a Gaussian's tail. */
INLINE Peak towards_rim(double slope, double bend, double growth, double added)
{
    const double sum = added + bend + 2 * growth * slope;
    const double x = smaller(2 * slope / (sum + sqrt(larger(sum * sum - 8 * growth * added * slope, 0)) + DBL_MIN), SHORT);
    return (Peak){x, x * (slope - x * (added / 2 + bend * (2 / (1 - growth * x) + 1 / (1 - 2 * growth * x)) / 6))};
}

/* The share by which a line's last bend exceeds the one before. It is that of the two before, from 0 to 1. */
INLINE double growth_of(double last, double before) { return smaller(larger(last - before, 0) / (before + DBL_MIN), 1); }

/* The law by Laplace's method, about the peak beside the node `top`. It stops just short of a cell that is not open.

   Between two nodes the terms are a cubic that has the nodes' own slopes, so F is continuous. The slopes are limited, so
   that a kink raises no peak. The limiter does not see the added stiffness, and so f is the same function at all times. */
INLINE Law laplace(const Pass *pass, const double *terms, Span span, int top, Open open, Draw draw)
{
    const double *t = terms + top, added = pass->added, usual = pass->stiffness - added, theta = pass->theta;
    int below = 0, above = 0;
    while (below < 3 && top - below > span.begin && t[-below - 1] > EMPTY) below++;
    while (above < 3 && top + above + 1 < span.end && t[above + 1] > EMPTY) above++;
    double bends[5] = {usual, usual, usual, usual, usual}, *b = bends + 2, growths[2] = {0, 0};
    for (int i = 1 - below; i < above; i++) b[i] = larger(2 * t[i] - t[i - 1] - t[i + 1] - added, 0);
    if (below + above > 1 && below + above < 6) {
        const int first = 1 - below, last = above - 1, more = last > first;
        growths[0] = growth_of(b[first], b[first + more]), growths[1] = growth_of(b[last], b[last - more]);
        for (int i = -2; i < first; i++) b[i] = b[first] * (1 + growths[0]);
        for (int i = 2; i > last; i--) b[i] = b[last] * (1 + growths[1]);
    }
    const double nears[2] = {part_of(b[0], b[-1], b[1], usual) + added / 2, part_of(b[0], b[1], b[-1], usual) + added / 2};
    double slopes[2] = {below ? t[-1] - t[0] + nears[0] : 0, above ? t[1] - t[0] + nears[1] : 0};
    if (!below != !above) slopes[!above] = -slopes[!below];
    const int up = slopes[1] > slopes[0], way = 2 * up - 1;
    const double slope = larger(slopes[up], 0), far = part_of(b[way], b[0], b[2 * way], usual) + added / 2;
    const Peak peak = (up ? above : below) ? between_nodes(slope, nears[up], far, open.side[up] ? 1 : SHORT)
                                           : towards_rim(slope, b[0], growths[up], added);
    const double x = peak.distance;
    Law law = {t[0] + peak.rise, top + way * x, top, 0, 0};
    if (theta > 0) {
        const double variance = theta / larger((1 - x) * b[0] + x * b[way] + added, theta / (2 * SUMMABLE));
        law.value += theta / 2 * log(2 * M_PI * variance);
        if (draw.wanted) law.place += draw.normal * sqrt(variance);
        /* A draw that falls into a hole is mirrored at its rim. */
        if (!open.side[0] && law.place < top - 0.5) law.place = 2 * top - 1 - law.place;
        if (!open.side[1] && law.place > top + 0.5) law.place = 2 * top + 1 - law.place;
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

/* The law for the aim point z, from a span of `line`. It reads whole vectors, so `line`, `terms` and `weights` have room
   for one beyond the line. If `continued` is given, it is the whole line of n nodes with guesses in its holes. The peak is
   then that of the same curve wherever the line ends, which matters if this axis is far stiffer than the later ones. */
INLINE Law law_of(const Pass *pass, const double *line, Span span, const double *continued, int n, double z, Draw draw,
                  double *restrict terms, double *restrict weights)
{
    const int begin = span.begin, end = span.end;
    const double half = pass->stiffness / 2, theta = pass->theta;
    Lanes best = ALL(HOLE), tops = ALL(0), nodes = AT(COUNTING) + (double)begin;
    for (int i = begin; i < end; i += LANES, nodes += LANES) {
        const Bits held = (Bits)(AT(line + i) > EMPTY) & (Bits)(nodes < (double)end);
        const Lanes own = AT(terms + i) = lanes_where(held, AT(line + i) - half * (nodes - z) * (nodes - z), ALL(HOLE));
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
    const Open open = open_sides(terms, span, top);
    if (continued) {
        span = (Span){top < 3 ? 0 : top - 3, top + 4 < n ? top + 4 : n};
        for (int i = span.begin; i < span.end; i++)
            terms[i] = continued[i] > EMPTY ? continued[i] - half * (i - z) * (i - z) : HOLE;
    }
    return laplace(pass, terms, span, top, open, draw);
}

#endif
