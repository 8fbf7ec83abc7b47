/* The inner loops of learned detail: the entropy model's matrix product, and a whole reader, which
 * runs the model and the range decoder row by row.
 * entropy_model.py and ../entropy/rangecoder.py explain the constants and the arithmetic.
 */

#include "kernel.h"

enum { FACTOR_BITS = 12, VALUE_BITS = 8, MEMORY_BITS = 3, MEMORY = 1 << MEMORY_BITS };
enum { SCALES = 52, SCALES_A_NAT = 8, FIRST_SCALE = -36, OFFSETS = 16, REACH = 15, ESCAPE = 31 };
enum { MAX_CODE = 127, MAX_LEVEL = 64, MAX_WIDTH = 1024, MAX_ACTIVATION = 1 << 16 };
enum { TOTAL = 1 << 15 };

/* `RangeDecoder.state`, and a flag that is set once the stream has proved to be damaged. */
typedef struct {
    int64_t code, width, position, failed;
} Decoder;

static int64_t clip(int64_t x, int64_t low, int64_t high) {
    return x < low ? low : x > high ? high : x;
}

/* y = (x matrix >> FACTOR_BITS) + bias, for the first `outputs` of the matrix's `width` columns.
 * Both factors fit in 32 bits, which lets vector instructions multiply them. */
static void linear(int64_t inputs, int64_t width, int64_t outputs, const int64_t *__restrict x,
                   const int32_t *__restrict matrix, const int64_t *__restrict bias,
                   int64_t *__restrict y) {
    memset(y, 0, outputs * sizeof *y);
    for (int64_t i = 0; i < inputs; i++) {
        const int32_t factor = x[i];
        if (factor)
            for (int64_t o = 0; o < outputs; o++) y[o] += (int64_t)factor * matrix[i * width + o];
    }
    for (int64_t o = 0; o < outputs; o++) y[o] = (y[o] >> FACTOR_BITS) + bias[o];
}

/* Apply `linear`, without a bias, to each of the R rows of `x`. */
KERNEL void multiply(int64_t R, int64_t inputs, int64_t width, const int64_t *x,
                     const int32_t *matrix, int64_t *y) {
    static const int64_t no_bias[MAX_WIDTH] = {0};
    for (int64_t row = 0; row < R; row++)
        linear(inputs, width, width, x + row * inputs, matrix, no_bias, y + row * width);
}

static void rectify(int64_t width, int64_t *x) {
    for (int64_t i = 0; i < width; i++) x[i] = clip(x[i], 0, MAX_ACTIVATION);
}

/* Narrow the decoder to `size` units from `start` on, and refill it from `data`. */
static void narrow(Decoder *decoder, int64_t unit, int64_t start, int64_t size, const uint8_t *data,
                   int64_t data_size) {
    decoder->code -= unit * start;
    decoder->width = unit * size;
    while (decoder->width < (int64_t)1 << 32) {
        decoder->failed |= decoder->position == data_size;
        const int64_t byte = decoder->failed ? 0 : data[decoder->position++];
        decoder->code = decoder->code << 8 | byte;
        decoder->width <<= 8;
    }
}

/* Read a symbol under the cumulative `bounds`, or without those, one of `total` equal ones. */
static int64_t read_symbol(Decoder *decoder, const int64_t *bounds, int64_t total,
                           const uint8_t *data, int64_t data_size) {
    const int64_t unit = decoder->width / total, target = decoder->code / unit;
    decoder->failed |= target >= total;
    if (decoder->failed) return 0;
    if (!bounds) {
        narrow(decoder, unit, target, 1, data, data_size);
        return target;
    }
    int64_t symbol = REACH; /* The search starts at the centre, which is the likeliest. */
    while (bounds[symbol] > target) symbol--;
    while (bounds[symbol + 1] <= target) symbol++;
    narrow(decoder, unit, bounds[symbol], bounds[symbol + 1] - bounds[symbol], data, data_size);
    return symbol;
}

/* Fill the 4 D `features` from the (D, MEMORY) `history`: the last row, the one before it, and each
 * column's average and average magnitude. */
static void summarize(int64_t D, const int64_t *history, int64_t *features) {
    for (int64_t column = 0; column < D; column++) {
        const int64_t *values = history + column * MEMORY;
        int64_t sum = 0, magnitude = 0;
        for (int age = 0; age < MEMORY; age++) {
            sum += values[age];
            magnitude += llabs(values[age]);
        }
        features[column] = values[MEMORY - 1];
        features[D + column] = values[MEMORY - 2];
        features[2 * D + column] = sum >> MEMORY_BITS;
        features[3 * D + column] = magnitude >> MEMORY_BITS;
    }
}

/* Dequantise a row of D codes and append it to the `history`, which drops its oldest row. */
static void remember(int64_t D, const int64_t *codes, const int64_t *steps, int64_t *history) {
    for (int64_t column = 0; column < D; column++) {
        int64_t *values = history + column * MEMORY;
        memmove(values, values + 1, (MEMORY - 1) * sizeof *values);
        const int64_t value = codes[column] * steps[column] >> (FACTOR_BITS - VALUE_BITS);
        values[MEMORY - 1] = clip(value, -MAX_ACTIVATION, MAX_ACTIVATION);
    }
}

/* Read R rows into `codes`, which is (R, D) zeros, and keep the (D, MEMORY) `history` up to date.
 * W is the width of the hidden layers. `conditioning` is (R, W), `rate_levels` is (R,), and
 * `bounds` is (SCALES, OFFSETS, ESCAPE + 2). The model's arrays follow `codes`. */
KERNEL void read_rows(int64_t R, int64_t D, int64_t W, int64_t data_size, const uint8_t *data,
                      Decoder *decoder, const int64_t *bounds, const int64_t *conditioning,
                      const int64_t *rate_levels, int64_t *history, int64_t *codes,
                      const int32_t *past, const int32_t *hidden, const int32_t *output,
                      const int64_t *hidden_bias, const int64_t *output_bias, const int64_t *carry,
                      const int64_t *gains, const int64_t *steps, const int64_t *log_gains) {
    int64_t features[4 * MAX_LEVEL], first_layer[MAX_WIDTH], second_layer[MAX_WIDTH];
    int64_t means[MAX_LEVEL], log_scales[MAX_LEVEL];
    for (int64_t row = 0; row < R && !decoder->failed; row++, codes += D) {
        const int64_t level = rate_levels[row];
        if (level) {
            summarize(D, history, features);
            linear(4 * D, W, W, features, past, conditioning + row * W, first_layer);
            rectify(W, first_layer);
            linear(W, W, W, first_layer, hidden, hidden_bias, second_layer);
            rectify(W, second_layer);
            linear(W, 2 * D, level, second_layer, output, output_bias, means);
            linear(W, 2 * D, level, second_layer, output + D, output_bias + D, log_scales);
        }
        for (int64_t column = 0; column < level; column++) {
            int64_t mean = means[column] + (features[column] * carry[column] >> FACTOR_BITS);
            mean = (mean * gains[level * D + column] >> FACTOR_BITS) + (1 << (VALUE_BITS - 1));
            const int64_t centre = clip(mean >> VALUE_BITS, -MAX_CODE, MAX_CODE);
            const int64_t offset = (mean * OFFSETS >> VALUE_BITS) & (OFFSETS - 1);
            const int64_t log_scale = log_scales[column] + log_gains[level * D + column];
            const int64_t scale =
                clip((log_scale * SCALES_A_NAT >> VALUE_BITS) - FIRST_SCALE, 0, SCALES - 1);
            const int64_t *logistic = bounds + (scale * OFFSETS + offset) * (ESCAPE + 2);
            const int64_t symbol = read_symbol(decoder, logistic, TOTAL, data, data_size);
            if (symbol == ESCAPE)
                codes[column] =
                    read_symbol(decoder, NULL, 2 * MAX_CODE + 1, data, data_size) - MAX_CODE;
            else
                codes[column] = centre + symbol - REACH;
        }
        remember(D, codes, steps + level * D, history);
    }
}
