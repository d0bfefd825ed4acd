/* The window of the terms that count in a transform along one line, for points z that rise.

   For a source f on the nodes i, the terms f_i - A (i - z)^2 / 2 lie below a concave majorant that shifts steadily with
   z. So the largest term, and those near it in size, are found in one walk along the line. */
#ifndef LAMBERT_HULL_H
#define LAMBERT_HULL_H

#include "lanes.h"

/* The value of a source in its holes, or any lower one. It is finite, so that arithmetic on it gives no NaN. */
static const double EMPTY = -1e100;

typedef struct {
    int first, last; /* the outermost nodes that are not holes */
    int peak, lower, upper;
    double *source;  /* with EMPTY in its holes, and LANES more of those at its end */
    double *hull;    /* the concave majorant of f - A y^2 / 2, with y in cells from node 0 */
    double stiffness;
} Walk;

/* Build the majorant of a line of n nodes, by Andrew's monotone chain. Return 0 if the line has only holes. */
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

/* Move the peak on to the largest term for the point z, in cells. */
INLINE void find_peak(Walk *w, double z)
{
    while (w->peak < w->last && w->hull[w->peak + 1] + w->stiffness * z >= w->hull[w->peak]) w->peak++;
    while (w->source[w->peak] == EMPTY) w->peak++;
}

/* Find the nodes [begin, end) at which the majorant is within `depth` of the peak. */
INLINE void find_window(Walk *w, double z, double depth, int *begin, int *end)
{
    const double slope = w->stiffness * z, least = w->hull[w->peak] + slope * w->peak - depth;
    if (w->upper < w->peak) w->upper = w->peak;
    while (w->lower < w->peak && w->hull[w->lower] + slope * w->lower < least) w->lower++;
    while (w->upper < w->last && w->hull[w->upper + 1] + slope * (w->upper + 1) >= least) w->upper++;
    *begin = w->lower, *end = w->upper + 1;
}

/* Declare the Walk `w` and its arrays, for lines of n nodes. */
#define WALK(n, line)                                                                       \
    double padded[n + LANES], hull[n];                                                      \
    int32_t corners[n];                                                                     \
    for (int i = n; i < n + LANES; i++) padded[i] = EMPTY;                                  \
    Walk w = {.source = padded, .hull = hull, .stiffness = line->stiffness}

#endif
