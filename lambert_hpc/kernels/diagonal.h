/* A step's diagonal, which is cheaper to form than to read from memory. */
#ifndef LAMBERT_DIAGONAL_H
#define LAMBERT_DIAGONAL_H

#include "simd.h"

/* Away from the wall, a row's diagonal is a + curvature + b slope. `parts` has the curvatures and the slopes along x, and
   then a and b for each row. If a is NaN, the row is in `stored`. */
INLINE const double *diagonal_row(int64_t nx, int64_t row, const double *parts, const double *stored, double *restrict formed)
{
    const double a = parts[2 * (nx + row)], b = parts[2 * (nx + row) + 1];
    if (isnan(a)) return stored + row * nx;
#pragma omp simd
    for (int64_t i = 0; i < nx; i++) formed[i] = a + parts[i] + b * parts[nx + i];
    return formed;
}

#endif
