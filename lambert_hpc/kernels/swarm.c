/* Ballistic flight of many neighbours of one reference arc, as offsets from it, with the action of each.

   All take the reference's steps, so the loops over them vectorise. The integrator is Verlet's, extrapolated to order 10. */
#include "potential.h"

/* The rows of a batch: the offset, its rate and the excess action. The reference flies in column 0 as it is. */
enum { RATE = 3, ACTION = 6, ROWS = 7, STAGES = 5 };
typedef double Batch[ROWS][BATCH];

/* Add the perturbation's part of the forces below. */
static void add_perturbation(const Potential *p, double time, int piece, int acting, Batch state, double force[4][BATCH])
{
    Instant now;
    double m[3], own[4];
    set_instant(p, time, piece, &now);
    for (int a = 0; a < 3; a++) m[a] = state[a][0], state[a][0] = 0;
    perturb(&now, m, BATCH, state, acting, force, own);
    for (int a = 0; a < 3; a++) state[a][0] = m[a], force[a][0] += own[a];
}

/* The central gravity's relative acceleration of each neighbour, and if `acting`, its potential beyond linear. */
INLINE void central_forces(Gravity g, int acting, Batch state, double force[4][BATCH])
{
    const double m[3] = {state[0][0], state[1][0], state[2][0]};
    const double inverse_m = 1 / sqrt(m[0] * m[0] + m[1] * m[1] + m[2] * m[2]);
    double own[3];
    acceleration(g, m, inverse_m, own);
    forget(state);
#pragma omp simd
    for (int n = 0; n < BATCH; n++) {
        const double y0 = state[0][n], y1 = state[1][n], y2 = state[2][n], x0 = m[0] + y0, x1 = m[1] + y1, x2 = m[2] + y2;
        const double inverse = 1 / sqrt(x0 * x0 + x1 * x1 + x2 * x2), i2 = inverse * inverse;
        const double zonal = g.zonal * i2 * i2 * inverse, radial = g.mu * i2 * inverse + zonal * (3 - 15 * x2 * x2 * i2);
        force[0][n] = -radial * x0 - own[0], force[1][n] = -radial * x1 - own[1];
        force[2][n] = -(radial + 6 * zonal) * x2 - own[2];
        const double my = m[0] * y0 + m[1] * y1 + m[2] * y2, yy = y0 * y0 + y1 * y1 + y2 * y2;
        if (acting) force[3][n] = beyond_linear(g, inverse_m, m[2], y2, my, yy, inverse);
    }
    for (int a = 0; a < 3; a++) force[a][0] = own[a];
}

INLINE void forces(const Potential *p, double time, int piece, int acting, Batch state, double force[4][BATCH])
{
    if (p->gravity.mu) central_forces(p->gravity, acting, state, force);
    else memset(force, 0, 4 * sizeof *force);
    if (p->perturbed) add_perturbation(p, time, piece, acting, state, force);
}

INLINE void kick(int acting, Batch state, double force[4][BATCH], double h)
{
    forget(state);
    for (int n = 0; n < BATCH; n++) {
        for (int a = 0; a < 3; a++) state[RATE + a][n] += h * force[a][n];
        if (acting) state[ACTION][n] -= h * force[3][n];
    }
}

INLINE void drift(int acting, Batch state, double h)
{
    for (int a = 0; a < 3; a++)
        for (int n = 0; n < BATCH; n++) {
            state[a][n] += h * state[RATE + a][n];
            if (acting) state[ACTION][n] += 0.5 * h * state[RATE + a][n] * state[RATE + a][n];
        }
}

INLINE void extrapolated_step(const Potential *p, double time, int piece, int acting, Batch state, double step)
{
    Batch trial, sum = {{0}};
    double first[4][BATCH], force[4][BATCH];
    for (int n = 0; n < BATCH; n++) first[3][n] = force[3][n] = 0;
    forces(p, time, piece, acting, state, first);
    for (int parts = 1; parts <= STAGES; parts++) {
        double h = step / parts, weight = 1;
        for (int other = 1; other <= STAGES; other++)
            if (other != parts) weight *= (double)(parts * parts) / (parts * parts - other * other);
        memcpy(trial, state, sizeof trial);
        kick(acting, trial, first, h / 2);
        for (int part = 1; part <= parts; part++) {
            drift(acting, trial, h);
            forces(p, time + part * h, piece, acting, trial, force);
            kick(acting, trial, force, part < parts ? h : h / 2);
        }
        for (int row = 0; row < ROWS; row++)
            for (int n = 0; n < BATCH; n++) sum[row][n] += weight * (trial[row][n] - state[row][n]);
    }
    for (int row = 0; row < ROWS; row++)
        for (int n = 0; n < BATCH; n++) state[row][n] += sum[row][n];
}

/* Advance each neighbour, a row of 7 numbers, from `time` by `duration`, which may be negative. The last number gets the
   excess action if `acting` is set. Steps are `step_share` of the time scale. */
void coast_swarm(const double *potential, double step_share, double time, double duration, int64_t acting,
                 const double *reference, int64_t count, double *neighbours)
{
    const Potential p = unpack(potential);
    const int free = !p.gravity.mu && !p.perturbed;
    for (int64_t done = 0; done < count; done += BATCH - 1, neighbours += ROWS * (BATCH - 1)) {
        const int size = smaller(BATCH - 1, count - done);
        Batch state = {{0}};
        for (int row = 0; row < ACTION; row++) {
            state[row][0] = reference[row];
            for (int n = 0; n < size; n++) state[row][n + 1] = neighbours[ROWS * n + row];
        }
        if (free) drift(1, state, duration);
        for (double left = free ? 0 : fabs(duration), now = time; left > 0;) {
            const double x[3] = {state[0][0], state[1][0], state[2][0]}, v[3] = {state[3][0], state[4][0], state[5][0]};
            /* On a steep arc the time scale changes within a step. */
            const double steepness = dot(x, v) * dot(x, v) / (dot(x, x) * dot(v, v) + 1e-300);
            const Stride stride = p.perturbed ? stride_at(&p, now, duration, x, v) : FREE_STRIDE;
            const double room = smaller(left, stride.room), scale = smaller(time_scale(p.gravity, x, v), stride.scale);
            const double step = room / ceil(room * (1 + steepness / 2) / (step_share * scale));
            if (acting) extrapolated_step(&p, now, stride.piece, 1, state, copysign(step, duration));
            else extrapolated_step(&p, now, stride.piece, 0, state, copysign(step, duration));
            left -= step, now += copysign(step, duration);
        }
        for (int row = 0; row < ROWS; row++)
            for (int n = 0; n < size; n++) neighbours[ROWS * n + row] = state[row][n + 1];
    }
}
