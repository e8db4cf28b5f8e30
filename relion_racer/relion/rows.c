/* The rows of a STAR loop, one to a line. Whatever is unusual, such as a quote or an exponent, is left to rows.py. */

#include <math.h>

#include "vectors.h"

typedef struct {
    const uint8_t *text; /* each line ends in a line feed */
    int64_t count, width;
} Lines;

typedef struct {
    int64_t number_count, name_count, image_place;
    const int32_t *number_places, *name_places;
    double *numbers;  /* (number_count, lines) */
    uint8_t *is_new;  /* (lines,): whether any name differs from the last line's */
} Reading;

typedef struct {
    int64_t column_count;
    const int32_t *columns; /* (columns, 2): a kind, and its place among the fields, the numbers or the texts */
    const double *numbers;  /* (any, lines) */
    const uint8_t *texts;   /* each is a column of fields that end in line feeds */
    int64_t *text_starts;
    uint8_t *written;
} Writing;

typedef struct {
    const uint8_t *start, *end;
} Field;

enum { FIELD, DECIMAL, WHOLE, TEXT };
enum { LETTER, BLANK, END, UNUSUAL };
enum { MOST_FIELDS = 1000, EXACT_DIGITS = 15 };
static const double LARGEST = 1e9;
static const uint8_t KINDS[256] = {
    [' '] = BLANK, ['\t'] = BLANK, ['\n'] = END,
    ['"'] = UNUSUAL, ['\''] = UNUSUAL, ['#'] = UNUSUAL, ['\v'] = UNUSUAL, ['\f'] = UNUSUAL, ['\r'] = UNUSUAL,
};

/* The start of the next line, or NULL unless this one has so many plain fields. */
static const uint8_t *split(const uint8_t *at, int64_t width, Field *fields) {
    for (int64_t count = 0;; count++) {
        while (KINDS[*at] == BLANK) at++;
        if (KINDS[*at] == END && count == width) return at + 1;
        if (KINDS[*at] != LETTER || count == width || count == MOST_FIELDS) return NULL;
        fields[count].start = at;
        while (KINDS[*at] == LETTER) at++;
        fields[count].end = at;
    }
}

/* How many of the first lines are plain rows. */
EXPORTED int count_rows(const Lines *lines) {
    Field fields[MOST_FIELDS];
    const uint8_t *at = lines->text;
    int count = 0;
    while (count < lines->count && *at != '_' && (at = split(at, lines->width, fields))) count++;
    return count;
}

/* Both terms of the quotient are exact, so it is rounded as strtod would round. */
static int parse(Field field, double *number) {
    int is_negative = *field.start == '-', digits = 0, has_point = 0;
    int64_t whole = 0, scale = 1;
    for (const uint8_t *at = field.start + is_negative; at < field.end; at++) {
        if (*at == '.' && !has_point) has_point = 1;
        else if (*at < '0' || *at > '9' || ++digits > EXACT_DIGITS) return 0;
        else whole = 10 * whole + (*at - '0'), scale *= has_point ? 10 : 1;
    }
    *number = (is_negative ? -1.0 : 1.0) * (double)whole / (double)scale;
    return digits && fabs(*number) < LARGEST;
}

static int is_same(Field a, Field b) {
    return a.end - a.start == b.end - b.start && !memcmp(a.start, b.start, (size_t)(a.end - a.start));
}

/* Whether all was usual. An image's field is a number, an @ and a name. */
EXPORTED int read_rows(const Lines *lines, const Reading *reading) {
    Field fields[MOST_FIELDS], last[MOST_FIELDS], digits = {0};
    const uint8_t *at = lines->text;
    for (int64_t line = 0; line < lines->count; line++) {
        if (!(at = split(at, lines->width, fields))) return 0;
        if (reading->image_place >= 0) {
            Field *image = fields + reading->image_place;
            digits = (Field){image->start, memchr(image->start, '@', (size_t)(image->end - image->start))};
            if (!digits.end) return 0;
            image->start = digits.end + 1;
        }
        for (int64_t n = 0; n < reading->number_count; n++) {
            int32_t place = reading->number_places[n];
            if (!parse(place == reading->image_place ? digits : fields[place], reading->numbers + n * lines->count + line)) return 0;
        }
        reading->is_new[line] = !line;
        for (int64_t n = 0; n < reading->name_count; n++) {
            int32_t place = reading->name_places[n];
            reading->is_new[line] |= line && !is_same(fields[place], last[place]);
            last[place] = fields[place];
        }
    }
    return 1;
}

/* Each digit is found by itself, so that none waits for the last one's division. */
static uint8_t *print_three(uint8_t *to, uint32_t number) {
    to[0] = (uint8_t)('0' + number / 100), to[1] = (uint8_t)('0' + number / 10 % 10), to[2] = (uint8_t)('0' + number % 10);
    return to + 3;
}

static uint8_t *print_whole(uint8_t *to, uint32_t number) {
    if (number >= 1000) return print_three(print_whole(to, number / 1000), number % 1000);
    uint8_t digits[8] = {0};
    int zeros = (number < 100) + (number < 10);
    print_three(digits, number);
    memcpy(to, digits + zeros, 4);
    return to + 3 - zeros;
}

static uint8_t *print_number(uint8_t *to, double number, int kind) {
    int64_t whole = (int64_t)rint(kind == DECIMAL ? number * 1e6 : number);
    *to = '-', to += whole < 0, whole = llabs(whole);
    if (kind == WHOLE) return print_whole(to, (uint32_t)whole);
    uint32_t fraction = (uint32_t)(whole % 1000000);
    to = print_whole(to, (uint32_t)(whole / 1000000));
    *to++ = '.';
    return print_three(print_three(to, fraction / 1000), fraction % 1000);
}

/* The number of bytes written, or -1. */
EXPORTED int write_rows(const Lines *lines, const Writing *writing) {
    Field fields[MOST_FIELDS];
    const uint8_t *at = lines->text;
    uint8_t *to = writing->written;
    for (int64_t line = 0; line < lines->count; line++) {
        if (!(at = split(at, lines->width, fields))) return -1;
        for (int64_t n = 0; n < writing->column_count; n++) {
            int32_t kind = writing->columns[2 * n], place = writing->columns[2 * n + 1];
            if (kind == DECIMAL || kind == WHOLE) {
                double number = writing->numbers[place * lines->count + line];
                if (!(fabs(number) < LARGEST)) return -1;
                to = print_number(to, number, kind);
            } else {
                Field field = kind == FIELD ? fields[place] : (Field){writing->texts + writing->text_starts[place], NULL};
                if (kind == TEXT) {
                    field.end = (const uint8_t *)strchr((const char *)field.start, '\n');
                    writing->text_starts[place] += field.end + 1 - field.start;
                }
                memcpy(to, field.start, (size_t)(field.end - field.start));
                to += field.end - field.start;
            }
            *to++ = n + 1 < writing->column_count ? ' ' : '\n';
        }
    }
    return (int)(to - writing->written);
}
