/* Parameter generation by LDL^T, an utterance at a time. ../mlpg.py has the equations.
 *
 * Inputs and results are of type REAL, but the work is in double precision: in single precision
 * the statics' weight would be rounded away beside that of dynamics which are far surer.
 *
 * No window reaches more than R frames to either side, 1 or 2, so the matrix has N = 2R bands above
 * its diagonal. Each row is built and eliminated in one pass, and kept as (N + 2, D): the pivot's
 * reciprocal, the N entries to its right, and the right-hand side, which becomes the solution.
 */

#include "kernel.h"

typedef REAL real;

#define MOST_WINDOWS 2
#define MOST_TAPS 5

static const double HTS_TAPS[] = {-0.5, 0, 0.5, 1, -2, 1};

typedef struct {
    int64_t T, D, W, R;
    const double *taps;     /* (2, 2R + 1): each window in the middle of its row, or zeros */
    const int64_t *reaches; /* (W,) */
    const real *mean;       /* (T, (1 + W) * D) */
    const real *variance;   /* the same, but with frames `by_frame` apart, which can be 0 */
    int64_t by_frame;
    const bool *mask; /* (T,), or null */
    double *terms;    /* (2R + 1, 2, 2, D): the latest frames' precisions and pulls, in a ring */
    double *rows;     /* (T, N + 2, D), with room for N more before them and after them */
    bool is_hts;      /* the taps are `HTS_TAPS` */
} Utterance;

/* terms: as in `Utterance`. work: room for (T + 2N, N + 3, D). The variances' utterances lie
 * `by_utterance` apart. lengths and masks may be null. */
#define BATCH_ARGUMENTS                                                                           \
    int64_t B, int64_t T, int64_t D, int64_t W, int64_t R, const double *taps,                    \
        const int64_t *reaches, double *terms, double *work, const real *variances,               \
        int64_t by_utterance, int64_t by_frame, const real *means, const int64_t *lengths,        \
        const bool *masks
#define UTTERANCE(b)                                                                              \
    {lengths ? lengths[b] : T, D, W, R, taps, reaches, means + b * T * (1 + W) * D,               \
     variances + b * by_utterance, by_frame, masks ? masks + b * T : 0, terms,                    \
     work + 2 * R * (2 * R + 2) * D, false}

static bool present(Utterance u, int64_t t) { return t >= 0 && t < u.T && (!u.mask || u.mask[t]); }

/* A zero that the compiler knows of. To test any other would cost more than its product. */
static bool is_left_out(Utterance u, double tap) { return u.is_hts && tap == 0; }

/* Whether window w counts where it is centred on frame t. */
static bool counts(Utterance u, int64_t t, int64_t w) {
    if (w >= u.W) return false;
    if (!u.mask) return t >= u.reaches[w] && t + u.reaches[w] < u.T;
    for (int64_t i = -u.reaches[w]; i <= u.reaches[w]; i++)
        if (!present(u, t + i)) return false;
    return true;
}

/* Find each window's precision at frame t, and its pull: what the static means lack of its mean,
 * times that precision. */
static void weigh(Utterance u, int64_t t, double *terms) {
    const int64_t D = u.D, R = u.R, width = (1 + u.W) * D;
    UNROLLED for (int64_t w = 0; w < MOST_WINDOWS; w++) {
        const double *taps = u.taps + w * (2 * R + 1);
        double *precision = terms + 2 * w * D, *pull = precision + D;
        if (!counts(u, t, w)) {
            memset(precision, 0, 2 * D * sizeof *precision);
            continue;
        }
        const real *mean = u.mean + t * width + (1 + w) * D, *statics[MOST_TAPS];
        const real *variance = u.variance + t * u.by_frame + (1 + w) * D;
        for (int64_t i = 0; i <= 2 * R; i++)
            statics[i] = u.mean + (llabs(i - R) <= u.reaches[w] ? t + i - R : t) * width;
        EACH(d, D) {
            double lack = mean[d], inverse = 1 / variance[d];
            UNROLLED for (int64_t i = 0; i <= 2 * R; i++)
                if (!is_left_out(u, taps[i])) lack -= taps[i] * statics[i][d];
            precision[d] = inverse, pull[d] = lack * inverse;
        }
    }
}

/* Build row t, and eliminate the N rows before it. terms[i] is of the frame whose windows weigh
 * frame t with their tap i. */
static void eliminate(Utterance u, int64_t t, double *const *terms) {
    const int64_t D = u.D, N = 2 * u.R, step = (N + 2) * D;
    double *row = u.rows + t * step;
    if (!present(u, t)) {
        memset(row, 0, step * sizeof *row);
        return;
    }
    const real *variance = u.variance + t * u.by_frame;
    INDEPENDENT for (int64_t d = 0; d < D; d++) {
        double entries[MOST_TAPS] = {1 / variance[d]}, right = 0;
        UNROLLED for (int64_t w = 0; w < MOST_WINDOWS; w++) {
            const double *window = u.taps + w * (N + 1);
            UNROLLED for (int64_t i = 0; i <= N; i++) {
                if (is_left_out(u, window[i])) continue;
                const double precision = terms[i][2 * w * D + d];
                right += window[i] * terms[i][(2 * w + 1) * D + d];
                UNROLLED for (int64_t k = 0; k <= N; k++)
                    if (i + k <= N && !is_left_out(u, window[i + k]))
                        entries[k] += window[i] * window[i + k] * precision;
            }
        }
        UNROLLED for (int64_t j = N; j > 0; j--) {
            const double *above = row - j * step + d, ratio = above[j * D] * above[0];
            right -= ratio * above[(N + 1) * D];
            UNROLLED for (int64_t k = 0; k <= N; k++)
                if (j + k <= N) entries[k] -= ratio * above[(j + k) * D];
        }
        row[d] = 1 / entries[0], row[(N + 1) * D + d] = right;
        UNROLLED for (int64_t k = 1; k <= N; k++) row[k * D + d] = entries[k];
    }
}

/* Turn `x`, a right-hand side that has been through the elimination, into the solution. Its frames
 * lie `by_frame` apart, and there is room for N more. Any (T, D) `trajectory` gets the solution
 * plus the static means. */
static void substitute(Utterance u, double *x, int64_t by_frame, real *trajectory) {
    const int64_t D = u.D, N = 2 * u.R;
    for (int64_t k = 0; k < N; k++) memset(x + (u.T + k) * by_frame, 0, D * sizeof *x);
    for (int64_t t = u.T - 1; t >= 0; t--) {
        const double *row = u.rows + t * (N + 2) * D;
        double *own = x + t * by_frame;
        EACH(d, D) {
            double rest = own[d];
            for (int64_t k = N; k > 0; k--) rest -= row[k * D + d] * own[k * by_frame + d];
            own[d] = rest * row[d];
        }
        if (!trajectory) continue;
        const real *statics = u.mean + t * (1 + u.W) * D;
        if (present(u, t)) EACH(d, D) trajectory[t * D + d] = statics[d] + own[d];
        else EACH(d, D) trajectory[t * D + d] = 0;
    }
}

static void solve_any(Utterance u, real *trajectory) {
    const int64_t N = 2 * u.R;
    double *ring[MOST_TAPS];
    memset(u.rows - N * (N + 2) * u.D, 0, N * (N + 2) * u.D * sizeof *u.rows);
    for (int64_t i = 0; i <= N; i++) ring[i] = u.terms + i * MOST_WINDOWS * 2 * u.D;
    for (int64_t t = -N; t < u.T; t++) {
        double *oldest = ring[N];
        for (int64_t i = N; i > 0; i--) ring[i] = ring[i - 1];
        weigh(u, t + u.R, ring[0] = oldest);
        if (t >= 0) eliminate(u, t, ring);
    }
    substitute(u, u.rows + (N + 1) * u.D, (N + 2) * u.D, trajectory);
}

/* Fill the rows, whose solution is the departure from the static means, and any trajectory. Each
 * case is compiled apart: a loop is vectorised only if those inside it unroll, and known taps halve
 * the products. */
CLONED static void solve(Utterance u, real *trajectory) {
    u.is_hts = false;
    if (u.R == 2) u.R = 2, solve_any(u, trajectory);
    else if (memcmp(u.taps, HTS_TAPS, sizeof HTS_TAPS)) u.R = 1, solve_any(u, trajectory);
    else u.R = 1, u.taps = HTS_TAPS, u.is_hts = true, solve_any(u, trajectory);
}

/* results: (B, T, D). */
KERNEL void generate(BATCH_ARGUMENTS, real *results) {
    for (int64_t b = 0; b < B; b++) {
        const Utterance u = UTTERANCE(b);
        solve(u, results + b * T * D);
        memset(results + (b * T + u.T) * D, 0, (T - u.T) * D * sizeof *results);
    }
}

/* Fill `adjoint`, (T + N, D), with the solution for the (T, D) gradient as the right-hand side. */
static void solve_adjoint(Utterance u, const real *gradient, double *adjoint) {
    const int64_t D = u.D, N = 2 * u.R;
    for (int64_t t = 0; t < u.T; t++) {
        double *own = adjoint + t * D;
        if (present(u, t)) EACH(d, D) own[d] = gradient[t * D + d];
        else EACH(d, D) own[d] = 0;
        for (int64_t j = 1; j <= N && j <= t; j++) {
            const double *above = u.rows + (t - j) * (N + 2) * D;
            EACH(d, D) own[d] -= above[j * D + d] * above[d] * own[d - j * D];
        }
    }
    substitute(u, adjoint, D, 0);
}

/* Fill the gradients of frame t's statics, if w is -1, or of its window w. `by_variance` may be
 * null. */
static void gradients(Utterance u, int64_t t, int64_t w, const double *adjoints, real *by_mean,
                      real *by_variance) {
    const int64_t D = u.D, width = (1 + u.W) * D, step = (2 * u.R + 2) * D;
    if (w < 0 ? !present(u, t) : !counts(u, t, w)) {
        memset(by_mean, 0, D * sizeof *by_mean);
        if (by_variance) memset(by_variance, 0, D * sizeof *by_variance);
        return;
    }
    const real *statics = u.mean + t * width, *variance = u.variance + t * u.by_frame + (1 + w) * D;
    const double *x = u.rows + (t + 1) * step - D, *adjoint = adjoints + t * D;
    const double *windowed = adjoint, *excess = x;
    if (w >= 0) {
        double *sum = u.terms, *reached = sum + D;
        EACH(d, D) sum[d] = 0, reached[d] = -statics[(1 + w) * D + d];
        for (int64_t i = -u.reaches[w]; i <= u.reaches[w]; i++) {
            const double tap = u.taps[w * (2 * u.R + 1) + u.R + i];
            EACH(d, D) sum[d] += tap * adjoint[i * D + d];
            if (by_variance)
                EACH(d, D) reached[d] += tap * (statics[i * width + d] + x[i * step + d]);
        }
        windowed = sum, excess = reached;
    }
    EACH(d, D) by_mean[d] = (real)windowed[d] / variance[d];
    if (by_variance) EACH(d, D) by_variance[d] = (real)excess[d] * by_mean[d] / variance[d];
}

/* The way back through `generate`, which solves again, since that is cheaper than to store it all.
 * by_results: (B, T, D). by_means, by_variances: shaped as the means; the second may be null. */
KERNEL void backward(BATCH_ARGUMENTS, const real *by_results, real *by_means, real *by_variances) {
    double *adjoint = work + (T + 4 * R) * (2 * R + 2) * D;
    for (int64_t b = 0; b < B; b++) {
        const Utterance u = UTTERANCE(b);
        solve(u, 0);
        solve_adjoint(u, by_results + b * T * D, adjoint);
        for (int64_t t = 0; t < T; t++)
            for (int64_t w = -1; w < W; w++) {
                const int64_t at = ((b * T + t) * (1 + W) + 1 + w) * D;
                gradients(u, t, w, adjoint, by_means + at, by_variances ? by_variances + at : 0);
            }
    }
}
