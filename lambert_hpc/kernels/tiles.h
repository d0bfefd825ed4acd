/* How the stencil lays a tile of rows out in the cache. */
#ifndef LAMBERT_TILES_H
#define LAMBERT_TILES_H

#include "lanes.h"

enum { TILE_POINTS = 16384 };      /* four planes of a tile then take 0.5 MB, and stay in a core's own cache */
enum { LEAST_TILE = 8 };           /* the fewest rows in a tile, which also reads four rows of its neighbours */
enum { LINE = 64 / sizeof(Real) }; /* the values in a cache line */

/* A row has room for a vector on each side. An odd number of cache lines spreads the rows over the cache's sets. */
INLINE int64_t pitch_for(int64_t nx) { return (nx + 3 * LINE - 1) / LINE * LINE | LINE; }
INLINE int64_t tile_for(int64_t nx) { return TILE_POINTS / nx > LEAST_TILE ? TILE_POINTS / nx : LEAST_TILE; }

#endif
