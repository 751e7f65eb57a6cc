/* The inner loops of selection, for real doubles, and a scan of text. Each has a NumPy twin.
 *
 * BLAS packs both operands before it multiplies. With ten columns that takes longer than the
 * arithmetic, so these loops read a matrix where it lies. Strides count entries, not bytes.
 * This file defines the vectors, and includes a file of loops for each Python module beside it.
 * It is compiled twice, with LANES, the doubles in a vector, set to 4 and to 8.
 */
#include <math.h>
#include <stddef.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#if defined(__x86_64__) && LANES == 8
#define KERNEL __attribute__((target("avx512f,avx512dq,fma")))
int supported(void) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
}
#elif defined(__x86_64__)
#define KERNEL __attribute__((target("avx2,fma")))
int supported(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
#define KERNEL
int supported(void) { return LANES == 4; }
#endif

#define INLINE static inline __attribute__((always_inline)) KERNEL
#define UNROLLED _Pragma("GCC unroll 24") for

typedef ptrdiff_t size;
typedef double four __attribute__((vector_size(32), aligned(8)));
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8)));
typedef long long mask __attribute__((vector_size(8 * LANES)));

INLINE vector load(const double *from) { return *(const vector *)from; }
INLINE void store(double *to, vector value) { *(vector *)to = value; }
INLINE vector spread(double value) { return value - (vector){0}; }
INLINE size least(size a, size b) { return a < b ? a : b; }
INLINE double larger(double a, double b) { return a > b ? a : b; }

#if defined(__x86_64__) && LANES == 8
INLINE vector upper(vector a, vector b) { return _mm512_max_pd(a, b); }
INLINE double highest(vector v) { return _mm512_reduce_max_pd(v); }
#else
#if defined(__x86_64__)
INLINE vector upper(vector a, vector b) { return _mm256_max_pd(a, b); }
#else
INLINE vector upper(vector a, vector b) {
    const mask first = (mask)(a > b);
    return (vector)((first & (mask)a) | (~first & (mask)b));
}
#endif
INLINE double highest(vector v) { return larger(larger(v[0], v[1]), larger(v[2], v[3])); }
#endif

#include "products.c"
#include "scores.c"
#include "exchanges.c"
#include "words.c"
