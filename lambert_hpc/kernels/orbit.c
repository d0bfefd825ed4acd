/* Ballistic flight of a reference arc and of a neighbour, with the neighbour's sensitivities and both actions.

   The neighbour is carried as its offset from the reference, so that clouds of metres lose no digits.
   The integrator is Gragg's midpoint rule extrapolated to order 10. dynamics/coast.py names the state's parts. */
#include "gravity.h"

/* Positions: the reference, the offset, and six columns of sensitivities. Their rates follow, then the actions. */
enum { OFFSET = 3, COLUMNS = 6, RATES = 24, ACTION = 48, EXCESS = 49, SIZE = 50, STAGES = 5, MOST_STEPS = 20000 };

/* The derivative of the state in time. */
INLINE void rates(Gravity g, const double *state, double *out)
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

INLINE void extrapolated_step(Gravity g, double *state, double step)
{
    double table[STAGES][SIZE], first[SIZE], slope[SIZE], behind[SIZE], ahead[SIZE];
    rates(g, state, first);
    for (int stage = 0; stage < STAGES; stage++) {
        double h = step / (2 * stage + 2);
        for (int i = 0; i < SIZE; i++) behind[i] = state[i], ahead[i] = state[i] + h * first[i];
        for (int sub = 0; sub <= 2 * stage; sub++) {
            rates(g, ahead, slope);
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
}

/* The closest approach of the osculating conic, or of the straight line without gravity. */
INLINE double periapsis(Gravity g, const double *x, const double *v)
{
    double r2 = dot(x, x), v2 = dot(v, v), momentum2 = larger(r2 * v2 - dot(x, v) * dot(x, v), 0);
    return momentum2 / (g.mu + sqrt(larger(g.mu * g.mu + (v2 - 2 * g.mu / sqrt(r2)) * momentum2, 0)));
}

INLINE void neighbour(const double *state, double *x, double *v)
{
    for (int a = 0; a < 3; a++) x[a] = state[a] + state[OFFSET + a], v[a] = state[RATES + a] + state[RATES + OFFSET + a];
}

/* Advance each state by its duration, in steps that are `step_share` of the local time scale, and note the
   neighbour's least radius. A fall onto the centre gives NaN. */
void coast(double mu, double zonal, double step_share, int64_t count, const double *durations, double *states,
           double *lowest)
{
    Gravity g = {mu, zonal};
    for (int64_t n = 0; n < count; n++) {
        double *state = states + n * SIZE, left = durations[n], x[3], v[3];
        neighbour(state, x, v);
        lowest[n] = sqrt(dot(x, x));
        for (int steps = 0; left > 0 && steps < MOST_STEPS; steps++) {
            double scale = smaller(time_scale(g, x, v), time_scale(g, state, state + RATES));
            double step = smaller(left, step_share * scale);
            int descending = dot(x, v) < 0;
            extrapolated_step(g, state, step);
            left -= step;
            neighbour(state, x, v);
            lowest[n] = smaller(lowest[n], descending && dot(x, v) > 0 ? periapsis(g, x, v) : sqrt(dot(x, x)));
        }
        if (!(left <= 0))
            for (int i = 0; i < SIZE; i++) state[i] = NAN;
    }
}
