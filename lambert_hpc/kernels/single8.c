/* Multigrid's smoother on vectors of eight floats. */
#define SINGLE
#define LANE_COUNT 8
#define STENCIL single8
#define BELOW_AVX512
#include "stencil.h"
