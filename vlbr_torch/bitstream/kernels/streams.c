/* Whole batches between tokens and the payloads of files, as in ../payload.py.
 *
 * Only a model's usual layout is known here, with phone durations, knots and voices. For any other
 * stream, a damaged one, or tokens that no stream can hold, the result is GAVE_UP.
 */

#include "kernel.h"

#include "channel.h"
#include "message.h"

#include "detail.h"
#include "layers.h"

enum { GAVE_UP = -1 };

/* Payload i lies in `data` from `edges[i]` to `edges[i + 1]`. It may stand for `max_samples[i]`. */
typedef struct {
    uint8_t *data;
    const int64_t *edges, *max_samples;
} Payloads;

/* Pass all that follows the timeline. */
static void code_rest(Channel *channel, const Layers *layers, const Detail *detail,
                      const Timeline *timeline, const Message *message, double *row_bits) {
    const int64_t rows = frame_count(timeline->samples, DETAIL_HOP);
    channel->failed |= rows > message->max_rows;
    if (!channel->failed) code_knots(channel, layers, timeline, message);
    if (!channel->failed) code_voices(channel, layers, message, rows);
    if (!channel->failed) code_rate_levels(channel, detail, message->rate_levels, rows);
    if (channel->failed) return;
    code_rows(channel, detail, timeline, message->rate_levels, message->codes, row_bits);
}

/* Write or measure a message, which may hold any values. */
static void send(Channel *channel, const Layers *layers, const Detail *detail,
                 const Message *message, double *row_bits) {
    int64_t *phones = message->phones, *durations = message->durations;
    const int64_t samples = *message->samples, count = unpadded(durations, message->max_phones, 0);
    channel->failed = samples < 1 || samples > MAX_SAMPLES ||
                      !are_within(phones, count, 0, layers->phone_count - 1) ||
                      !are_within(durations, count, 1, samples);
    if (channel->failed) return;
    const Timeline timeline =
        code_timeline(channel, layers, phones, durations, count, count, samples);
    channel->failed |= timeline.samples != samples;
    code_rest(channel, layers, detail, &timeline, message, row_bits);
}

/* Open a payload, and read up to `room` phones and their durations. */
static Timeline start_reading(Channel *channel, const Layers *layers, const Payloads *payloads,
                              int64_t index, int64_t *phones, int64_t *durations, int64_t room) {
    const int64_t *edges = payloads->edges + index;
    *channel = open_channel(READING, payloads->data + edges[0], edges[1] - edges[0]);
    const Timeline timeline = code_timeline(channel, layers, phones, durations, 0, room, 0);
    channel->failed |= timeline.samples > payloads->max_samples[index];
    return timeline;
}

/* Write each message into its row of (count, room) `payloads`, and its bytes into `sizes`. */
EXPORTED void write_payloads(const Layers *layers, const Detail *detail, const Message *batch,
                             int64_t count, int64_t room, uint8_t *payloads, int64_t *sizes) {
    for (int64_t i = 0; i < count; i++) {
        const Message message = message_at(batch, i);
        Channel channel = open_channel(WRITING, payloads + i * room, room);
        send(&channel, layers, detail, &message, NULL);
        if (!channel.failed) finish_writing(&channel);
        sizes[i] = channel.failed ? (int64_t)GAVE_UP : channel.position;
    }
}

/* The `bits` of each payload, and the (count, max_rows) bits of the codes in each row. */
EXPORTED void measure_payloads(const Layers *layers, const Detail *detail, const Message *batch,
                               int64_t count, double *bits, double *row_bits) {
    for (int64_t i = 0; i < count; i++) {
        const Message message = message_at(batch, i);
        Channel channel = open_channel(MEASURING, NULL, 0);
        send(&channel, layers, detail, &message, row_bits + i * batch->max_rows);
        bits[i] = channel.failed ? (double)GAVE_UP : channel.bits;
    }
}

/* The samples and the number of phones in each payload. `scratch` is (2, room) zeros. */
EXPORTED void read_lengths(const Layers *layers, const Payloads *payloads, int64_t count,
                           int64_t room, int64_t *scratch, int64_t *samples, int64_t *phones) {
    for (int64_t i = 0; i < count; i++) {
        Channel channel;
        const Timeline timeline =
            start_reading(&channel, layers, payloads, i, scratch, scratch + room, room);
        samples[i] = channel.failed ? (int64_t)GAVE_UP : timeline.samples;
        phones[i] = channel.failed ? 0 : timeline.count;
    }
}

/* Read each payload into a batch that holds only padding. `sizes` gets the most bytes that a writer
 * could have made of what was read. */
EXPORTED void read_payloads(const Layers *layers, const Detail *detail, const Payloads *payloads,
                            const Message *batch, int64_t count, int64_t *sizes) {
    for (int64_t i = 0; i < count; i++) {
        const Message message = message_at(batch, i);
        Channel channel;
        const Timeline timeline = start_reading(&channel, layers, payloads, i, message.phones,
                                                message.durations, message.max_phones);
        *message.samples = timeline.samples;
        code_rest(&channel, layers, detail, &timeline, &message, NULL);
        sizes[i] = channel.failed ? (int64_t)GAVE_UP : channel.position - WINDOW_BYTES + 1;
    }
}

/* Read the codes alone, for a reader in Python that has come as far as them. `state` is its code,
 * its width and its position, which becomes GAVE_UP if the codes are damaged. */
EXPORTED void read_rows(const Detail *detail, const Timeline *timeline, int64_t size, uint8_t *data,
                        int64_t *state, const int64_t *rate_levels, int64_t *codes) {
    Channel channel = {READING, false, data, size, state[2], state[0], state[1], 0};
    code_rows(&channel, detail, timeline, rate_levels, codes, NULL);
    state[0] = channel.code;
    state[1] = channel.width;
    state[2] = channel.failed ? (int64_t)GAVE_UP : channel.position;
}

/* `multiply_row` for each of so many rows. */
KERNEL void multiply(const Matrix *matrix, int64_t rows, const int32_t *x, int64_t *y) {
    for (int64_t row = 0; row < rows; row++)
        multiply_row(matrix, x + row * matrix->inputs, y + row * matrix->outputs);
}
