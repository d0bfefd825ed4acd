/* Multigrid's interpolation from a coarse block to a fine one, and its transpose, in single precision.

   The coarse nodes are the fine ones with even numbers. Along each axis, fine node n takes the four coarse nodes from
   (n + shift) / 2 on, counted in the coarse block with its two layers of ghosts. An even node takes only the second.
   An axis whose shift is 0 is not coarsened.
   `weights` has four rows, each with the fine block's nodes along x, then y, then z. */
#include "diagonal.h"

typedef struct {
    int64_t count, coarse, shift, stride;
    const float *weights;
} Axis;

/* `sizes` holds, for each axis, the fine nodes, the coarse nodes with their ghosts, and the shift. */
INLINE void read_axes(const int32_t sizes[3][3], const float *weights, Axis *axes)
{
    for (int a = 0; a < 3; weights += sizes[a++][0])
        axes[a] = (Axis){sizes[a][0], sizes[a][1], sizes[a][2], sizes[0][0] + sizes[1][0] + sizes[2][0], weights};
}

/* Prefetch the third row ahead. Rows are read in short bursts, which the processor's own prefetching does not follow. */
INLINE void prefetch_later_row(const void *row, int64_t bytes)
{
    for (int64_t i = 0; i < bytes; i += 64) __builtin_prefetch((const char *)row + 3 * bytes + i);
}

/* Pack the weights of the odd nodes along x together, and return the number of those nodes. */
INLINE int64_t pack_odd(Axis x, int64_t most, float packed[4][most])
{
    int64_t count = 0;
    for (int64_t i = 1 - x.shift % 2; x.shift && i < x.count; i += 2, count++)
        for (int n = 0; n < 4; n++) packed[n][count] = x.weights[n * x.stride + i];
    return count;
}

/* Return one fine row or plane, interpolated from the coarse ones, which are `size` long. It may lie in `out`. */
INLINE const float *combined(Axis axis, int64_t node, int64_t size, const float *coarse, float *restrict out)
{
    if (!axis.shift) return coarse + (node + 2) * size;
    const float *w = axis.weights + node, *a = coarse + (node + axis.shift) / 2 * size;
    if ((node + axis.shift) % 2 == 0) return a + size;
    const float w0 = w[0], w1 = w[axis.stride], w2 = w[2 * axis.stride], w3 = w[3 * axis.stride];
#pragma omp simd
    for (int64_t i = 0; i < size; i++) out[i] = w0 * a[i] + w1 * a[i + size] + w2 * a[i + 2 * size] + w3 * a[i + 3 * size];
    return out;
}

/* The transpose of `combined`, halved: gather the coarse row or plane `node` from the fine ones, which are `size` long.
   It takes one even node and up to four odd ones. */
INLINE void gathered(Axis axis, int64_t node, int64_t size, const float *fine, float *restrict out)
{
    static const int steps[5] = {-2, 1, -1, -3, -5}, rows[5] = {1, 0, 1, 2, 3};
    const float *from[5];
    float w[5];
    for (int n = 0; n < 5; n++) {
        const int64_t own = axis.shift ? 2 * node - axis.shift + steps[n] : n ? -1 : node - 2;
        const int held = own >= 0 && own < axis.count;
        from[n] = fine + held * own * size, w[n] = !held ? 0 : axis.shift ? axis.weights[rows[n] * axis.stride + own] / 2 : 1;
    }
#pragma omp simd
    for (int64_t i = 0; i < size; i++)
        out[i] = w[0] * from[0][i] + w[1] * from[1][i] + w[2] * from[2][i] + w[3] * from[3][i] + w[4] * from[4][i];
}

/* Add the interpolant to `fine`, or put it there, except where `wall` pins a node.
   `plane` is work space for one coarse plane. */
void prolong(const int32_t sizes[3][3], const float *weights, float *plane, const float *coarse,
             const float *wall, int64_t walled, int64_t add, float *fine)
{
    const unsigned mode = flush_denormals(0);
    Axis axes[3];
    read_axes(sizes, weights, axes);
    const Axis x = axes[0], y = axes[1], z = axes[2];
    const int64_t half = x.count / 2 + 2, lead = x.shift % 2;
    float w[4][half], row[x.coarse], pairs[2 * half + 2];
    memset(w, 0, sizeof w), memset(pairs, 0, sizeof pairs);
    const int64_t odd = pack_odd(x, half, w);
    for (int64_t k = 0; k < z.count; k++) {
        const float *rows = combined(z, k, x.coarse * y.coarse, coarse, plane);
        for (int64_t j = 0; j < y.count; j++, fine += x.count, wall += x.count) {
            prefetch_later_row(fine, x.count * sizeof *fine);
            if (walled) prefetch_later_row(wall, x.count * sizeof *wall);
            const float *a = combined(y, j, x.coarse, rows, row) + x.shift / 2;
#pragma omp simd
            for (int64_t m = 0; m < odd; m++)
                pairs[2 * m] = a[m + 1], pairs[2 * m + 1] = w[0][m] * a[m] + w[1][m] * a[m + 1] + w[2][m] * a[m + 2] + w[3][m] * a[m + 3];
            pairs[2 * odd] = a[odd + 1];
            const float *values = x.shift ? pairs + lead : a + 2;
            if (!add) memset(fine, 0, x.count * sizeof *fine);
            if (walled)
#pragma omp simd
                for (int64_t i = 0; i < x.count; i++) fine[i] += wall[i] < (float)PINNED ? values[i] : 0;
            else
#pragma omp simd
                for (int64_t i = 0; i < x.count; i++) fine[i] += values[i];
        }
    }
    flush_denormals(mode);
}

/* Apply prolong's transpose, halved for each coarsened axis, to `fine`. It fills the whole ghosted coarse block.
   `plane` is work space for one fine plane. */
void restrict_to(const int32_t sizes[3][3], const float *weights, float *plane, float *coarse, const float *fine)
{
    const unsigned mode = flush_denormals(0);
    Axis axes[3];
    read_axes(sizes, weights, axes);
    const Axis x = axes[0], y = axes[1], z = axes[2];
    const int64_t half = x.count / 2 + 2, lead = x.shift % 2;
    float w[4][half], pairs[2 * half + 2], terms[4][half + 6];
    memset(pairs, 0, sizeof pairs), memset(terms, 0, sizeof terms);
    memset(coarse, 0, x.coarse * y.coarse * z.coarse * sizeof *coarse);
    const int64_t odd = pack_odd(x, half, w);
    for (int64_t k = 0; z.count && k < z.coarse; k++) {
        gathered(z, k, x.count * y.count, fine, plane);
        for (int64_t j = 0; j < y.coarse; j++, coarse += x.coarse) {
            gathered(y, j, x.count, plane, x.shift ? pairs + lead : coarse + 2);
#pragma omp simd
            for (int64_t m = 0; m < odd; m++) {
                const float value = pairs[2 * m + 1];
                terms[0][m + 3] = w[0][m] * value, terms[1][m + 3] = w[1][m] * value + pairs[2 * m];
                terms[2][m + 3] = w[2][m] * value, terms[3][m + 3] = w[3][m] * value;
            }
            terms[1][odd + 3] = pairs[2 * odd];
#pragma omp simd
            for (int64_t m = 0; m < (x.shift ? odd + 3 : 0); m++)
                coarse[m + x.shift / 2] = (terms[0][m + 3] + terms[1][m + 2] + terms[2][m + 1] + terms[3][m]) / 2;
        }
    }
    flush_denormals(mode);
}
