/* Kepler + J2 gravity, V = -mu/r - zonal (1/r^3 - 3 z^2/r^5). It mirrors dynamics/gravity.py. */
#ifndef LAMBERT_GRAVITY_H
#define LAMBERT_GRAVITY_H

#include "simd.h"

typedef struct {
    double mu, zonal;
} Gravity;

INLINE double dot(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

/* -grad V at x, given `inverse` = 1/|x|. */
INLINE void acceleration(Gravity g, const double *x, double inverse, double *out)
{
    double i2 = inverse * inverse, zonal = g.zonal * i2 * i2 * inverse;
    double radial = g.mu * i2 * inverse + zonal * (3 - 15 * x[2] * x[2] * i2);
    for (int a = 0; a < 3; a++) out[a] = -radial * x[a];
    out[2] -= 6 * zonal * x[2];
}

/* The time to cover the distance from the centre, at the larger of the present speed and the escape speed. */
INLINE double time_scale(Gravity g, const double *x, const double *v)
{
    double r2 = dot(x, x);
    return g.mu == 0 ? INFINITY : sqrt(r2 / larger(dot(v, v), 2 * g.mu / sqrt(r2)));
}

INLINE double potential(Gravity g, double inverse_r, double z)
{
    double inverse_r2 = inverse_r * inverse_r;
    return -inverse_r * (g.mu + g.zonal * inverse_r2 * (1 - 3 * z * z * inverse_r2));
}

/* V(m + y) - V(m) - grad V(m).y, to full relative precision however small y is.

   The arguments are 1/|m|, m_z, y_z, m.y, y.y and e = |m|/|m + y| - 1. Each power (1 + e)^n is split into its terms of
   order 0 and 1 in y, which drop out, and a rest that is summed. */
INLINE double beyond_linear_of(Gravity g, double inverse_m, double mz, double yz, double my, double yy, double e)
{
    double inverse_m2 = inverse_m * inverse_m, inverse_m3 = inverse_m2 * inverse_m;
    double stretch = (1 + (2 * my + yy) * inverse_m2) * (1 + e), linear = -my * inverse_m2;
    double rest1 = 0.5 * (e * e * (3 + 2 * e) * stretch * stretch - yy * inverse_m2);
    double rest3 = 3 * rest1 + e * e * (3 + e);
    double rest5 = 5 * rest1 + e * e * (10 + e * (10 + e * (5 + e)));
    double change5 = 5 * linear + rest5;
    double polar = mz * mz * rest5 + 2 * mz * yz * change5 + yz * yz * (1 + change5);
    return -g.mu * inverse_m * rest1 - g.zonal * inverse_m3 * (rest3 - 3 * polar * inverse_m2);
}

/* V(m + y) - V(m) - grad V(m).y, given 1/|m + y| in place of e. */
INLINE double beyond_linear(Gravity g, double inverse_m, double mz, double yz, double my, double yy, double inverse_r)
{
    double ratio = inverse_r * (1 / inverse_m), q = (2 * my + yy) * (inverse_m * inverse_m);
    return beyond_linear_of(g, inverse_m, mz, yz, my, yy, -q * ratio * ratio / (1 + ratio));
}

#endif
