/* Multigrid's smoother on vectors of eight floats. */
#define SINGLE
#define LANE_COUNT 8
#define STENCIL single8
#define GENERATIONS "arch=x86-64-v3"
#include "stencil.h"
