/* Ballistic flight of a reference arc and of a neighbour, with the neighbour's sensitivities and both actions.

   The neighbour is carried as its offset from the reference, so that clouds of metres lose no digits.
   The integrator is Gragg's midpoint rule extrapolated to order 10. dynamics/coast.py names the state's parts. */
#include "potential.h"

/* Positions: the reference, the offset, and six columns of sensitivities. Their rates follow, then the actions. The
   time ends a state's row. */
enum { OFFSET = 3, COLUMNS = 6, RATES = 24, ACTION = 48, EXCESS = 49, SIZE = 50, TIME = 50, ROW = 51 };

/* The extrapolation's stages; the most steps of a flight, and those that each piece of a table adds to that. */
enum { STAGES = 5, MOST_STEPS = 20000, MOST_FOR_A_PIECE = 50 };

/* The derivative of the state in time, under the central gravity. */
INLINE void central_rates(Gravity g, const double *state, double *out)
{
    const double *m = state, *y = state + OFFSET, *velocity = state + RATES;
    memcpy(out, velocity, RATES * sizeof *out);
    out[ACTION] = 0.5 * dot(velocity, velocity);
    out[EXCESS] = 0.5 * dot(velocity + OFFSET, velocity + OFFSET);
    double *force = out + RATES;
    if (g.mu == 0) {
        memset(force, 0, RATES * sizeof *out);
        return;
    }
    double x[3] = {m[0] + y[0], m[1] + y[1], m[2] + y[2]};
    double inverse_m = 1 / sqrt(dot(m, m)), inverse = 1 / sqrt(dot(x, x));
    acceleration(g, m, inverse_m, force);
    acceleration(g, x, inverse, force + OFFSET);
    for (int a = 0; a < 3; a++) force[OFFSET + a] -= force[a];
    out[ACTION] -= potential(g, inverse_m, m[2]);
    out[EXCESS] -= beyond_linear(g, inverse_m, m[2], y[2], dot(m, y), dot(y, y), inverse);

    double i2 = inverse * inverse, kepler = g.mu * i2 * inverse, zonal = g.zonal * i2 * i2 * inverse;
    double sine2 = x[2] * x[2] * i2, isotropic = kepler + zonal * (3 - 15 * sine2);
    double radial = (zonal * (105 * sine2 - 15) - 3 * kepler) * i2, mixed = -30 * zonal * x[2] * i2;
    for (int c = COLUMNS; c < RATES; c += 3) {
        const double *column = state + c;
        double along = dot(x, column), outward = radial * along + mixed * column[2];
        for (int a = 0; a < 3; a++) force[c + a] = -isotropic * column[a] - outward * x[a];
        force[c + 2] -= mixed * along + 6 * zonal * column[2];
    }
}

/* Add the perturbation's part of that derivative. */
static void add_perturbation(const Potential *p, double time, int piece, const double *state, double *out)
{
    Instant now;
    Row y[3], tide[4];
    double own[4], x[3], hessian[3][3] = {{0}}, *force = out + RATES;
    set_instant(p, time, piece, &now);
    for (int a = 0; a < 3; a++) y[a][0] = 0, y[a][1] = state[OFFSET + a], x[a] = state[a] + state[OFFSET + a];
    for (int a = 0; a < 4; a++) tide[a][0] = tide[a][1] = 0;
    perturb(&now, state, 2, y, 1, tide, own);
    add_curvature(&now, x, hessian);
    out[ACTION] -= own[3], out[EXCESS] -= tide[3][1];
    for (int a = 0; a < 3; a++) {
        force[a] += own[a], force[OFFSET + a] += tide[a][1];
        for (int c = COLUMNS; c < RATES; c += 3) force[c + a] -= dot(hessian[a], state + c);
    }
}

INLINE void rates(const Potential *p, double time, int piece, const double *state, double *out)
{
    central_rates(p->gravity, state, out);
    if (p->perturbed) add_perturbation(p, time, piece, state, out);
}

INLINE void extrapolated_step(const Potential *p, int piece, double *state, double step)
{
    double table[STAGES][SIZE], first[SIZE], slope[SIZE], behind[SIZE], ahead[SIZE];
    rates(p, state[TIME], piece, state, first);
    for (int stage = 0; stage < STAGES; stage++) {
        double h = step / (2 * stage + 2);
        for (int i = 0; i < SIZE; i++) behind[i] = state[i], ahead[i] = state[i] + h * first[i];
        for (int sub = 0; sub <= 2 * stage; sub++) {
            rates(p, state[TIME] + (sub + 1) * h, piece, ahead, slope);
            for (int i = 0; i < SIZE; i++) {
                double next = behind[i] + 2 * h * slope[i];
                behind[i] = ahead[i], ahead[i] = next;
            }
        }
        memcpy(table[stage], ahead, sizeof ahead);
        for (int k = stage - 1; k >= 0; k--) {
            double ratio = (stage + 1.0) / (k + 1), weight = 1 / (ratio * ratio - 1);
            for (int i = 0; i < SIZE; i++) table[k][i] = table[k + 1][i] + weight * (table[k + 1][i] - table[k][i]);
        }
    }
    memcpy(state, table[0], sizeof table[0]);
    state[TIME] += step;
}

/* The least distance from a body in a step that ends at the relative state x, v. If the distance has stopped falling,
   that is the periapsis of the osculating conic, unless the body is too far off to have turned the flight. */
INLINE double least_distance(double mu, int was_falling, int falling, const double *x, const double *v)
{
    const double r2 = dot(x, x), r = sqrt(r2), v2 = dot(v, v), momentum2 = larger(r2 * v2 - dot(x, v) * dot(x, v), 0);
    if (falling || !was_falling || v2 * r <= mu) return r;
    return smaller(r, momentum2 / (mu + sqrt(larger(mu * mu + (v2 - 2 * mu / r) * momentum2, 0))));
}

INLINE void neighbour(const double *state, double *x, double *v)
{
    for (int a = 0; a < 3; a++) x[a] = state[a] + state[OFFSET + a], v[a] = state[RATES + a] + state[RATES + OFFSET + a];
}

/* Lower the least distances from the centre and from each third body, and note which distances are falling. */
INLINE void approach(const Potential *p, const double *state, double direction, int *falling, double *lowest)
{
    double bodies[6 * MOST_BODIES];
    if (p->bodies) third_body_states(p, state[TIME], bodies);
    for (int b = 0; b <= p->bodies; b++) {
        double x[3], v[3];
        neighbour(state, x, v);
        for (int a = 0; b && a < 3; a++) x[a] -= bodies[3 * (b - 1) + a], v[a] -= bodies[3 * (p->bodies + b - 1) + a];
        const int was_falling = falling[b];
        falling[b] = direction * dot(x, v) < 0;
        lowest[b] = smaller(lowest[b], least_distance(b ? p->masses[b - 1] : p->gravity.mu, was_falling, falling[b], x, v));
    }
}

/* Advance each state by its duration, which may be negative, in steps that are `step_share` of the local time scale.
   Note the neighbour's least distance from the centre and from each third body. A fall onto one of them gives NaN. */
void coast(const double *potential, double step_share, int64_t count, const double *durations, double *states,
           double *lowest)
{
    const Potential p = unpack(potential);
    for (int64_t n = 0; n < count; n++, states += ROW, lowest += 1 + p.bodies) {
        const double direction = durations[n] < 0 ? -1 : 1, arrival = states[TIME] + durations[n];
        double left = fabs(durations[n]), x[3], v[3];
        int falling[1 + MOST_BODIES] = {0};
        for (int b = 0; b <= p.bodies; b++) lowest[b] = INFINITY;
        approach(&p, states, direction, falling, lowest);
        for (int steps = 0; left > 0 && steps < MOST_STEPS + MOST_FOR_A_PIECE * p.table.pieces; steps++) {
            neighbour(states, x, v);
            const Stride stride = p.perturbed ? stride_at(&p, states[TIME], direction, x, v) : FREE_STRIDE;
            const double scale = smaller(time_scale(p.gravity, x, v), time_scale(p.gravity, states, states + RATES));
            const double step = smaller(smaller(left, stride.room), step_share * smaller(scale, stride.scale));
            extrapolated_step(&p, stride.piece, states, direction * step);
            left -= step;
            approach(&p, states, direction, falling, lowest);
        }
        states[TIME] = arrival;
        if (!(left <= 0))
            for (int i = 0; i < SIZE; i++) states[i] = NAN;
    }
}

/* As `coast`, but each state after the first goes on from where the one before it has ended. */
void coast_on(const double *potential, double step_share, int64_t count, const double *durations, double *states,
              double *lowest)
{
    for (int64_t n = 0, width = 1 + unpack(potential).bodies; n < count; n++) {
        if (n) memcpy(states + n * ROW, states + (n - 1) * ROW, ROW * sizeof *states);
        coast(potential, step_share, 1, durations + n, states + n * ROW, lowest + n * width);
    }
}
