/* Level, taper, shift and filter windows, one at a time. filtering.py has the same in array code.
 *
 * A window is so small that its Fourier transform is quickest as two matrix products. A row of a half spectrum holds
 * its real parts and then its imaginary parts, each filled up to whole vectors. */

#include <math.h>

#include "matrices.h"

/* These two records are filled in by filtering.py, field by field in this order. */

typedef struct {
    int64_t side_px, side_width, half_width;
    const float *surroundings, *taper; /* (side_px, side_px) */
    const float *along_rows;           /* (side_px, 2 * half_width) */
    const float *along_columns;        /* (side_px + 2, side_px): the cosines up to Nyquist, and then the sines */
    const float *columns_back;         /* (side_px, side_px + 2) */
    const float *rows_back;            /* (2 * half_width, side_width) */
} Transform;

typedef struct {
    int64_t count;
    const float *pixels;               /* (count, side_px, side_px), NaN where nothing was recorded */
    const float *ramps;                /* (count, axes, real and imaginary, side_width) */
    const int32_t *ctf_numbers;
    const float *filters, *to_level;   /* (CTFs, side_px, half_width) */
    float *filtered;
} Batch;

static const float TINY = 1e-20f;

/* The window less the mean of its surroundings, and tapered. Returns how many of its pixels count. */
static float level_and_taper(const Transform *t, const float *pixels, float *restrict visible, float *restrict levelled) {
    int64_t count = t->side_px * t->side_px;
    for (int64_t i = 0; i < count; i++) {
        visible[i] = isfinite(pixels[i]) ? 1 : 0;
        levelled[i] = isfinite(pixels[i]) ? pixels[i] : 0;
    }
    float mean = dot(levelled, t->surroundings, count) / (dot(visible, t->surroundings, count) + TINY);
    for (int64_t i = 0; i < count; i++) levelled[i] = visible[i] * t->taper[i];
    float counted = dot(levelled, t->taper, count);
    for (int64_t i = 0; i < count; i++) levelled[i] *= isfinite(pixels[i]) ? pixels[i] - mean : 0;
    return counted;
}

/* From the cosine and the sine parts of the columns to the same of the filtered window. Returns its noise level. */
static float filter_spectrum(const Transform *t, const Batch *batch, int64_t n, const float *parts, float *filtered) {
    int64_t side = t->side_px, half = t->half_width, sines = (side / 2 + 1) * 2 * half;
    const float *down = batch->ramps + 4 * n * t->side_width, *across = down + 2 * t->side_width;
    Floats level = {0};
    memset(filtered, 0, (size_t)(2 * sines) * sizeof(float));
    for (int64_t y = 0; y < side; y++)
        for (int64_t x = 0; x < half; x += LANES) {
            int64_t cosine = smaller(y, side - y) * 2 * half + x, sine = cosine + sines;
            int64_t entry = (batch->ctf_numbers[n] * side + y) * half + x;
            float sign = y <= side / 2 ? 1 : -1;
            Floats real = AT(parts + cosine) + sign * AT(parts + sine + half);
            Floats imaginary = AT(parts + cosine + half) - sign * AT(parts + sine);
            level += (real * real + imaginary * imaginary) * AT(batch->to_level + entry);

            Floats across_real = AT(across + x), across_imaginary = AT(across + t->side_width + x);
            Floats gain = AT(batch->filters + entry);
            Floats by_real = gain * (down[y] * across_real - down[t->side_width + y] * across_imaginary);
            Floats by_imaginary = gain * (down[y] * across_imaginary + down[t->side_width + y] * across_real);
            Floats new_real = real * by_real - imaginary * by_imaginary;
            Floats new_imaginary = real * by_imaginary + imaginary * by_real;
            AT(filtered + cosine) += new_real;
            AT(filtered + cosine + half) += new_imaginary;
            AT(filtered + sine) -= sign * new_imaginary;
            AT(filtered + sine + half) += sign * new_real;
        }
    return sum_of_lanes(level);
}

/* Returns 0, or 1 if memory ran out. */
EXPORTED int filter(const Transform *t, const Batch *batch) {
    Scratch scratch = {0};
    int64_t side = t->side_px, width = 2 * t->half_width;
    float *visible = claim(&scratch, side * side), *image = claim(&scratch, side * t->side_width);
    float *rows = claim(&scratch, side * width);
    float *parts = claim(&scratch, (side + 2) * width), *filtered = claim(&scratch, (side + 2) * width);
    Counting counting = claim_counting(&scratch, width);
    for (int64_t n = 0; n < batch->count && !scratch.has_failed; n++) {
        float counted = level_and_taper(t, batch->pixels + n * side * side, visible, image);
        multiply(plain_rows(counting, image, side, side, side), t->along_rows, width, rows);
        multiply(plain_rows(counting, t->along_columns, side + 2, side, side), rows, width, parts);
        float scale = sqrtf(counted / (filter_spectrum(t, batch, n, parts, filtered) + TINY));
        multiply(plain_rows(counting, t->columns_back, side, side + 2, side + 2), filtered, width, rows);
        multiply(plain_rows(counting, rows, side, width, width), t->rows_back, t->side_width, image);
        for (int64_t y = 0; y < side; y++)
            for (int64_t x = 0; x < side; x++)
                batch->filtered[(n * side + y) * side + x] = scale * visible[y * side + x] * image[y * t->side_width + x];
    }
    release(&scratch);
    return scratch.has_failed;
}
