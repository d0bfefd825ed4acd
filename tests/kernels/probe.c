/* Runs some kernels on fixed values and prints the results as JSON, for a machine that has no Python. */
#include <stdio.h>

#include "simd.h"

enum { NX = 19, NY = 5, NZ = 4, SIZE = NX * NY * NZ, ROOM = 1 << 20, PRODUCT = 0, RELAXATION = 2 };
static double doubles[ROOM], work[2][ROOM], out[SIZE];
static float singles[ROOM], single_out[SIZE];

static void print(const char *name, int count)
{
    printf("\"%s\": [", name);
    for (int n = 0; n < count; n++) printf("%.17g%s", out[n], n + 1 < count ? ", " : "],\n");
}

static int has_denormals(void)
{
    volatile float small = 1e-30f, product = small * 1e-10f;
    uint32_t bits;
    memcpy(&bits, &(float){product}, sizeof bits);
    return bits != 0;
}

int main(void)
{
    for (int n = 0; n < 4 * SIZE + 4096; n++) singles[n] = doubles[n] = 2 + (n * 7919 % 1009) / 1024.0;
    printf("{");
    stencil(NX, NY, NZ, 1, doubles, doubles + 7, singles, doubles + 11, work[0], PRODUCT, 1, 0, doubles, doubles + 3, out);
    print("stencil", SIZE);
    single_stencil(NX, NY, NZ, 1, doubles, doubles + 7, singles, singles + 11, (float *)work[1], RELAXATION, 0.7, 9, singles,
                   singles + 3, single_out);
    for (int n = 0; n < SIZE; n++) out[n] = single_out[n];
    print("single_stencil", SIZE);

    const Line line = {.first = 0.3, .step = 0.9, .stiffness = 0.5, .theta = 0.4, .depth = 20};
    int32_t windows[2 * NX * NY];
    line_windows(NY, NX, NX, &line, doubles, windows);
    soft_lines(NY, NX, NX, &line, doubles, windows, (float *)work[0], out);
    print("soft_lines", NX * NY);

    for (int n = 0; n < 7 * NX; n++) out[n] = doubles[n] / 100;
    coast_swarm((double[10]){398600, 8e9}, 0.3, 0, 1000, 1, (double[]){7000, 0, 100, 0, 7, 2}, NX, out);
    print("coast_swarm", 7 * NX);

    /* Before, while they are flushed, after a kernel that flushes them too has returned, and at the end. */
    const int before = has_denormals();
    const unsigned mode = flush_denormals(0);
    const int during = has_denormals();
    flush_denormals(flush_denormals(0));
    const int nested = has_denormals();
    flush_denormals(mode);
    printf("\"denormals\": [%d, %d, %d, %d]}\n", before, during, nested, has_denormals());
}
