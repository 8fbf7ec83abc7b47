/* The products of `DetailModel.forecast`, and all of it with the range decoder, row by row.
 * model.py and ../entropy/rangecoder.py explain the constants and the arithmetic.
 */

#include "kernel.h"

enum { LIMIT = 127, FACTOR_BITS = 12, VALUE_BITS = 8, MEMORY_BITS = 3, MEMORY = 1 << MEMORY_BITS };
enum { SCALES = 52, SCALES_A_NAT = 8, FIRST_SCALE = -36, OFFSETS = 16, REACH = 15, ESCAPE = 31 };
enum { DEEPEST = 64, WIDEST = 1024, CEILING = 1 << 16, TOTAL = 1 << 15 };

typedef struct {
    int64_t code, width, position, failed;
} Decoder;

static int64_t clip(int64_t x, int64_t low, int64_t high) {
    return x < low ? low : x > high ? high : x;
}

/* y = (x matrix >> FACTOR_BITS) + bias, for the first `used` of the matrix's `width` columns.
 * Both factors fit in 32 bits, which lets vector instructions multiply them. */
static void layer(int64_t inputs, int64_t width, int64_t used, const int64_t *__restrict x,
                  const int32_t *__restrict matrix, const int64_t *__restrict bias,
                  int64_t *__restrict y) {
    memset(y, 0, used * sizeof *y);
    for (int64_t i = 0; i < inputs; i++) {
        const int32_t factor = x[i];
        if (factor)
            for (int64_t o = 0; o < used; o++) y[o] += (int64_t)factor * matrix[i * width + o];
    }
    for (int64_t o = 0; o < used; o++) y[o] = (y[o] >> FACTOR_BITS) + bias[o];
}

/* `layer` without a bias, for each of the R rows of `x`. */
KERNEL void times(int64_t R, int64_t inputs, int64_t width, const int64_t *x, const int32_t *matrix,
                  int64_t *y) {
    static const int64_t none[WIDEST] = {0};
    for (int64_t r = 0; r < R; r++)
        layer(inputs, width, width, x + r * inputs, matrix, none, y + r * width);
}

static void rectify(int64_t width, int64_t *x) {
    for (int64_t i = 0; i < width; i++) x[i] = clip(x[i], 0, CEILING);
}

/* Narrow the decoder to `size` units from `start` on. */
static void take(Decoder *d, int64_t unit, int64_t start, int64_t size, const uint8_t *data,
                 int64_t end) {
    d->code -= unit * start;
    for (d->width = unit * size; d->width < (int64_t)1 << 32; d->width <<= 8) {
        d->failed |= d->position == end;
        d->code = d->code << 8 | (d->failed ? 0 : data[d->position++]);
    }
}

/* The symbol under these cumulative `bounds`, or with none, one of `total` equally likely ones. */
static int64_t next(Decoder *d, const int64_t *bounds, int64_t total, const uint8_t *data,
                    int64_t end) {
    const int64_t unit = d->width / total, target = d->code / unit;
    if ((d->failed |= target >= total)) return 0;
    if (!bounds) return take(d, unit, target, 1, data, end), target;
    int64_t symbol = REACH;
    while (bounds[symbol] > target) symbol--;
    while (bounds[symbol + 1] <= target) symbol++;
    take(d, unit, bounds[symbol], bounds[symbol + 1] - bounds[symbol], data, end);
    return symbol;
}

/* Fill `codes`, (R, D) zeros, and keep `recent`, (D, MEMORY), up to date.
 * `known` is (R, W), `depths` (R,), and `bounds` (SCALES, OFFSETS, ESCAPE + 2). */
KERNEL void read_rows(int64_t R, int64_t D, int64_t W, int64_t end, const uint8_t *data,
                      Decoder *decoder, const int64_t *bounds, const int64_t *known,
                      const int64_t *depths, int64_t *recent, int64_t *codes, const int32_t *past,
                      const int32_t *hidden, const int32_t *output, const int64_t *hidden_bias,
                      const int64_t *output_bias, const int64_t *carry, const int64_t *gains,
                      const int64_t *steps, const int64_t *log_gains) {
    int64_t seen[4 * DEEPEST], first[WIDEST], second[WIDEST], means[DEEPEST], scales[DEEPEST];
    for (int64_t r = 0; r < R && !decoder->failed; r++, codes += D) {
        const int64_t depth = depths[r], at = depth * D;
        for (int64_t c = 0; c < D; c++) {
            const int64_t *own = recent + c * MEMORY;
            int64_t sum = 0, size = 0;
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
        for (int64_t c = 0; c < depth; c++) {
            int64_t mean = means[c] + (seen[c] * carry[c] >> FACTOR_BITS);
            mean = (mean * gains[at + c] >> FACTOR_BITS) + (1 << (VALUE_BITS - 1));
            int64_t scale = (scales[c] + log_gains[at + c]) * SCALES_A_NAT >> VALUE_BITS;
            int64_t row = clip(scale - FIRST_SCALE, 0, SCALES - 1) * OFFSETS;
            row += (mean * OFFSETS >> VALUE_BITS) & (OFFSETS - 1);
            const int64_t symbol = next(decoder, bounds + row * (ESCAPE + 2), TOTAL, data, end);
            codes[c] = symbol == ESCAPE ? next(decoder, NULL, 2 * LIMIT + 1, data, end) - LIMIT
                                        : clip(mean >> VALUE_BITS, -LIMIT, LIMIT) + symbol - REACH;
        }
        for (int64_t c = 0; c < D; c++) {
            int64_t *own = recent + c * MEMORY;
            memmove(own, own + 1, (MEMORY - 1) * sizeof *own);
            const int64_t value = codes[c] * steps[at + c] >> (FACTOR_BITS - VALUE_BITS);
            own[MEMORY - 1] = clip(value, -CEILING, CEILING);
        }
    }
}
