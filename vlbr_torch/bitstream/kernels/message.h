/* One recording's part of a batch of tokens, and what is known of any moment in it. */

enum { ABSENT = -1, DETAIL_HOP = 640, PITCH_RANGE = 4200, RESOLUTIONS = 3 };
#define MAX_SAMPLES ((int64_t)4 * 3600 * 16000)

/* `PITCH_RESOLUTIONS`: the samples between knots, and the cents in a step. */
static const int64_t SPACINGS[RESOLUTIONS] = {2560, 1280, 640};
static const int64_t STEPS[RESOLUTIONS] = {150, 100, 75};

/* The room in each recording's arrays, and then those arrays. tokens.py describes them.
 * The same struct stands for a whole batch, and for its first recording. */
typedef struct {
    int64_t max_phones, max_knots, max_voices, voice_size, max_rows, depth;
    int64_t *samples, *phones, *durations, *resolution, *knots;
    int64_t *voice_starts, *voice_levels, *voice_vectors, *voice_sizes, *codes, *rate_levels;
} Message;

static Message message_at(const Message *batch, int64_t index) {
    Message message = *batch;
    message.samples += index;
    message.phones += index * batch->max_phones;
    message.durations += index * batch->max_phones;
    message.resolution += index;
    message.knots += index * batch->max_knots;
    message.voice_starts += index * batch->max_voices;
    message.voice_levels += index * batch->max_voices;
    message.voice_vectors += index * batch->max_voices * batch->voice_size;
    message.voice_sizes += index * batch->max_voices;
    message.codes += index * batch->max_rows * batch->depth;
    message.rate_levels += index * batch->max_rows;
    return message;
}

/* Phones laid out in time. There is at least one, and their durations count frames of `hop`. */
typedef struct {
    int64_t count, hop, samples;
    const int64_t *phones, *durations;
} Timeline;

/* A place in a timeline that only moves forwards: a phone, and the sample at which it starts. */
typedef struct {
    int64_t position, start;
} Cursor;

static int64_t samples_in(const Timeline *timeline, const Cursor *cursor) {
    return timeline->durations[cursor->position] * timeline->hop;
}

/* Move on by one phone, if it starts by `time`. The last phone has no end. */
static bool advance(const Timeline *timeline, Cursor *cursor, int64_t time) {
    const int64_t end = cursor->start + samples_in(timeline, cursor);
    if (end > time || cursor->position == timeline->count - 1) return false;
    cursor->position++;
    cursor->start = end;
    return true;
}

static int64_t phone_at(const Timeline *timeline, Cursor *cursor, int64_t time) {
    while (advance(timeline, cursor, time)) {}
    return timeline->phones[cursor->position];
}

static bool are_within(const int64_t *values, int64_t count, int64_t low, int64_t high) {
    bool within = true;
    for (int64_t i = 0; i < count; i++) within &= (low <= values[i]) & (values[i] <= high);
    return within;
}

/* How many values come before the first that is `padding`, or -1 if more than padding follows. */
static int64_t unpadded(const int64_t *values, int64_t count, int64_t padding) {
    int64_t length = 0;
    while (length < count && values[length] != padding) length++;
    return are_within(values + length, count - length, padding, padding) ? length : -1;
}
