/* The product for one instruction set. packed.c includes this once for each, with these macros:
 *
 * SET(name)  the name of a function for this set      FEATURES  what the compiler must enable
 * BITS       the size of a register                   WIDEST    the vectors whose sums fit in the registers
 * ADD_DOTS   adds the dot products of pairs of 16-bit integers to 32-bit sums
 */
#define JOINED(a, b, c) a##b##c
#define JOIN(a, b, c) JOINED(a, b, c)
#define OP(name) JOIN(_mm, BITS, _##name)
#define INTS JOIN(__m, BITS, i)
#define LANES (BITS / 32)
#define LOWER (LANES < STRIP ? LANES : STRIP_PAIRS) /* from one register of rows to the next, in the packed matrix */
#define TILE_BYTES (2 * LANES * RUN * 2)
#define AHEAD 8192 /* bytes from a tile to the one that is fetched meanwhile */

/* One run of two registers of rows, times `width` vectors. It fetches `step` bytes of a later tile with each pair. */
TARGET(FEATURES) __attribute__((always_inline)) static inline void SET(tile)(const int width, const int32_t *a,
    const float *a_scales, const int32_t *x, const float *x_scales, float *y, int64_t stride, const char *later, int step) {
    INTS sums[WIDEST][2];
#pragma GCC unroll 12
    for (int j = 0; j < width; j++) sums[j][0] = sums[j][1] = OP(set1_epi32)(0);
    for (const int32_t *end = x + RUN / 2; x < end; x++, a += STRIP, later += step) {
        __builtin_prefetch(later);
        if (BITS == 512) __builtin_prefetch(later + TILE_BYTES / 2);
        const INTS upper = *(const INTS *)a, lower = *(const INTS *)(a + LOWER);
#pragma GCC unroll 12
        for (int j = 0; j < width; j++) {
            const INTS pair = OP(set1_epi32)(x[j * (RUN / 2)]);
            sums[j][0] = ADD_DOTS(sums[j][0], upper, pair);
            sums[j][1] = ADD_DOTS(sums[j][1], lower, pair);
            IN_REGISTERS(sums[j][0], sums[j][1]);
        }
    }
#pragma GCC unroll 12
    for (int j = 0; j < width; j++, y += stride)
#pragma GCC unroll 2
        for (int h = 0; h < 2; h++) {
            float *to = y + h * LANES;
            OP(storeu_ps)(to, OP(fmadd_ps)(OP(mul_ps)(OP(cvtepi32_ps)(sums[j][h]), OP(loadu_ps)(a_scales + h * LANES)),
                                           OP(set1_ps)(x_scales[j]), OP(loadu_ps)(to)));
        }
}

/* The vectors pass over each tile in groups of nearly equal width, and each group fetches its share of a later tile. */
TARGET(FEATURES) static void SET(multiply)(const Product *p, int64_t first, int64_t last) {
    const int64_t groups = (p->count + WIDEST - 1) / WIDEST;
    if (!groups) return;
    const int64_t narrowest = p->count / groups, wider = p->count % groups;
    const int step = (int)((64 + groups - 1) / groups);
    for (int64_t panel = first; panel < last; panel++)
        for (int64_t run = 0; run < p->runs; run++)
            for (int64_t row = 0; row < PANEL; row += 2 * LANES) {
                const int64_t at = (panel * p->runs + run) * PANEL + row;
                const int32_t *a = p->matrix + at * (RUN / 2);
                for (int64_t group = 0, j = 0, width; group < groups; group++, j += width) {
                    const int64_t vector = run * p->count + j;
                    switch (width = narrowest + (group < wider)) {
#define CASE(w)                                                                                                        \
    case w:                                                                                                            \
        SET(tile)(w, a, p->matrix_scales + at, p->vectors + vector * (RUN / 2), p->vector_scales + vector,              \
                  p->sums + j * p->stride + panel * PANEL + row, p->stride,                                            \
                  (const char *)a + AHEAD + group * step * (RUN / 2), step);                                           \
        break;
                        CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6)
#if WIDEST == 12
                        CASE(7) CASE(8) CASE(9) CASE(10) CASE(11) CASE(12)
#endif
                    }
                }
            }
}

#undef SET
#undef FEATURES
#undef BITS
#undef WIDEST
#undef ADD_DOTS
