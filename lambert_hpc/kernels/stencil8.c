/* The operator on vectors of eight doubles, for AVX-512. */
#define LANE_COUNT 8
#define STENCIL stencil8
#define GENERATIONS "arch=x86-64-v4"
#include "stencil.h"
