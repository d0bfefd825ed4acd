/* The structures that Python fills by field name. It reads their layout from this file, so they hold only doubles. */
#ifndef LAMBERT_STRUCTS_H
#define LAMBERT_STRUCTS_H

#define PINNED 1e9 /* So much in the diagonal holds a node at zero. */

typedef struct {
    double centre[3], corner[3], steps[3][3]; /* m; y at the block's first node; y's change along each axis */
    double hessian[3][3], slope[3];           /* the reaction is V(x) - V(m) - slope.y - y.hessian.y / 2 */
    double gradient[3];                       /* of V at m */
    double mu, zonal;
    double core, scale;                       /* V is flat below r = core; reaction = exp(scale * its rate) */
    double wall_radius;                       /* 0 if there is no wall */
    double drift[3], drift_rate[3][3];        /* the grid's velocity over 2 epsilon is drift + drift_rate.y */
    double weight_rate[3][3];                 /* the gradient of log g is weight_rate.y */
    double stencil[6];                        /* the weights of the differences xx, yy, zz, xy, xz and yz */
} Step;

typedef struct {
    double first, step; /* of the points, in the source's cells from its first node */
    double stiffness;   /* A, for one cell */
    double theta;
    double depth;       /* a window holds the terms within so many e-folds of the largest */
} Line;

#endif
