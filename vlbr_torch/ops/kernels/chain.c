/* Viterbi and forward-backward for left-to-right chains, an utterance at a time.
 *
 * Both start from the scores of the best paths, which need no logarithm. The sum over all paths
 * into a state is then the best one's probability times a gain, from 1 to the number of paths.
 * Gains fit in floating point however far the states' scores lie apart, so they are summed as they
 * are, and now and then moved into the scores. The way back needs only each arc's share of a gain.
 *
 * The arguments are those of `Chain` in ../_scan.py. A row of scores or gains has a margin before
 * it, as wide as the last span, so that no arc reads beyond it.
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

typedef struct {
    int64_t S, A, by_arc;
    const int64_t *spans;
    const real *arcs;
} Chain;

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

/* The score of the best arc into each state. */
static void enter(Chain c, const real *before, real *row) {
    EACH(s, c.S) row[s] = before[s] + c.arcs[s];
    for (int64_t a = 1; a < c.A; a++) {
        const real *source = before - c.spans[a], *arc = c.arcs + a * c.by_arc;
        EACH(s, c.S) row[s] = larger(row[s], source[s] + arc[s]);
    }
}

/* Add frame t's emissions. Returns what is then taken off the row, to keep it precise. */
static real emit(int64_t S, int64_t t, const real *emission, real *row) {
    EACH(s, S) row[s] = larger(row[s] + emission[t * S + s], IMPOSSIBLE);
    if (t % RESCALE_EVERY) return 0;
    real peak = IMPOSSIBLE;
    for (int64_t s = 0; s < S; s++) peak = larger(peak, row[s]);
    EACH(s, S) row[s] -= peak;
    return peak;
}

/* Of equally good arcs, the shortest wins. rows: (T, margin + S), all impossible. paths: (B, T). */
KERNEL void best_path(int64_t B, int64_t T, int64_t S, int64_t A, const int64_t *spans,
                      const real *emissions, const real *arcs, const real *initial,
                      const real *final, const int64_t *lengths, real *rows, int64_t *paths) {
    const int64_t width = spans[A - 1] + S;
    rows += spans[A - 1];
    for (int64_t b = 0; b < B; b++) {
        const Chain c = {S, A, B * S, spans, arcs + b * S};
        const int64_t last = lengths[b] ? lengths[b] - 1 : 0;
        memcpy(rows, initial + b * S, S * sizeof(real));
        for (int64_t t = 0; t <= last; t++) {
            if (t) enter(c, rows + (t - 1) * width, rows + t * width);
            emit(S, t, emissions + b * T * S, rows + t * width);
        }
        real *ending = rows + last * width;
        int64_t state = 0, *path = paths + b * T;
        EACH(s, S) ending[s] += final[b * S + s];
        for (int64_t s = 1; s < S; s++) state = ending[s] > ending[state] ? s : state;
        for (int64_t t = T - 1; t >= 0; t--) {
            path[t] = state;
            if (t == 0 || t > last) continue;
            const real *before = rows + (t - 1) * width + state, *arc = c.arcs + state;
            real best = before[0] + arc[0];
            for (int64_t a = 1; a < A && spans[a] <= path[t]; a++) {
                real rival = before[-spans[a]] + arc[a * c.by_arc];
                if (rival > best) best = rival, state = path[t] - spans[a];
            }
        }
    }
}

/* Fill a frame's gains and its (A, S) shares. `row` is from `enter`. */
static void weigh(Chain c, const real *before, const real *row, const real *gains_before,
                  real *gains, real *shares) {
    if (c.A == 2) { /* the better arc's weight is 1, which spares half the exponentials */
        EACH(s, c.S) {
            real lead = before[s - 1] + c.arcs[c.by_arc + s] - (before[s] + c.arcs[s]);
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
        const real *arc = c.arcs + a * c.by_arc;
        real *share = shares + a * c.S;
        EACH(s, c.S) gains[s] += share[s] = gain[s] * exponential(source[s] + arc[s] - row[s]);
    }
    for (int64_t a = 0; a < c.A; a++) EACH(s, c.S) shares[a * c.S + s] /= gains[s];
}

/* Add a frame's occupancy to that of the frame before it, and each arc's flow to any counts. */
static void hand_back(Chain c, const real *shares, real *occupancy, real *counts) {
    real *before = occupancy - c.S;
    for (int64_t a = 0; a < c.A; a++) {
        const int64_t span = c.spans[a];
        const real *share = shares + a * c.S;
        EACH(s, c.S - span) before[s] += share[s + span] * occupancy[s + span];
        if (counts) EACH(s, c.S) counts[a * c.by_arc + s] += share[s] * occupancy[s];
    }
    EACH(s, c.S) before[s] = before[s] < LEAST_OCCUPANCY ? 0 : before[s];
}

/* rows, gains: (2, margin + S), all impossible and all 1. shares: room for (T, A, S).
 * totals: (B,). occupancies: (B, T, S). counts: (A, B, S) zeros, or null. */
KERNEL void sum_paths(int64_t B, int64_t T, int64_t S, int64_t A, const int64_t *spans,
                      const real *emissions, const real *arcs, const real *initial,
                      const real *final, const int64_t *lengths, real *rows, real *gains,
                      real *shares, real *totals, real *occupancies, real *counts) {
    const int64_t margin = spans[A - 1], width = margin + S;
    for (int64_t b = 0; b < B; b++) {
        const Chain c = {S, A, B * S, spans, arcs + b * S};
        const int64_t last = lengths[b] ? lengths[b] - 1 : 0;
        real *row = rows + margin, *gain = gains + margin, *occupancy = occupancies + b * T * S;
        double total = 0, sum = 0;
        EACH(s, S) row[s] = initial[b * S + s], gain[s] = 1;
        for (int64_t t = 0; t <= last; t++) {
            if (t) {
                const real *before = row, *gain_before = gain;
                row = rows + margin + t % 2 * width, gain = gains + margin + t % 2 * width;
                enter(c, before, row);
                weigh(c, before, row, gain_before, gain, shares + t * A * S);
            }
            if (t % ABSORB_EVERY == 0 || t == last)
                for (int64_t s = 0; s < S; s++) row[s] += log(gain[s]), gain[s] = 1;
            total += emit(S, t, emissions + b * T * S, row);
        }

        real peak = IMPOSSIBLE;
        for (int64_t s = 0; s < S; s++) peak = larger(peak, row[s] += final[b * S + s]);
        for (int64_t s = 0; s < S; s++) sum += row[s] = exponential(row[s] - peak);
        total += peak + log(sum);
        totals[b] = total < IMPOSSIBLE / 2 ? -INFINITY : total;
        memset(occupancy, 0, T * S * sizeof(real));
        if (!isfinite(totals[b])) continue;
        EACH(s, S) occupancy[last * S + s] = row[s] / sum;
        for (int64_t t = last; t > 0; t--)
            hand_back(c, shares + t * A * S, occupancy + t * S, counts ? counts + b * S : 0);
    }
}
