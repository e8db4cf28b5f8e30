/* The posterior over references, poses and shifts (model.md, section 2), one window at a time so that all stays in
 * the cache. array_search.py is the same in array code, and tables.py says what each table holds. */

#include <math.h>

#include "matrices.h"

/* These four records are filled in by compiled_search.py, field by field in this order. */

typedef struct {
    int64_t side_px, side_width, ring_count, shift_count, point_count;
    const float *low_pass;         /* (side_px, side_width) */
    const int32_t *shifts_px;      /* (shifts, 2) */
    const int32_t *points_px;      /* (points, 2): the pixels of a reference */
    const uint8_t *distances_px;   /* (shifts, hidden pixels) */
    const float *energy_profile;   /* (256,), by that distance */

    int64_t coarse_count, coarse_point_count, component_count, component_width, ranking_width, group_count, group_width;
    const int32_t *coarse_cells;   /* (coarse,): places among the shifts */
    const int32_t *coarse_points_px;
    const int32_t *neighbours;     /* (coarse, NEIGHBOURS): places among the shifts */
    const float *spread;           /* (coarse, NEIGHBOURS) */
    const float *coarse_log_shift_prior; /* (coarse,) */
    const float *ranking_axes;     /* (coarse points, ranking_width) */
    const float *linear, *quadratic;
    const float *axes;             /* (coarse points, component_width) */
    const float *groups;           /* (components + 3, group_width) */
    const float *coarse_ring_energy;

    int64_t reference_count, pose_count, group_size, quarter_length;
    const float *quarters;         /* (references, quarter_length) */
    const float *gradients;        /* (2, references, quarter_length), or NULL */
    const int32_t *rearrangement;  /* (poses, points) */
    const float *gradient_turns;   /* (poses, 2, 2) */
    const float *ring_energy;      /* (references, rings) */
    const float *ring_curvature;
    const float *log_pose_priors;       /* (references * poses,) */
    const float *log_shift_prior;        /* (shifts,) */
    double contrast_variance, pixel_variance_px2, log_floor, exponent_offset;
} Tables;

typedef struct {
    int64_t coarse_cells, cells, groups, refined_hypotheses, draws;
} Breadth;

typedef struct {
    int64_t count;
    const float *pixels, *ctf2_weights, *hidden, *chances;
} Windows;

typedef struct {
    int32_t *hypotheses, *cells;
    float *weights, *rest, *log_odds;
    int32_t *draws;
    float *steps_px, *widths_px2;
} Posterior;

enum { NEIGHBOURS = 5, CHANCES = 4 };
static const float TINY = 1e-30f;

/* The work on one window. */
typedef struct {
    const Tables *tables;
    Breadth breadth;
    Windows window;
    Posterior found;
    int64_t hypothesis_count, hidden_count;
    int has_hidden;
    float log_scale; /* the coarse odds against ice are `odds` times its exponential */
    Counting counting;
    int32_t *starts, *pose_starts, *coarse_starts, *coarse_offsets, *offsets, *coarse_cells, *groups, *refined;
    float *across, *smooth, *parts, *rough, *odds, *by_group, *is_other, *chosen;
    float *energies, *patches, *products, *contrasts, *visible, *by_hypothesis, *choices;
} Work;

static int32_t flat_offset(const int32_t *points_px, int64_t point, int64_t stride) {
    return (int32_t)(points_px[2 * point] * stride + points_px[2 * point + 1]);
}

/* The part of a reference that hangs over the image's edge, or that frost hides, is not held against it. */
static float visible_share(const Work *w, int32_t cell) {
    if (!w->has_hidden) return 1;
    const uint8_t *distances_px = w->tables->distances_px + cell * w->hidden_count;
    for (int64_t i = 0; i < w->hidden_count; i++) w->energies[i] = w->tables->energy_profile[distances_px[i]];
    float total = sum(w->energies, w->hidden_count) + TINY;
    return larger(1 - dot(w->energies, w->window.hidden, w->hidden_count) / total, 0);
}

/* ---- The coarse search ---- */

static void low_pass(Work *w) {
    const Tables *t = w->tables;
    multiply(plain_rows(w->counting, w->window.pixels, t->side_px, t->side_px, t->side_px), t->low_pass, t->side_width, w->across);
    multiply(plain_rows(w->counting, t->low_pass, t->side_px, t->side_px, t->side_width), w->across, t->side_width, w->smooth);
}

/* Every second shift, against the mean and the covariance of all the posed references. */
static void rank_shifts(Work *w) {
    const Tables *t = w->tables;
    Rows patches = {w->smooth, w->coarse_starts, t->coarse_count, w->coarse_offsets, t->coarse_point_count, NULL};
    multiply(patches, t->ranking_axes, t->ranking_width, w->parts);
    for (int64_t cell = 0; cell < t->coarse_count; cell++) {
        Floats lanes = {0};
        for (int64_t i = 0; i < t->ranking_width; i += LANES) {
            Floats part = AT(w->parts + cell * t->ranking_width + i);
            lanes += part * (AT(t->linear + i) + AT(t->quadratic + i) * part);
        }
        w->rough[cell] = sum_of_lanes(lanes) + t->coarse_log_shift_prior[cell];
    }
    highest(w->rough, t->coarse_count, w->breadth.coarse_cells, w->coarse_cells);
}

/* Overwrites logarithms with 2^(logs2 - peak), as `to_relative_odds` in arrays.py does, and returns the peak. */
static float to_relative_odds(float *logs2, int64_t count, float exponent_offset) {
    Floats peaks = repeated(-INFINITY), floor = repeated(512 + 64);
    for (int64_t i = 0; i < count; i += LANES) peaks = larger_lanes(AT(logs2 + i), peaks);
    float peak = peaks[0];
    for (int lane = 1; lane < LANES; lane++) peak = larger(peak, peaks[lane]);
    for (int64_t i = 0; i < count; i += LANES) {
        Ints fixed_point = (Ints)larger_lanes(AT(logs2 + i) + (exponent_offset - peak), floor);
        *(Ints *)(logs2 + i) = (fixed_point & 0x3fffff) << 9;
    }
    return peak;
}

/* The likeliest shifts against every group of rotations: eq. 4 at contrast 1, from the low frequencies alone. */
static void weigh_groups(Work *w) {
    const Tables *t = w->tables;
    int64_t count = w->breadth.coarse_cells;
    for (int64_t i = 0; i < count; i++) w->starts[i] = w->coarse_starts[w->coarse_cells[i]];
    Rows patches = {w->smooth, w->starts, count, w->coarse_offsets, t->coarse_point_count, NULL};
    multiply(patches, t->axes, t->component_width, w->parts);
    float energy = dot(w->window.ctf2_weights, t->coarse_ring_energy, t->ring_count);
    for (int64_t i = 0; i < count; i++) {
        float *terms = w->parts + i * t->component_width + t->component_count;
        terms[0] = t->coarse_log_shift_prior[w->coarse_cells[i]];
        terms[1] = energy * visible_share(w, t->coarse_cells[w->coarse_cells[i]]);
        terms[2] = 1;
    }
    multiply(plain_rows(w->counting, w->parts, count, t->component_count + 3, t->component_width), t->groups, t->group_width, w->odds);
    w->log_scale = logf(2) * to_relative_odds(w->odds, count * t->group_width, (float)t->exponent_offset);
}

static void choose_groups(Work *w) {
    const Tables *t = w->tables;
    for (int64_t group = 0; group < t->group_width; group += LANES) {
        Floats total = {0};
        for (int64_t i = 0; i < w->breadth.coarse_cells; i++) total += AT(w->odds + i * t->group_width + group);
        AT(w->by_group + group) = total;
    }
    highest(w->by_group, t->group_count, w->breadth.groups, w->groups);
    for (int64_t group = 0; group < t->group_count; group++) w->is_other[group] = 1;
    for (int64_t i = 0; i < w->breadth.groups; i++) w->is_other[w->groups[i]] = 0;
    for (int64_t h = 0; h < w->hypothesis_count; h++)
        w->found.hypotheses[h] = (int32_t)(w->groups[h / t->group_size] * t->group_size + h % t->group_size);
}

/* The shifts at which the chosen groups are weighed in full. All else keeps its coarse odds, as the rest. */
static void choose_cells(Work *w) {
    const Tables *t = w->tables;
    memset(w->chosen, 0, (size_t)t->shift_count * sizeof(float));
    memset(w->found.rest, 0, (size_t)t->shift_count * sizeof(float));
    for (int64_t i = 0; i < w->breadth.coarse_cells; i++) {
        const float *odds = w->odds + i * t->group_width;
        float chosen = 0, others = dot(odds, w->is_other, t->group_width);
        for (int64_t g = 0; g < w->breadth.groups; g++) chosen += odds[w->groups[g]];
        for (int64_t n = w->coarse_cells[i] * NEIGHBOURS; n < (w->coarse_cells[i] + 1) * NEIGHBOURS; n++) {
            w->chosen[t->neighbours[n]] += chosen * t->spread[n];
            w->found.rest[t->neighbours[n]] += others * t->spread[n];
        }
    }
    highest(w->chosen, t->shift_count, w->breadth.cells, w->found.cells);
    for (int64_t s = 0; s < w->breadth.cells; s++) w->chosen[w->found.cells[s]] = 0;
    for (int64_t cell = 0; cell < t->shift_count; cell++) w->found.rest[cell] += w->chosen[cell];
}

/* ---- The full search ---- */

/* The window's pixels under a reference at each cell, as the columns of (points, cells). */
static void cut_patches(Work *w) {
    const Tables *t = w->tables;
    const float *centre = w->window.pixels + t->side_px / 2 * (t->side_px + 1);
    int64_t cells = w->breadth.cells, width = padded(cells);
    for (int64_t s = 0; s < cells; s++) w->starts[s] = flat_offset(t->shifts_px, w->found.cells[s], t->side_px);
    for (int64_t point = 0; point < t->point_count; point++)
        for (int64_t s = 0; s < cells; s++) w->patches[point * width + s] = centre[w->offsets[point] + w->starts[s]];
}

/* Makes a posed image the next `row` to be correlated. Its reference lies beyond `first` in the table. */
static void pose(Work *w, int64_t first, int32_t hypothesis, int64_t row) {
    const Tables *t = w->tables;
    w->starts[row] = (int32_t)(first + hypothesis / t->pose_count * t->quarter_length);
    w->pose_starts[row] = (int32_t)(hypothesis % t->pose_count * t->point_count);
}

/* The (count, cells) correlations of the posed rows with the patches. */
static void correlate(Work *w, const float *table, int64_t count) {
    Rows posed = {table, w->starts, count, w->tables->rearrangement, w->tables->point_count, w->pose_starts};
    multiply(posed, w->patches, padded(w->breadth.cells), w->products);
}

static float over_rings(const Work *w, const float *table, int32_t hypothesis) {
    const Tables *t = w->tables;
    return dot(w->window.ctf2_weights, table + hypothesis / t->pose_count * t->ring_count, t->ring_count);
}

/* The log odds of each hypothesis at each cell, with the contrast integrated out (eq. 3). They go to `weights`. */
static void score(Work *w) {
    const Tables *t = w->tables;
    int64_t width = padded(w->breadth.cells), cells = w->breadth.cells;
    float variance = (float)t->contrast_variance;
    for (int64_t s = 0; s < cells; s++) w->visible[s] = visible_share(w, w->found.cells[s]);
    for (int64_t h = 0; h < w->hypothesis_count; h++) pose(w, 0, w->found.hypotheses[h], h);
    correlate(w, t->quarters, w->hypothesis_count);
    for (int64_t h = 0; h < w->hypothesis_count; h++) {
        float whole_energy = over_rings(w, t->ring_energy, w->found.hypotheses[h]);
        for (int64_t s = 0; s < cells; s++) {
            float correlation = w->products[h * width + s], energy = whole_energy * w->visible[s];
            float excess = correlation - energy, widening = 1 + variance * energy;
            float llr = correlation - energy / 2 + variance * excess * excess / (2 * widening) - logf(widening) / 2;
            w->contrasts[h * cells + s] = 1 + variance * excess / widening;
            w->found.weights[h * cells + s] = llr + t->log_pose_priors[w->found.hypotheses[h]] + t->log_shift_prior[w->found.cells[s]];
        }
    }
}

static void choose_refined(Work *w) {
    for (int64_t h = 0; h < w->hypothesis_count; h++) {
        w->by_hypothesis[h] = -INFINITY;
        for (int64_t s = 0; s < w->breadth.cells; s++)
            w->by_hypothesis[h] = larger(w->by_hypothesis[h], w->found.weights[h * w->breadth.cells + s]);
    }
    highest(w->by_hypothesis, w->hypothesis_count, w->breadth.refined_hypotheses, w->refined);
}

/* For the best hypotheses, one Newton step from each cell, whose extent is a Gaussian prior. */
static void refine(Work *w) {
    const Tables *t = w->tables;
    int64_t count = w->breadth.refined_hypotheses, width = padded(w->breadth.cells), cells = w->breadth.cells;
    float cell_precision = (float)(1 / t->pixel_variance_px2);
    choose_refined(w);
    for (int64_t i = 0; i < 2 * count; i++)
        pose(w, i % 2 * t->reference_count * t->quarter_length, w->found.hypotheses[w->refined[i / 2]], i);
    correlate(w, t->gradients, 2 * count);
    for (int64_t h = 0; h < w->hypothesis_count; h++)
        w->found.widths_px2[h] = 2 / (cell_precision + over_rings(w, t->ring_curvature, w->found.hypotheses[h]));
    for (int64_t i = 0; i < count; i++) {
        int32_t hypothesis = w->found.hypotheses[w->refined[i]];
        const float *turn = t->gradient_turns + hypothesis % t->pose_count * 4;
        float curvature = over_rings(w, t->ring_curvature, hypothesis);
        for (int64_t s = 0, place = w->refined[i] * cells; s < cells; s++, place++) {
            float contrast = larger(w->contrasts[place], 0), precision = cell_precision + curvature * contrast * contrast;
            const float *unturned = w->products + 2 * i * width + s;
            for (int axis = 0; axis < 2; axis++) {
                float slope = contrast * (turn[2 * axis] * unturned[0] + turn[2 * axis + 1] * unturned[width]);
                float step_px = -larger(-larger(-slope / precision, -1), -1);
                w->found.steps_px[2 * place + 1 - axis] = step_px; /* complex: the column comes first */
                w->found.weights[place] -= step_px * (slope + precision / 2 * step_px);
            }
            w->found.weights[place] -= logf(precision / cell_precision);
        }
    }
}

/* From log odds to the posterior (eq. 4) and the odds on a particle (eq. 5). Returns the factor on the coarse odds. */
static float normalise(Work *w) {
    const Tables *t = w->tables;
    int64_t count = w->hypothesis_count * w->breadth.cells;
    float *weights = w->found.weights, floor = (float)t->log_floor;
    float rest = sum(w->found.rest, t->shift_count) + TINY, log_rest = w->log_scale + logf(rest), peak = log_rest;
    for (int64_t i = 0; i < count; i++) peak = larger(peak, weights[i]);
    for (int64_t i = 0; i < count; i++) weights[i] = expf(larger(weights[i] - peak, floor));
    float rest_total = expf(larger(log_rest - peak, floor)), total = sum(weights, count) + rest_total;
    float scale = rest_total / total / rest;
    for (int64_t i = 0; i < count; i++) weights[i] /= total;
    for (int64_t cell = 0; cell < t->shift_count; cell++) w->found.rest[cell] *= scale;
    *w->found.log_odds = peak + logf(total);
    return scale;
}

/* ---- Draws for the M-step (section 3) ---- */

/* The index at which the running sum passes this fraction of its total. */
static int32_t choose(const float *weights, int64_t count, float chance) {
    float wanted = chance * sum(weights, count), reached = weights[0];
    int32_t index = 0;
    while (index < count - 1 && reached < wanted) reached += weights[++index];
    return index;
}

static void draw_in_full(Work *w, const float *chances, int32_t *match) {
    int32_t h = choose(w->by_hypothesis, w->hypothesis_count, chances[0]);
    match[0] = w->found.hypotheses[h];
    match[1] = w->found.cells[choose(w->found.weights + h * w->breadth.cells, w->breadth.cells, chances[1])];
}

static void draw_coarsely(Work *w, const float *chances, int32_t *match) {
    const Tables *t = w->tables;
    int64_t each = t->group_count / t->reference_count;
    for (int64_t k = 0; k < t->reference_count; k++) w->choices[k] = sum(w->by_group + k * each, each);
    int64_t group = choose(w->choices, t->reference_count, chances[0]) * each;
    group += choose(w->by_group + group, each, chances[1]);
    for (int64_t i = 0; i < w->breadth.coarse_cells; i++) w->choices[i] = w->odds[i * t->group_width + group];
    match[0] = (int32_t)(group * t->group_size + t->group_size / 2);
    match[1] = t->coarse_cells[w->coarse_cells[choose(w->choices, w->breadth.coarse_cells, chances[2])]];
}

static void draw(Work *w, float coarse_scale) {
    for (int64_t h = 0; h < w->hypothesis_count; h++)
        w->by_hypothesis[h] = sum(w->found.weights + h * w->breadth.cells, w->breadth.cells);
    for (int64_t i = 0; i < w->breadth.groups; i++) w->by_group[w->groups[i]] = 0;
    float in_full = sum(w->by_hypothesis, w->hypothesis_count);
    float others = coarse_scale * dot(w->by_group, w->is_other, w->tables->group_width);
    for (int64_t n = 0; n < w->breadth.draws; n++) {
        const float *chances = w->window.chances + n * CHANCES;
        (chances[3] * (in_full + others) <= in_full ? draw_in_full : draw_coarsely)(w, chances, w->found.draws + 2 * n);
    }
}

/* ---- A batch ---- */

static void claim_buffers(Work *w, Scratch *scratch) {
    const Tables *t = w->tables;
    int64_t cells = w->breadth.cells, most_rows = 2 * w->hypothesis_count;
    w->counting = claim_counting(scratch, t->side_px + t->component_width + t->coarse_count);
    w->starts = claim(scratch, t->shift_count + most_rows);
    w->pose_starts = claim(scratch, most_rows);
    w->coarse_starts = claim(scratch, t->coarse_count);
    w->coarse_offsets = claim(scratch, t->coarse_point_count);
    w->offsets = claim(scratch, t->point_count);
    w->coarse_cells = claim(scratch, w->breadth.coarse_cells);
    w->groups = claim(scratch, w->breadth.groups);
    w->refined = claim(scratch, w->breadth.refined_hypotheses);
    w->across = claim(scratch, t->side_px * t->side_width);
    w->smooth = claim(scratch, t->side_px * t->side_width);
    w->parts = claim(scratch, t->coarse_count * t->component_width);
    w->rough = claim(scratch, t->coarse_count);
    w->odds = claim(scratch, w->breadth.coarse_cells * t->group_width);
    w->by_group = claim(scratch, t->group_width);
    w->is_other = claim(scratch, t->group_width);
    w->chosen = claim(scratch, t->shift_count);
    w->energies = claim(scratch, w->hidden_count);
    w->patches = claim(scratch, t->point_count * padded(cells));
    w->products = claim(scratch, most_rows * padded(cells));
    w->contrasts = claim(scratch, cells * w->hypothesis_count);
    w->visible = claim(scratch, cells);
    w->by_hypothesis = claim(scratch, w->hypothesis_count);
    w->choices = claim(scratch, t->reference_count + w->breadth.coarse_cells);
}

static void index_pixels(Work *w) {
    const Tables *t = w->tables;
    int32_t centre = (int32_t)(t->side_px / 2 * (t->side_width + 1));
    for (int64_t i = 0; i < t->coarse_count; i++)
        w->coarse_starts[i] = centre + flat_offset(t->shifts_px, t->coarse_cells[i], t->side_width);
    for (int64_t i = 0; i < t->coarse_point_count; i++)
        w->coarse_offsets[i] = flat_offset(t->coarse_points_px, i, t->side_width);
    for (int64_t i = 0; i < t->point_count; i++) w->offsets[i] = flat_offset(t->points_px, i, t->side_px);
}

static void turn_to(Work *w, const Windows *windows, const Posterior *all, int64_t n) {
    const Tables *t = w->tables;
    int64_t h = w->hypothesis_count, s = w->breadth.cells, refines = t->gradients != NULL;
    w->window = (Windows){1, windows->pixels + n * t->side_px * t->side_px, windows->ctf2_weights + n * t->ring_count,
                          windows->hidden + n * w->hidden_count, windows->chances + n * w->breadth.draws * CHANCES};
    w->found = (Posterior){all->hypotheses + n * h, all->cells + n * s, all->weights + n * h * s,
                           all->rest + n * t->shift_count, all->log_odds + n, all->draws + n * w->breadth.draws * 2,
                           all->steps_px + refines * n * h * s * 2, all->widths_px2 + refines * n * h};
    w->has_hidden = dot(w->window.hidden, w->window.hidden, w->hidden_count) != 0;
}

/* Returns 0, or 1 if memory ran out. `steps_px` must be zeroed. */
EXPORTED int search(const Tables *tables, const Breadth *breadth, const Windows *windows, const Posterior *found) {
    Scratch scratch = {0};
    Work w = {.tables = tables, .breadth = *breadth, .hypothesis_count = breadth->groups * tables->group_size,
              .hidden_count = tables->side_px * tables->side_px / 4};
    claim_buffers(&w, &scratch);
    if (!scratch.has_failed) index_pixels(&w);
    for (int64_t n = 0; n < windows->count && !scratch.has_failed; n++) {
        turn_to(&w, windows, found, n);
        low_pass(&w);
        rank_shifts(&w);
        weigh_groups(&w);
        choose_groups(&w);
        choose_cells(&w);
        cut_patches(&w);
        score(&w);
        if (tables->gradients) refine(&w);
        float coarse_scale = normalise(&w);
        if (breadth->draws) draw(&w, coarse_scale);
    }
    release(&scratch);
    return scratch.has_failed;
}
