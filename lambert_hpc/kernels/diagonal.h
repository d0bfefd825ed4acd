/* A step's diagonal, which is cheaper to form than to read from memory. */
#ifndef LAMBERT_DIAGONAL_H
#define LAMBERT_DIAGONAL_H

#include "lanes.h"

/* Away from the wall, a row's diagonal is a + curvature + b slope. `parts` has the curvatures and the slopes along x, and
   then a and b for each row. If a is NaN, the row is in `stored`, and this returns true. */
INLINE int diagonal_row(int64_t nx, int64_t row, const double *parts, const double *stored, Real *out)
{
    const double a = parts[2 * (nx + row)], b = parts[2 * (nx + row) + 1];
    if (isnan(a))
#pragma omp simd
        for (int64_t i = 0; i < nx; i++) out[i] = stored[row * nx + i];
    else
#pragma omp simd
        for (int64_t i = 0; i < nx; i++) out[i] = a + parts[i] + b * parts[nx + i];
    return isnan(a);
}

#endif
