/* The products of `DetailModel.forecast`, and all of it with the range decoder, row by row.
 * model.py and ../entropy/rangecoder.py explain the constants and the arithmetic.
 */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define WIDENED __attribute__((target_clones("avx2", "default")))
#else
#define WIDENED
#endif

typedef int64_t whole;

enum { LIMIT = 127, FACTOR_BITS = 12, VALUE_BITS = 8, MEMORY_BITS = 3, MEMORY = 1 << MEMORY_BITS };
enum { SCALES = 52, SCALES_A_NAT = 8, FIRST_SCALE = -36, OFFSETS = 16, REACH = 15, ESCAPE = 31 };
enum { DEEPEST = 64, WIDEST = 1024, CEILING = 1 << 16, TOTAL = 1 << 15 };

typedef struct {
    whole code, width, position, failed;
} Decoder;

static whole clip(whole x, whole low, whole high) { return x < low ? low : x > high ? high : x; }

/* y = (x matrix >> FACTOR_BITS) + bias, for the first `used` of the matrix's `width` columns.
 * Both factors fit in 32 bits, which lets vector instructions multiply them. */
WIDENED
static void layer(whole inputs, whole width, whole used, const whole *restrict x,
                  const int32_t *restrict matrix, const whole *restrict bias, whole *restrict y) {
    memset(y, 0, used * sizeof *y);
    for (whole i = 0; i < inputs; i++) {
        const int32_t factor = x[i];
        if (factor)
            for (whole o = 0; o < used; o++) y[o] += (whole)factor * matrix[i * width + o];
    }
    for (whole o = 0; o < used; o++) y[o] = (y[o] >> FACTOR_BITS) + bias[o];
}

/* `layer` without a bias, for each of the R rows of `x`. */
void times(whole R, whole inputs, whole width, const whole *x, const int32_t *matrix, whole *y) {
    static const whole none[WIDEST];
    for (whole r = 0; r < R; r++)
        layer(inputs, width, width, x + r * inputs, matrix, none, y + r * width);
}

static void rectify(whole width, whole *x) {
    for (whole i = 0; i < width; i++) x[i] = clip(x[i], 0, CEILING);
}

/* Narrow the decoder to `size` units from `start` on. */
static void take(Decoder *d, whole unit, whole start, whole size, const uint8_t *data, whole end) {
    d->code -= unit * start;
    for (d->width = unit * size; d->width < (whole)1 << 32; d->width <<= 8) {
        d->failed |= d->position == end;
        d->code = d->code << 8 | (d->failed ? 0 : data[d->position++]);
    }
}

/* The symbol under these cumulative `bounds`, or with none, one of `total` equally likely values. */
static whole next(Decoder *d, const whole *bounds, whole total, const uint8_t *data, whole end) {
    const whole unit = d->width / total, target = d->code / unit;
    if ((d->failed |= target >= total)) return 0;
    if (!bounds) return take(d, unit, target, 1, data, end), target;
    whole symbol = REACH;
    while (bounds[symbol] > target) symbol--;
    while (bounds[symbol + 1] <= target) symbol++;
    take(d, unit, bounds[symbol], bounds[symbol + 1] - bounds[symbol], data, end);
    return symbol;
}

/* Fill `codes`, (R, D) zeros, and keep `recent`, (D, MEMORY), up to date.
 * `known` is (R, W), `depths` (R,), and `bounds` (SCALES, OFFSETS, ESCAPE + 2). */
void read_rows(whole R, whole D, whole W, whole end, const uint8_t *data, Decoder *decoder,
               const whole *bounds, const whole *known, const whole *depths, whole *recent,
               whole *codes, const int32_t *past, const int32_t *hidden, const int32_t *output,
               const whole *hidden_bias, const whole *output_bias, const whole *carry,
               const whole *gains, const whole *steps, const whole *log_gains) {
    whole seen[4 * DEEPEST], first[WIDEST], second[WIDEST], means[DEEPEST], scales[DEEPEST];
    for (whole r = 0; r < R && !decoder->failed; r++, codes += D) {
        const whole depth = depths[r], at = depth * D;
        for (whole c = 0; c < D; c++) {
            const whole *own = recent + c * MEMORY;
            whole sum = 0, size = 0;
            for (int age = 0; age < MEMORY; age++) sum += own[age], size += llabs(own[age]);
            seen[c] = own[MEMORY - 1], seen[D + c] = own[MEMORY - 2];
            seen[2 * D + c] = sum >> MEMORY_BITS, seen[3 * D + c] = size >> MEMORY_BITS;
        }
        if (depth) {
            layer(4 * D, W, W, seen, past, known + r * W, first);
            rectify(W, first);
            layer(W, W, W, first, hidden, hidden_bias, second);
            rectify(W, second);
            layer(W, 2 * D, depth, second, output, output_bias, means);
            layer(W, 2 * D, depth, second, output + D, output_bias + D, scales);
        }
        for (whole c = 0; c < depth; c++) {
            whole mean = means[c] + (seen[c] * carry[c] >> FACTOR_BITS);
            mean = (mean * gains[at + c] >> FACTOR_BITS) + (1 << (VALUE_BITS - 1));
            whole scale = (scales[c] + log_gains[at + c]) * SCALES_A_NAT >> VALUE_BITS;
            whole row = clip(scale - FIRST_SCALE, 0, SCALES - 1) * OFFSETS;
            row += (mean * OFFSETS >> VALUE_BITS) & (OFFSETS - 1);
            const whole symbol = next(decoder, bounds + row * (ESCAPE + 2), TOTAL, data, end);
            codes[c] = symbol == ESCAPE ? next(decoder, NULL, 2 * LIMIT + 1, data, end) - LIMIT
                                        : clip(mean >> VALUE_BITS, -LIMIT, LIMIT) + symbol - REACH;
        }
        for (whole c = 0; c < D; c++) {
            whole *own = recent + c * MEMORY;
            memmove(own, own + 1, (MEMORY - 1) * sizeof *own);
            const whole value = codes[c] * steps[at + c] >> (FACTOR_BITS - VALUE_BITS);
            own[MEMORY - 1] = clip(value, -CEILING, CEILING);
        }
    }
}
