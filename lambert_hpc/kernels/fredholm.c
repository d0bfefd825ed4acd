/* The Fredholm integral in the log domain: for each point, a soft maximum of source(eta) - cost(point, eta).

   The soft maximum is taken along y, then x, then z, each at its own temperature. With equal temperatures it
   is the plain log-sum-exp. Each point sums over its own window of nodes, and leaves the window fitted
   to its weights for the next call. */
#include "simd.h"

enum { LANES = 4, MOST_DEGREE = 6, MOST_TERMS = 84 };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* All doubles, in the order in which green/transform.py packs them. */
typedef struct {
    double origin[3], spacing[3]; /* of the source's nodes */
    double temperature[3];
    double keep, spill;           /* windows hold the weights above `keep`, and are open above `spill` on an edge */
} Settings;

typedef struct {
    int32_t lower[3], upper[3];
} Window;

typedef struct {
    const Settings *settings;
    const int32_t *nodes;  /* of the whole source grid */
    const Window *region;  /* the part of it in `source`, whose rows have LANES spare values */
    const double *source;
    double *deposit;
    double *weights, *rows, *sums, *planes, *peaks[3];
} Job;

/* An empty node's value, and anything below half of it. */
static const double EMPTY = -1e100;

INLINE int terms(int degree) { return (degree + 1) * (degree + 2) * (degree + 3) / 6; }

INLINE int64_t place(const Window *region, int i, int j, int k)
{
    int64_t pitch = region->upper[0] - region->lower[0] + LANES, rows = region->upper[1] - region->lower[1];
    return ((k - region->lower[2]) * rows + j - region->lower[1]) * pitch + i - region->lower[0];
}

/* Fix the point in the polynomial of six variables. Monomials are in order of degree. */
INLINE void contract(int degree, const int32_t *exponents, const double *table, const double *point,
                     double cost[][MOST_DEGREE + 1][MOST_DEGREE + 1])
{
    double powers[3][MOST_DEGREE + 1], sum[MOST_TERMS] = {0};
    for (int a = 0; a < 3; a++) {
        powers[a][0] = 1;
        for (int n = 1; n <= degree; n++) powers[a][n] = powers[a][n - 1] * point[a];
    }
    for (int p = 0; p < terms(degree); p++) {
        const int32_t *e = exponents + 3 * p;
        double monomial = powers[0][e[0]] * powers[1][e[1]] * powers[2][e[2]];
        int count = (terms(degree - e[0] - e[1] - e[2]) + LANES - 1) / LANES * LANES;
        for (int s = 0; s < count; s += LANES) *(Lanes *)(sum + s) += monomial * *(const Lanes *)(table + p * MOST_TERMS + s);
    }
    for (int s = 0; s < terms(degree); s++) cost[exponents[3 * s]][exponents[3 * s + 1]][exponents[3 * s + 2]] = sum[s];
}

/* Turn values into weights relative to the largest, and return the soft maximum. The weights sum to 1. */
INLINE double soften(double *values, int count, double temperature)
{
    double top = values[0], sum = 0, sharpness = 1 / temperature;
    for (int n = 1; n < count; n++) top = larger(top, values[n]);
#pragma omp simd
    for (int n = 0; n < (count + LANES - 1) / LANES * LANES; n++) values[n] = vector_exp(smaller((values[n] - top) * sharpness, 0));
    for (int n = 0; n < count; n++) sum += values[n];
    double share = 1 / sum;
    for (int n = 0; n < count; n++) values[n] *= share;
    return top + temperature * log(sum);
}

/* The soft maximum over plane k. A node's share of it is weights[j, i] rows[i]. */
INLINE double plane(int degree, const Job *job, double cost[][MOST_DEGREE + 1][MOST_DEGREE + 1], const Window *w, int k,
                    int width, double *weights, double *rows)
{
    const Settings *s = job->settings;
    const int height = w->upper[1] - w->lower[1], count = w->upper[0] - w->lower[0];
    const int64_t pitch = place(job->region, 0, 1, 0) - place(job->region, 0, 0, 0);
    const double z = s->origin[2] + k * s->spacing[2], sharpness = 1 / s->temperature[1];
    double in_plane[MOST_DEGREE + 1][MOST_DEGREE + 1], *sums = job->sums;
#pragma GCC unroll 7
    for (int a = 0; a <= degree; a++)
#pragma GCC unroll 7
        for (int b = 0; a + b <= degree; b++) {
            double value = cost[a][b][degree - a - b];
            for (int c = degree - a - b - 1; c >= 0; c--) value = value * z + cost[a][b][c];
            in_plane[a][b] = value;
        }
    for (int i = 0; i < width; i += LANES) {
        Lanes x = s->origin[0] + s->spacing[0] * ((Lanes){0, 1, 2, 3} + (double)(w->lower[0] + i)), in_row[MOST_DEGREE + 1];
#pragma GCC unroll 7
        for (int b = 0; b <= degree; b++) {
            in_row[b] = (Lanes){0} + in_plane[degree - b][b];
            for (int a = degree - b - 1; a >= 0; a--) in_row[b] = in_row[b] * x + in_plane[a][b];
        }
        const double *source = job->source + place(job->region, w->lower[0] + i, w->lower[1], k);
        double top[LANES] = {2 * EMPTY, 2 * EMPTY, 2 * EMPTY, 2 * EMPTY};
        for (int j = 0; j < height; j++) {
            double y = s->origin[1] + (w->lower[1] + j) * s->spacing[1], *value = weights + j * width + i;
            Lanes sum = in_row[degree];
            for (int b = degree - 1; b >= 0; b--) sum = sum * y + in_row[b];
            *(Lanes *)value = *(const Lanes *)(source + j * pitch) - sum;
#pragma omp simd
            for (int l = 0; l < LANES; l++) top[l] = larger(top[l], value[l]);
        }
        Lanes *row = (Lanes *)(rows + i);
        *row = *(Lanes *)top;
        for (int j = 0; j < height; j++) *(Lanes *)(weights + j * width + i) = (*(Lanes *)(weights + j * width + i) - *row) * sharpness;
    }
#pragma omp simd
    for (int n = 0; n < height * width; n++) weights[n] = vector_exp(larger(weights[n], -100));
    for (int i = 0; i < width; i += LANES) {
        Lanes sum = {0};
        for (int j = 0; j < height; j++) sum += *(Lanes *)(weights + j * width + i);
        *(Lanes *)(sums + i) = sum;
    }
    const double inner = s->temperature[1];
#pragma omp simd
    for (int i = 0; i < width; i++) rows[i] += inner * vector_log(sums[i]);
    double value = soften(rows, count, s->temperature[0]);
#pragma omp simd
    for (int i = 0; i < width; i++) rows[i] = i < count && rows[i] > 1e-60 ? rows[i] / sums[i] : 0;
    return value;
}

/* Fit the window to the largest weights in its slices, with a node to spare. Returns whether it was open. */
INLINE int refit(const Job *job, Window *w)
{
    int open = 0;
    double top = 0;
    for (int k = 0; k < w->upper[2] - w->lower[2]; k++) top = larger(top, job->peaks[2][k]);
    for (int a = 0; a < 3; a++) {
        const double *peak = job->peaks[a], keep = job->settings->keep * top, spill = job->settings->spill * top;
        int count = w->upper[a] - w->lower[a], first = 0, last = count - 1;
        int below = w->lower[a] > 0 && peak[first] > spill, above = w->upper[a] < job->nodes[a] && peak[last] > spill;
        while (first < last && peak[first] < keep) first++;
        while (last > first && peak[last] < keep) last--;
        int lower = w->lower[a] + first - (below ? 3 : 1), upper = w->lower[a] + last + 1 + (above ? 3 : 1);
        w->lower[a] = lower > 0 ? lower : 0, w->upper[a] = upper < job->nodes[a] ? upper : job->nodes[a];
        open |= below | above;
    }
    return open;
}

/* Returns the soft maximum, or NaN if the window was open or empty. Only a closed window deposits its mass. */
INLINE double one_point(int degree, const Job *job, double cost[][MOST_DEGREE + 1][MOST_DEGREE + 1], double mass, Window *window)
{
    const Window w = *window;
    const int width = (w.upper[0] - w.lower[0] + LANES - 1) / LANES * LANES;
    const int height = w.upper[1] - w.lower[1], depth = w.upper[2] - w.lower[2];
    const int64_t area = (int64_t)width * height;
    for (int k = 0; k < depth; k++)
        job->planes[k] = plane(degree, job, cost, &w, w.lower[2] + k, width, job->weights + k * area, job->rows + k * width);
    double value = soften(job->planes, depth, job->settings->temperature[2]);
    if (!(value > EMPTY / 2)) {
        *window = (Window){{0, 0, 0}, {job->nodes[0], job->nodes[1], job->nodes[2]}};
        return NAN;
    }

    double *restrict across = job->sums, *restrict along_x = job->peaks[0];
    memset(along_x, 0, width * sizeof *along_x), memset(across, 0, LANES * height * sizeof *across);
    for (int k = 0; k < depth; k++) {
        double share = job->planes[k] > 1e-60 ? job->planes[k] : 0, top[LANES] = {0};
        for (int i = 0; i < width; i += LANES) {
            double *weights = job->weights + k * area + i, column[LANES] = {0};
            Lanes row = *(Lanes *)(job->rows + k * width + i) * share;
            for (int j = 0; j < height; j++, weights += width) {
                *(Lanes *)weights *= row;
#pragma omp simd
                for (int l = 0; l < LANES; l++)
                    column[l] = larger(column[l], weights[l]), across[j * LANES + l] = larger(across[j * LANES + l], weights[l]);
            }
#pragma omp simd
            for (int l = 0; l < LANES; l++) along_x[i + l] = larger(along_x[i + l], column[l]), top[l] = larger(top[l], column[l]);
        }
        job->peaks[2][k] = larger(larger(top[0], top[1]), larger(top[2], top[3]));
    }
    for (int j = 0; j < height; j++, across += LANES)
        job->peaks[1][j] = larger(larger(across[0], across[1]), larger(across[2], across[3]));
    if (refit(job, window)) return NAN;

    const double *weights = job->weights;
    for (int k = 0; k < depth && mass > 0; k++)
        for (int j = 0; j < height; j++) {
            double *deposit = job->deposit + place(job->region, w.lower[0], w.lower[1] + j, w.lower[2] + k);
            for (int i = 0; i < width; i += LANES, weights += LANES) *(Lanes *)(deposit + i) += mass * *(const Lanes *)weights;
        }
    return value;
}

/* `degree` is 4 or 6. `work` holds as many values as `source`, twice, and 8 LANES (nodes + LANES) for the longest axis. */
DISPATCHED void soft_transform(int64_t degree, const int32_t *exponents, const double *table, const Settings *settings,
                               const int32_t *nodes, const Window *region, const double *source, int64_t count,
                               const double *points, const double *masses, double *work, Window *windows, double *values,
                               double *deposit)
{
    const int64_t size = place(region, region->lower[0], region->lower[1], region->upper[2]);
    const int64_t line = LANES * (larger(nodes[0], larger(nodes[1], nodes[2])) + LANES);
    double *lines = work + 2 * size, cost[MOST_DEGREE + 1][MOST_DEGREE + 1][MOST_DEGREE + 1];
    const Job job = {settings, nodes, region, source, deposit, work, work + size, lines, lines + line,
                     {lines + 2 * line, lines + 3 * line, lines + 4 * line}};
    for (int64_t p = 0; p < count; p++)
        if (degree == 4) {
            contract(4, exponents, table, points + 3 * p, cost);
            values[p] = one_point(4, &job, cost, masses[p], windows + p);
        } else {
            contract(6, exponents, table, points + 3 * p, cost);
            values[p] = one_point(6, &job, cost, masses[p], windows + p);
        }
}
