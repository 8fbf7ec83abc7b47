/* Filtering spectra by exp(level + i phase) in one pass, in single precision.
 *
 * libm's functions take one value at a time, so they are Taylor series here, after the argument
 * has been brought near zero. Each is cut off where its next term is below the rounding error.
 */

#include "kernel.h"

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
    const float high = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
    const float series = 1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * high)));
    return series * from_bits((bits(rounded) + 127) << 23);
}

/* logs: (rows, 2, bins), levels and then phases. spectra: (period, bins) complex, repeated down
 * the rows. The products are added to `sums`, (rows, bins) complex. */
KERNEL void add_filtered(int64_t rows, int64_t period, int64_t bins, const float *logs,
                         const float *spectra, float *sums) {
    for (int64_t row = 0; row < rows; row++) {
        const float *level = logs + 2 * bins * row, *phase = level + bins;
        const float *x = spectra + 2 * bins * (row % period);
        float *sum = sums + 2 * bins * row;
        EACH(k, bins) {
            const float rounded = phase[k] * 0.318309886f + ROUNDER, turns = rounded - ROUNDER;
            const float r = phase[k] - turns * 3.140625f - turns * 9.67653590e-4f; /* pi */
            const float q = r * r;
            const float s = 1.f / 5040 - q * (1.f / 362880 - q * (1.f / 39916800));
            const float c = 1.f / 40320 - q * (1.f / 3628800 - q * (1.f / 479001600));
            const float sine = r - r * q * (1.f / 6 - q * (1.f / 120 - q * s));
            const float cosine = 1 - q * (1.f / 2 - q * (1.f / 24 - q * (1.f / 720 - q * c)));
            /* An odd number of half turns changes the sign of both. */
            const float gain = from_bits(bits(exponential(level[k])) ^ bits(rounded) << 31);
            sum[2 * k] += gain * (cosine * x[2 * k] - sine * x[2 * k + 1]);
            sum[2 * k + 1] += gain * (cosine * x[2 * k + 1] + sine * x[2 * k]);
        }
    }
}
