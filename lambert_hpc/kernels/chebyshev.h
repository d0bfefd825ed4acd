/* A smooth, positive function on a plane of nodes, as a Chebyshev series through its values at a few knots. */
#ifndef LAMBERT_CHEBYSHEV_H
#define LAMBERT_CHEBYSHEV_H

#include "simd.h"

/* The knots and the terms along each axis. The coefficients beyond TERMS only measure the error. */
enum { KNOTS = 16, TERMS = 12 };

/* The terms that are left out must sum to less than this share of the function's least value. */
#define SERIES_ERROR 1e-11

typedef struct {
    int count;
    double knots[KNOTS]; /* in nodes from the first, with both ends among them */
    double *polynomials; /* TERMS rows, each with a value for every node */
} SeriesAxis;

typedef struct {
    SeriesAxis x, y;
    double transform[KNOTS][KNOTS], coefficients[KNOTS][KNOTS]; /* by knot and term; by term in y and in x */
    int terms_in_x;
} Series;

INLINE void prepare_axis(SeriesAxis *axis, int count, double *t)
{
    axis->count = count, axis->polynomials = t;
    for (int m = 0; m < KNOTS; m++) axis->knots[m] = (count - 1) * (1 + cos(acos(-1) * m / (KNOTS - 1))) / 2;
    for (int n = 0; n < count; n++) t[n] = 1, t[count + n] = 2.0 * n / (count - 1) - 1;
    for (int k = 2; k < TERMS; k++)
        for (int n = 0; n < count; n++) t[k * count + n] = 2 * t[count + n] * t[(k - 1) * count + n] - t[(k - 2) * count + n];
}

/* Tabulate the knots, the polynomials and the cosine transform. `work` has room for TERMS (nx + ny) values. */
INLINE void prepare_series(Series *s, int nx, int ny, double *work)
{
    const int last = KNOTS - 1;
    prepare_axis(&s->x, nx, work), prepare_axis(&s->y, ny, work + TERMS * nx);
    for (int m = 0; m < KNOTS; m++)
        for (int k = 0; k < KNOTS; k++)
            s->transform[m][k] = cos(acos(-1) * m * k / last) * 2 / last / (m % last ? 1 : 2) / (k % last ? 1 : 2);
}

/* Fit the series to the values by knot in y and in x. Return whether it is within SERIES_ERROR of the function. */
INLINE int fit_series(Series *s, double values[KNOTS][KNOTS])
{
    double half[KNOTS][KNOTS] = {{0}}, (*c)[KNOTS] = memset(s->coefficients, 0, sizeof s->coefficients), least = INFINITY;
    for (int j = 0; j < KNOTS; j++)
        for (int m = 0; m < KNOTS; m++) {
            least = smaller(least, values[j][m]);
            for (int k = 0; k < KNOTS; k++) half[j][k] += s->transform[m][k] * values[j][m];
        }
    double room = SERIES_ERROR * least, columns[KNOTS] = {0};
    for (int l = 0; l < KNOTS; l++) {
        for (int j = 0; j < KNOTS; j++)
            for (int k = 0; k < KNOTS; k++) c[l][k] += s->transform[j][l] * half[j][k];
        for (int k = 0; k < KNOTS; k++) l < TERMS ? (columns[k] += fabs(c[l][k])) : (room -= fabs(c[l][k]));
    }
    for (s->terms_in_x = KNOTS; s->terms_in_x > 1 && (room -= columns[s->terms_in_x - 1]) > 0;) s->terms_in_x--;
    return s->terms_in_x <= TERMS;
}

/* Add four terms of the series to a row, or start the row with them if they are the `first`. */
INLINE void add_terms(int64_t count, const double *c, const double *t, int first, double *restrict row)
{
#pragma omp simd
    for (int64_t n = 0; n < count; n++)
        row[n] = (first ? 0 : row[n]) + c[0] * t[n] + c[1] * t[count + n] + c[2] * t[2 * count + n] + c[3] * t[3 * count + n];
}

/* Evaluate the series at the nodes of row j. */
INLINE void series_row(const Series *s, int64_t j, double *row)
{
    const int64_t count = s->x.count;
    double c[KNOTS] = {0};
    for (int64_t l = 0; l < TERMS; l++) {
        const double weight = s->y.polynomials[l * s->y.count + j];
#pragma omp simd
        for (int k = 0; k < TERMS; k++) c[k] += weight * s->coefficients[l][k];
    }
    add_terms(count, c, s->x.polynomials, 1, row);
    for (int k = 4; k < s->terms_in_x; k += 4) add_terms(count, c + k, s->x.polynomials + k * count, 0, row);
}

#endif
