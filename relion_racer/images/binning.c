/* Bin a micrograph while its rows stream from the file. binning.py has the same in array code. */

#include <errno.h>
#include <immintrin.h>
#include <unistd.h>

#include "vectors.h"

/* These three records are filled in by binning.py, field by field in this order. */

typedef struct {
    int64_t descriptor, offset_bytes, row_count, column_count, type, pixel_bytes;
    double level;
} Source;

/* Output sample j is the sum over k of weights[j][k] times input sample starts[j] + k. The starts never fall. */
typedef struct {
    int64_t count, width;
    const int32_t *starts;
    const float *weights;
} Taps;

typedef struct {
    float *image, *row_sums, *column_sums;
} Binned;

enum { INT8, UINT8, INT16, UINT16, FLOAT16, FLOAT32 };
enum { DONE, OUT_OF_MEMORY, UNREADABLE };
enum { RUN = 8 }; /* rows at a time: a vector of each stays in a register while all their outputs are updated */

static int read_all(const Source *source, int64_t first_row, int64_t count, char *bytes) {
    int64_t row_bytes = source->column_count * source->pixel_bytes, wanted = count * row_bytes;
    for (int64_t done = 0; done < wanted;) {
        ssize_t got = pread((int)source->descriptor, bytes + done, (size_t)(wanted - done),
                            source->offset_bytes + first_row * row_bytes + done);
        if (got > 0) done += got;
        else if (got == 0 || errno != EINTR) return 0;
    }
    return 1;
}

static void widen_halves(const uint16_t *halves, int64_t count, float *pixels) {
    for (int64_t i = 0; i < count; i += 8) /* both buffers end in whole vectors */
        _mm256_storeu_ps(pixels + i, _mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)(halves + i))));
}

static void to_floats(int64_t type, const void *raw, int64_t count, float *restrict pixels) {
    if (type == INT8) for (int64_t i = 0; i < count; i++) pixels[i] = ((const int8_t *)raw)[i];
    if (type == UINT8) for (int64_t i = 0; i < count; i++) pixels[i] = ((const uint8_t *)raw)[i];
    if (type == INT16) for (int64_t i = 0; i < count; i++) pixels[i] = ((const int16_t *)raw)[i];
    if (type == UINT16) for (int64_t i = 0; i < count; i++) pixels[i] = ((const uint16_t *)raw)[i];
    if (type == FLOAT16) widen_halves(raw, count, pixels);
}

/* RUN rows as floats less the level. Those beyond the image's end are zero. */
static int read_run(const Source *source, int64_t first_row, void *raw, float *pixels) {
    int64_t rows = smaller(RUN, source->row_count - first_row), count = rows * source->column_count;
    if (!read_all(source, first_row, rows, source->type == FLOAT32 ? (void *)pixels : raw)) return 0;
    to_floats(source->type, raw, count, pixels);
    if (source->level != 0)
        for (int64_t i = 0; i < count; i++) pixels[i] -= (float)source->level;
    memset(pixels + count, 0, (size_t)(RUN * source->column_count - count) * sizeof(float));
    return 1;
}

/* Adds the run to each of `count` rows of sums, with RUN weights for each. */
static void add_run(const float *pixels, int64_t columns, const float *weights, float **sums, int64_t count) {
    for (int64_t x = 0; x < columns; x += LANES) {
        Floats rows[RUN];
        for (int r = 0; r < RUN; r++) rows[r] = AT(pixels + r * columns + x);
        for (int64_t j = 0; j < count; j++) {
            Floats total = AT(sums[j] + x);
            for (int r = 0; r < RUN; r++) total += weights[j * RUN + r] * rows[r];
            AT(sums[j] + x) = total;
        }
    }
}

static void weights_on_run(const Taps *down, int64_t output, int64_t first_row, float *weights) {
    for (int64_t r = 0, k = first_row - down->starts[output]; r < RUN; r++, k++)
        weights[r] = k >= 0 && k < down->width ? down->weights[output * down->width + k] : 0;
}

/* A copy of the weights with zeros that fill each row up to whole vectors. */
static float *in_whole_vectors(const Taps *taps, Scratch *scratch) {
    float *weights = claim(scratch, taps->count * padded(taps->width));
    for (int64_t j = 0; weights && j < taps->count; j++)
        memcpy(weights + j * padded(taps->width), taps->weights + j * taps->width, (size_t)taps->width * sizeof(float));
    return weights;
}

/* The row must end in a spare vector. */
static void resample_row(const float *row, const Taps *across, const float *weights, float *restrict binned) {
    for (int64_t j = 0, width = padded(across->width); j < across->count; j++) {
        Floats lanes = {0};
        for (int64_t k = 0; k < width; k += LANES)
            lanes += AT(row + across->starts[j] + k) * AT(weights + j * width + k);
        binned[j] = sum_of_lanes(lanes);
    }
}

/* The most outputs that one run bears on. */
static int64_t most_open_rows(const Taps *down) {
    int64_t most = 1;
    for (int64_t first = 0, last = 0; last < down->count; last++) {
        while (down->starts[first] + down->width + RUN <= down->starts[last]) first++;
        if (last - first >= most) most = last - first + 1;
    }
    return most;
}

EXPORTED int bin(const Source *source, const Taps *down, const Taps *across, const Binned *binned) {
    Scratch scratch = {0};
    int64_t columns = source->column_count, ring_rows = most_open_rows(down);
    int64_t stride = padded(columns) + LANES; /* a power of two would put all the rows in one set of the cache */
    float *pixels = claim(&scratch, RUN * columns + LANES), *ring = claim(&scratch, (ring_rows + 1) * stride);
    float *weights = claim(&scratch, (ring_rows + 1) * RUN), **sums = claim(&scratch, 2 * (ring_rows + 1));
    void *raw = claim(&scratch, RUN * columns);
    const float *weights_across = in_whole_vectors(across, &scratch);
    int status = scratch.has_failed ? OUT_OF_MEMORY : DONE;
    for (int64_t first_row = 0, finished = 0; first_row < source->row_count && status == DONE; first_row += RUN) {
        if (!read_run(source, first_row, raw, pixels)) status = UNREADABLE;
        int64_t count = 1;
        sums[0] = ring + ring_rows * stride; /* the columns' sums are one more output */
        for (int r = 0; r < RUN; r++) weights[r] = 1;
        for (int64_t j = finished; j < down->count && down->starts[j] < first_row + RUN; j++, count++) {
            sums[count] = ring + j % ring_rows * stride;
            weights_on_run(down, j, first_row, weights + count * RUN);
        }
        add_run(pixels, columns, weights, sums, count);
        for (int64_t r = 0; r < smaller(RUN, source->row_count - first_row); r++)
            binned->row_sums[first_row + r] = sum(pixels + r * columns, columns);
        for (; finished < down->count && down->starts[finished] + down->width <= first_row + RUN; finished++) {
            resample_row(ring + finished % ring_rows * stride, across, weights_across, binned->image + finished * across->count);
            memset(ring + finished % ring_rows * stride, 0, (size_t)stride * sizeof(float));
        }
    }
    if (status == DONE) memcpy(binned->column_sums, ring + ring_rows * stride, (size_t)columns * sizeof(float));
    release(&scratch);
    return status;
}
