/* The whole filter of ../mlsa.py, in single precision. Each lane of a vector works on a frame.
 *
 * libm's functions take one value at a time, so they are Taylor series here, after the argument
 * has been brought near zero. Each is cut off where its next term is below the rounding error.
 *
 * A real transform of 2M samples is a complex one of M, with the odd samples as imaginary parts.
 */

#include "kernel.h"

#define LANES 8 /* as in ../mlsa.py */
#define ROWS 8  /* of the response's table, which are multiplied at once */

typedef float Lanes[LANES];
typedef struct { Lanes real, imag; } Complex;

typedef struct {
    int64_t T, hop, coefficients, M;
    const float *to_logs;    /* (2, M + 1, coefficients): to log amplitudes, and to phases */
    const float *twiddles;   /* (M + 1, 2): exp(-i pi k / M) */
    const int64_t *reversed; /* (M + 1,): k modulo M, with its bits reversed */
    Complex *signal, *total; /* room for M and for M + 1 */
    Lanes *logs, *mcep;      /* room for 2M + 2 and for the coefficients */
    float *sums;             /* room for LANES hops and 2M samples */
} Filter;

/* Adding this rounds to a whole number, which then stands in the lowest bits. */
#define ROUNDER 0x1.8p23f

static inline uint32_t bits(float x) { uint32_t y; return memcpy(&y, &x, 4), y; }
static inline float from_bits(uint32_t x) { float y; return memcpy(&y, &x, 4), y; }

/* 0 below exp(-87.7), and infinite above exp(88.4). */
static inline float exponential(float x) {
    x = x < -88 ? -88 : x;
    x = x > 89 ? 89 : x;
    const float rounded = x * 1.44269504f + ROUNDER, octaves = rounded - ROUNDER;
    const float r = x - octaves * 0x1.62ep-1f - octaves * 3.19461849e-5f; /* ln 2, in two parts */
    const float q = r * r; /* pairs of terms do not wait for each other */
    const float high = (1.f / 24 + r * (1.f / 120)) + q * (1.f / 720 + r * (1.f / 5040));
    const float series = 1 + ((r + q * (1.f / 2 + r * (1.f / 6))) + q * q * high);
    return series * from_bits((bits(rounded) + 127) << 23);
}

/* Turn log amplitudes and phases into real and imaginary parts. */
static void exponentiate(int64_t count, float *level, float *phase) {
    EACH(k, count) level[k] = exponential(level[k]);
    EACH(k, count) {
        const float rounded = phase[k] * 0.318309886f + ROUNDER, turns = rounded - ROUNDER;
        const float r = phase[k] - turns * 3.140625f - turns * 9.67653590e-4f; /* pi */
        const float q = r * r, qq = q * q;
        const float s = (1.f / 5040 - q * (1.f / 362880)) + qq * (1.f / 39916800);
        const float c = (1.f / 720 - q * (1.f / 40320)) + qq * (1.f / 3628800 - q * 2.0876757e-9f);
        const float sine = r - r * q * ((1.f / 6 - q * (1.f / 120)) + qq * s);
        const float cosine = 1 - q * ((1.f / 2 - q * (1.f / 24)) + qq * c);
        /* An odd number of half turns changes the sign of both. */
        const float gain = from_bits(bits(level[k]) ^ bits(rounded) << 31);
        level[k] = gain * cosine, phase[k] = gain * sine;
    }
}

/* Fill `logs` with the responses of the frames from `first` on. The last frame is held. */
static void find_responses(Filter c, const float *mcep, int64_t first) {
    for (int64_t f = 0; f < LANES; f++) {
        const float *frame = mcep + (first + f < c.T ? first + f : c.T - 1) * c.coefficients;
        for (int64_t m = 0; m < c.coefficients; m++) c.mcep[m][f] = frame[m];
    }
    const int64_t count = 2 * c.M + 2;
    for (int64_t next = 0; next < count; next += ROWS) {
        const int64_t row = next + ROWS <= count ? next : count - ROWS;
        const float *table = c.to_logs + row * c.coefficients;
        Lanes sums[ROWS] = {{0}};
        for (int64_t m = 0; m < c.coefficients; m++)
            UNROLLED for (int64_t i = 0; i < ROWS; i++)
                EACH(f, LANES) sums[i][f] += table[i * c.coefficients + m] * c.mcep[m][f];
        UNROLLED for (int64_t i = 0; i < ROWS; i++) EACH(f, LANES) c.logs[row + i][f] = sums[i][f];
    }
    exponentiate((c.M + 1) * LANES, (float *)c.logs, (float *)(c.logs + c.M + 1));
}

/* Lane f of `x` becomes real + i imag, times the twiddle. */
static inline void rotate(Complex *x, int64_t f, float real, float imag, const float *twiddle) {
    x->real[f] = real * twiddle[0] - imag * twiddle[1];
    x->imag[f] = real * twiddle[1] + imag * twiddle[0];
}

/* Transform `signal` in place, by decimation in frequency. Bin k is left at reversed[k]. */
static void transform(Filter c) {
    int64_t size = c.M;
    for (; size >= 4; size /= 4)
        for (int64_t j = 0, quarter = size / 4; j < quarter; j++) {
            const float *once = c.twiddles + 4 * j * (c.M / size);
            const float *twice = c.twiddles + 8 * j * (c.M / size);
            const float thrice[2] = {once[0] * twice[0] - once[1] * twice[1],
                                     once[0] * twice[1] + once[1] * twice[0]};
            for (Complex *w = c.signal + j; w < c.signal + c.M; w += size) {
                Complex *x = w + quarter, *y = x + quarter, *z = y + quarter;
                EACH(f, LANES) {
                    const float ar = w->real[f] + y->real[f], ai = w->imag[f] + y->imag[f];
                    const float br = w->real[f] - y->real[f], bi = w->imag[f] - y->imag[f];
                    const float cr = x->real[f] + z->real[f], ci = x->imag[f] + z->imag[f];
                    const float dr = x->real[f] - z->real[f], di = x->imag[f] - z->imag[f];
                    w->real[f] = ar + cr, w->imag[f] = ai + ci;
                    rotate(x, f, ar - cr, ai - ci, twice);
                    rotate(y, f, br + di, bi - dr, once);
                    rotate(z, f, br - di, bi + dr, thrice);
                }
            }
        }
    for (Complex *x = c.signal; size == 2 && x < c.signal + c.M; x += 2) EACH(f, LANES) {
        const float real = x[1].real[f], imag = x[1].imag[f];
        x[1].real[f] = x->real[f] - real, x[1].imag[f] = x->imag[f] - imag;
        x->real[f] += real, x->imag[f] += imag;
    }
}

/* Fill `signal` with the faded excitation round each frame. Returns whether any of it sounds. */
static bool cut_segments(Filter c, const float *excitation, const float *fade, int64_t first) {
    Lanes *samples = (Lanes *)c.signal;
    int sounds = 0;
    memset(samples, 0, c.M * sizeof(Complex));
    for (int64_t f = 0; f < LANES && first + f <= c.T; f++) {
        const int64_t t = first + f, start = (t - 1) * c.hop;
        for (int64_t n = t ? 0 : c.hop; n < (t < c.T ? 2 : 1) * c.hop; n++) {
            samples[n][f] = excitation[start + n] * fade[n];
            sounds |= excitation[start + n] != 0;
        }
    }
    return sounds;
}

/* Part the transform into those of the even and the odd samples, which give twice the spectrum, and
 * add its product with the response to `total`. */
static void add_filtered(Filter c) {
    for (int64_t k = 0; k <= c.M; k++) {
        const Complex *a = c.signal + c.reversed[k], *b = c.signal + c.reversed[c.M - k];
        const float cosine = c.twiddles[2 * k], sine = c.twiddles[2 * k + 1];
        const float *response_real = c.logs[k], *response_imag = c.logs[c.M + 1 + k];
        EACH(f, LANES) {
            const float odd_real = a->imag[f] + b->imag[f];
            const float odd_imag = b->real[f] - a->real[f];
            const float real = a->real[f] + b->real[f] + (odd_real * cosine - odd_imag * sine);
            const float imag = a->imag[f] - b->imag[f] + (odd_real * sine + odd_imag * cosine);
            c.total[k].real[f] += real * response_real[f] - imag * response_imag[f];
            c.total[k].imag[f] += real * response_imag[f] + imag * response_real[f];
        }
    }
}

/* Transform `total` back, and add each frame's samples to the output from (t - 1) * hop on. With
 * real and imaginary parts swapped before and after it, the forward transform is the inverse. */
static void overlap_add(Filter c, int64_t first, float *output) {
    for (int64_t k = 0; k < c.M; k++) {
        const Complex *a = c.total + k, *b = c.total + c.M - k;
        const float cosine = c.twiddles[2 * k], sine = c.twiddles[2 * k + 1];
        EACH(f, LANES) {
            const float real = a->real[f] - b->real[f];
            const float imag = a->imag[f] + b->imag[f];
            c.signal[k].imag[f] = a->real[f] + b->real[f] + (real * sine - imag * cosine);
            c.signal[k].real[f] = a->imag[f] - b->imag[f] + (real * cosine + imag * sine);
        }
    }
    transform(c);

    /* Sample n of frame f falls at place n % hop of hop f + n / hop. Sums are laid out by place. */
    const int64_t hops = LANES + (2 * c.M - 1) / c.hop;
    memset(c.sums, 0, c.hop * hops * sizeof *c.sums);
    for (int64_t n = 0, place = 0, later = 0; n < 2 * c.M; n++) {
        const Complex *pair = c.signal + c.reversed[n / 2];
        const float *samples = n % 2 ? pair->real : pair->imag;
        EACH(f, LANES) c.sums[place * hops + later + f] += samples[f];
        if (++place == c.hop) place = 0, later++;
    }
    const float scale = 1.f / (4 * c.M);
    for (int64_t i = first ? 0 : 1; i < hops && first + i <= c.T; i++)
        EACH(n, c.hop) output[(first + i - 1) * c.hop + n] += c.sums[n * hops + i] * scale;
}

/* excitations: (B, branches, T * hop). mceps: (B, branches, T, coefficients). fade: (2 * hop,).
 * work: room for (7M + 4 + coefficients + hop, LANES). outputs: (B, T * hop) zeros. M is a power of
 * two, and at least 4. The other arguments are those of `Filter`. */
KERNEL void filter(int64_t B, int64_t branches, int64_t T, int64_t hop, int64_t coefficients,
                   int64_t M, const float *to_logs, const float *twiddles, const int64_t *reversed,
                   const float *fade, const float *excitations, const float *mceps, Lanes *work,
                   float *outputs) {
    const Filter c = {T, hop, coefficients, M, to_logs, twiddles, reversed, (Complex *)work,
                      (Complex *)work + M, work + 4 * M + 2, work + 6 * M + 4,
                      (float *)(work + 6 * M + 4 + coefficients)};
    for (int64_t b = 0; b < B; b++)
        for (int64_t first = 0; first <= T; first += LANES) {
            memset(c.total, 0, (M + 1) * sizeof *c.total);
            for (int64_t row = b * branches; row < (b + 1) * branches; row++) {
                /* Silence adds nothing. The last branch runs anyway, so that a NaN shows. */
                const bool sounds = cut_segments(c, excitations + row * T * hop, fade, first);
                if (!sounds && row + 1 < (b + 1) * branches) continue;
                transform(c);
                find_responses(c, mceps + row * T * coefficients, first);
                add_filtered(c);
            }
            overlap_add(c, first, outputs + b * T * hop);
        }
}
