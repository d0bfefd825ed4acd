/* Everything that Python sees of the kernels. cffi reads this file as the package is built, so it has no directives.

   Every C file includes it through simd.h, so the compiler checks these declarations against the definitions, whose
   comments say what each kernel computes. A kernel writes its results into its last arguments. */

/* The structures hold only doubles, so that NumPy can fill them by field name. */

/* One time step of the PDE on a block. A node is at x = m + y, in the body's equatorial axes. */
typedef struct {
    double centre[3], corner[3], steps[3][3]; /* m; y at the block's first node; y's change along each axis */
    double hessian[3][3], slope[3];           /* the reaction is V beyond linear + (gradient - slope).y - y.hessian.y / 2 */
    double gradient[3];                       /* of the central gravity's V at m */
    double time;
    double core, scale;                       /* V is flat below r = core; reaction = exp(scale * its rate) */
    double wall_radius;                       /* 0 if there is no wall */
    double drift[3], drift_rate[3][3];        /* the grid's velocity over 2 epsilon is drift + drift_rate.y */
    double weight_rate[3][3];                 /* the gradient of log g is weight_rate.y */
    double stencil[6];                        /* the weights of the differences xx, yy, zz, xy, xz and yz */
} Step;

/* A transform along one axis, from a source's nodes to evenly spaced points. */
typedef struct {
    double first, step; /* of the points, in the source's cells from its first node */
    double stiffness;   /* A, for one cell */
    double theta;       /* the entropic parameter */
    double depth;       /* a window holds the terms within `depth` e-folds of the largest */
} Line;

/* One pass of the policy's transform. Places are in the source's cells. */
typedef struct {
    double first, step; /* of the aim points in its table */
    double stiffness;   /* A, for one cell */
    double added;       /* the part of A that is beyond the whole flight's */
    double theta;       /* the entropic parameter */
    double shear[3];    /* the change of this pass's coordinate for a cell along each later pass's axis */
} Pass;

/* processor.c */
int widest_lanes(void);

/* stencil.c and single.c */
void stencil(int64_t nx, int64_t ny, int64_t nz, int64_t split_in_x, const double *weights, const double *parts,
             const float *wall, const double *halo, double *work, int64_t j0, int64_t j1, int64_t k0, int64_t k1,
             int64_t kind, double weight, double bound, const double *right_side, const double *owned, void *out);
void single_stencil(int64_t nx, int64_t ny, int64_t nz, int64_t split_in_x, const double *weights, const double *parts,
                    const float *wall, const float *halo, float *work, int64_t j0, int64_t j1, int64_t k0, int64_t k1,
                    int64_t kind, double weight, double bound, const float *right_side, const float *owned, void *out);
void stencil_work(int64_t nx, double *length);

/* coefficients.c */
void step_diagonal(int64_t nx, int64_t ny, int64_t nz, const double *slopes, const Step *s, const double *curvatures,
                   double *parts, float *wall);
void begin_step(const double *potential, int64_t nx, int64_t ny, int64_t nz, const double *slopes, const Step *s,
                const double *curvatures, double *parts, float *wall, int64_t unfinished, const double *weights,
                double *reaction, float *newer, float *older, double *factor, double *solution);

/* vectors.c */
void end_step(int64_t count, const double *reaction, const double *solution, double *factor, float *change);
void first_relaxation(int64_t nx, int64_t rows, const double *parts, const float *wall, double weight, double bound,
                      const float *right_side, float *out);
void to_single(int64_t count, const double *values, float *out);
void add_single(int64_t count, const float *values, double *out);
void whole_diagonal(int64_t nx, int64_t rows, const double *parts, const float *wall, double *out);
void triad(int64_t count, const double *b, const double *c, double *a);

/* transfer.c */
void prolong(const int32_t sizes[3][3], const float *weights, float *plane, const float *coarse, const float *wall,
             int64_t walled, int64_t add, float *fine);
void restrict_to(const int32_t sizes[3][3], const float *weights, float *plane, float *coarse, const float *fine);

/* fields.c */
void gradient(int64_t nx, int64_t ny, int64_t nz, const double *ghosted, double *out);
void polynomials(int64_t terms, const int32_t factors[][2], const double coefficients[][4], int64_t size, int64_t count,
                 const double *points, double *out);
void curve(int64_t terms, const double table[][3], double extent, double beyond, int64_t count, const double *points,
           double *out);

/* points.c */
void interpolate(int64_t nx, int64_t ny, int64_t nz, const double *field, int64_t count, const double *points, double *out);
void interpolate_lattice(int64_t nx, int64_t ny, int64_t nz, const double *field, const double *origin,
                         const double *steps, int64_t mx, int64_t my, int64_t mz, double *out);
void deposit(int64_t nx, int64_t ny, int64_t nz, int64_t count, const double *points, const double *masses, double *field);
void score(int64_t nx, int64_t ny, int64_t nz, const double *field, int64_t count, const double *points, double *out);

/* orbit.c and swarm.c */
void coast(const double *potential, double step_share, int64_t count, const double *durations, double *states,
           double *lowest);
void coast_on(const double *potential, double step_share, int64_t count, const double *durations, double *states,
              double *lowest);
void coast_swarm(const double *potential, double step_share, double time, double duration, int64_t acting,
                 const double *reference, int64_t count, double *neighbours);

/* lambert.c */
void conics(double mu, const double ends[2][3], double duration, const double *pole, int64_t turns, double out[2][7]);
void cheapest_through(double mu, const double ends[2][3], const double orbits[2][3], double duration, double floor,
                      int64_t count, const double burns[][4], double out[][7]);

/* potential.c and harmonics.c */
void perturbation(const double *packed, int64_t count, const double *times, const double points[][3], double out[][4]);
void perturbation_curvature(const double *packed, int64_t count, const double *times, const double points[][3],
                            double out[][3][3]);
void harmonics(int64_t degree, int64_t order, const double terms[][4], int64_t apart, int64_t count,
               const double points[][3], double *out);

/* lines.c */
void line_windows(int64_t lines, int64_t n, int64_t m, const Line *line, const double *source, int32_t *windows);
void soft_lines(int64_t lines, int64_t n, int64_t m, const Line *line, const double *source, const int32_t *windows,
                float *weights, double *values);
void average_lines(int64_t lines, int64_t n, int64_t m, const int32_t *windows, const float *weights,
                   const double *source, double *means);
void share_lines(int64_t lines, int64_t n, int64_t m, const int32_t *windows, const float *weights, const double *masses,
                 double *shares);

/* transform.c */
void trace(const int32_t *sizes, const Pass *passes, const double *sources, const int32_t *rows, const int32_t *planes,
           double *first, double *second, int32_t *filled, int64_t count, const double *aims, int64_t rough,
           int64_t drawing, const double *chance, double *out);
