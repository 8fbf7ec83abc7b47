/* Parameter generation by LDL^T, an utterance at a time. ../mlpg.py has the equations.
 *
 * An utterance's bands are (T, 3, D): the matrix's entries at (t, t), (t, t + 1) and (t, t + 2).
 * Factored, they hold each pivot's reciprocal and the two ratios below it.
 */

#include "kernel.h"

typedef REAL real;

/* Add one dynamic window to the three rows that start at `bands` and `right`.
 * The static means of those rows start at `statics`, `width` apart. */
static void add_window(int64_t D, int64_t width, const real *taps, const real *statics,
                       const real *mean, const real *variance, real *bands, real *right) {
    const real a = taps[0], b = taps[1], c = taps[2];
    EACH(d, D) {
        real precision = 1 / variance[d];
        real lack = mean[d] - a * statics[d] - b * statics[width + d] - c * statics[2 * width + d];
        real pull = lack * precision;
        right[d] += a * pull;
        right[D + d] += b * pull;
        right[2 * D + d] += c * pull;
        bands[d] += a * a * precision;
        bands[D + d] += a * b * precision;
        bands[2 * D + d] += a * c * precision;
        bands[3 * D + d] += b * b * precision;
        bands[4 * D + d] += b * c * precision;
        bands[6 * D + d] += c * c * precision;
    }
}

static void factor(int64_t T, int64_t D, real *bands) {
    for (int64_t t = 0; t < T; t++) {
        real *row = bands + 3 * D * t;
        if (t + 2 < T) EACH(d, D) {
            real ratio = row[2 * D + d] / row[d];
            row[4 * D + d] -= ratio * row[D + d];
            row[6 * D + d] -= ratio * row[2 * D + d];
            row[2 * D + d] = ratio;
        }
        if (t + 1 < T) EACH(d, D) {
            real ratio = row[D + d] / row[d];
            row[3 * D + d] -= ratio * row[D + d];
            row[D + d] = ratio;
        }
        EACH(d, D) row[d] = 1 / row[d];
    }
}

/* Turn the (T, D) right-hand side `x` into the solution. */
static void substitute(int64_t T, int64_t D, const real *factors, real *x) {
    for (int64_t t = 0; t < T; t++) {
        for (int64_t k = 1; k <= 2 && t + k < T; k++)
            EACH(d, D) x[(t + k) * D + d] -= factors[(3 * t + k) * D + d] * x[t * D + d];
        EACH(d, D) x[t * D + d] *= factors[3 * t * D + d];
    }
    for (int64_t t = T - 1; t >= 0; t--)
        for (int64_t k = 1; k <= 2 && t + k < T; k++)
            EACH(d, D) x[t * D + d] -= factors[(3 * t + k) * D + d] * x[(t + k) * D + d];
}

/* taps: (windows, 3). means: (B, T, (1 + windows) * D). variances: the same, but with these
 * strides, which can be 0. masks: (B, T), or null. results: (B, T, D).
 * factors: (B, T, 3, D) if they are `kept`, and otherwise room for one utterance's. */
KERNEL void generate(int64_t B, int64_t T, int64_t D, int64_t windows, const real *taps,
              const real *means, const real *variances, int64_t by_utterance, int64_t by_frame,
              const bool *masks, real *factors, int64_t kept, real *results) {
    const int64_t width = (1 + windows) * D;
    for (int64_t b = 0; b < B; b++) {
        const real *mean = means + b * T * width, *variance = variances + b * by_utterance;
        const bool *mask = masks ? masks + b * T : 0;
        real *bands = factors + kept * b * T * 3 * D, *x = results + b * T * D;
        for (int64_t t = 0, run = 0; t < T; t++) {
            real *row = bands + 3 * D * t;
            run = !mask || mask[t] ? run + 1 : 0;
            EACH(d, D) row[D + d] = row[2 * D + d] = x[t * D + d] = 0;
            if (run) EACH(d, D) row[d] = 1 / variance[t * by_frame + d];
            else EACH(d, D) row[d] = 1;
            for (int64_t w = 1; w <= windows && run >= 3; w++) /* centred on the frame before */
                add_window(D, width, taps + 3 * (w - 1), mean + (t - 2) * width,
                           mean + (t - 1) * width + w * D, variance + (t - 1) * by_frame + w * D,
                           row - 6 * D, x + (t - 2) * D);
        }
        factor(T, D, bands);
        substitute(T, D, bands, x);
        for (int64_t t = 0; t < T; t++)
            if (!mask || mask[t]) EACH(d, D) x[t * D + d] += mean[t * width + d];
            else EACH(d, D) x[t * D + d] = 0;
    }
}

/* Solve for another (B, T, D) right-hand side, in place. */
KERNEL void solve(int64_t B, int64_t T, int64_t D, const real *factors, real *x) {
    for (int64_t b = 0; b < B; b++) substitute(T, D, factors + b * T * 3 * D, x + b * T * D);
}
