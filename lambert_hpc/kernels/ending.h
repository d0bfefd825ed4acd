/* The end of a step. */
#ifndef LAMBERT_ENDING_H
#define LAMBERT_ENDING_H

#include "simd.h"

/* Reflect about the solution, apply the second half of the reaction, and flush what would become denormal. */
INLINE void end_row(int64_t count, const double *reaction, const double *solution, double *factor, float *change)
{
#pragma omp simd
    for (int64_t i = 0; i < count; i++) {
        double step = solution[i] - factor[i], next = (solution[i] + step) * reaction[i];
        change[i] = single(change[i] + step);
        factor[i] = fabs(next) < 1e-100 ? 0 : next;
    }
}

#endif
