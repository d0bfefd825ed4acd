/* Multigrid's smoother: the operator on whole vectors of floats. */
#define SINGLE
#define LANE_COUNT (2 * VECTOR_DOUBLES)
#define STENCIL single_stencil
#include "stencil.h"
