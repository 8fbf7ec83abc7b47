/* Newton's equations for mel-cepstra. They are too small for LAPACK, which takes one at a time, so
 * here each lane of a vector solves a frame's, by LDL^T. */

#include "kernel.h"

typedef REAL real;

#define LANES 16 /* as in ../mel_cepstrum.py */
#define LIFT (1 + 32 * (sizeof(real) == 4 ? 0x1p-23 : 0x1p-52))

typedef real Lanes[LANES];

/* sum = first - the dot product of a and b. */
static void subtract_products(const real *first, const Lanes *a, const Lanes *b, int64_t count,
                              real *sum) {
    Lanes rest;
    EACH(f, LANES) rest[f] = first[f];
    for (int64_t k = 0; k < count; k++) EACH(f, LANES) rest[f] -= a[k][f] * b[k][f];
    EACH(f, LANES) sum[f] = rest[f];
}

/* The matrix has moments[|i - j|] + moments[i + j] at (i, j). `x` comes as the right-hand side, and
 * is left as the solution, or as zero where the matrix is not positive definite. */
static void solve_lanes(int64_t N, const Lanes *moments, Lanes *x, Lanes *lower, Lanes *scaled) {
    Lanes entry, is_definite;
    EACH(f, LANES) is_definite[f] = 1;
    for (int64_t i = 0; i < N; i++) {
        Lanes *row = lower + i * N; /* L, with each pivot's reciprocal on the diagonal */
        for (int64_t j = 0; j < i; j++) {
            EACH(f, LANES) entry[f] = moments[i - j][f] + moments[i + j][f];
            subtract_products(entry, scaled, lower + j * N, j, scaled[j]);
            EACH(f, LANES) row[j][f] = scaled[j][f] * lower[j * N + j][f];
        }
        EACH(f, LANES) entry[f] = (moments[0][f] + moments[2 * i][f]) * (real)LIFT;
        subtract_products(entry, scaled, row, i, entry);
        EACH(f, LANES) row[i][f] = 1 / entry[f], is_definite[f] = entry[f] > 0 ? is_definite[f] : 0;
        subtract_products(x[i], row, x, i, x[i]);
    }
    for (int64_t i = 0; i < N; i++) EACH(f, LANES) x[i][f] *= lower[i * N + i][f];
    for (int64_t i = N - 1; i >= 0; i--) {
        for (int64_t j = 0; j < i; j++) EACH(f, LANES) x[j][f] -= lower[i * N + j][f] * x[i][f];
        EACH(f, LANES) x[i][f] = is_definite[f] ? x[i][f] : 0;
    }
}

/* moments: (F, 2N - 1). rights, solutions: (F, N). work: room for (N + 4, N, LANES). */
KERNEL void solve(int64_t F, int64_t N, const real *moments, const real *rights, Lanes *work,
                  real *solutions) {
    const int64_t M = 2 * N - 1;
    Lanes *x = work + 2 * N, *scaled = x + N, *lower = scaled + N;
    for (int64_t first = 0; first < F; first += LANES) {
        for (int64_t f = 0; f < LANES; f++) {
            const int64_t frame = first + f < F ? first + f : first;
            for (int64_t i = 0; i < M; i++) work[i][f] = moments[frame * M + i];
            for (int64_t i = 0; i < N; i++) x[i][f] = rights[frame * N + i];
        }
        solve_lanes(N, work, x, lower, scaled);
        for (int64_t f = 0; f < LANES && first + f < F; f++)
            for (int64_t i = 0; i < N; i++) solutions[(first + f) * N + i] = x[i][f];
    }
}
