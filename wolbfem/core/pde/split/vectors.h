/* Vectors of the processor's own width. A wider type would be split by the compiler, often through memory.
 *
 * `real` is defined before this text, as double or float. Data is laid out in lines of 64 bytes on every processor.
 */
#include <math.h>
#include <string.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else /* SSE2, NEON */
#define VECTOR_BYTES 16
#endif

enum { WIDTH = VECTOR_BYTES / sizeof(real), LINE = 64 / sizeof(real), PARTS = LINE / WIDTH };

typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real))));

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline)) /* so that its loop has the registers to itself */
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)
#define AT(address) (*(vector *)(address))
#define ALL(number) ((real)(number) - (vector){0})

/* Far from an impulse, floats underflow, which Intel's processors handle a hundred times more slowly than zeros. */
#ifdef __SSE2__
enum { FLUSH_TO_ZERO = 0x8040 };
#define BEGIN_FLUSHING \
    unsigned caller_mode = __builtin_ia32_stmxcsr(); \
    __builtin_ia32_ldmxcsr(caller_mode | FLUSH_TO_ZERO)
#define END_FLUSHING __builtin_ia32_ldmxcsr(caller_mode)
#else
#define BEGIN_FLUSHING
#define END_FLUSHING
#endif

int vector_bytes(void) { return VECTOR_BYTES; }
