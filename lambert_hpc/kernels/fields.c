/* Differences of a block of a field, in which a value that is not finite marks a hole, and fields that are polynomials. */
#include "simd.h"

INLINE double difference(const double *f, int64_t stride)
{
    double m1 = f[-stride], p1 = f[stride], m2 = f[-2 * stride], p2 = f[2 * stride];
    if (isfinite(m2 + m1 + p1 + p2)) return (8 * (p1 - m1) - (p2 - m2)) / 12;
    if (isfinite(m1 + p1)) return (p1 - m1) / 2;
    if (isfinite(p1)) return isfinite(p2) ? 2 * (p1 - f[0]) - (p2 - f[0]) / 2 : p1 - f[0];
    if (isfinite(m1)) return isfinite(m2) ? 2 * (f[0] - m1) - (f[0] - m2) / 2 : f[0] - m1;
    return 0;
}

/* The gradient per cell at the nz x ny x nx nodes inside two layers of ghosts: fourth order, less beside holes,
   and zero in them. */
DISPATCHED void gradient(int64_t nx, int64_t ny, int64_t nz, const double *ghosted, double *out)
{
    const int64_t strides[3] = {1, nx + 4, (nx + 4) * (ny + 4)};
    for (int64_t k = 0; k < nz; k++)
        for (int64_t j = 0; j < ny; j++) {
            const double *f = ghosted + (k + 2) * strides[2] + (j + 2) * strides[1] + 2;
            for (int64_t i = 0; i < nx; i++)
                for (int a = 0; a < 3; a++) *out++ = isfinite(f[i]) ? difference(f + i, strides[a]) : 0;
        }
}

/* For each axis and each of those nodes, the rise of the slope per cell beyond that at either neighbour. Holes have none. */
DISPATCHED void creases(int64_t nx, int64_t ny, int64_t nz, const double *ghosted, double *restrict out)
{
    const int64_t strides[3] = {1, nx + 4, (nx + 4) * (ny + 4)};
    for (int a = 0; a < 3; a++)
        for (int64_t k = 0; k < nz; k++)
            for (int64_t j = 0; j < ny; j++, out += nx) {
                const double *f = ghosted + (k + 2) * strides[2] + (j + 2) * strides[1] + 2;
                const int64_t s = strides[a];
                for (int64_t i = 0; i < nx; i++) {
                    const double below = f[i] - f[i - s], above = f[i + s] - f[i];
                    const double before = below - (f[i - s] - f[i - 2 * s]), after = (f[i + 2 * s] - f[i + s]) - above;
                    const double rise = above - below - larger(larger(before, after), 0);
                    out[i] = isfinite(before + after) ? larger(rise, 0) : 0;
                }
            }
}

/* The value and the gradient, four numbers for each point, of the polynomial with table[a][b][c] x^a y^b z^c.
   Its degree is 6, or 10 in the terms that are at most quadratic in x and y. */
DISPATCHED void polynomial(const double table[7][7][11], int64_t count, const double *points, double *out)
{
#pragma omp simd
    for (int64_t p = 0; p < count; p++) {
        const double x = points[3 * p], y = points[3 * p + 1], z = points[3 * p + 2];
        double f = 0, fx = 0, fy = 0, fz = 0;
#pragma GCC unroll 7
        for (int a = 6; a >= 0; a--) {
            double g = 0, gy = 0, gz = 0;
#pragma GCC unroll 7
            for (int b = 6; b >= 0; b--) { /* Every loop has a fixed length, so that every compiler unrolls it. */
                if (a + b > 6) continue;
                double h = 0, hz = 0;
#pragma GCC unroll 11
                for (int c = 10; c >= 0; c--)
                    if (a + b + c <= (a + b > 2 ? 6 : 10)) hz = hz * z + h, h = h * z + table[a][b][c];
                gy = gy * y + g, g = g * y + h, gz = gz * y + hz;
            }
            fx = fx * x + f, f = f * x + g, fy = fy * x + gy, fz = fz * x + gz;
        }
        out[4 * p] = f, out[4 * p + 1] = fx, out[4 * p + 2] = fy, out[4 * p + 3] = fz;
    }
}

/* For each point, the vector sum of table[n] s^n, with s = z / extent held within [-1, 1]. It is scaled by `beyond`
   where s had to be held. */
DISPATCHED void curve(int64_t terms, const double table[][3], double extent, double beyond, int64_t count,
                      const double *points, double *out)
{
    for (int64_t p = 0; p < count; p++, points += 3, out += 3) {
        const double s = points[2] / extent, held = s < -1 ? -1 : s > 1 ? 1 : s, scale = s == held ? 1 : beyond;
        double x = 0, y = 0, z = 0;
        for (int64_t n = terms - 1; n >= 0; n--)
            x = x * held + table[n][0], y = y * held + table[n][1], z = z * held + table[n][2];
        out[0] = scale * x, out[1] = scale * y, out[2] = scale * z;
    }
}
