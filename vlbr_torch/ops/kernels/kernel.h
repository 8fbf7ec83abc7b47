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

/* A CLONED function is compiled, with all that it calls, for each width of vector, and the loader
 * picks the processor's widest. They round alike, since nothing is fused. Python calls a KERNEL. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define CLONED __attribute__((flatten, target_clones("avx512f", "avx2", "default")))
#else
#define CLONED
#endif
#define KERNEL EXPORTED CLONED

/* A loop whose turns do not depend on each other. */
#define EACH(i, count) _Pragma("omp simd") for (int64_t i = 0; i < (count); i++)
/* Says the same of a loop that has arrays of its own, which `EACH` would keep out of registers. */
#define INDEPENDENT _Pragma("GCC ivdep")
/* A loop of up to eight turns, whose number the compiler knows. */
#define UNROLLED _Pragma("GCC unroll 8")

/* setup.py gives this, so that a library that was built from other source is never called. */
EXPORTED int64_t source_checksum(void) { return SOURCE_CHECKSUM; }
