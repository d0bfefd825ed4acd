/* A step's diagonal, which is cheaper to form than to read from memory. */
#ifndef LAMBERT_DIAGONAL_H
#define LAMBERT_DIAGONAL_H

#include "lanes.h"

/* The wall's part of the diagonal at a node inside it. It dwarfs the other entries, and so holds the node at zero. */
#define PINNED 1e9

/* A row's diagonal is a + curvature + b slope, plus the wall's part if the row is `walled`. `parts` has the curvatures and
   the slopes along x, and then one of these for each row. The wall's part is a field of floats, zero in the other rows. */
typedef struct {
    double a, b, walled;
} RowParts;

INLINE RowParts *row_parts(int64_t nx, int64_t row, const double *parts) { return (RowParts *)(parts + 2 * nx) + row; }

#endif
