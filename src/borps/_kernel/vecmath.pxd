# cython: cdivision=True
# Elementary functions of whole arrays, in place, with no branch, table or library call.
# They work a strip at a time, so each array needs room for n rounded up to whole strips.

from simd cimport (
    STRIP, bits_add, bits_and, broadcast, from_bits, maximum, minimum, load, long_polynomial, minus,
    one_over, one_over_root, over, plus, polynomial, root, shift_down, shift_up, store, strip,
    times, fma
)


cdef extern from "polynomials.h" nogil:
    const double* EXPM1_REMAINDER
    const double* LOG_REMAINDER
    const double* SINE_RATIO
    const double* SCALED_NORMAL_TAIL
    const double* NORMAL_QUANTILE_SHORTFALL


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double smaller(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline double clamp(double x, double low, double high) noexcept nogil:
    return smaller(larger(x, low), high)


cdef inline Py_ssize_t strips(Py_ssize_t n) noexcept nogil:
    return (n + STRIP - 1) // STRIP


cdef inline void apply_reciprocal(double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t s
    for s in range(strips(n)):
        store(values + s * STRIP, one_over(load(values + s * STRIP)))


cdef inline void apply_inverse_root(double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t s
    for s in range(strips(n)):
        store(values + s * STRIP, one_over_root(load(values + s * STRIP)))


cdef inline strip exp_less(strip x, double less) noexcept nogil:
    # exp(x) - less, for x < 709. With less = 1 it is expm1, to rounding. x = k log 2 + r.
    # Adding 1.5 * 2^52 + 1023 leaves k + 1023 in the low bits.
    cdef strip rounder = broadcast(6755399441056767.0)
    cdef strip bounded = maximum(x, broadcast(-700.0))
    cdef strip shifted = fma(bounded, broadcast(1.4426950408889634), rounder)
    cdef strip k = minus(shifted, rounder), power = shift_up(shifted)
    cdef strip r = fma(k, broadcast(-0.6931471803691238), bounded)
    r = fma(k, broadcast(-1.9082149292705877e-10), r)
    r = fma(times(r, r), polynomial(EXPM1_REMAINDER, 10, r), r)
    return fma(power, r, minus(power, broadcast(less)))


cdef inline void apply_exp(double* values, Py_ssize_t n, double less) noexcept nogil:
    cdef Py_ssize_t s
    for s in range(strips(n)):
        store(values + s * STRIP, exp_less(load(values + s * STRIP), less))


cdef inline void apply_log(double* values, Py_ssize_t n) noexcept nogil:
    # For normal x > 0: x = 2^k m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh(t).
    cdef strip root_half = broadcast(from_bits(0x3FE6A09E667F3BCDULL))
    cdef strip two_52 = broadcast(2.0 ** 52), moved, k, m, t, square
    cdef Py_ssize_t s
    for s in range(strips(n)):
        moved = bits_add(load(values + s * STRIP), broadcast(from_bits(0x00095F619980C433ULL)))
        k = minus(bits_add(shift_down(moved), two_52), broadcast(2.0 ** 52 + 1023.0))
        m = bits_add(bits_and(moved, broadcast(from_bits(0x000FFFFFFFFFFFFFULL))), root_half)
        t = times(minus(m, broadcast(1.0)), one_over(plus(m, broadcast(1.0))))
        square = times(t, t)
        t = times(t, fma(square, polynomial(LOG_REMAINDER, 6, square), broadcast(2.0)))
        store(values + s * STRIP, fma(k, broadcast(0.6931471805599453), t))


cdef inline strip quarter_sine(strip t) noexcept nogil:
    # sin(pi t / 2), for t in [0, 1].
    return times(t, polynomial(SINE_RATIO, 8, times(t, t)))


cdef inline void normal_tails(const double* points, Py_ssize_t n, double* out) noexcept nogil:
    # P(Z > |x|), with |x| capped at 11.
    cdef strip x, reciprocal, t
    cdef Py_ssize_t s
    for s in range(strips(n)):
        x = load(points + s * STRIP)
        x = minimum(times(x, x), broadcast(121.0))
        store(out + s * STRIP, exp_less(times(x, broadcast(-0.5)), 0.0))
    for s in range(strips(n)):
        x = load(points + s * STRIP)
        x = minimum(maximum(x, minus(broadcast(0.0), x)), broadcast(11.0))
        reciprocal = over(broadcast(1.0), plus(x, broadcast(4.0)))
        t = times(minus(x, broadcast(4.0)), reciprocal)
        reciprocal = times(reciprocal, load(out + s * STRIP))
        store(out + s * STRIP, times(long_polynomial(SCALED_NORMAL_TAIL, 18, t), reciprocal))


cdef inline void apply_normal_tail_point(double* values, Py_ssize_t n) noexcept nogil:
    # The x >= 0 whose P(Z > x) is the value, for values from 1e-28 to 1/2.
    cdef strip r, t
    cdef Py_ssize_t s
    apply_log(values, n)
    for s in range(strips(n)):
        r = root(times(load(values + s * STRIP), broadcast(-2.0)))
        t = over(minus(r, broadcast(3.5)), plus(r, broadcast(3.5)))
        store(values + s * STRIP, minus(r, long_polynomial(NORMAL_QUANTILE_SHORTFALL, 22, t)))
