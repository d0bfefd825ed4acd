/* The perturbation of potential.h, at batches of points x = m + y that lie about a reference m.

   A third body's potential is its tide: what is beyond linear in -mu/|x - s|, about the origin. */
#include "potential.h"

/* The step of the differences that give the higher terms' curvature, in half widths of the box. Their error is 1e-9. */
#define NUDGE 1e-5

INLINE void series_at(const TimeSeries *s, int piece, double time, int width, double *restrict out)
{
    const double *terms = s->terms + (int64_t)piece * TIME_TERMS * s->width, begin = s->breaks[piece], end = s->breaks[piece + 1];
    double chebyshev[TIME_TERMS] = {1, (2 * time - begin - end) / (end - begin)};
    for (int k = 2; k < TIME_TERMS; k++) chebyshev[k] = 2 * chebyshev[1] * chebyshev[k - 1] - chebyshev[k - 2];
#pragma omp simd
    for (int i = 0; i < width; i++) {
        double sum = 0;
#pragma GCC unroll 12
        for (int k = TIME_TERMS - 1; k >= 0; k--) sum += chebyshev[k] * terms[k * s->width + i];
        out[i] = sum;
    }
}

/* Evaluate the series at a time in this piece of the table. */
void set_instant(const Potential *p, double time, int piece, Instant *now)
{
    now->whole = p;
    if (p->bodies) series_at(&p->places, piece_at(&p->places, time, 1), time, 3 * p->bodies, now->places);
    if (p->table.pieces) series_at(&p->table, piece, time, p->table.width, now->table);
}

/* The positions of all third bodies, and then their velocities. */
void third_body_states(const Potential *p, double time, double *states)
{
    if (p->bodies) series_at(&p->places, piece_at(&p->places, time, 1), time, 6 * p->bodies, states);
}

/* What the perturbation asks of a step that begins at this time and state. */
Stride stride_at(const Potential *p, double time, double direction, const double *x, const double *v)
{
    Stride stride = FREE_STRIDE;
    double states[6 * MOST_BODIES];
    third_body_states(p, time, states);
    for (int b = 0; b < p->bodies; b++) {
        double apart[3], closing[3];
        for (int a = 0; a < 3; a++) apart[a] = x[a] - states[3 * b + a], closing[a] = v[a] - states[3 * (p->bodies + b) + a];
        stride.scale = smaller(stride.scale, time_scale((Gravity){p->masses[b], 0}, apart, closing));
    }
    if (p->table.pieces) {
        const int piece = stride.piece = piece_at(&p->table, time, direction), next = piece + (direction >= 0);
        stride.scale = smaller(stride.scale, p->table.terms[(int64_t)piece * TIME_TERMS * p->table.width + TIME_SCALE]);
        if (0 < next && next < p->table.pieces) stride.room = fabs(p->table.breaks[next] - time);
    }
    return stride;
}

/* Add the third bodies' acceleration less that at m, if `pulling`, and their potential beyond linear, if `acting`. */
INLINE void add_tides(const Instant *now, const double *m, int count, Row y[3], int pulling, int acting, Row pull[3], Row beyond)
{
    for (int b = 0; b < now->whole->bodies; b++) {
        const double mu = now->whole->masses[b], *place = now->places + 3 * b;
        const double d0 = m[0] - place[0], d1 = m[1] - place[1], d2 = m[2] - place[2];
        const double dd = d0 * d0 + d1 * d1 + d2 * d2, d = sqrt(dd), own = mu / (d * dd);
#pragma omp simd
        for (int n = 0; n < count; n++) {
            const double y0 = y[0][n], y1 = y[1][n], y2 = y[2][n], x0 = d0 + y0, x1 = d1 + y1, x2 = d2 + y2;
            const double r = sqrt(x0 * x0 + x1 * x1 + x2 * x2), shared = 1 / (r * (r + d)), inverse = shared * (r + d);
            const double radial = mu * inverse * inverse * inverse, yy = y0 * y0 + y1 * y1 + y2 * y2;
            if (pulling) pull[0][n] += own * d0 - radial * x0, pull[1][n] += own * d1 - radial * x1, pull[2][n] += own * d2 - radial * x2;
            /* With the rise r - d written as a quotient, no terms of the first order are left to cancel. */
            const double rise = (2 * (d0 * y0 + d1 * y1 + d2 * y2) + yy) * shared * r;
            if (acting) beyond[n] += own / 2 * (yy - rise * rise * (1 + 2 * d * inverse));
        }
    }
}

/* The sum of the higher terms at the points u of the box, in `out[3]`, and if `sloping` its gradient in u. */
INLINE void higher_terms(const Instant *now, int count, Row u[3], int sloping, Row out[4])
{
    const Potential *p = now->whole;
    const double *c = now->table + HIGHER;
    Row powers[2][MOST_POWERS + 1], value, slope; /* The power k is at k + 1. */
    int known[2] = {0, 0};
    for (int n = 0; n < count; n++) {
        out[0][n] = out[1][n] = out[2][n] = out[3][n] = 0;
        powers[0][0][n] = powers[1][0][n] = 0, powers[0][1][n] = powers[1][1][n] = 1;
    }
    for (int r = 0; r < p->rows; c += (int)p->row[r++][2]) {
        const int j = p->row[r][0], k = p->row[r][1], length = p->row[r][2];
        for (int a = 0; a < 2; a++)
            for (; known[a] < (a ? k : j); known[a]++)
                for (int n = 0; n < count; n++) powers[a][known[a] + 2][n] = powers[a][known[a] + 1][n] * u[a + 1][n];
#pragma omp simd
        for (int n = 0; n < count; n++) value[n] = c[length - 1], slope[n] = 0;
        for (int i = length - 2; i >= 0; i--) {
            const double term = c[i];
#pragma omp simd
            for (int n = 0; n < count; n++) {
                if (sloping) slope[n] = slope[n] * u[0][n] + value[n];
                value[n] = value[n] * u[0][n] + term;
            }
        }
#pragma omp simd
        for (int n = 0; n < count; n++) {
            const double of_y = powers[0][j + 1][n], of_z = powers[1][k + 1][n];
            out[3][n] += value[n] * of_y * of_z;
            if (!sloping) continue;
            out[0][n] += slope[n] * of_y * of_z;
            out[1][n] += j * value[n] * powers[0][j][n] * of_z;
            out[2][n] += k * value[n] * of_y * powers[1][k][n];
        }
    }
}

/* Add the table's potential less its level, and if `pulling` its acceleration. */
INLINE void add_table(const Instant *now, const double *m, int count, Row y[3], int pulling, Row pull[3], Row potential)
{
    if (!now->whole->table.pieces) return;
    double t[HIGHER]; /* A copy, which the compiler knows that no result overwrites. */
    memcpy(t, now->table, sizeof t);
    const double *h = t + CURVATURE, *w = t + TO_BOX, from[3] = {m[0] - t[CENTRE], m[1] - t[CENTRE + 1], m[2] - t[CENTRE + 2]};
    Row u[3], higher[4];
#pragma omp simd
    for (int n = 0; n < count; n++) {
        const double d0 = from[0] + y[0][n], d1 = from[1] + y[1][n], d2 = from[2] + y[2][n];
#pragma GCC unroll 3
        for (int a = 0; a < 3; a++) {
            const double bent = h[3 * a] * d0 + h[3 * a + 1] * d1 + h[3 * a + 2] * d2;
            if (pulling) pull[a][n] -= t[SLOPE + a] + bent;
            potential[n] += (t[SLOPE + a] + bent / 2) * (a == 0 ? d0 : a == 1 ? d1 : d2);
            u[a][n] = smaller(larger(w[3 * a] * d0 + w[3 * a + 1] * d1 + w[3 * a + 2] * d2, -1), 1);
        }
    }
    if (!now->whole->rows) return;
    higher_terms(now, count, u, pulling, higher);
#pragma omp simd
    for (int n = 0; n < count; n++) {
        potential[n] += higher[3][n];
#pragma GCC unroll 3
        for (int a = 0; a < 3; a++)
            if (pulling) pull[a][n] -= w[a] * higher[0][n] + w[3 + a] * higher[1][n] + w[6 + a] * higher[2][n];
    }
}

/* The acceleration and the potential at m, in `own`. The first y must be 0. Add to `out` the acceleration less m's, and
   the potential beyond linear, which holds only if `acting`. */
void perturb(const Instant *now, const double *m, int count, Row y[3], int acting, Row out[4], double own[4])
{
    Row sum[4];
    for (int a = 0; a < 4; a++) memset(sum[a], 0, count * sizeof **sum);
    add_table(now, m, count, y, 1, sum, sum[3]);
    const double a0 = sum[0][0], a1 = sum[1][0], a2 = sum[2][0], level = sum[3][0];
#pragma omp simd
    for (int n = 0; n < count; n++) {
        out[0][n] += sum[0][n] - a0, out[1][n] += sum[1][n] - a1, out[2][n] += sum[2][n] - a2;
        out[3][n] += sum[3][n] - level + a0 * y[0][n] + a1 * y[1][n] + a2 * y[2][n];
    }
    if (acting) add_tides(now, m, count, y, 1, 1, out, out[3]);
    else add_tides(now, m, count, y, 1, 0, out, out[3]);

    Row at_m[3];
    for (int a = 0; a < 3; a++) at_m[a][0] = m[a];
    add_tides(now, (double[3]){0}, 1, at_m, 1, 1, sum, sum[3]);
    for (int a = 0; a < 4; a++) own[a] = sum[a][0];
    if (now->whole->table.pieces) own[3] += now->table[LEVEL];
}

/* Add the third bodies' potential beyond linear about m, and the table's less its level. */
void perturb_potential(const Instant *now, const double *m, int count, Row y[3], Row out)
{
    add_tides(now, m, count, y, 0, 1, NULL, out);
    add_table(now, m, count, y, 0, NULL, out);
}

/* Add the Hessian at x. */
void add_curvature(const Instant *now, const double *x, double hessian[3][3])
{
    const Potential *p = now->whole;
    for (int b = 0; b < p->bodies; b++) {
        const double *place = now->places + 3 * b, d[3] = {x[0] - place[0], x[1] - place[1], x[2] - place[2]};
        const double i2 = 1 / dot(d, d), kepler = p->masses[b] * i2 * sqrt(i2);
        for (int i = 0; i < 3; i++)
            for (int j = 0; j < 3; j++) hessian[i][j] += kepler * ((i == j) - 3 * d[i] * d[j] * i2);
    }
    if (!p->table.pieces) return;
    const double *t = now->table, *w = t + TO_BOX, d[3] = {x[0] - t[CENTRE], x[1] - t[CENTRE + 1], x[2] - t[CENTRE + 2]};
    for (int i = 0; i < 9; i++) hessian[i / 3][i % 3] += t[CURVATURE + i];
    if (!p->rows) return;
    Row u[3], higher[4];
    for (int a = 0; a < 3; a++)
        for (int n = 0; n < 8; n++) u[a][n] = smaller(larger(dot(w + 3 * a, d) + NUDGE * ((n == a) - (n == a + 3)), -1), 1);
    higher_terms(now, 8, u, 1, higher);
    for (int a = 0; a < 3; a++)
        for (int b = 0; b < 3; b++) {
            const double second = (higher[a][b] - higher[a][b + 3] + higher[b][a] - higher[b][a + 3]) / (4 * NUDGE);
            for (int i = 0; i < 9; i++) hessian[i / 3][i % 3] += second * w[3 * a + i / 3] * w[3 * b + i % 3];
        }
}

/* The acceleration and the potential at each point and its time. A run of points with one time is one batch. */
void perturbation(const double *packed, int64_t count, const double *times, const double points[][3], double out[][4])
{
    const Potential p = unpack(packed);
    const double origin[3] = {0};
    Instant now;
    for (int64_t first = 0, size; first < count; first += size) {
        if (!first || times[first] != times[first - 1]) set_instant(&p, times[first], piece_at(&p.table, times[first], 1), &now);
        for (size = 1; size < BATCH && first + size < count && times[first + size] == times[first];) size++;
        Row x[3], sum[4];
        for (int n = 0; n < size; n++) {
            for (int a = 0; a < 3; a++) x[a][n] = points[first + n][a], sum[a][n] = 0;
            sum[3][n] = p.table.pieces ? now.table[LEVEL] : 0;
        }
        add_tides(&now, origin, size, x, 1, 1, sum, sum[3]);
        add_table(&now, origin, size, x, 1, sum, sum[3]);
        for (int n = 0; n < size; n++)
            for (int a = 0; a < 4; a++) out[first + n][a] = sum[a][n];
    }
}

/* Add the Hessian at each point and its time. */
void perturbation_curvature(const double *packed, int64_t count, const double *times, const double points[][3], double out[][3][3])
{
    const Potential p = unpack(packed);
    Instant now;
    for (int64_t n = 0; n < count; n++) {
        set_instant(&p, times[n], piece_at(&p.table, times[n], 1), &now);
        add_curvature(&now, points[n], out[n]);
    }
}
