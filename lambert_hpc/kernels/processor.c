/* Which of the builds for each instruction set this processor can run. */
#include "simd.h"

/* The doubles in the widest vectors that this processor and its system allow. build.py enables these same features. */
int widest_lanes(void)
{
#ifdef __x86_64__
#define HAS __builtin_cpu_supports
    if (HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2"))
        return HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq") && HAS("avx512bw") ? 8 : 4;
#endif
    return 2;
}
