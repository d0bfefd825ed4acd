/* The recursion's transforms along many lines at once. For a source f on the nodes y_i, and each point z,

       soft(z) = theta log sum_i exp((f_i - A (y_i - z)^2 / 2) / theta).

   A source is -inf in its holes. The normalised terms are kept in single precision, as the weights that carry mass
   along the line. */
#include "hull.h"

/* The least exponent of a weight. Single precision becomes denormal below exp(-87). */
static const double FLOOR = -80;

#define WEIGHTS(pointer) CONVERTED(*(const Singles *)(pointer), Lanes)

/* `windows` gets the first node and the count, a multiple of LANES, for each point. */
void line_windows(int64_t lines, int64_t n, int64_t m, const Line *line, const double *source, int32_t *windows)
{
    WALK(n, line);
    for (int64_t l = 0; l < lines; l++, source += n) {
        int some = begin_walk(&w, source, n, corners);
        for (int j = 0; j < m; j++, windows += 2) {
            int begin = 0, end = 0;
            if (some) {
                double z = line->first + j * line->step;
                find_peak(&w, z);
                find_window(&w, z, line->depth * line->theta, &begin, &end);
                double least = term(&w, w.peak, z) - line->depth * line->theta;
                while (begin < w.peak && term(&w, begin, z) < least) begin++;
                while (end - 1 > w.peak && term(&w, end - 1, z) < least) end--;
            }
            windows[0] = begin, windows[1] = whole_lanes(end - begin);
        }
    }
}

/* `weights` gets the terms of each window in turn, scaled to sum to 1. */
void soft_lines(int64_t lines, int64_t n, int64_t m, const Line *line, const double *source,
                const int32_t *windows, float *weights, double *values)
{
    const double sharpness = 1 / line->theta, half = 0.5 * line->stiffness;
    double padded[n + LANES], sums[m + LANES];
    /* A vector that straddles two cache lines is slow to read back. */
    double terms[n + LANES] __attribute__((aligned(sizeof(Lanes))));
    for (int i = n; i < n + LANES; i++) padded[i] = EMPTY;
    for (int j = m; j < m + LANES; j++) sums[j] = 1;
    for (int64_t l = 0; l < lines; l++, source += n, values += m) {
        for (int i = 0; i < n; i++) padded[i] = source[i] > EMPTY ? source[i] : EMPTY;
        for (int j = 0; j < m; j++, windows += 2) {
            const int count = windows[1];
            Lanes apart = (Lanes){0, 1, 2, 3} + (windows[0] - line->first - j * line->step), tops = ALL(EMPTY), sum = {0};
            for (int i = 0; i < count; i += LANES, apart += (double)LANES)
                tops = lanes_max(tops, AT(terms + i) = AT(padded + windows[0] + i) - half * apart * apart);
            const double top = lanes_top(tops);
            for (int i = 0; i < count; i += LANES)
                sum += AT(terms + i) = lanes_exp(lanes_max((AT(terms + i) - top) * sharpness, ALL(FLOOR)));
            values[j] = count ? top : -INFINITY, sums[j] = count ? lanes_sum(sum) : 1;
            const double share = 1 / sums[j];
            for (int i = 0; i < count; i += LANES, weights += LANES)
                *(Singles *)weights = CONVERTED(share * AT(terms + i), Singles);
        }
        for (int j = 0; j < m; j += LANES) AT(sums + j) = lanes_log(AT(sums + j));
        for (int j = 0; j < m; j++) values[j] += line->theta * sums[j];
        for (int j = m; j < m + LANES; j++) sums[j] = 1;
    }
}

/* The weighted mean of `source` in each window. It is the derivative of soft_lines. */
void average_lines(int64_t lines, int64_t n, int64_t m, const int32_t *windows, const float *weights,
                   const double *source, double *means)
{
    double padded[n + LANES];
    memset(padded, 0, sizeof padded);
    for (int64_t l = 0; l < lines; l++, source += n) {
        memcpy(padded, source, n * sizeof *source);
        for (int j = 0; j < m; j++, windows += 2) {
            Lanes sum = {0};
            for (int i = 0; i < windows[1]; i += LANES, weights += LANES)
                sum += WEIGHTS(weights) * AT(padded + windows[0] + i);
            *means++ = lanes_sum(sum);
        }
    }
}

/* The adjoint of average_lines: each point's mass is shared among the nodes of its window. */
void share_lines(int64_t lines, int64_t n, int64_t m, const int32_t *windows, const float *weights,
                 const double *masses, double *shares)
{
    /* Neighbouring windows overlap out of step, which stalls a store's forwarding. Several sums take turns. */
    enum { TURNS = 4 };
    double sums[TURNS][n + LANES];
    for (int64_t l = 0; l < lines; l++, shares += n) {
        memset(sums, 0, sizeof sums);
        for (int j = 0; j < m; j++, windows += 2, masses++)
            for (int i = 0; i < windows[1]; i += LANES, weights += LANES)
                AT(sums[j % TURNS] + windows[0] + i) += *masses * WEIGHTS(weights);
        for (int i = 0; i < n; i++) shares[i] = (sums[0][i] + sums[1][i]) + (sums[2][i] + sums[3][i]);
    }
}
