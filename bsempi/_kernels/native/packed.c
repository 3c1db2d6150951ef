/* A real matrix in 16-bit integers, and its product with a few vectors. `packed.py` calls these functions.
 *
 * Rows and vectors are cut into runs of RUN numbers, and each run has a scale of its own. It keeps the 2-norm of the run
 * below the root of 2^31, so that by Cauchy and Schwarz the dot product of two runs fits a 32-bit integer. A number is
 * rounded up or down by chance, in proportion to its distance, so that equal entries do not err alike.
 *
 * The matrix is held as [panel][run][strip][pair of columns][row of the strip][2], which is the order of its use, and
 * its scales as [panel][run][row of the panel]. Vectors are held as [run][vector][RUN], with scales [run][vector].
 *
 * Nothing here allocates memory, changes the floating-point modes, or computes with a subnormal number.
 */
#include <stdint.h>
#include <string.h>

enum { AVX2 = 1, AVX512 = 2, AVX512VNNI = 4 };

/* Raise this and _INTERFACE in __init__.py whenever an argument or a layout changes. */
int bsempi_interface(void) { return 2; }

#if !defined(__x86_64__) || !defined(__GNUC__)
int bsempi_instruction_sets(void) { return 0; }
#else

#ifndef TARGET /* A test defines these, to run every instruction set through an emulation. */
#include <immintrin.h>
#define TARGET(features) __attribute__((target(features)))
#define SUPPORTS(feature) __builtin_cpu_supports(feature)
#define IN_REGISTERS(a, b) __asm__("" : "+v"(a), "+v"(b)) /* or GCC copies sums between registers in each step */
#endif

enum { RUN = 128, STRIP = 16, PANEL = 128, STRIP_PAIRS = STRIP * RUN / 2, CHANCES = 1024 };
#define LONGEST 46000.0f /* the 2-norm of a scaled run, with room for its rounding */
#define LARGEST 32760.0f /* a scaled entry */
#define LEAST_ENTRY 0x1p-60 /* of the unit; a smaller one counts as zero, because its square would be subnormal */
#define LEAST_SCALE 0x1p-50f /* so that the product of two scales is a normal number */

int bsempi_instruction_sets(void) {
    if (!SUPPORTS("avx2") || !SUPPORTS("fma")) return 0;
    if (!SUPPORTS("avx512f") || !SUPPORTS("avx512bw")) return AVX2;
    return AVX2 | AVX512 | (SUPPORTS("avx512vnni") ? AVX512VNNI : 0);
}

/* Packing. */

/* Real numbers in lines: the rows of a matrix, or its columns. A complex entry is two of them. */
typedef struct {
    const char *data;
    int64_t rows, length; /* `length` counts the real numbers of a row */
    int64_t stride;       /* in bytes, from one line to the next */
    int64_t size;         /* the bytes of a real number */
    int64_t reals;        /* in an entry */
    int64_t by_columns;
    const int64_t *diagonal; /* row i leaves out the real part of its entry diagonal[i], unless that is negative */
    double unit;             /* no row is much longer than this */
} Source;

static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

/* The multiples of 1/256 below 1, shuffled in a fixed order. Each occurs equally often, because the least bias would add
 * up over a smooth vector. The first RUN of them are repeated at the end. */
static void draw_chances(float *chances) {
    uint64_t state = 1;
    for (int k = 0; k < CHANCES; k++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        const uint64_t other = (state >> 32) * (uint64_t)(k + 1) >> 32;
        if (other != (uint64_t)k) chances[k] = chances[other];
        chances[other] = (float)(k % 256) / 256;
    }
    memcpy(chances + CHANCES, chances, sizeof(float[RUN]));
}

static const float *chances_of(const float *chances, int64_t row, int64_t run) {
    uint64_t mixed = ((uint64_t)row * 0x9E3779B97F4A7C15u + (uint64_t)run) * 0xD6E8FEB86659FD93u;
    return chances + ((mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93u >> 32) % CHANCES;
}

/* `count` numbers over the unit, and then zeros up to `padded`. It also asks for the memory that follows them. */
TARGET("avx2,fma") static void narrow(const Source *source, const char *from, int64_t count, int padded, float *to) {
    const __m256d inverse = _mm256_set1_pd(1 / source->unit), floor = _mm256_set1_pd(LEAST_ENTRY * source->unit);
    const int64_t size = source->size;
    double filled[RUN];
    if (count < padded) {
        memset(filled, 0, sizeof filled);
        from = memcpy(filled, from, (size_t)(count * size));
    }
    for (int k = 0; k < padded; k += 4, from += 4 * size) {
        __builtin_prefetch(from + padded * size);
        __m256d x = size == 8 ? _mm256_loadu_pd((const double *)from) : _mm256_cvtps_pd(_mm_loadu_ps((const float *)from));
        x = _mm256_and_pd(x, _mm256_cmp_pd(_mm256_andnot_pd(_mm256_set1_pd(-0.0), x), floor, _CMP_NLT_UQ));
        _mm_storeu_ps(to + k, _mm256_cvtpd_ps(_mm256_mul_pd(x, inverse)));
    }
}

/* One run of the rows of a strip. What lies outside the matrix is zero. */
static void read_strip(const Source *source, int64_t top, int64_t left, float strip[STRIP][RUN]) {
    const int64_t height = least(STRIP, source->rows - top), width = least(RUN, source->length - left);
    const int64_t reals = source->reals;
    if (height < STRIP || width < RUN) memset(strip, 0, sizeof(float[STRIP][RUN]));
    if (height <= 0) return;
    for (int64_t i = 0; !source->by_columns && i < height; i++)
        narrow(source, source->data + (top + i) * source->stride + left * source->size, width, RUN, strip[i]);
    for (int64_t k = 0; source->by_columns && k < width; k += reals) {
        float column[2 * STRIP];
        const char *from = source->data + (left + k) / reals * source->stride + top * reals * source->size;
        narrow(source, from, height * reals, STRIP * (int)reals, column);
        for (int i = 0; reals == 1 && i < STRIP; i++) strip[i][k] = column[i];
        for (int i = 0; reals == 2 && i < STRIP; i++) memcpy(&strip[i][k], &column[2 * i], sizeof(float[2]));
    }
    for (int64_t i = 0; i < height; i++) {
        const int64_t k = source->diagonal[top + i] * reals - left;
        if (0 <= k && k < width) strip[i][k] = 0;
    }
}

/* Returns the scale. */
TARGET("avx2,fma") static float round_run(const float *run, const float *chances, int16_t *rounded) {
    __m256 squares = _mm256_setzero_ps(), largest = squares;
    for (int k = 0; k < RUN; k += 8) {
        const __m256 x = _mm256_loadu_ps(run + k), square = _mm256_mul_ps(x, x);
        squares = _mm256_add_ps(squares, square);
        largest = _mm256_max_ps(largest, square);
    }
    float sums[8], tops[8], sum = 0, top = 0;
    _mm256_storeu_ps(sums, squares);
    _mm256_storeu_ps(tops, largest);
    for (int k = 0; k < 8; k++) sum += sums[k], top = tops[k] > top ? tops[k] : top;
    top *= LONGEST / LARGEST * (LONGEST / LARGEST);
    float scale = _mm_cvtss_f32(_mm_sqrt_ss(_mm_set_ss(top > sum ? top : sum))) / LONGEST;
    scale = scale < LEAST_SCALE ? LEAST_SCALE : scale;

    /* The conversion truncates, so the numbers are made positive for it. */
    const __m256 factor = _mm256_set1_ps(1 / scale), offset = _mm256_set1_ps(32768);
    for (int k = 0; k < RUN; k += 16) {
        __m256i halves[2];
        for (int h = 0; h < 2; h++) {
            const __m256 added = _mm256_add_ps(offset, _mm256_loadu_ps(chances + k + 8 * h));
            const __m256i positive = _mm256_cvttps_epi32(_mm256_fmadd_ps(_mm256_loadu_ps(run + k + 8 * h), factor, added));
            halves[h] = _mm256_sub_epi32(positive, _mm256_set1_epi32(32768));
        }
        const __m256i both = _mm256_permute4x64_epi64(_mm256_packs_epi32(halves[0], halves[1]), 0xD8);
        _mm256_storeu_si256((__m256i *)(rounded + k), both);
    }
    return scale;
}

/* Packs the panels from `first` up to `last`. The source is read along its lines. */
void bsempi_pack_matrix(const Source *source, int64_t first, int64_t last, int32_t *packed, float *scales) {
    const int64_t runs = (source->length + RUN - 1) / RUN, strips = (last - first) * (PANEL / STRIP);
    float chances[CHANCES + RUN], strip[STRIP][RUN];
    int16_t rounded[STRIP][RUN];
    draw_chances(chances);
    for (int64_t step = 0; step < strips * runs; step++) {
        const int64_t run = source->by_columns ? step / strips : step % runs;
        const int64_t top = first * PANEL + STRIP * (source->by_columns ? step % strips : step / runs);
        const int64_t at = (top / PANEL * runs + run) * PANEL + top % PANEL;
        read_strip(source, top, run * RUN, strip);
        for (int i = 0; i < STRIP; i++) scales[at + i] = round_run(strip[i], chances_of(chances, top + i, run), rounded[i]);
        for (int k = 0; k < RUN / 2; k++)
            for (int i = 0; i < STRIP; i++) memcpy(packed + at * (RUN / 2) + k * STRIP + i, &rounded[i][2 * k], 4);
    }
}

/* The vectors are the rows of the source. */
void bsempi_pack_vectors(const Source *source, int16_t *packed, float *scales) {
    float chances[CHANCES + RUN], numbers[RUN];
    draw_chances(chances);
    for (int64_t j = 0; j < source->rows; j++)
        for (int64_t run = 0, left = 0; left < source->length; run++, left += RUN) {
            const int64_t at = run * source->rows + j;
            narrow(source, source->data + j * source->stride + left * source->size, least(RUN, source->length - left), RUN,
                   numbers);
            scales[at] = round_run(numbers, chances_of(chances, -1 - j, run), packed + at * RUN);
        }
}

/* Multiplying. */

typedef struct {
    const int32_t *matrix;
    const float *matrix_scales;
    const int32_t *vectors;
    const float *vector_scales;
    float *sums; /* [vector][row] */
    int64_t runs, count, stride;
} Product;

#define SET(name) name##_avx2
#define FEATURES "avx2,fma"
#define BITS 256
#define WIDEST 6
#define ADD_DOTS(sum, a, x) _mm256_add_epi32(sum, _mm256_madd_epi16(a, x))
#include "panels.h"

#define SET(name) name##_avx512
#define FEATURES "avx512f,avx512bw"
#define BITS 512
#define WIDEST 12
#define ADD_DOTS(sum, a, x) _mm512_add_epi32(sum, _mm512_madd_epi16(a, x))
#include "panels.h"

#define SET(name) name##_avx512vnni
#define FEATURES "avx512f,avx512bw,avx512vnni"
#define BITS 512
#define WIDEST 12
#define ADD_DOTS(sum, a, x) _mm512_dpwssd_epi32(sum, a, x)
#include "panels.h"

/* Adds the product of the panels from `first` up to `last` to the sums. */
void bsempi_multiply(int set, const Product *product, int64_t first, int64_t last) {
    (set == AVX512VNNI ? multiply_avx512vnni : set == AVX512 ? multiply_avx512 : multiply_avx2)(product, first, last);
}
#endif
