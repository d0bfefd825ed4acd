/* V(x, t): the central gravity of gravity.h, and a perturbation by third bodies and a table.

   dynamics/potential.py packs it into one array of doubles, and dynamics/table.py defines the table. */
#ifndef LAMBERT_POTENTIAL_H
#define LAMBERT_POTENTIAL_H

#include "gravity.h"

enum { TIME_TERMS = 12, MOST_BODIES = 10, MOST_POWERS = 32, MOST_COLUMNS = 8192, BATCH = 64 };

/* The table's columns: its centre, the map from km to its box, its time scale, and the terms of each order. */
enum { CENTRE = 0, TO_BOX = 3, TIME_SCALE = 12, LEVEL = 13, SLOPE = 14, CURVATURE = 17, HIGHER = 26 };

/* A vector as a Chebyshev series on each piece of time. */
typedef struct {
    int pieces, width;
    const double *breaks, *terms;
} TimeSeries;

typedef struct {
    Gravity gravity;
    int bodies, rows, perturbed;
    const double *masses;     /* mu of each third body */
    const double (*row)[3];   /* the powers of the box's y and z in each row of higher terms, and the row's length */
    TimeSeries places, table; /* the third bodies' positions and then their velocities; the table's columns */
} Potential;

/* The perturbation at one time. */
typedef struct {
    const Potential *whole;
    double places[3 * MOST_BODIES], table[MOST_COLUMNS];
} Instant;

/* For a batch of points: their three coordinates, or an acceleration and then a potential. */
typedef double Row[BATCH];

INLINE const double *unpack_series(const double *packed, TimeSeries *s)
{
    s->pieces = packed[0], s->width = packed[1], s->breaks = packed + 2, s->terms = s->breaks + s->pieces + 1;
    return s->terms + (int64_t)s->pieces * TIME_TERMS * s->width;
}

INLINE Potential unpack(const double *packed)
{
    Potential p = {.gravity = {packed[0], packed[1]}, .bodies = packed[2], .rows = packed[3], .masses = packed + 4};
    p.row = (const double(*)[3])(p.masses + p.bodies);
    unpack_series(unpack_series(p.masses + p.bodies + 3 * p.rows, &p.places), &p.table);
    p.perturbed = p.bodies || p.table.pieces;
    return p;
}

/* The piece that holds a time. At a break it is the one that lies in this direction. */
INLINE int piece_at(const TimeSeries *s, double time, double direction)
{
    int low = 0, high = s->pieces - 1;
    while (low < high) {
        const int middle = (low + high + 1) / 2;
        if (direction < 0 ? time > s->breaks[middle] : time >= s->breaks[middle]) low = middle;
        else high = middle - 1;
    }
    return low;
}

/* One step of a flight, which stays within one piece of the table. */
typedef struct {
    int piece;
    double room, scale; /* the time left in that piece, and the time in which the perturbation changes */
} Stride;

#define FREE_STRIDE ((Stride){0, INFINITY, INFINITY})

/* potential.c */
void set_instant(const Potential *p, double time, int piece, Instant *now);
void third_body_states(const Potential *p, double time, double *states);
Stride stride_at(const Potential *p, double time, double direction, const double *x, const double *v);
void perturb(const Instant *now, const double *m, int count, Row y[3], int acting, Row out[4], double own[4]);
void perturb_potential(const Instant *now, const double *m, int count, Row y[3], Row out);
void add_curvature(const Instant *now, const double *x, double hessian[3][3]);

#endif
