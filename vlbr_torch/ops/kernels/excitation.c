/* The pulses of ../excitation.py in one pass, in single precision. */

#include "kernel.h"

/* Adding this and taking it off again rounds to a whole number. */
#define ROUNDER 0x1.8p23f

/* sin(pi x) / (pi x), by a Taylor series about the nearest whole number. */
static inline float sinc(float x) {
    const float whole = x + ROUNDER - ROUNDER, rest = x - whole, half = whole / 2;
    const float q = rest * rest * 9.86960440f; /* pi squared */
    const float high = 1.f / 5040 - q * (1.f / 362880 - q * (1.f / 39916800));
    const float series = 1 - q * (1.f / 6 - q * (1.f / 120 - q * high));
    const float sine = (half + ROUNDER - ROUNDER == half ? rest : -rest) * series;
    return whole == 0 ? series : sine / x;
}

/* For each of the frames: the cycles at its first sample, the frequency there in cycles a sample,
 * its growth from sample to sample, and the gain at the frame's two edges, (frames, 2). */
KERNEL void pulses(int64_t frames, int64_t hop, const float *phases, const float *starts,
                   const float *slopes, const float *gains, float *outputs) {
    for (int64_t t = 0; t < frames; t++) {
        const float here = gains[2 * t], there = gains[2 * t + 1];
        float *output = outputs + t * hop;
        if (here == 0 && there == 0) {
            memset(output, 0, hop * sizeof *output);
            continue;
        }
        EACH(n, hop) {
            const float time = (int32_t)n, rise = slopes[t] * time;
            const float cycles = phases[t] + (starts[t] + rise / 2) * time;
            const float cycle = cycles - (cycles + ROUNDER - ROUNDER), frequency = starts[t] + rise;
            const float period = 1 / (frequency < 1e-4f ? 1e-4f : frequency);
            const float pulse = (period * sinc(period * cycle) / sinc(cycle) - 1) / sqrtf(period);
            output[n] = pulse * (here + (there - here) * (time / hop));
        }
    }
}
