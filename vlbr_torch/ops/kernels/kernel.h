/* What every C file of the package starts with. They are valid C++ too, since CC may be g++. */

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef __cplusplus
#include <math.h>
#define EXPORTED extern "C"
#else
#include <tgmath.h>
#define EXPORTED
#endif

/* A KERNEL is what Python calls. It is compiled, with all that it calls, for each width of vector,
 * and the loader picks the processor's widest. They round alike, since nothing is fused. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define KERNEL EXPORTED __attribute__((flatten, target_clones("avx512f", "avx2", "default")))
#else
#define KERNEL EXPORTED
#endif

/* A loop whose turns do not depend on each other. */
#define EACH(i, count) _Pragma("omp simd") for (int64_t i = 0; i < (count); i++)

/* setup.py gives this, so that a library that was built from other source is never called. */
EXPORTED int64_t source_checksum(void) { return SOURCE_CHECKSUM; }
