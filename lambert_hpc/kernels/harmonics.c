/* A series of fully normalised spherical harmonics, by the recursion in degree for each order. */
#include "simd.h"

enum { BATCH = 32 };

/* For points in the body's axes and in units of its radius, write the sum over m of r^-(n+1) P_nm (C cos + S sin) for
   each degree n if `apart`, and otherwise the sum over n too. `terms[m][n]` has C, S and the recursion's two factors.
   Within the unit sphere the series diverges, so it is mirrored there, from the point with the inverse radius. */
void harmonics(int64_t degree, int64_t order, const double terms[][4], int64_t apart, int64_t count, const double points[][3],
               double *out)
{
    const int64_t width = apart ? degree + 1 : 1;
    for (int64_t first = 0; first < count; first += BATCH) {
        const int size = smaller(BATCH, count - first);
        double x[BATCH], y[BATCH], z[BATCH], square[BATCH], real[BATCH], imaginary[BATCH], sums[width][BATCH];
        memset(sums, 0, sizeof sums);
        for (int i = 0; i < BATCH; i++) {
            const double *point = points[first + (i < size ? i : 0)];
            const double r2 = point[0] * point[0] + point[1] * point[1] + point[2] * point[2], scale = 1 / larger(r2, 1);
            x[i] = scale * point[0], y[i] = scale * point[1], z[i] = scale * point[2];
            square[i] = scale * scale * r2, real[i] = sqrt(square[i]), imaginary[i] = 0;
        }
        for (int64_t m = 0; m <= order; m++) {
            const double(*term)[4] = terms + m * (degree + 1);
            double older[BATCH] = {0}, newer[BATCH];
            for (int i = 0; i < BATCH; i++) newer[i] = term[m][2];
            for (int64_t n = m; n <= degree; n++) {
                const double c = term[n][0], s = term[n][1], *next = term[n + (n < degree)], a = next[2], b = next[3];
                double *sum = sums[apart ? n : 0];
#pragma omp simd
                for (int i = 0; i < BATCH; i++) {
                    const double legendre = newer[i];
                    sum[i] += legendre * (c * real[i] + s * imaginary[i]);
                    newer[i] = a * z[i] * legendre - b * square[i] * older[i], older[i] = legendre;
                }
            }
            for (int i = 0; i < BATCH; i++) {
                const double turned = real[i] * x[i] - imaginary[i] * y[i];
                imaginary[i] = real[i] * y[i] + imaginary[i] * x[i], real[i] = turned;
            }
        }
        for (int i = 0; i < size; i++)
            for (int64_t n = 0; n < width; n++) out[(first + i) * width + n] = sums[n][i];
    }
}
