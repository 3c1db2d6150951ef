/* Put before packed.c, this replaces the processor's instructions by SIMDe's portable ones. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#define TARGET(features)
#define SUPPORTS(feature) 1
#define IN_REGISTERS(a, b)

/* Older releases of SIMDe misname the first of these, and lack the others. */
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16
#ifndef _mm512_dpwssd_epi32
#define _mm512_dpwssd_epi32(sum, a, b) _mm512_add_epi32(sum, _mm512_madd_epi16(a, b))
#endif
#ifndef _mm512_cvtepi32_ps
static inline __m512 _mm512_cvtepi32_ps(__m512i integers) {
    int32_t from[16];
    float to[16];
    _mm512_storeu_si512(from, integers);
    for (int k = 0; k < 16; k++) to[k] = (float)from[k];
    return _mm512_loadu_ps(to);
}
#endif
