/* Between a block of a field and scattered points. A value that is not finite marks a hole. */
#include "lanes.h"
#include "structs.h"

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

/* The lanes are the four nodes about a point, first along x, and in Lagrange's weights along each axis. */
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

/* Those four numbers for each point, and NaN more than half a cell outside the block. */
DISPATCHED void interpolate(int64_t nx, int64_t ny, int64_t nz, const double *field, int64_t count,
                            const double *points, double *out)
{
    const int64_t n[3] = {nx, ny, nz};
    for (int64_t p = 0; p < count; p++, points += 3, out += 4) {
        int inside = 1;
        for (int a = 0; a < 3; a++) inside &= points[a] >= -0.5 && points[a] <= n[a] - 0.5;
        inside ? at_point(n, field, points, out) : unknown(out);
    }
}

/* What a field is beyond its outermost nodes: as at the nearest point within, unknown, or falling along its slope. */
enum { NEAREST, UNKNOWN, FALLING };

/* The value and the gradient in xi, for each point in a cell that this rank owns. For any other, `out` gets the node
   numbers of the nearest point within the box, and the point is listed in `away`, which begins with their count. */
DISPATCHED void sample(int64_t nx, int64_t ny, int64_t nz, const double *field, const Portion *portion, int64_t beyond,
                       int64_t count, const double *xi, int32_t *away, double *out)
{
    const Portion b = *portion;
    const int64_t n[3] = {nx, ny, nz};
    const double per_cell[3] = {1 / b.spacing[0], 1 / b.spacing[1], 1 / b.spacing[2]};
    int32_t listed = 0;
    for (int64_t p = 0; p < count; p++, xi += 3, out += 4) {
        double held[3], excess[3], x[3], answer[4];
        int own = 1;
#pragma GCC unroll 3
        for (int a = 0; a < 3; a++) {
            const double index = (xi[a] - b.first_node[a]) / b.spacing[a];
            held[a] = smaller(larger(index, 0), b.last[a]), excess[a] = index - held[a], x[a] = held[a] - b.origin[a];
            own &= (held[a] >= b.begin[a]) & (held[a] < b.end[a]);
        }
        if (beyond == UNKNOWN && !(fabs(excess[0]) + fabs(excess[1]) + fabs(excess[2]) < 1e-9)) {
            unknown(out);
        } else if (own) {
            at_point(n, field, x, answer);
#pragma GCC unroll 3
            for (int a = 0; a < 3; a++) {
                if (beyond == FALLING) answer[0] += smaller(0, answer[a + 1] * excess[a]);
                out[a + 1] = answer[a + 1] * per_cell[a];
            }
            out[0] = answer[0];
        } else {
            away[++listed] = p;
            for (int a = 0; a < 3; a++) out[a] = held[a];
        }
    }
    away[0] = listed;
}

/* The least and the greatest of each coordinate, among the points and the two corners given. NaN is passed over. */
DISPATCHED void widen(int64_t count, const double *points, double corners[restrict 2][3])
{
    for (int64_t p = 0; p < count; p++, points += 3)
#pragma GCC unroll 3
        for (int a = 0; a < 3; a++) corners[0][a] = smaller(points[a], corners[0][a]), corners[1][a] = larger(points[a], corners[1][a]);
}

/* Add point masses to a block by Monaghan's M4' kernel. Their node numbers are held between `least` and `most`. The block
   begins one node below the cell of `least`, and ends two above that of `most`. */
DISPATCHED void deposit(int64_t nx, int64_t ny, const double *first_node, const double *spacing, const double *least,
                        const double *most, int64_t count, const double *xi, const double *masses, double *field)
{
    for (int64_t p = 0; p < count; p++, xi += 3) {
        Lanes w[3] = {0};
        int64_t start[3];
#pragma GCC unroll 3
        for (int a = 0; a < 3; a++) {
            const double x = smaller(larger((xi[a] - first_node[a]) / spacing[a], least[a]), most[a]);
            const double s = x - (int64_t)x, t = 1 - s;
            start[a] = (int64_t)x - (int64_t)least[a];
            w[a] = (Lanes){-s * t * t / 2, 1 - s * s * (2.5 - 1.5 * s), 1 - t * t * (2.5 - 1.5 * t), -t * s * s / 2};
        }
        const Lanes row = masses[p] * w[0];
#pragma GCC unroll 4
        for (int k = 0; k < 4; k++)
#pragma GCC unroll 4
            for (int j = 0; j < 4; j++) AT(field + ((start[2] + k) * ny + start[1] + j) * nx + start[0]) += w[2][k] * w[1][j] * row;
    }
}
