/* Viterbi and forward-backward, an utterance at a time.
 *
 * Both start from the scores of the best paths, which need no logarithm. The sum over all paths
 * into a state is then the best one's probability times a gain, from 1 to the number of paths.
 * Gains fit in floating point however far the states' scores lie apart, so they are summed as they
 * are, and now and then moved into the scores. The way back needs only each arc's share of a gain.
 *
 * The arguments are those of `Trellis` in ../_trellis.py, with finite transitions. A row of scores
 * or gains has a margin before it, as wide as the last span, so that no arc reads beyond it.
 */

#include "kernel.h"

typedef REAL real;

#define SINGLE (sizeof(real) == 4)
#define IMPOSSIBLE ((real)-1e30)
#define RESCALE_EVERY 8
#define ABSORB_EVERY 16
/* An arc this many nats behind the best counts for nothing, and so does a smaller occupancy.
 * Their product stays clear of the denormal numbers, which are slow. */
#define NEGLIGIBLE ((real)(SINGLE ? 36 : 320))
#define LEAST_OCCUPANCY ((real)(SINGLE ? 1e-15 : 1e-150))

/* One utterance. It has T frames and S states, and their rows lie `stride` apart. */
typedef struct {
    int64_t T, S, stride, A, P;
    const int64_t *spans;
    const real *emission, *bands, *bigram, *initial, *final;
} Trellis;

#define BATCH_ARGUMENTS                                                                           \
    int64_t B, int64_t T, int64_t S, int64_t A, int64_t P, const int64_t *spans,                  \
        const real *emissions, const real *arcs, const real *initial, const real *final,          \
        const int64_t *lengths, const int64_t *states
#define UTTERANCE(b)                                                                              \
    {lengths[b], states[b], S, A, P, spans, emissions + b * T * S, arcs + b * (A * S + P * P),    \
     arcs + b * (A * S + P * P) + A * S, initial + b * S, final + b * S}

static inline real larger(real a, real b) { return a < b ? b : a; }

/* For x <= 0, as 2^k times a Taylor series in the rest. Unlike the library's, it vectorises. */
static inline real exponential(real x) {
    const real rounder = SINGLE ? 0x1.8p23 : 0x1.8p52; /* adding it leaves k in the lowest bits */
    real near = larger(x, -NEGLIGIBLE), shifted = near * (real)1.4426950408889634 + rounder;
    real k = shifted - rounder, power;
    real rest = near - k * (real)0.693359375 + k * (real)2.1219444005469058e-4;
    double coefficient = SINGLE ? 1 / 720.0 : 1 / 479001600.0; /* 1 / n! */
    real sum = coefficient;
#pragma GCC unroll 12
    for (int n = SINGLE ? 6 : 12; n > 0; n--) sum = sum * rest + (real)(coefficient *= n);
    if (SINGLE) {
        uint32_t bits;
        memcpy(&bits, &shifted, sizeof bits);
        bits = (bits + 127) << 23;
        memcpy(&power, &bits, sizeof bits);
    } else {
        uint64_t bits = 0;
        memcpy(&bits, &shifted, sizeof shifted);
        bits = (bits + 1023) << 52;
        memcpy(&power, &bits, sizeof power);
    }
    return x < -NEGLIGIBLE ? 0 : sum * power;
}

static bool has_undefined(const real *scores, int64_t count) {
    int undefined = 0;
    for (int64_t i = 0; i < count; i++) undefined |= !(scores[i] < (real)INFINITY);
    return undefined;
}

/* Whether any score is NaN or +inf. */
static bool is_undefined(Trellis c) {
    bool undefined = has_undefined(c.bands, c.A * c.stride + c.P * c.P) ||
                     has_undefined(c.initial, c.S) || has_undefined(c.final, c.S);
    if (c.S == c.stride) return undefined || has_undefined(c.emission, c.T * c.S);
    for (int64_t t = 0; t < c.T; t++) undefined |= has_undefined(c.emission + t * c.stride, c.S);
    return undefined;
}

/* The score of the best band into each state. */
static void enter(Trellis c, const real *before, real *row) {
    EACH(s, c.S) row[s] = before[s] + c.bands[s];
    for (int64_t a = 1; a < c.A; a++) {
        const real *source = before - c.spans[a], *band = c.bands + a * c.stride;
        EACH(s, c.S) row[s] = larger(row[s], source[s] + band[s]);
    }
}

/* Let the bigram's arcs compete with the bands. entries: room for (P,). */
static void enter_phones(Trellis c, const real *before, real *entries, real *row) {
    const int64_t K = c.S / c.P;
    for (int64_t q = 0; q < c.P; q++) entries[q] = row[q * K];
    for (int64_t p = 0; p < c.P; p++) {
        const real leaving = before[p * K + K - 1], *bigram = c.bigram + p * c.P;
        EACH(q, c.P) entries[q] = larger(entries[q], leaving + bigram[q]);
    }
    for (int64_t q = 0; q < c.P; q++) row[q * K] = entries[q];
}

/* Add frame t's emissions. Returns what is then taken off the row, to keep it precise. A phone loop
 * is rescaled in every frame, so that it rounds as a stream does, wherever that is cut. */
static real emit(Trellis c, int64_t t, real *row) {
    EACH(s, c.S) row[s] = larger(row[s] + c.emission[t * c.stride + s], IMPOSSIBLE);
    if (!c.P && t % RESCALE_EVERY) return 0;
    real peak = IMPOSSIBLE;
    for (int64_t s = 0; s < c.S; s++) peak = larger(peak, row[s]);
    EACH(s, c.S) row[s] -= peak;
    return peak;
}

/* The state from which `state` is best reached. Of equally good arcs, the first wins. */
static int64_t predecessor(Trellis c, const real *before, int64_t state) {
    const int64_t K = c.P ? c.S / c.P : 1;
    int64_t source = state;
    real best = before[state] + c.bands[state];
    for (int64_t a = 1; a < c.A && c.spans[a] <= state; a++) {
        real rival = before[state - c.spans[a]] + c.bands[a * c.stride + state];
        if (rival > best) best = rival, source = state - c.spans[a];
    }
    for (int64_t p = 0; p < c.P && state % K == 0; p++) {
        real rival = before[p * K + K - 1] + c.bigram[p * c.P + state / K];
        if (rival > best) best = rival, source = p * K + K - 1;
    }
    return source;
}

/* rows: (T, margin + S), all impossible. entries: room for (P,). scores: (B,). paths: (B, T). */
KERNEL void best_path(BATCH_ARGUMENTS, real *rows, real *entries, real *scores, int64_t *paths) {
    const int64_t width = spans[A - 1] + S;
    rows += spans[A - 1];
    memset(paths, 0, B * T * sizeof *paths);
    for (int64_t b = 0; b < B; b++) {
        const Trellis c = UTTERANCE(b);
        scores[b] = is_undefined(c) ? NAN : -INFINITY;
        if (!c.T || !c.S || isnan(scores[b])) continue;
        double total = 0;
        memcpy(rows, c.initial, c.S * sizeof(real));
        for (int64_t t = 0; t < c.T; t++) {
            real *row = rows + t * width;
            if (t) enter(c, row - width, row);
            if (t && P) enter_phones(c, row - width, entries, row);
            total += emit(c, t, row);
        }

        real *ending = rows + (c.T - 1) * width;
        int64_t state = 0;
        EACH(s, c.S) ending[s] += c.final[s];
        for (int64_t s = 1; s < c.S; s++) state = ending[s] > ending[state] ? s : state;
        total += ending[state];
        if (total < IMPOSSIBLE / 2) continue;
        scores[b] = total;
        for (int64_t t = T - 1; t >= 0; t--) {
            paths[b * T + t] = state;
            if (t > 0 && t < c.T) state = predecessor(c, rows + (t - 1) * width, state);
        }
    }
}

/* Fill the bigram's (P, P) shares, and add them to the gains. entries: room for (2, P). */
static void weigh_bigram(Trellis c, const real *before, const real *row, const real *gains_before,
                         real *entries, real *gains, real *shares) {
    const int64_t K = c.S / c.P;
    real *sums = entries + c.P;
    for (int64_t q = 0; q < c.P; q++) entries[q] = row[q * K], sums[q] = gains[q * K];
    for (int64_t p = 0; p < c.P; p++) {
        const real leaving = before[p * K + K - 1], gain = gains_before[p * K + K - 1];
        const real *bigram = c.bigram + p * c.P;
        real *share = shares + p * c.P;
        EACH(q, c.P) sums[q] += share[q] = gain * exponential(leaving + bigram[q] - entries[q]);
    }
    for (int64_t q = 0; q < c.P; q++) gains[q * K] = sums[q], sums[q] = 1 / sums[q];
    for (int64_t p = 0; p < c.P; p++) EACH(q, c.P) shares[p * c.P + q] *= sums[q];
}

/* Fill a frame's gains and its arcs' shares. `row` has the best arcs' scores. */
static void weigh(Trellis c, const real *before, const real *row, const real *gains_before,
                  real *entries, real *gains, real *shares) {
    if (c.A == 2 && !c.P) { /* the better arc's weight is 1, which spares half the exponentials */
        EACH(s, c.S) {
            real lead = before[s - 1] + c.bands[c.stride + s] - (before[s] + c.bands[s]);
            real weight = exponential(-fabs(lead));
            real stay = gains_before[s] * (lead > 0 ? weight : 1);
            real move = gains_before[s - 1] * (lead > 0 ? 1 : weight);
            gains[s] = stay + move;
            shares[s] = stay / gains[s], shares[c.S + s] = move / gains[s];
        }
        return;
    }
    EACH(s, c.S) gains[s] = 0;
    for (int64_t a = 0; a < c.A; a++) {
        const real *source = before - c.spans[a], *gain = gains_before - c.spans[a];
        const real *band = c.bands + a * c.stride;
        real *share = shares + a * c.S;
        EACH(s, c.S) gains[s] += share[s] = gain[s] * exponential(source[s] + band[s] - row[s]);
    }
    if (c.P) weigh_bigram(c, before, row, gains_before, entries, gains, shares + c.A * c.S);
    for (int64_t a = 0; a < c.A; a++) EACH(s, c.S) shares[a * c.S + s] /= gains[s];
}

/* Add a frame's occupancy to that of the frame before it, and each arc's flow to the counts. */
static void hand_back(Trellis c, const real *shares, real *occupancy, real *counts) {
    real *before = occupancy - c.stride;
    for (int64_t a = 0; a < c.A; a++) {
        const int64_t span = c.spans[a];
        const real *share = shares + a * c.S + span, *after = occupancy + span;
        real *count = counts + a * c.stride + span;
        EACH(s, c.S - span) {
            real flow = share[s] * after[s];
            before[s] += flow, count[s] += flow;
        }
    }
    for (int64_t p = 0, K = c.P ? c.S / c.P : 0; p < c.P; p++) {
        const int64_t first = c.A * c.S + p * c.P;
        real leaving = 0;
        for (int64_t q = 0; q < c.P; q++) {
            const real flow = shares[first + q] * occupancy[q * K];
            leaving += flow, counts[first + q] += flow;
        }
        before[p * K + K - 1] += leaving;
    }
    EACH(s, c.S) before[s] = before[s] < LEAST_OCCUPANCY ? 0 : before[s];
}

/* rows, gains: (2, margin + S), all impossible and all 1. entries, shares: room for (2, P) and for
 * (T, E). totals: (B,). occupancies: (B, T, S). counts: (B, E). */
KERNEL void sum_paths(BATCH_ARGUMENTS, real *rows, real *gains, real *entries, real *shares,
                      real *totals, real *occupancies, real *counts) {
    const int64_t margin = spans[A - 1], width = margin + S, E = A * S + P * P;
    for (int64_t b = 0; b < B; b++) {
        const Trellis c = UTTERANCE(b);
        const int64_t last = c.T - 1;
        const bool undefined = is_undefined(c);
        real *row = rows + margin, *gain = gains + margin, *occupancy = occupancies + b * T * S;
        totals[b] = undefined ? NAN : -INFINITY;
        memset(occupancy, 0, T * S * sizeof(real));
        EACH(i, E) counts[b * E + i] = undefined ? NAN : 0;
        for (int64_t t = 0; undefined && t < c.T; t++) EACH(s, c.S) occupancy[t * S + s] = NAN;
        if (!c.T || !c.S || undefined) continue;

        double total = 0, sum = 0;
        EACH(s, c.S) row[s] = c.initial[s], gain[s] = 1;
        for (int64_t t = 0; t <= last; t++) {
            if (t) {
                const real *before = row, *gain_before = gain;
                row = rows + margin + t % 2 * width, gain = gains + margin + t % 2 * width;
                enter(c, before, row);
                if (P) enter_phones(c, before, entries, row);
                weigh(c, before, row, gain_before, entries, gain, shares + t * E);
            }
            if (t % ABSORB_EVERY == 0 || t == last)
                for (int64_t s = 0; s < c.S; s++) row[s] += log(gain[s]), gain[s] = 1;
            total += emit(c, t, row);
        }

        real peak = IMPOSSIBLE;
        for (int64_t s = 0; s < c.S; s++) peak = larger(peak, row[s] += c.final[s]);
        for (int64_t s = 0; s < c.S; s++) sum += row[s] = exponential(row[s] - peak);
        total += peak + log(sum);
        if (total < IMPOSSIBLE / 2) continue;
        totals[b] = total;
        EACH(s, c.S) occupancy[last * S + s] = row[s] / sum;
        for (int64_t t = last; t > 0; t--)
            hand_back(c, shares + t * E, occupancy + t * S, counts + b * E);
    }
}
