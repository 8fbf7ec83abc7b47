/* Parameter generation by LDL^T, an utterance at a time. ../mlpg.py has the equations.
 *
 * Inputs and results are of type REAL, but the work is in double precision: in single precision
 * the statics' weight would be rounded away beside that of dynamics which are far surer.
 *
 * An utterance's bands are (T, 3, D): the matrix's entries at (t, t), (t, t + 1) and (t, t + 2).
 * Factored, they hold each pivot's reciprocal and the two ratios below it.
 */

#include "kernel.h"

typedef REAL real;

typedef struct {
    int64_t T, D, windows;
    const double *taps;   /* (windows, 3) */
    const real *mean;     /* (T, (1 + windows) * D) */
    const real *variance; /* the same, but with frames `by_frame` apart, which can be 0 */
    int64_t by_frame;
    const bool *mask; /* (T,), or null */
} Utterance;

static bool present(Utterance u, int64_t t) { return t >= 0 && t < u.T && (!u.mask || u.mask[t]); }

/* Whether the dynamic windows that are centred on frame t count. */
static bool has_dynamics(Utterance u, int64_t t) {
    return present(u, t - 1) && present(u, t) && present(u, t + 1);
}

/* Add dynamic window w, centred on frame t, to the equations of the three frames under it. */
static void add_window(Utterance u, int64_t t, int64_t w, double *bands, double *right) {
    const int64_t D = u.D, width = (1 + u.windows) * D;
    const double a = u.taps[3 * w], b = u.taps[3 * w + 1], c = u.taps[3 * w + 2];
    const real *statics = u.mean + (t - 1) * width, *mean = statics + width + (1 + w) * D;
    const real *variance = u.variance + t * u.by_frame + (1 + w) * D;
    bands += (t - 1) * 3 * D, right += (t - 1) * D;
    EACH(d, D) {
        double precision = 1 / variance[d];
        double reached = a * statics[d] + b * statics[width + d] + c * statics[2 * width + d];
        double pull = (mean[d] - reached) * precision;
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

/* Eliminate frame t from the next two frames' equations. */
static void eliminate(int64_t t, int64_t D, double *bands, double *right) {
    double *row = bands + 3 * D * t, *x = right + D * t;
    EACH(d, D) {
        double inverse = 1 / row[d], near = row[D + d] * inverse, far = row[2 * D + d] * inverse;
        row[3 * D + d] -= near * row[D + d];
        row[4 * D + d] -= far * row[D + d];
        row[6 * D + d] -= far * row[2 * D + d];
        row[d] = inverse, row[D + d] = near, row[2 * D + d] = far;
        x[D + d] -= near * x[d];
        x[2 * D + d] -= far * x[d];
    }
}

/* Turn `x`, a right-hand side that has been through the elimination, into the solution. */
static void substitute(int64_t T, int64_t D, const double *factors, double *x) {
    for (int64_t t = T - 1; t >= 0; t--) {
        const double *row = factors + 3 * D * t;
        double *own = x + D * t, *next = own + D, *after = next + D;
        EACH(d, D) own[d] = row[d] * own[d] - row[D + d] * next[d] - row[2 * D + d] * after[d];
    }
}

/* Fill the (T + 2, 3, D) factors, and `x`, (T + 2, D), with the departures from the static means.
 * The two frames beyond the end spare the loops a special case. */
static void solve(Utterance u, double *factors, double *x) {
    const int64_t D = u.D;
    for (int64_t t = 0; t < u.T + 2; t++) {
        double *row = factors + 3 * D * t;
        EACH(d, D) row[D + d] = row[2 * D + d] = x[t * D + d] = 0;
        if (present(u, t)) EACH(d, D) row[d] = 1 / u.variance[t * u.by_frame + d];
        else EACH(d, D) row[d] = 1;
        if (has_dynamics(u, t - 1))
            for (int64_t w = 0; w < u.windows; w++) add_window(u, t - 1, w, factors, x);
        if (t >= 2) eliminate(t - 2, D, factors, x);
    }
    substitute(u.T, D, factors, x);
}

/* The arguments up to `masks` are those of `Utterance`, for a batch of B. The variances' utterances
 * lie `by_utterance` apart. work: room for (4, T + 2, D). results: (B, T, D). */
KERNEL void generate(int64_t B, int64_t T, int64_t D, int64_t windows, const double *taps,
                     const real *means, const real *variances, int64_t by_utterance,
                     int64_t by_frame, const bool *masks, double *work, real *results) {
    const int64_t width = (1 + windows) * D;
    double *factors = work, *x = work + 3 * (T + 2) * D;
    for (int64_t b = 0; b < B; b++) {
        const Utterance u = {T, D, windows, taps, means + b * T * width,
                             variances + b * by_utterance, by_frame, masks ? masks + b * T : 0};
        solve(u, factors, x);
        for (int64_t t = 0; t < T; t++) {
            real *result = results + (b * T + t) * D;
            if (present(u, t)) EACH(d, D) result[d] = u.mean[t * width + d] + x[t * D + d];
            else EACH(d, D) result[d] = 0;
        }
    }
}

/* Fill `adjoint`, (T + 2, D), with the solution for the (T, D) gradient as the right-hand side. */
static void solve_adjoint(Utterance u, const double *factors, const real *gradient,
                          double *adjoint) {
    const int64_t D = u.D;
    memset(adjoint, 0, (u.T + 2) * D * sizeof *adjoint);
    for (int64_t t = 0; t < u.T; t++) {
        const double *row = factors + 3 * D * t;
        double *own = adjoint + D * t;
        if (present(u, t)) EACH(d, D) {
            own[d] += gradient[t * D + d];
            own[D + d] -= row[D + d] * own[d];
            own[2 * D + d] -= row[2 * D + d] * own[d];
        }
    }
    substitute(u.T, D, factors, adjoint);
}

/* Fill frame t's gradients, which have the layout of its means. `by_variance` may be null. */
static void frame_gradients(Utterance u, int64_t t, const double *departures,
                            const double *adjoints, real *by_mean, real *by_variance) {
    const int64_t D = u.D, width = (1 + u.windows) * D;
    const real *mean = u.mean + t * width, *variance = u.variance + t * u.by_frame;
    const double *x = departures + t * D, *adjoint = adjoints + t * D;
    if (!has_dynamics(u, t)) {
        EACH(d, width) by_mean[d] = 0;
        if (by_variance) EACH(d, width) by_variance[d] = 0;
    }
    if (!present(u, t)) return;
    EACH(d, D) by_mean[d] = (real)adjoint[d] / variance[d];
    if (by_variance) EACH(d, D) by_variance[d] = (real)x[d] * by_mean[d] / variance[d];
    for (int64_t w = 0; w < u.windows && has_dynamics(u, t); w++) {
        const double a = u.taps[3 * w], b = u.taps[3 * w + 1], c = u.taps[3 * w + 2];
        const int64_t at = (1 + w) * D;
        EACH(d, D) {
            real windowed = a * adjoint[d - D] + b * adjoint[d] + c * adjoint[d + D];
            by_mean[at + d] = windowed / variance[at + d];
        }
        if (by_variance) EACH(d, D) {
            double reached = a * (mean[d - width] + x[d - D]) + b * (mean[d] + x[d]) +
                             c * (mean[d + width] + x[d + D]);
            real excess = reached - mean[at + d];
            by_variance[at + d] = excess * by_mean[at + d] / variance[at + d];
        }
    }
}

/* The way back through `generate`, which solves again, since that is cheaper than to store it all.
 * work: room for (5, T + 2, D). gradients: (B, T, D). by_means, by_variances: shaped as the means;
 * the second may be null. */
KERNEL void backward(int64_t B, int64_t T, int64_t D, int64_t windows, const double *taps,
                     const real *means, const real *variances, int64_t by_utterance,
                     int64_t by_frame, const bool *masks, double *work, const real *gradients,
                     real *by_means, real *by_variances) {
    const int64_t width = (1 + windows) * D;
    double *factors = work, *x = work + 3 * (T + 2) * D, *adjoint = x + (T + 2) * D;
    for (int64_t b = 0; b < B; b++) {
        const Utterance u = {T, D, windows, taps, means + b * T * width,
                             variances + b * by_utterance, by_frame, masks ? masks + b * T : 0};
        solve(u, factors, x);
        solve_adjoint(u, factors, gradients + b * T * D, adjoint);
        for (int64_t t = 0; t < T; t++) {
            const int64_t at = (b * T + t) * width;
            frame_gradients(u, t, x, adjoint, by_means + at, by_variances ? by_variances + at : 0);
        }
    }
}
