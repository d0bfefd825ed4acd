/* The operator on vectors of eight doubles, for AVX-512. */
#define LANE_COUNT 8
#define STENCIL stencil8
#define AVX512_ONLY
#include "stencil.h"
