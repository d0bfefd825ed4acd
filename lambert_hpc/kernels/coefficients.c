/* The pointwise coefficients of one time step: gravity's reaction, the body's wall and the balanced diagonal. */
#include "chebyshev.h"
#include "diagonal.h"
#include "ending.h"
#include "potential.h"

/* The size of gravity's whole exponent below which the reaction is taken from a plain difference of potentials. That has
   a third of the operations, and its rounding then stays below 1e-13. */
#define PLAIN_EXPONENT 100

/* The bilinear form a.h.b. */
INLINE double form(const double h[3][3], const double *a, const double *b)
{
    return a[0] * dot(h[0], b) + a[1] * dot(h[1], b) + a[2] * dot(h[2], b);
}

/* The potential at a step's time, and what its perturbation takes off to be beyond linear about the step's centre. */
typedef struct {
    Instant now;
    double level, slope[3];
} Perturbation;

INLINE void prepare_perturbation(const Potential *p, const Step *s, Perturbation *out)
{
    Row y[3] = {{0}}, sum[4] = {{0}};
    double own[4];
    Potential table = *p;
    set_instant(p, s->time, piece_at(&p->table, s->time, 1), &out->now);
    table.bodies = 0, out->now.whole = &table;
    perturb(&out->now, s->centre, 1, y, 1, sum, own);
    perturb_potential(&out->now, s->centre, 1, y, sum[3]);
    out->now.whole = p, out->level = sum[3][0];
    for (int a = 0; a < 3; a++) out->slope[a] = -own[a];
}

/* Add the perturbation's part of the exponent below. */
static void add_perturbation(const Perturbation *p, const Step *s, const double *y0, int nx, const double *places, double *exponent)
{
    const double *e = s->steps[0], tangent0 = p->level + dot(p->slope, y0), tangent1 = dot(p->slope, e), scale = s->scale;
    for (int first = 0; first < nx; first += BATCH) {
        const int count = smaller(BATCH, nx - first);
        Row y[3], beyond;
        for (int n = 0; n < count; n++) {
            const double i = places[first + n];
            y[0][n] = y0[0] + i * e[0], y[1][n] = y0[1] + i * e[1], y[2][n] = y0[2] + i * e[2];
            beyond[n] = -tangent0 - i * tangent1;
        }
        perturb_potential(&p->now, s->centre, count, y, beyond);
        for (int n = 0; n < count; n++) exponent[first + n] += scale * beyond[n];
    }
}

/* Fill in the reaction at the places i of a row. There y = y0 + i e, so every scalar product is a polynomial in i. */
INLINE void reaction_row(const Perturbation *p, const Step *s, const double *y0, int nx, const double *places,
                         double *restrict reaction)
{
    const Gravity g = p->now.whole->gravity;
    const double *m = s->centre, *e = s->steps[0], mz = m[2], z0 = y0[2], z1 = e[2];
    const double mm = dot(m, m), radius = sqrt(mm), inverse_m = 1 / radius, at_centre = potential(g, inverse_m, mz);
    const double my0 = dot(m, y0), my1 = dot(m, e), yy0 = dot(y0, y0), yy1 = 2 * dot(y0, e), yy2 = dot(e, e);
    const double tangent0 = dot(s->gradient, y0), tangent1 = dot(s->gradient, e);
    const double model0 = dot(s->slope, y0) - tangent0 + 0.5 * form(s->hessian, y0, y0);
    const double model1 = dot(s->slope, e) - tangent1 + form(s->hessian, y0, e), model2 = 0.5 * form(s->hessian, e, e);
    const double core2 = s->core * s->core, inverse_core = 1 / sqrt(core2), in_core = -g.mu / s->core - at_centre;
    const double scale = s->scale;
    /* Short loops let the processor overlap the long waits for roots and quotients. */
    if (g.mu == 0) {
        for (int n = 0; n < nx; n++) reaction[n] = -scale * (model0 + places[n] * (model1 + places[n] * model2));
    } else if (scale * fabs(at_centre) < PLAIN_EXPONENT) {
#pragma omp simd
        for (int n = 0; n < nx; n++) {
            const double i = places[n];
            reaction[n] = 1 / sqrt(larger(mm + 2 * my0 + yy0 + i * (2 * my1 + yy1 + i * yy2), core2));
        }
#pragma omp simd
        for (int n = 0; n < nx; n++) {
            const double i = places[n], whole = potential(g, reaction[n], mz + z0 + i * z1) - at_centre;
            const double rest = reaction[n] < inverse_core ? whole : in_core;
            reaction[n] = scale * (rest - (tangent0 + model0) - i * (tangent1 + model1 + i * model2));
        }
    } else {
#pragma omp simd
        for (int n = 0; n < nx; n++) {
            const double i = places[n], more = 2 * (my0 + i * my1) + yy0 + i * (yy1 + i * yy2), r = sqrt(larger(mm + more, core2));
            reaction[n] = -more / (r * (r + radius));
        }
#pragma omp simd
        for (int n = 0; n < nx; n++) {
            double i = places[n], my = my0 + i * my1, yy = yy0 + i * (yy1 + i * yy2), r2 = mm + 2 * my + yy;
            double rest = beyond_linear_of(g, inverse_m, mz, z0 + i * z1, my, yy, reaction[n]);
            rest = r2 > core2 ? rest : in_core - tangent0 - i * tangent1;
            reaction[n] = scale * (rest - model0 - i * (model1 + i * model2));
        }
    }
    if (p->now.whole->perturbed) add_perturbation(p, s, y0, nx, places, reaction);
#pragma omp simd
    for (int n = 0; n < nx; n++) reaction[n] = vector_exp(smaller(reaction[n], 30));
}

/* One of each opposite pair among the 60 neighbours of a node, and two of no weight to fill the vectors: their offsets in
   cells, the squares of those in km, and their entries in the matrix. */
enum { NEIGHBOURS = 32 };
typedef struct {
    double cells[3][NEIGHBOURS], square[NEIGHBOURS], entry[NEIGHBOURS];
} Neighbours;

INLINE void list_neighbours(const Step *s, Neighbours *all)
{
    static const double shift[] = {-2, -1, 1, 2}, second[] = {-1, 16, 16, -1}, first[] = {1, -8, 8, -1};
    static const int pairs[6][2] = {{0, 0}, {1, 1}, {2, 2}, {0, 1}, {0, 2}, {1, 2}};
    int n = 0;
    memset(all, 0, sizeof *all);
    for (int p = 0; p < 6; p++)
        for (int i = 0; i < 2; i++)
            for (int j = 0; j < 4; j++) {
                if (p < 3 && i != j) continue;
                double cells[3] = {0}, offset[3];
                cells[pairs[p][0]] = shift[i], cells[pairs[p][1]] = shift[j];
                for (int a = 0; a < 3; a++) {
                    all->cells[a][n] = cells[a];
                    offset[a] = cells[0] * s->steps[0][a] + cells[1] * s->steps[1][a] + cells[2] * s->steps[2][a];
                }
                all->square[n] = dot(offset, offset);
                all->entry[n++] = s->stencil[p] * (p < 3 ? second[i] : first[i] * first[j]);
            }
}

/* What the neighbours inside the wall add to the diagonal of a node outside. See docs/pde.md.
   Both factors vanish like q = r^2 - R^2. Beyond that their logarithms have the slopes `shared` plus and minus `speed`.
   Of two opposite neighbours, only the lower can be inside. */
INLINE double ghosts(const Step *s, const Neighbours *all, const double *x, const double *y, double q)
{
    const double r2 = dot(x, x), speed = (dot(x, s->drift) + form(s->drift_rate, x, y)) / (2 * r2);
    const double normal = (form(s->weight_rate, x, y) + 1.5) / r2;
    double rise[3], shared[3], sum = 0;
    for (int a = 0; a < 3; a++) {
        rise[a] = 2 * dot(x, s->steps[a]);
        shared[a] = form(s->weight_rate, s->steps[a], y) - normal * rise[a] / 2;
    }
#pragma omp simd reduction(+ : sum)
    for (int n = 0; n < NEIGHBOURS; n++) {
        const double i = all->cells[0][n], j = all->cells[1][n], k = all->cells[2][n];
        const double change = all->square[n] - fabs(rise[0] * i + rise[1] * j + rise[2] * k);
        const double apart = speed * change, alike = shared[0] * i + shared[1] * j + shared[2] * k;
        sum += all->entry[n] * smaller(q + change, 0) * (1 + smaller(apart * apart / 2, 1) - smaller(alike * alike / 2, 0.5));
    }
    return sum / q;
}

/* The sum of the two largest of three changes along the axes, since the stencil goes along two axes at most. */
INLINE double reach(double x, double y, double z) { return fabs(x) + fabs(y) + fabs(z) - smaller(smaller(fabs(x), fabs(y)), fabs(z)); }

/* Write the wall's part of a row's diagonal and its zeros in the reaction, and return whether the row comes within the
   stencil's reach of the wall. Along a row, q and its rise along each axis are polynomials in i. */
INLINE int wall_row(const Step *s, const Neighbours *all, const double *y0, int nx, float *restrict wall, double *restrict reaction)
{
    const double *e = s->steps[0], x0[3] = {s->centre[0] + y0[0], s->centre[1] + y0[1], s->centre[2] + y0[2]};
    const double q0 = dot(x0, x0) - s->wall_radius * s->wall_radius, q1 = 2 * dot(x0, e), q2 = dot(e, e);
    double rise0[3], rise1[3], most[3];
    for (int a = 0; a < 3; a++) {
        rise0[a] = 4 * dot(x0, s->steps[a]), rise1[a] = 4 * dot(e, s->steps[a]);
        most[a] = larger(fabs(rise0[a]), fabs(rise0[a] + (nx - 1) * rise1[a]));
    }
    const double nearest = smaller(larger(-q1 / (2 * q2), 0), nx - 1), furthest = reach(most[0], most[1], most[2]);
    if (q0 + nearest * (q1 + nearest * q2) >= furthest) return 0;

    /* Only the nodes between these two roots can be within reach. */
    const double middle = -q1 / (2 * q2), half = sqrt(larger(middle * middle - (q0 - furthest) / q2, 0));
    const int end = smaller(middle + half + 2, nx);
    memset(wall, 0, nx * sizeof *wall);
    for (int i = larger(middle - half, 0); i < end; i++) {
        const double q = q0 + i * (q1 + i * q2);
        if (q <= 0) {
            const int last = larger(smaller(middle + sqrt(larger(middle * middle - q0 / q2, 0)) - 1, nx - 1), i);
            for (int n = i; n <= last; n++) wall[n] = PINNED, reaction[n] = 0;
            i = last;
        } else if (q < reach(rise0[0] + i * rise1[0], rise0[1] + i * rise1[1], rise0[2] + i * rise1[2])) {
            double x[3], y[3];
            for (int a = 0; a < 3; a++) y[a] = y0[a] + i * e[a], x[a] = x0[a] + i * e[a];
            wall[i] = smaller(ghosts(s, all, x, y, q), PINNED / 2);
        }
    }
    return 1;
}

/* Write a row of the diagonal as diagonal.h has it, and the wall's zeros in that row of the reaction. `curvatures` and
   `slopes` hold the balance's one-dimensional tables for x, then y, then z. */
INLINE void diagonal_parts(const Step *s, const Neighbours *all, int64_t nx, int64_t ny, int64_t j, int64_t k, const double *y0,
                           const double *curvatures, const double *slopes, double *parts, float *wall, double *reaction)
{
    const int64_t row = k * ny + j;
    const double fy = slopes[nx + j], fz = slopes[nx + ny + k];
    const int walled = s->wall_radius > 0 && wall_row(s, all, y0, nx, wall + row * nx, reaction);
    RowParts *own = row_parts(nx, row, parts);
    if (own->walled && !walled) memset(wall + row * nx, 0, nx * sizeof *wall);
    own->a = 1 + curvatures[nx + j] + curvatures[nx + ny + k] - s->stencil[5] * fy * fz;
    own->b = -s->stencil[3] * fy - s->stencil[4] * fz, own->walled = walled;
}

/* Loop over the rows (j, k) of the block, with y0 as the offset of each row's first node. */
#define EACH_ROW(y0)                                                                           \
    Neighbours neighbours;                                                                     \
    double y0[3];                                                                              \
    list_neighbours(s, &neighbours);                                                           \
    memcpy(parts, curvatures, nx * sizeof *parts), memcpy(parts + nx, slopes, nx * sizeof *parts); \
    for (int64_t k = 0; k < nz; k++)                                                           \
        for (int64_t j = 0; j < ny && (first_offset(s, j, k, y0), 1); j++)

INLINE void first_offset(const Step *s, double j, int64_t k, double *y0)
{
    for (int a = 0; a < 3; a++) y0[a] = s->corner[a] + j * s->steps[1][a] + k * s->steps[2][a];
}

/* Fit a series to the reaction in plane k, and return whether it is accurate. It is in a box that is small beside its
   distance from the body, and then gives the reaction for a tenth of the work. */
INLINE int fit_reaction(const Perturbation *p, const Step *s, int64_t k, Series *series)
{
    double y0[3], values[KNOTS][KNOTS];
    for (int m = 0; m < KNOTS; m++) {
        first_offset(s, series->y.knots[m], k, y0);
        reaction_row(p, s, y0, KNOTS, series->x.knots, values[m]);
    }
    return fit_series(series, values);
}

/* Form a step's diagonal alone, as multigrid's coarse grids need it. */
void step_diagonal(int64_t nx, int64_t ny, int64_t nz, const double *slopes, const Step *s, const double *curvatures,
                   double *parts, float *wall)
{
    double unused[nx];
    memset(unused, 0, sizeof unused);
    EACH_ROW(y0) diagonal_parts(s, &neighbours, nx, ny, j, k, y0, curvatures, slopes, parts, wall, unused);
}

/* Form the diagonal and the reaction, and apply the reaction's first half. Then move the last step's solution on to a guess
   of this one, by a share of the way to the right side and by the solution's last two changes. The older of those makes
   room for end_step, which is first done for the last step if that is `unfinished`. The reaction's arithmetic hides the
   wait for the next row of all those vectors. */
void begin_step(const double *potential, int64_t nx, int64_t ny, int64_t nz, const double *slopes, const Step *s,
                const double *curvatures, double *parts, float *wall, int64_t unfinished, const double *weights,
                double *reaction, float *newer, float *older, double *factor, double *solution)
{
    const double toward = weights[0], a = weights[1], b = weights[2];
    const Potential whole = unpack(potential);
    const int reacting = whole.gravity.mu > 0 || whole.perturbed, large = reacting && nx >= 3 * KNOTS && ny >= 3 * KNOTS;
    double nodes[nx], work[TERMS * (nx + ny)];
    Series series;
    Perturbation perturbation;
    int fitted = 0;
    prepare_perturbation(&whole, s, &perturbation);
    for (int n = 0; n < nx; n++) nodes[n] = n;
    if (large) prepare_series(&series, nx, ny, work);
    EACH_ROW(y0)
    {
        if (large && j == 0) fitted = fit_reaction(&perturbation, s, k, &series);
        if (unfinished) end_row(nx, reaction, solution, factor, newer);
        for (int64_t i = 2 * nx; i < 3 * nx; i += 8) {
            __builtin_prefetch(factor + i, 1, 2), __builtin_prefetch(solution + i, 1, 2), __builtin_prefetch(reaction + i, 1, 2);
            if ((i - 2 * nx) % 16 == 0) __builtin_prefetch(newer + i, 1, 2), __builtin_prefetch(older + i, 1, 2);
        }
        if (fitted)
            series_row(&series, j, reaction);
        else if (reacting)
            reaction_row(&perturbation, s, y0, nx, nodes, reaction);
        else
            for (int64_t i = 0; i < nx; i++) reaction[i] = 1;
        diagonal_parts(s, &neighbours, nx, ny, j, k, y0, curvatures, slopes, parts, wall, reaction);
#pragma omp simd
        for (int64_t i = 0; i < nx; i++) {
            const double right_side = factor[i] *= reaction[i], ahead = right_side - solution[i];
            const double guess = solution[i] + toward * ahead + a * newer[i] + b * older[i];
            solution[i] = reaction[i] > 0 ? guess : 0;
            older[i] = single(ahead);
        }
        reaction += nx, newer += nx, older += nx, factor += nx, solution += nx;
    }
}
