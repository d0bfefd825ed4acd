/* Multigrid's smoother on vectors of sixteen floats, for AVX-512. */
#define SINGLE
#define LANE_COUNT 16
#define STENCIL single16
#define GENERATIONS "arch=x86-64-v4"
#include "stencil.h"
