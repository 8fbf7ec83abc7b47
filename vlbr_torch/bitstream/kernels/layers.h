/* The phones, timing, pitch and speaker layers, as in ../layers/. */

enum { MAX_ORDER = 5, MAX_STEP = 12, KNOT_ESCAPE = 2 * MAX_STEP + 1, REGISTERS = 14 };
enum { SONORITIES = 6, VOICE_LIMIT = 3 };
/* Sets of broad classes, with a bit for each: all but the pause, and vowels and sonorants. */
enum { SPEECH = ~1, SONOROUS = 2 | 4 };

/* What a model's coder knows of these layers. The number of phones also stands for the edge of a
 * message, and `classes` has the broad class of each phone and of that edge. */
typedef struct {
    int64_t hop, phone_count;
    const int64_t *classes;
    Table layout, phone, duration, pitch_kind, first_knot, knot;
    Table level, voice_size, voice, voice_follows, voice_gap;
} Layers;

/* Pass `count` phones, or read up to `max_phones`. Returns their number. */
static int64_t code_phones(Channel *channel, const Layers *layers, int64_t *phones, int64_t count,
                           int64_t max_phones) {
    const int64_t edge = layers->phone_count;
    int64_t history[MAX_ORDER - 1] = {edge, edge, edge, edge};
    for (int64_t i = 0;; i++) {
        const int64_t source = i < count ? phones[i] : edge;
        const int64_t phone = symbol(channel, &layers->phone, history, MAX_ORDER - 1, source);
        channel->failed |= i == (phone == edge ? 0 : max_phones);
        if (phone == edge || channel->failed) return i;
        keep(channel, phones + i, phone);
        memmove(history + 1, history, sizeof history - sizeof *history);
        history[0] = phone;
    }
}

/* Returns the sum of the durations. */
static int64_t code_durations(Channel *channel, const Layers *layers, const int64_t *phones,
                              int64_t *durations, int64_t count) {
    int64_t duration = 0, frames = 0;
    for (int64_t i = 0; i < count; i++) {
        const int64_t before = i ? phones[i - 1] : layers->phone_count;
        const int64_t after = i + 1 < count ? phones[i + 1] : layers->phone_count;
        const int64_t context[] = {phones[i], layers->classes[after], layers->classes[before],
                                   lesser(bit_length(duration), 6), after};
        duration = 1 + number(channel, &layers->duration, context, 5, durations[i] - 1);
        keep(channel, durations + i, duration);
        frames += duration;
    }
    return frames;
}

/* Pass the usual layout, the phones and the timing. A reader gives 0 for `count` and `samples`. */
static Timeline code_timeline(Channel *channel, const Layers *layers, int64_t *phones,
                              int64_t *durations, int64_t count, int64_t max_phones,
                              int64_t samples) {
    const int64_t hop = layers->hop;
    channel->failed |= symbol(channel, &layers->layout, NULL, 0, 0) != 0;
    count = code_phones(channel, layers, phones, count, max_phones);
    const int64_t frames = code_durations(channel, layers, phones, durations, count);
    const int64_t unused = uniform(channel, hop, frame_count(samples, hop) * hop - samples);
    const Timeline timeline = {count, hop, frames * hop - unused, phones, durations};
    return timeline;
}

/* Counts the samples up to a time that lie in phones of some classes. Time only moves forwards. */
typedef struct {
    int64_t classes, counted;
    Cursor cursor;
} Coverage;

static int64_t covered(const Layers *layers, const Timeline *timeline, Coverage *coverage,
                       int64_t time) {
    for (Cursor *cursor = &coverage->cursor;;) {
        const int64_t phone_class = layers->classes[timeline->phones[cursor->position]];
        const int64_t elapsed = clip(time - cursor->start, 0, samples_in(timeline, cursor));
        const int64_t total = coverage->counted + (coverage->classes >> phone_class & 1) * elapsed;
        if (!advance(timeline, cursor, time)) return total;
        coverage->counted = total;
    }
}

/* `edges` has a `Coverage` for each end of the span of speech, and then of sonorous phones. */
static int64_t sonority_at(const Layers *layers, const Timeline *timeline, Coverage *edges,
                           int64_t time, int64_t spacing) {
    const int64_t speech = covered(layers, timeline, edges + 1, time + spacing) -
                           covered(layers, timeline, edges, time - spacing);
    const int64_t sonorous = covered(layers, timeline, edges + 3, time + spacing / 2) -
                             covered(layers, timeline, edges + 2, time - spacing / 2);
    return speech ? 1 + frame_count(3 * sonorous, spacing) + sonorous / spacing : 0;
}

static int64_t squash(int64_t steps) {
    int64_t size = llabs(steps);
    if (size > 3) size = 4 + (size > 5) + (size > 8);
    return steps > 0 ? size : -size;
}

static int64_t floor_divide(int64_t a, int64_t b) { return a / b - (a % b < 0); }

static int64_t code_first_knot(Channel *channel, const Layers *layers, int64_t value_count,
                               int64_t value) {
    const int64_t size = value_count / REGISTERS, last = REGISTERS - 1;
    const int64_t part = symbol(channel, &layers->first_knot, NULL, 0, lesser(value / size, last));
    return part * size + uniform(channel, size + (part == last), value - part * size);
}

/* Pass the pitch, which must be knots. */
static void code_knots(Channel *channel, const Layers *layers, const Timeline *timeline,
                       const Message *message) {
    const int64_t resolution = symbol(channel, &layers->pitch_kind, NULL, 0, *message->resolution);
    channel->failed |= resolution >= RESOLUTIONS;
    if (channel->failed) return;
    keep(channel, message->resolution, resolution);
    const int64_t spacing = SPACINGS[resolution], value_count = PITCH_RANGE / STEPS[resolution] + 1;
    const int64_t count = frame_count(timeline->samples, spacing) + 1;
    int64_t *knots = message->knots;
    channel->failed |= count > message->max_knots || !are_within(knots, count, 0, value_count - 1);
    if (channel->failed) return;

    int64_t value = code_first_knot(channel, layers, value_count, knots[0]);
    keep(channel, knots, value);
    int64_t change = 0, last_sonority = 0, mean = 16 * value, averaged_knots = 1;
    Coverage edges[] = {{SPEECH}, {SPEECH}, {SONOROUS}, {SONOROUS}};
    for (int64_t i = 1; i < count; i++) {
        const int64_t sonority = sonority_at(layers, timeline, edges, i * spacing, spacing);
        const int64_t pull = (mean - 16 * value + 16) >> 5;
        const int64_t kind = averaged_knots > 1 ? sonority : sonority + SONORITIES;
        const int64_t context[] = {resolution,   kind,           0,
                                   squash(pull), squash(change), (last_sonority + 1) / 2};
        const bool is_near = llabs(knots[i] - value) <= MAX_STEP;
        int64_t step = is_near ? knots[i] - value + MAX_STEP : (int64_t)KNOT_ESCAPE;
        step = symbol(channel, &layers->knot, context, 6, step);
        if (step == KNOT_ESCAPE) change = uniform(channel, value_count, knots[i]) - value;
        else change = step - MAX_STEP;
        value += change;
        channel->failed |= value < 0 || value >= value_count;
        if (sonority > 1) {
            averaged_knots = lesser(averaged_knots + 1, 32);
            mean += floor_divide(16 * value - mean, averaged_knots);
        }
        last_sonority = sonority;
        keep(channel, knots + i, value);
    }
}

static void code_voice(Channel *channel, const Layers *layers, const Message *message, int64_t i) {
    int64_t *level = message->voice_levels + i, *size = message->voice_sizes + i;
    int64_t *vector = message->voice_vectors + i * message->voice_size;
    keep(channel, level, symbol(channel, &layers->level, NULL, 0, *level));
    keep(channel, size, symbol(channel, &layers->voice_size, NULL, 0, *size));
    channel->failed |= *size > message->voice_size;
    channel->failed = channel->failed || !are_within(vector, *size, -VOICE_LIMIT, VOICE_LIMIT);
    for (int64_t place = 0; !channel->failed && place < *size; place++) {
        const int64_t source = vector[place] + VOICE_LIMIT;
        const int64_t value = symbol(channel, &layers->voice, &place, 1, source) - VOICE_LIMIT;
        keep(channel, vector + place, value);
    }
}

/* Pass the voices of a message of `rows` latent frames. A writer's must have at least one. */
static void code_voices(Channel *channel, const Layers *layers, const Message *message,
                        int64_t rows) {
    int64_t *starts = message->voice_starts;
    const int64_t count = unpadded(starts, message->max_voices, ABSENT);
    if (channel->mode != READING)
        channel->failed |= count < 1 || starts[0] || !are_within(starts, count, 0, rows - 1);
    for (int64_t i = 0, start = 0; !channel->failed; i++) {
        channel->failed |= i == message->max_voices || start >= rows;
        if (channel->failed) return;
        keep(channel, starts + i, start);
        code_voice(channel, layers, message, i);
        const int64_t rows_left = rows - start - 1, context = bit_length(rows_left);
        const bool another = i + 1 < count;
        channel->failed |= another && !rows_left;
        if (!rows_left || !symbol(channel, &layers->voice_follows, &context, 1, another)) return;
        const int64_t gap = another ? starts[i + 1] - start : 1;
        start += 1 + number(channel, &layers->voice_gap, NULL, 0, gap - 1);
    }
}
