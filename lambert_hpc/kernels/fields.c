/* Differences of a block of a field, in which a value that is not finite marks a hole, and fields that are polynomials. */
#include "simd.h"

/* The first difference per cell, of the highest order that the holes about f[0] allow. */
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
void gradient(int64_t nx, int64_t ny, int64_t nz, const double *ghosted, double *out)
{
    const int64_t strides[3] = {1, nx + 4, (nx + 4) * (ny + 4)};
    for (int64_t k = 0; k < nz; k++)
        for (int64_t j = 0; j < ny; j++) {
            const double *f = ghosted + (k + 2) * strides[2] + (j + 2) * strides[1] + 2;
            for (int64_t i = 0; i < nx; i++)
                for (int a = 0; a < 3; a++) *out++ = isfinite(f[i]) ? difference(f + i, strides[a]) : 0;
        }
}

/* Four polynomials with the same monomials, at points of `size` coordinates. Monomial 0 is 1, and monomial n is monomial
   factors[n][0] times the coordinate factors[n][1]. */
void polynomials(int64_t terms, const int32_t factors[][2], const double coefficients[][4], int64_t size,
                 int64_t count, const double *points, double *out)
{
    enum { BATCH = 16 };
    double monomials[terms][BATCH], x[size][BATCH];
    for (int64_t done = 0; done < count; done += BATCH, points += size * BATCH, out += 4 * BATCH) {
        const int some = smaller(BATCH, count - done);
        double sums[4][BATCH];
        for (int p = 0; p < BATCH; p++) {
            for (int a = 0; a < size; a++) x[a][p] = p < some ? points[size * p + a] : 0;
            for (int c = 0; c < 4; c++) sums[c][p] = coefficients[0][c];
            monomials[0][p] = 1;
        }
        for (int64_t n = 1; n < terms; n++) {
            const double *lower = monomials[factors[n][0]], *factor = x[factors[n][1]], *c = coefficients[n];
#pragma omp simd
            for (int p = 0; p < BATCH; p++) {
                const double m = monomials[n][p] = lower[p] * factor[p];
                sums[0][p] += c[0] * m, sums[1][p] += c[1] * m, sums[2][p] += c[2] * m, sums[3][p] += c[3] * m;
            }
        }
        for (int p = 0; p < some; p++)
            for (int c = 0; c < 4; c++) out[4 * p + c] = sums[c][p];
    }
}

/* For each point, the vector sum of table[n] s^n, with s = z / extent held within [-1, 1]. It is scaled by `beyond`
   where s had to be held. */
void curve(int64_t terms, const double table[][3], double extent, double beyond, int64_t count,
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
