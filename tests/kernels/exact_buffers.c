/* Packs and multiplies with buffers of exactly the size that is promised, so that a memory checker sees any overrun. */
#include <stdio.h>
#include <stdlib.h>

#include "packed.c"

static void *numbers(int64_t count, int64_t size) {
    char *memory = malloc((size_t)(count * size));
    for (int64_t k = 0; k < count; k++)
        if (size == 8) ((double *)memory)[k] = (double)(k % 7) / 64;
        else ((float *)memory)[k] = (float)(k % 7) / 64;
    return memory;
}

static double product(int set, int64_t rows, int64_t columns, int64_t size, int64_t reals, int by_columns, int64_t count) {
    const int64_t length = reals * columns, panels = (rows + PANEL - 1) / PANEL, runs = (length + RUN - 1) / RUN;
    void *entries = numbers(rows * length, size), *vectors = numbers(count * length, 4), *packed, *rounded;
    if (posix_memalign(&packed, 64, (size_t)(panels * runs * PANEL * RUN * 2))) abort();
    if (posix_memalign(&rounded, 64, (size_t)(count * runs * RUN * 2))) abort();
    float *scales = malloc((size_t)(panels * runs * PANEL * 4)), *vector_scales = malloc((size_t)(count * runs * 4));
    float *sums = calloc((size_t)(count * panels * PANEL), 4);
    int64_t *diagonal = malloc((size_t)(rows * 8));
    for (int64_t i = 0; i < rows; i++) diagonal[i] = i - 3;
    const int64_t stride = (by_columns ? rows * reals : length) * size;
    const Source matrix = {entries, rows, length, stride, size, reals, by_columns, diagonal, 2};
    const Source block = {vectors, count, length, length * 4, 4, 1, 0, NULL, 1};
    bsempi_pack_matrix(&matrix, 0, panels, packed, scales);
    bsempi_pack_vectors(&block, rounded, vector_scales);
    bsempi_multiply(set, &(Product){packed, scales, rounded, vector_scales, sums, runs, count, panels * PANEL}, 0, panels);
    double total = 0;
    for (int64_t k = 0; k < count * panels * PANEL; k++) total += sums[k];
    free(entries), free(vectors), free(packed), free(rounded), free(scales), free(vector_scales), free(sums), free(diagonal);
    return total;
}

int main(void) {
    const int64_t shapes[][3] = {{0, 5, 2}, {5, 0, 2}, {1, 1, 1}, {17, 63, 0}, {16, 128, 13}, {129, 131, 7}, {33, 65, 25}};
    for (int set = AVX2; set <= AVX512VNNI; set *= 2) {
        double total = 0;
        for (int shape = 0; shape < 7 && (bsempi_instruction_sets() & set); shape++)
            for (int way = 0; way < 8; way++)
                total += product(set, shapes[shape][0], shapes[shape][1], way & 1 ? 4 : 8, way & 2 ? 2 : 1, way / 4, shapes[shape][2]);
        if (total > 0) printf("%d %.0f\n", set, total);
    }
    return 0;
}
