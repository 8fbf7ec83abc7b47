/* Learned detail, as in ../detail/learned.py and entropy_model.py, which explain the constants. */

enum { FACTOR_BITS = 12, VALUE_BITS = 8, MEMORY_BITS = 3, MEMORY = 1 << MEMORY_BITS, PROBES = 4 };
enum { SCALES = 52, SCALES_A_NAT = 8, FIRST_SCALE = -36, OFFSETS = 16, REACH = 15, ESCAPE = 31 };
enum { MAX_CODE = 127, MAX_LEVEL = 64, MAX_WIDTH = 1024, MAX_ACTIVATION = 1 << 16 };

/* The sums of so many columns of a matrix are held in registers together. GCC would not always
 * vectorise plain loops over them. */
enum { LANES = 8, VECTORS = 4, TILE = LANES * VECTORS };
typedef int32_t Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

static const int64_t PROBE_SHIFTS[PROBES] = {160, 480, -480, -160};

/* `largest` is the greatest magnitude of a weight. */
typedef struct {
    int64_t inputs, outputs, largest;
    const int32_t *weights;
} Matrix;

/* `IntegerEntropyModel.c_members`. */
typedef struct {
    int64_t depth, phone_count;
    Matrix past, hidden, output;
    const int32_t *phones, *depths, *ages, *hidden_bias, *output_bias;
    const int32_t *carry, *gains, *steps, *log_gains;
} EntropyModel;

/* `LearnedDetail.c_members`. `bounds` is (SCALES, OFFSETS, ESCAPE + 2). */
typedef struct {
    EntropyModel model;
    const int32_t *bounds;
    Table has_detail, depth_falls, depth_changes;
} Detail;

/* The last dequantised rows, in a ring, with each column's sum and sum of magnitudes. */
typedef struct {
    int32_t rows[MEMORY][MAX_LEVEL], sums[MAX_LEVEL], magnitudes[MAX_LEVEL];
} History;

/* y = x matrix >> FACTOR_BITS. Most of x is zero, and is skipped. The sums are taken in 32 bits,
 * which is several times as fast, whenever that is sure to be exact. */
static void multiply_row(const Matrix *matrix, const int32_t *x, int64_t *y) {
    const int32_t *rows[MAX_WIDTH];
    int32_t factors[MAX_WIDTH];
    int64_t count = 0, magnitude = 0, column = 0;
    for (int64_t i = 0; i < matrix->inputs; i++) {
        rows[count] = matrix->weights + i * matrix->outputs;
        factors[count] = x[i];
        count += x[i] != 0;
    }
    for (int64_t i = 0; i < count; i++) magnitude += abs(factors[i]);
    const bool is_exact = magnitude * matrix->largest <= INT32_MAX;
    for (; is_exact && column + TILE <= matrix->outputs; column += TILE) {
        Vector sums[VECTORS] = {{0}};
        for (int64_t i = 0; i < count; i++) {
            const Vector *weights = (const Vector *)(rows[i] + column);
            for (int k = 0; k < VECTORS; k++) sums[k] += factors[i] * weights[k];
        }
        int32_t tile[TILE];
        memcpy(tile, sums, sizeof tile);
        EACH(k, TILE) y[column + k] = tile[k] >> FACTOR_BITS;
    }
    const int64_t rest = matrix->outputs - column;
    memset(y + column, 0, rest * sizeof *y);
    for (int64_t i = 0; rest && i < count; i++)
        EACH(k, rest) y[column + k] += (int64_t)factors[i] * rows[i][column + k];
    EACH(k, rest) y[column + k] >>= FACTOR_BITS;
}

/* The part of the first layer's input that does not depend on any code. */
static void condition(const EntropyModel *model, const Timeline *timeline, Cursor *probes,
                      int64_t row, int64_t level, int32_t *total) {
    const int64_t width = model->hidden.inputs;
    const int32_t *ages = model->ages + lesser(row, MEMORY) * width;
    EACH(i, width) total[i] = model->depths[level * width + i] + ages[i];
    for (int64_t probe = 0; probe < PROBES; probe++) {
        const int64_t time = row * DETAIL_HOP + PROBE_SHIFTS[probe];
        if (time <= 0) continue;
        const int64_t phone = phone_at(timeline, probes + probe, time);
        const int32_t *embedding = model->phones + (probe * model->phone_count + phone) * width;
        EACH(i, width) total[i] += embedding[i];
    }
}

/* The 2 D `outputs` of the network, before their bias, for the row that follows the `history`. */
static void run_network(const EntropyModel *model, const History *history, int64_t row,
                        const int32_t *conditioning, int64_t *outputs) {
    const int64_t depth = model->depth, width = model->hidden.inputs;
    int32_t x[MAX_WIDTH];
    int64_t y[MAX_WIDTH];
    EACH(i, depth) {
        x[i] = history->rows[(row + MEMORY - 1) % MEMORY][i];
        x[depth + i] = history->rows[(row + MEMORY - 2) % MEMORY][i];
        x[2 * depth + i] = history->sums[i] >> MEMORY_BITS;
        x[3 * depth + i] = history->magnitudes[i] >> MEMORY_BITS;
    }
    multiply_row(&model->past, x, y);
    EACH(i, width) x[i] = clip(y[i] + conditioning[i], 0, MAX_ACTIVATION);
    multiply_row(&model->hidden, x, y);
    EACH(i, width) x[i] = clip(y[i] + model->hidden_bias[i], 0, MAX_ACTIVATION);
    multiply_row(&model->output, x, outputs);
}

/* Pass the first `level` codes of a row, given the `previous` row and the network's outputs. */
static void code_row(Channel *channel, const Detail *detail, const int32_t *previous,
                     const int64_t *outputs, int64_t level, int64_t *codes) {
    const EntropyModel *model = &detail->model;
    const int64_t depth = model->depth;
    for (int64_t i = 0; i < level; i++) {
        int64_t mean = outputs[i] + model->output_bias[i];
        mean += (int64_t)previous[i] * model->carry[i] >> FACTOR_BITS;
        mean = (mean * model->gains[level * depth + i] >> FACTOR_BITS) + (1 << (VALUE_BITS - 1));
        const int64_t centre = clip(mean >> VALUE_BITS, -MAX_CODE, MAX_CODE);
        const int64_t offset = (mean * OFFSETS >> VALUE_BITS) & (OFFSETS - 1);
        const int64_t log_scale = outputs[depth + i] + model->output_bias[depth + i] +
                                  model->log_gains[level * depth + i];
        const int64_t scale =
            clip((log_scale * SCALES_A_NAT >> VALUE_BITS) - FIRST_SCALE, 0, SCALES - 1);

        const int32_t *bounds = detail->bounds + (scale * OFFSETS + offset) * (ESCAPE + 2);
        const int64_t distance = codes[i] - centre;
        const int64_t source = llabs(distance) > REACH ? (int64_t)ESCAPE : distance + REACH;
        const int64_t sent = bounded(channel, bounds, ESCAPE + 1, source);
        int64_t code = centre + sent - REACH;
        if (sent == ESCAPE) code = digit(channel, 2 * MAX_CODE + 1, codes[i] + MAX_CODE) - MAX_CODE;
        keep(channel, codes + i, code);
    }
}

/* Dequantise a row's `level` codes, which take the place of the oldest row in the `history`. */
static void remember(const EntropyModel *model, History *history, int64_t row, int64_t level,
                     const int64_t *codes) {
    const int32_t *steps = model->steps + level * model->depth;
    int32_t values[MAX_LEVEL] = {0}, *oldest = history->rows[row % MEMORY];
    EACH(i, level) {
        const int32_t value = (int32_t)codes[i] * steps[i] >> (FACTOR_BITS - VALUE_BITS);
        values[i] = clip(value, -MAX_ACTIVATION, MAX_ACTIVATION);
    }
    EACH(i, model->depth) {
        history->sums[i] += values[i] - oldest[i];
        history->magnitudes[i] += abs(values[i]) - abs(oldest[i]);
        oldest[i] = values[i];
    }
}

/* Pass (rows, D) codes at their rate levels, and note each row's bits in any `row_bits`. */
KERNEL void code_rows(Channel *channel, const Detail *detail, const Timeline *timeline,
                      const int64_t *rate_levels, int64_t *codes, double *row_bits) {
    const EntropyModel *model = &detail->model;
    const int64_t rows = frame_count(timeline->samples, DETAIL_HOP);
    History history = {{{0}}};
    Cursor probes[PROBES] = {{0}};
    int32_t conditioning[MAX_WIDTH];
    int64_t outputs[2 * MAX_LEVEL];
    for (int64_t row = 0; row < rows; row++, codes += model->depth) {
        const int64_t level = rate_levels[row];
        const double bits_before = channel->bits;
        channel->failed |= !are_within(codes, level, -MAX_CODE, MAX_CODE);
        if (level && !channel->failed) {
            condition(model, timeline, probes, row, level, conditioning);
            run_network(model, &history, row, conditioning, outputs);
            const int32_t *previous = history.rows[(row + MEMORY - 1) % MEMORY];
            code_row(channel, detail, previous, outputs, level, codes);
            channel->failed |= !are_within(codes, level, -MAX_CODE, MAX_CODE);
        }
        if (channel->failed) return;
        if (row_bits) row_bits[row] = channel->bits - bits_before;
        remember(model, &history, row, level, codes);
    }
}

/* Pass a file's flag of format 1, and then its rate levels as runs. */
static void code_rate_levels(Channel *channel, const Detail *detail, int64_t *levels,
                             int64_t rows) {
    channel->failed |= symbol(channel, &detail->has_detail, NULL, 0, 0) != 0;
    channel->failed |= !are_within(levels, rows, 0, detail->model.depth);
    for (int64_t start = 0, level = 0; start < rows && !channel->failed;) {
        const int64_t rows_left = rows - start, source = levels[start], is_later = start > 0;
        int64_t length = 1;
        while (channel->mode != READING && length < rows_left && levels[start + length] == source)
            length++;
        if (level && symbol(channel, &detail->depth_falls, NULL, 0, source == level - 1)) level--;
        else level = uniform(channel, 1 + detail->model.depth, source);
        const Table *changes = &detail->depth_changes;
        if (rows_left > 1 && symbol(channel, changes, &is_later, 1, length < rows_left))
            length = 1 + uniform(channel, rows_left - 1, length - 1);
        else length = rows_left;
        for (; length; length--) keep(channel, levels + start++, level);
    }
}
