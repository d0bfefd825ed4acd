/* Lambert's problem about a point mass, in Lancaster and Blanchard's variables.

   With c the chord and s the semi-perimeter of the triangle that two points form with the centre, lambda^2 = 1 - c/s
   describes the geometry, and x^2 = 1 - s/2a the conic. Times are in units of sqrt(s^3 / 2 mu). */
#include "gravity.h"

#define PI 3.14159265358979323846
#define FASTEST 1e6    /* The largest x. That is about the speed over the escape speed, so no real arc comes near. */
#define PARABOLIC 1e-6 /* Within this of x = 1 the time equation loses its digits, and the parabola's stands in. */

/* The steps of a root's search; the revolutions that a burn's coast may have beyond its orbit's, or short of them. */
enum { MOST_STEPS = 80, SPARE_TURNS = 4, MOST_CONICS = 4 * (2 * SPARE_TURNS + 3) };

typedef struct {
    double mu, lambda, time, climb, radii[2], speeds[2], outward[2][3], onward[2][3];
} Geometry;

typedef struct {
    double velocities[2][3], lowest;
} Conic;

INLINE void cross(const double *a, const double *b, double *out)
{
    for (int i = 0; i < 3; i++) out[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
}

INLINE double distance(const double *a, const double *b)
{
    const double d[3] = {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
    return sqrt(dot(d, d));
}

/* A flight between two points that goes round the unit vector `pole`, which is perpendicular to both. */
static Geometry geometry(double mu, const double *first, const double *last, double duration, const double *pole)
{
    Geometry g = {.mu = mu, .radii = {sqrt(dot(first, first)), sqrt(dot(last, last))}};
    const double chord = distance(first, last), s = (g.radii[0] + g.radii[1] + chord) / 2;
    for (int end = 0; end < 2; end++) {
        for (int a = 0; a < 3; a++) g.outward[end][a] = (end ? last : first)[a] / g.radii[end];
        cross(pole, g.outward[end], g.onward[end]);
        g.speeds[end] = sqrt(mu * s / 2) / g.radii[end];
    }
    double own[3];
    cross(first, last, own);
    g.lambda = (dot(own, pole) >= 0 ? 1 : -1) * sqrt(larger(1 - chord / s, 0));
    g.time = duration * sqrt(2 * mu / (s * s * s)), g.climb = chord ? (g.radii[0] - g.radii[1]) / chord : 0;
    return g;
}

/* The flight time, and its first three derivatives in x. */
INLINE void flight_time(double x, double lambda, int turns, double *t)
{
    const double l2 = lambda * lambda, l3 = l2 * lambda, u = 1 - x * x, y = sqrt(1 - l2 * u), root = sqrt(fabs(u));
    const double sine = (y - x * lambda) * root;
    const double angle = x < 1 ? atan2(sine, x * y + lambda * u) + PI * turns : asinh(sine);
    t[0] = !turns && fabs(x - 1) < PARABOLIC ? 2 * (1 - l3) / 3 : (angle / root - x + lambda * y) / u;
    t[1] = (3 * t[0] * x - 2 + 2 * l3 * x / y) / u;
    t[2] = (3 * t[0] + 5 * x * t[1] + 2 * (1 - l2) * l3 / (y * y * y)) / u;
    t[3] = (7 * x * t[2] + 8 * t[1] - 6 * (1 - l2) * l2 * l3 * x / (y * y * y * y * y)) / u;
}

/* The x at which the time, or with `order` 1 its slope, has a value. It is above that value at `above`, and below it at
   `below`. Halley's steps are kept between those. */
static double solved(double lambda, int turns, int order, double value, double above, double below, double x)
{
    for (int step = 0; step < MOST_STEPS; step++) {
        double t[4];
        flight_time(x, lambda, turns, t);
        const double excess = t[order] - value, slope = t[order + 1];
        *(excess > 0 ? &above : &below) = x;
        const double newton = excess / slope, next = x - newton / larger(1 - newton * t[order + 2] / (2 * slope), 0.5);
        if (fabs(newton) < 1e-8 * fabs(1 - x * x)) return next;
        x = (next - above) * (next - below) < 0 ? next : (above + below) / 2;
    }
    return x;
}

/* Fill in the conics with this number of revolutions, the one of less energy first, and return how many there are. */
static int conics_of(const Geometry *g, int turns, Conic *out)
{
    double roots[2], t[4];
    const double lambda = g->lambda, far = sqrt(larger(1 - pow(PI * (turns + 1) / g->time, 2. / 3), 0.01));
    if (!turns) roots[0] = solved(lambda, 0, 0, g->time, -1, FASTEST, g->time > PI ? -far : 0.1);
    else {
        if (g->time < PI * turns) return 0;
        const double quickest = solved(lambda, turns, 1, 0, 1, -1, 0.1);
        flight_time(quickest, lambda, turns, t);
        if (!(t[0] < g->time)) return 0;
        const double left = solved(lambda, turns, 0, g->time, -1, quickest, (quickest - 1 - 3 * far) / 5);
        const double right = solved(lambda, turns, 0, g->time, 1, quickest, (quickest + 1) / 2);
        roots[0] = fabs(left) < fabs(right) ? left : right, roots[1] = fabs(left) < fabs(right) ? right : left;
    }
    for (int n = 0; n <= !!turns; n++) {
        const double x = roots[n], y = sqrt(1 - lambda * lambda * (1 - x * x));
        double radial[2], transverse[2];
        for (int end = 0; end < 2; end++) {
            radial[end] = g->speeds[end] * ((1 - 2 * end) * (lambda * y - x) - g->climb * (lambda * y + x));
            transverse[end] = g->speeds[end] * sqrt(larger(1 - g->climb * g->climb, 0)) * (y + lambda * x);
            for (int a = 0; a < 3; a++)
                out[n].velocities[end][a] = radial[end] * g->outward[end][a] + transverse[end] * g->onward[end][a];
        }
        /* The conic passes its periapsis if it turns from falling to rising, or goes most of the way round. */
        const int passes = turns || (radial[0] < 0 && radial[1] > 0) || (lambda < 0 && radial[0] * radial[1] > 0);
        const double momentum = g->radii[0] * transverse[0], parameter = momentum * momentum / g->mu;
        const double along = parameter / g->radii[0] - 1, across = momentum * radial[0] / g->mu;
        out[n].lowest = passes ? parameter / (1 + sqrt(along * along + across * across)) : smaller(g->radii[0], g->radii[1]);
    }
    return 1 + !!turns;
}

/* The one or two conics between `ends` with this number of revolutions about `pole`. A row has the velocities at both
   ends and the lowest radius. The row of a conic that does not exist is left as it is. */
void conics(double mu, const double ends[2][3], double duration, const double *pole, int64_t turns, double out[2][7])
{
    const Geometry g = geometry(mu, ends[0], ends[1], duration, pole);
    Conic found[2];
    memcpy(out, found, conics_of(&g, turns, found) * sizeof *found);
}

/* Gather the conics between two points that stay above `floor`, and whose burn from or to `orbit` at the end `own` is
   below `most`. Return their number. */
static int affordable(double mu, const double *first, const double *last, double duration, int own, const double *orbit,
                      double floor, double most, Conic *out, double *burns)
{
    double pole[3];
    cross(first, last, pole);
    const double size = sqrt(dot(pole, pole)), speed2 = dot(orbit, orbit);
    int count = 0;
    for (int sense = 0; sense < 2; sense++) {
        for (int a = 0; a < 3; a++) pole[a] = sense ? -pole[a] : pole[a] / size;
        const Geometry g = geometry(mu, first, last, duration, pole);
        const double across = dot(orbit, pole), against = smaller(dot(orbit, g.onward[own]), 0);
        if (!(across * across + against * against < most * most)) continue;
        /* The burn changes the speed by less than `most`, which bounds the revolutions. */
        double turns[3];
        for (int n = 0; n < 3; n++) {
            const double speed = larger(sqrt(speed2) + (n == 1 ? 0 : (1 - n) * most), 0);
            const double binding = larger(2 * mu / g.radii[own] - speed * speed, 0);
            turns[n] = duration * binding * sqrt(binding) / (2 * PI * mu);
        }
        for (int n = turns[0]; n <= smaller(turns[2], turns[1] + SPARE_TURNS); n++) {
            if (n > 1 && n < turns[1] - SPARE_TURNS) continue;
            Conic found[2];
            for (int k = conics_of(&g, n, found) - 1; k >= 0; k--) {
                out[count] = found[k], burns[count] = distance(found[k].velocities[own], orbit);
                count += found[k].lowest >= floor && burns[count] < most;
            }
        }
    }
    return count;
}

/* For each time and place of a mid-course burn, the pair of conics with the least delta-v between two orbits. A row of
   `out` has that delta-v, and the departure and arrival velocities. It is changed only if its delta-v falls. */
void cheapest_through(double mu, const double ends[2][3], const double orbits[2][3], double duration, double floor,
                      int64_t count, const double burns[][4], double out[][7])
{
    for (int64_t n = 0; n < count; n++) {
        const double time = burns[n][0], *place = burns[n] + 1;
        if (!(time > 0 && time < duration && dot(place, place) > floor * floor)) continue;
        Conic before[MOST_CONICS + 1], after[MOST_CONICS + 1];
        double leaving[MOST_CONICS + 1], arriving[MOST_CONICS + 1], left = 0;
        const int firsts = affordable(mu, ends[0], place, time, 0, orbits[0], floor, out[n][0], before, leaving);
        for (int i = 0; i < firsts; i++) left = larger(left, out[n][0] - leaving[i]);
        const int lasts = affordable(mu, place, ends[1], duration - time, 1, orbits[1], floor, left, after, arriving);
        for (int i = 0; i < firsts; i++)
            for (int j = 0; j < lasts; j++) {
                const double total = leaving[i] + distance(before[i].velocities[1], after[j].velocities[0]) + arriving[j];
                if (!(total < out[n][0])) continue;
                out[n][0] = total;
                for (int a = 0; a < 3; a++) out[n][1 + a] = before[i].velocities[0][a], out[n][4 + a] = after[j].velocities[1][a];
            }
    }
}
