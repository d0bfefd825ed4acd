/* Multigrid's smoother on vectors of sixteen floats, for AVX-512. */
#define SINGLE
#define LANE_COUNT 16
#define STENCIL single16
#define AVX512_ONLY
#include "stencil.h"
