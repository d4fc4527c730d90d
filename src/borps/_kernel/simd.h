/* Vector registers, for what compilers do badly by themselves: sums, which they may not reorder,
 * and long polynomials, which wait on each step unless several are interleaved.
 * A `pack` is one register of doubles, and a `strip` is four packs that move in step. */
#ifndef BORPS_SIMD_H
#define BORPS_SIMD_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(_MSC_VER)
#define FORCE_INLINE static __forceinline
#else
#define FORCE_INLINE static inline __attribute__((always_inline))
#endif

FORCE_INLINE double from_bits(uint64_t bits) {
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

#if defined(__AVX512F__)
#include <immintrin.h>
#define PACK 8
#define X86(name) _mm512_##name
#define AS_BITS _mm512_castpd_si512
#define AS_PACK _mm512_castsi512_pd
typedef __m512d pack;
#elif defined(__AVX2__)
#include <immintrin.h>
#define PACK 4
#define X86(name) _mm256_##name
#define AS_BITS _mm256_castpd_si256
#define AS_PACK _mm256_castsi256_pd
typedef __m256d pack;
#elif defined(__SSE2__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#include <emmintrin.h>
#define PACK 2
#define X86(name) _mm_##name
#define AS_BITS _mm_castpd_si128
#define AS_PACK _mm_castsi128_pd
typedef __m128d pack;
#endif

/* The shifts move an exponent field (52 bits up) into place and back; `bits_add` is an integer
 * sum of the bit patterns. */
#if defined(X86)
#define pack_load X86(loadu_pd)
#define pack_store X86(storeu_pd)
#define pack_fill X86(set1_pd)
#define pack_add X86(add_pd)
#define pack_subtract X86(sub_pd)
#define pack_multiply X86(mul_pd)
#define pack_divide X86(div_pd)
#define pack_sqrt X86(sqrt_pd)
#define pack_min X86(min_pd)
#define pack_max X86(max_pd)
#define pack_bits_and X86(and_pd)
#define pack_bits_add(a, b) AS_PACK(X86(add_epi64)(AS_BITS(a), AS_BITS(b)))
#define pack_shift_up(a) AS_PACK(X86(slli_epi64)(AS_BITS(a), 52))
#define pack_shift_down(a) AS_PACK(X86(srli_epi64)(AS_BITS(a), 52))
#if PACK > 2
#define pack_multiply_add X86(fmadd_pd)
#else
#define pack_multiply_add(a, b, c) _mm_add_pd(_mm_mul_pd(a, b), c)
#endif

#elif defined(__aarch64__) || defined(_M_ARM64)
#include <arm_neon.h>
#define PACK 2
#define AS_BITS vreinterpretq_u64_f64
#define AS_PACK vreinterpretq_f64_u64
typedef float64x2_t pack;
#define pack_load vld1q_f64
#define pack_store vst1q_f64
#define pack_fill vdupq_n_f64
#define pack_add vaddq_f64
#define pack_subtract vsubq_f64
#define pack_multiply vmulq_f64
#define pack_divide vdivq_f64
#define pack_sqrt vsqrtq_f64
#define pack_min vminnmq_f64
#define pack_max vmaxnmq_f64
#define pack_bits_and(a, b) AS_PACK(vandq_u64(AS_BITS(a), AS_BITS(b)))
#define pack_bits_add(a, b) AS_PACK(vaddq_u64(AS_BITS(a), AS_BITS(b)))
#define pack_shift_up(a) AS_PACK(vshlq_n_u64(AS_BITS(a), 52))
#define pack_shift_down(a) AS_PACK(vshrq_n_u64(AS_BITS(a), 52))
#define pack_multiply_add(a, b, c) vfmaq_f64(c, a, b)

#else
#define PACK 1
typedef double pack;
FORCE_INLINE uint64_t to_bits(double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}
#define pack_load(from) (*(from))
#define pack_store(to, a) (*(to) = (a))
#define pack_fill(a) (a)
#define pack_add(a, b) ((a) + (b))
#define pack_subtract(a, b) ((a) - (b))
#define pack_multiply(a, b) ((a) * (b))
#define pack_divide(a, b) ((a) / (b))
#define pack_sqrt sqrt
#define pack_min fmin
#define pack_max fmax
#define pack_bits_and(a, b) from_bits(to_bits(a) & to_bits(b))
#define pack_bits_add(a, b) from_bits(to_bits(a) + to_bits(b))
#define pack_shift_up(a) from_bits(to_bits(a) << 52)
#define pack_shift_down(a) from_bits(to_bits(a) >> 52)
#define pack_multiply_add(a, b, c) ((a) * (b) + (c))
#endif

/* 1 / x and 1 / sqrt(x), for x between 1e-300 and 1e300, to within two roundings. AVX-512 divides
 * no faster than AVX2 does, but it has 14-bit guesses, which two of Newton's steps complete. */
FORCE_INLINE pack pack_reciprocal(pack x) {
#if PACK == 8
    pack y = _mm512_rcp14_pd(x), one = pack_fill(1.0);
    y = _mm512_fmadd_pd(y, _mm512_fnmadd_pd(x, y, one), y);
    return _mm512_fmadd_pd(y, _mm512_fnmadd_pd(x, y, one), y);
#else
    return pack_divide(pack_fill(1.0), x);
#endif
}

FORCE_INLINE pack pack_inverse_root(pack x) {
#if PACK == 8
    pack y = _mm512_rsqrt14_pd(x), half = pack_fill(0.5), half_x = pack_multiply(x, half);
    y = _mm512_fmadd_pd(y, _mm512_fnmadd_pd(pack_multiply(half_x, y), y, half), y);
    return _mm512_fmadd_pd(y, _mm512_fnmadd_pd(pack_multiply(half_x, y), y, half), y);
#else
    return pack_divide(pack_fill(1.0), pack_sqrt(x));
#endif
}

#define STRIP (4 * PACK)
typedef struct { pack a, b, c, d; } strip;

#define STRIP_OF(first, second, third, fourth) \
    strip out; out.a = first; out.b = second; out.c = third; out.d = fourth; return out;
#define UNARY(name) FORCE_INLINE strip strip_##name(strip x) { \
    STRIP_OF(pack_##name(x.a), pack_##name(x.b), pack_##name(x.c), pack_##name(x.d)) }
#define BINARY(name) FORCE_INLINE strip strip_##name(strip x, strip y) { \
    STRIP_OF(pack_##name(x.a, y.a), pack_##name(x.b, y.b), \
             pack_##name(x.c, y.c), pack_##name(x.d, y.d)) }

UNARY(sqrt) UNARY(reciprocal) UNARY(inverse_root) UNARY(shift_up) UNARY(shift_down)
BINARY(add) BINARY(subtract) BINARY(multiply) BINARY(divide) BINARY(min) BINARY(max)
BINARY(bits_and) BINARY(bits_add)

FORCE_INLINE strip strip_multiply_add(strip x, strip y, strip z) {
    STRIP_OF(pack_multiply_add(x.a, y.a, z.a), pack_multiply_add(x.b, y.b, z.b),
             pack_multiply_add(x.c, y.c, z.c), pack_multiply_add(x.d, y.d, z.d))
}

FORCE_INLINE strip strip_fill(double value) {
    pack filled = pack_fill(value);
    STRIP_OF(filled, filled, filled, filled)
}

FORCE_INLINE strip strip_load(const double *from) {
    STRIP_OF(pack_load(from), pack_load(from + PACK),
             pack_load(from + 2 * PACK), pack_load(from + 3 * PACK))
}

FORCE_INLINE void strip_store(double *to, strip x) {
    pack_store(to, x.a);
    pack_store(to + PACK, x.b);
    pack_store(to + 2 * PACK, x.c);
    pack_store(to + 3 * PACK, x.d);
}

FORCE_INLINE double pack_total(pack x) {
#if PACK == 8
    return _mm512_reduce_add_pd(x);
#elif PACK == 4
    __m128d half = _mm_add_pd(_mm256_castpd256_pd128(x), _mm256_extractf128_pd(x, 1));
    return _mm_cvtsd_f64(_mm_add_sd(half, _mm_unpackhi_pd(half, half)));
#else
    double lanes[2] = {0.0, 0.0};
    pack_store(lanes, x);
    return lanes[0] + lanes[1];
#endif
}

FORCE_INLINE pack strip_fold(strip x) {
    return pack_add(pack_add(x.a, x.b), pack_add(x.c, x.d));
}

FORCE_INLINE double strip_total(strip x) {
    return pack_total(strip_fold(x));
}

/* Horner's rule, here because it must be inlined for the strip to stay in registers. */
FORCE_INLINE strip strip_polynomial(const double *coefficients, int terms, strip x) {
    strip sum = strip_fill(coefficients[terms - 1]);
    int k;
#if defined(__GNUC__)
#pragma GCC unroll 24
#endif
    for (k = terms - 2; k >= 0; k--) sum = strip_multiply_add(sum, x, strip_fill(coefficients[k]));
    return sum;
}

/* The same for an even number of terms. Its even and odd parts do not wait for each other, which
 * pays from about a dozen terms. */
FORCE_INLINE strip strip_long_polynomial(const double *coefficients, int terms, strip x) {
    strip even = strip_fill(coefficients[terms - 2]), odd = strip_fill(coefficients[terms - 1]);
    strip square = strip_multiply(x, x);
    int k;
    for (k = terms - 4; k >= 0; k -= 2) {
        even = strip_multiply_add(even, square, strip_fill(coefficients[k]));
        odd = strip_multiply_add(odd, square, strip_fill(coefficients[k + 1]));
    }
    return strip_multiply_add(odd, x, even);
}

#endif
