/* Between a block of a field and scattered points. A value that is not finite marks a hole. */
#include "lanes.h"

/* The trilinear value and its gradient per cell, at the node numbers x of a field with n nodes along each axis. */
INLINE void trilinear(const int64_t *n, const double *field, const double *x, double *out)
{
    double s[3], along_x[2][2], slope_x[2][2], value[2], slope[2], slope_y[2];
    int64_t start[3];
    for (int a = 0; a < 3; a++) start[a] = smaller(larger(x[a], 0), n[a] - 2), s[a] = x[a] - start[a];
    for (int k = 0; k < 2; k++) {
        for (int j = 0; j < 2; j++) {
            const double *f = field + ((start[2] + k) * n[1] + start[1] + j) * n[0] + start[0];
            slope_x[k][j] = f[1] - f[0], along_x[k][j] = f[0] + s[0] * slope_x[k][j];
        }
        slope_y[k] = along_x[k][1] - along_x[k][0], value[k] = along_x[k][0] + s[1] * slope_y[k];
        slope[k] = slope_x[k][0] + s[1] * (slope_x[k][1] - slope_x[k][0]);
    }
    out[3] = value[1] - value[0], out[0] = value[0] + s[2] * out[3];
    out[1] = slope[0] + s[2] * (slope[1] - slope[0]), out[2] = slope_y[0] + s[2] * (slope_y[1] - slope_y[0]);
}

/* The tricubic value and its gradient per cell. The lanes hold the four nodes about x along an axis, or their weights. */
INLINE void tricubic(const int64_t *n, const double *field, const double *x, double *out)
{
    const Lanes scale = {-1. / 6, 0.5, -0.5, 1. / 6};
    Lanes w[3], dw[3], value = {0}, along_y = {0}, along_z = {0};
    int64_t start[3];
#pragma GCC unroll 3
    for (int a = 0; a < 3; a++) {
        start[a] = smaller(larger(x[a] - 1, 0), n[a] - 4);
        const double s = x[a] - start[a];
        const Lanes p = s - (Lanes){1, 0, 0, 0}, q = s - (Lanes){2, 2, 1, 1}, r = s - (Lanes){3, 3, 3, 2};
        w[a] = scale * r * (p * q), dw[a] = scale * (p * q + r * (p + q));
    }
    field += (start[2] * n[1] + start[1]) * n[0] + start[0];
#pragma GCC unroll 4
    for (int k = 0; k < 4; k++) {
        Lanes plane = {0}, slope = {0};
#pragma GCC unroll 4
        for (int j = 0; j < 4; j++) {
            const Lanes f = AT(field + (k * n[1] + j) * n[0]);
            plane += w[1][j] * f, slope += dw[1][j] * f;
        }
        value += w[2][k] * plane, along_y += w[2][k] * slope, along_z += dw[2][k] * plane;
    }
    out[0] = lanes_sum(w[0] * value), out[1] = lanes_sum(dw[0] * value);
    out[2] = lanes_sum(w[0] * along_y), out[3] = lanes_sum(w[0] * along_z);
}

INLINE void unknown(double *out) { AT(out) = ALL(NAN); }

/* The value and the gradient per cell at (i, j, k). It is tricubic, trilinear beside a hole, and NaN in a hole's cells. */
INLINE void at_point(const int64_t *n, const double *field, const double *x, double *out)
{
    tricubic(n, field, x, out);
    if (!isfinite(out[0])) trilinear(n, field, x, out);
    if (!isfinite(out[0])) unknown(out);
}

/* For each point, the value and the gradient of at_point, or NaN more than half a cell outside the block. */
void interpolate(int64_t nx, int64_t ny, int64_t nz, const double *field, int64_t count,
                 const double *points, double *out)
{
    const int64_t n[3] = {nx, ny, nz};
    for (int64_t p = 0; p < count; p++, points += 3, out += 4) {
        int inside = 1;
        for (int a = 0; a < 3; a++) inside &= points[a] >= -0.5 && points[a] <= n[a] - 0.5;
        inside ? at_point(n, field, points, out) : unknown(out);
    }
}

/* The field's values on a lattice of mx x my x mz points that begins at `origin`, and has these steps along the axes. */
void interpolate_lattice(int64_t nx, int64_t ny, int64_t nz, const double *field, const double *origin,
                         const double *steps, int64_t mx, int64_t my, int64_t mz, double *out)
{
    const int64_t n[3] = {nx, ny, nz};
    for (int64_t k = 0; k < mz; k++)
        for (int64_t j = 0; j < my; j++)
            for (int64_t i = 0; i < mx; i++) {
                const double x[3] = {origin[0] + i * steps[0], origin[1] + j * steps[1], origin[2] + k * steps[2]};
                double answer[4] = {NAN};
                int inside = 1;
                for (int a = 0; a < 3; a++) inside &= x[a] >= -0.5 && x[a] <= n[a] - 0.5;
                if (inside) tricubic(n, field, x, answer);
                if (inside && !isfinite(answer[0])) trilinear(n, field, x, answer);
                *out++ = isfinite(answer[0]) ? answer[0] : NAN;
            }
}

/* Find the quadratic B-spline's weights on the three nodes about a point, and their derivatives. Return the first node.
   A point beyond the second node from a face counts as on that node. */
INLINE int64_t spline(const int64_t *n, const double *x, double w[3][3], double dw[3][3])
{
    int64_t place = 0;
    for (int a = 2; a >= 0; a--) {
        const double held = smaller(larger(x[a], 0.5), n[a] - 1.500001);
        const int64_t middle = held + 0.5;
        const double s = held - middle;
        w[a][0] = (0.5 - s) * (0.5 - s) / 2, w[a][1] = 0.75 - s * s, w[a][2] = (0.5 + s) * (0.5 + s) / 2;
        dw[a][0] = s - 0.5, dw[a][1] = -2 * s, dw[a][2] = s + 0.5;
        place = place * n[a] + middle - 1;
    }
    return place;
}

/* Add point masses to a field, by the quadratic B-spline. Points are node numbers. */
void deposit(int64_t nx, int64_t ny, int64_t nz, int64_t count, const double *points, const double *masses,
             double *field)
{
    const int64_t n[3] = {nx, ny, nz};
    for (int64_t p = 0; p < count; p++) {
        double w[3][3], dw[3][3], *corner = field + spline(n, points + 3 * p, w, dw);
        for (int k = 0; k < 3; k++)
            for (int j = 0; j < 3; j++)
                for (int i = 0; i < 3; i++) corner[(k * ny + j) * nx + i] += masses[p] * w[2][k] * w[1][j] * w[0][i];
    }
}

/* For each point, the gradient per cell of the logarithm of the field's quadratic B-spline, which must be positive there. */
void score(int64_t nx, int64_t ny, int64_t nz, const double *field, int64_t count, const double *points,
           double *out)
{
    const int64_t n[3] = {nx, ny, nz};
    for (int64_t p = 0; p < count; p++) {
        double w[3][3], dw[3][3], value = 1e-300, slopes[3] = {0};
        const double *corner = field + spline(n, points + 3 * p, w, dw);
        for (int k = 0; k < 3; k++)
            for (int j = 0; j < 3; j++) {
                const double *f = corner + (k * ny + j) * nx, row = w[0][0] * f[0] + w[0][1] * f[1] + w[0][2] * f[2];
                slopes[0] += w[2][k] * w[1][j] * (dw[0][0] * f[0] + dw[0][1] * f[1] + dw[0][2] * f[2]);
                value += w[2][k] * w[1][j] * row, slopes[1] += w[2][k] * dw[1][j] * row, slopes[2] += dw[2][k] * w[1][j] * row;
            }
        for (int a = 0; a < 3; a++) out[3 * p + a] = slopes[a] / value;
    }
}
