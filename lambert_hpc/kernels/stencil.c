/* The operator on whole vectors of doubles. */
#define LANE_COUNT VECTOR_DOUBLES
#define STENCIL stencil
#include "stencil.h"

/* The length of the zeroed array that the operator needs as `work`. Twice as many floats serve in single precision. */
void stencil_work(int64_t nx, double *length)
{
    *length = (4 * (tile_for(nx) + 5) + 10) * (pitch_for(nx) + 2 * LINE);
}
