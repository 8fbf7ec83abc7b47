/* The range coder and its tables, as in ../entropy/.
 *
 * Each call takes the value to send and returns the value sent, so one description of a layer
 * serves to write, read and measure it. Once a channel has failed, its values mean nothing, but
 * they stay within their alphabets.
 */

enum { TOTAL = 1 << 15, DIGIT = 1 << 16, NUMBER_SYMBOLS = 37, WINDOW_BYTES = 5 };
enum { MAX_CONTEXT = 6, KEY_SIZE = MAX_CONTEXT + 2 };
#define TOP ((int64_t)1 << 8 * WINDOW_BYTES)
#define BOTTOM (TOP >> 8)

/* `Table.search_arrays`. A key is a context's length, its values, and last its row of `bounds`. */
typedef struct {
    int64_t key_count, symbols;
    const int32_t *keys, *bounds;
} Table;

typedef enum { READING, WRITING, MEASURING } Mode;

typedef struct {
    Mode mode;
    bool failed;
    uint8_t *data;
    int64_t size, position;
    int64_t code, width; /* A writer's code is the low end of its interval. */
    double bits;         /* what has been measured */
} Channel;

static int64_t clip(int64_t x, int64_t low, int64_t high) {
    return x < low ? low : x > high ? high : x;
}

static int64_t lesser(int64_t a, int64_t b) { return a < b ? a : b; }

static int64_t frame_count(int64_t samples, int64_t hop) { return (samples + hop - 1) / hop; }

static int64_t bit_length(int64_t x) {
    int64_t length = 0;
    for (; x > 0; x >>= 1) length++;
    return length;
}

/* The data is followed by a window of zeros, and nothing may be read beyond those. */
static void read_byte(Channel *channel) {
    const int64_t position = channel->position++;
    channel->failed |= position >= channel->size + WINDOW_BYTES;
    channel->code = channel->code << 8 | (position < channel->size ? channel->data[position] : 0);
}

/* Write the first byte of the window, after carrying into the bytes before it. */
static void write_byte(Channel *channel) {
    if (channel->code >= TOP)
        for (int64_t i = channel->position - 1; i >= 0 && ++channel->data[i] == 0; i--) {}
    channel->failed |= channel->position == channel->size;
    if (!channel->failed) channel->data[channel->position++] = channel->code % TOP / BOTTOM;
    channel->code = channel->code % BOTTOM << 8;
}

static Channel open_channel(Mode mode, uint8_t *data, int64_t size) {
    Channel channel = {mode, false, data, size, 0, 0, TOP, 0};
    while (mode == READING && channel.position < WINDOW_BYTES) read_byte(&channel);
    return channel;
}

/* End on the fewest bytes that, followed by zeros, lie in the final interval. */
static void finish_writing(Channel *channel) {
    const int64_t low = channel->code;
    channel->code = frame_count(low, TOP) * TOP;
    const bool needs_byte = channel->code >= low + channel->width;
    if (needs_byte) channel->code = frame_count(low, BOTTOM) * BOTTOM;
    write_byte(channel);
    channel->position -= !needs_byte;
}

/* Narrow the interval to `size` of its `total` units, from `start` on. */
static void narrow(Channel *channel, int64_t start, int64_t size, int64_t total) {
    if (channel->mode == MEASURING) {
        channel->bits += log2((double)total / size);
        return;
    }
    const int64_t unit = channel->width / total;
    channel->code += channel->mode == READING ? -unit * start : unit * start;
    for (channel->width = unit * size; channel->width < BOTTOM; channel->width <<= 8) {
        if (channel->mode == READING) read_byte(channel);
        else write_byte(channel);
    }
}

/* Which of `total` units a reader's code lies in. */
static int64_t read_unit(const Channel *channel, int64_t total) {
    return channel->code / (channel->width / total);
}

/* Pass one of `count` equally likely values, at most DIGIT. */
static int64_t digit(Channel *channel, int64_t count, int64_t value) {
    if (channel->mode == READING) value = read_unit(channel, count);
    channel->failed |= value < 0 || value >= count;
    if (channel->failed) return 0;
    narrow(channel, value, 1, count);
    return value;
}

/* Pass one of `count` equally likely values, at most DIGIT squared. */
static int64_t uniform(Channel *channel, int64_t count, int64_t value) {
    if (count <= DIGIT) return digit(channel, count, value);
    const int64_t high = digit(channel, frame_count(count, DIGIT), value / DIGIT) * DIGIT;
    return high + digit(channel, lesser(DIGIT, count - high), value - high);
}

/* Pass one of `symbols` values under their cumulative frequencies. */
static int64_t bounded(Channel *channel, const int32_t *bounds, int64_t symbols, int64_t value) {
    if (channel->mode == READING) {
        const int32_t unit = lesser(read_unit(channel, TOTAL), TOTAL);
        int32_t passed = 0; /* Counting, unlike searching, has no branch to mispredict. */
        for (int64_t i = 1; i <= symbols; i++) passed += bounds[i] <= unit;
        value = passed;
    }
    channel->failed |= value < 0 || value >= symbols;
    if (channel->failed) return 0;
    narrow(channel, bounds[value], bounds[value + 1] - bounds[value], TOTAL);
    return value;
}

static int64_t compare(const int32_t *key, const int64_t *context, int64_t length) {
    int64_t difference = key[0] - length;
    for (int64_t i = 0; i < length && !difference; i++) difference = key[1 + i] - context[i];
    return difference;
}

/* The row of the longest beginning of the context that has one. The empty context always has. */
static int64_t find_row(const Table *table, const int64_t *context, int64_t length) {
    for (;; length--)
        for (int64_t low = 0, high = table->key_count; low < high;) {
            const int64_t middle = (low + high) / 2;
            const int32_t *key = table->keys + middle * KEY_SIZE;
            const int64_t order = compare(key, context, length);
            if (!order) return key[KEY_SIZE - 1];
            if (order < 0) low = middle + 1;
            else high = middle;
        }
}

/* Pass a symbol of a table, given a context of `length` values. */
static int64_t symbol(Channel *channel, const Table *table, const int64_t *context, int64_t length,
                      int64_t value) {
    const int32_t *bounds = table->bounds + find_row(table, context, length) * (table->symbols + 1);
    return bounded(channel, bounds, table->symbols, value);
}

/* Pass a number below 2**29: a symbol for its size, then the bits that leaves open. */
static int64_t number(Channel *channel, const Table *table, const int64_t *context, int64_t length,
                      int64_t value) {
    int64_t size = value, shift = bit_length(value) - 3;
    if (value >= 16) size = lesser(4 * shift + 4 + (value >> shift), NUMBER_SYMBOLS - 1);
    size = symbol(channel, table, context, length, size);
    if (size < 16) return size;
    const bool is_escape = size >= NUMBER_SYMBOLS - 1;
    shift = is_escape ? 9 + digit(channel, 20, bit_length(value) - 10) : size / 4 - 2;
    const int64_t lowest = (is_escape ? 1 : 4 + size % 4) << shift;
    return lowest + uniform(channel, (int64_t)1 << shift, value - lowest);
}

/* Store what has been read. A writer's message is never written to. */
static void keep(const Channel *channel, int64_t *place, int64_t value) {
    if (channel->mode == READING) *place = value;
}
