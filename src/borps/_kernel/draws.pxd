# cython: cdivision=True
# One function for each distribution. Those that fill an array take at most BLOCK values, in
# loops without branches, which the compiler vectorises.

from libc.math cimport INFINITY, NAN, copysign, exp, expm1, isnan, log, log1p, pow, sqrt

from dense cimport dot, fill
from simd cimport STRIP, broadcast, maximum, minimum, load, minus, store, strip, times
from uniforms cimport LANES, Generator, fill_uniform, uniform
from vecmath cimport (
    apply_log, apply_normal_tail_point, clamp, exp_less, larger, normal_tails, quarter_sine,
    smaller, strips
)


cdef enum:
    BLOCK = 128  # rows handled at once


cdef inline double normal(Generator* generator) noexcept nogil:
    cdef double[LANES] u
    cdef double* spare = generator.spare_normals
    cdef unsigned int i, slot = generator.normals_used % LANES
    if slot == 0:
        fill_uniform(generator, u, LANES)
        for i in range(LANES):
            spare[i] = smaller(u[i], 1.0 - u[i])
        apply_normal_tail_point(spare, LANES)
        for i in range(LANES):
            spare[i] = copysign(spare[i], u[i] - 0.5)
    generator.normals_used = slot + 1
    return spare[slot]


cdef inline double gamma(Generator* generator, double shape) noexcept nogil:
    # Rate 1, by Marsaglia and Tsang (2000).
    if shape < 1.0:
        return gamma(generator, shape + 1.0) * pow(uniform(generator), 1.0 / shape)
    cdef double d = shape - 1.0 / 3.0, x, step
    while True:
        x = normal(generator)
        step = x / sqrt(9.0 * d)
        if step > -1.0 and log(uniform(generator)) < 0.5 * x * x + d * (
            3.0 * log1p(step) - step * (3.0 + step * (3.0 + step))
        ):
            return d * pow(1.0 + step, 3.0)


cdef inline void squared_normals(Generator* generator, Py_ssize_t n, double* out) noexcept nogil:
    # Box and Muller's pairs, squared: -2 log u times sin^2 and cos^2 of a uniform angle.
    # `out` has room for BLOCK values.
    cdef double[BLOCK] radius, angle
    cdef strip t, sine, square
    cdef Py_ssize_t s, pairs = strips((n + 1) // 2)
    fill_uniform(generator, radius, pairs * STRIP)
    fill_uniform(generator, angle, pairs * STRIP)
    apply_log(radius, pairs * STRIP)
    for s in range(pairs):
        square = times(load(radius + s * STRIP), broadcast(-2.0))
        t = load(angle + s * STRIP)
        sine = quarter_sine(t)
        store(out + 2 * s * STRIP, times(square, times(sine, sine)))
        sine = quarter_sine(minus(broadcast(1.0), t))
        store(out + (2 * s + 1) * STRIP, times(square, times(sine, sine)))


cdef inline void reciprocal_inverse_gaussians(
    Generator* generator, const double* m, double shape, Py_ssize_t n, double* out
) noexcept nogil:
    # v with 1/v ~ InverseGaussian(mean 1/m, shape), by Michael, Schucany and Haas (1976).
    # Their two roots are w and m^2/w. In this form nothing is subtracted, and m = 0 is right.
    cdef double[BLOCK] square, u
    cdef double half_variance = 0.5 / shape, g, w, other
    cdef Py_ssize_t i
    squared_normals(generator, n, square)
    fill_uniform(generator, u, n)
    for i in range(n):
        g = square[i] * half_variance
        w = m[i] + g + sqrt(g * (g + 2.0 * m[i]))
        other = m[i] * m[i] / w
        out[i] = w if u[i] * (w + m[i]) <= w else other


cdef inline double awkward_truncated_normal(
    Generator* generator, double a, double b
) noexcept nogil:
    # Rejection, for an interval that is far out or very narrow. NaN ends the loops too.
    cdef double x
    while a > 1.0:  # an exponential proposal
        x = -log1p(uniform(generator) * expm1(-a * (b - a))) / a
        if not uniform(generator) > exp(-0.5 * x * x):
            return a + x
    while True:  # a uniform proposal
        x = a + uniform(generator) * (b - a)
        if not uniform(generator) > exp(-0.5 * x * x):
            return x


cdef inline void truncated_normals(
    Generator* generator, const double* lower, const double* upper, bint bounded, Py_ssize_t n,
    double* out
) noexcept nogil:
    # Standard normals on [lower, upper], by the inverse CDF. Each interval is mirrored to lean
    # right, where tail probabilities keep their digits. Unless `bounded`, each has an infinite end.
    cdef double[BLOCK] a, b, tail_a, tail_b, u, x
    cdef double tail, value
    cdef Py_ssize_t i
    fill_uniform(generator, u, n)
    for i in range(n):
        a[i] = larger(lower[i], -upper[i])
        b[i] = larger(upper[i], -lower[i])
    normal_tails(a, n, tail_a)
    if bounded:
        normal_tails(b, n, tail_b)
    else:
        fill(tail_b, n, 0.0)
    for i in range(n):
        tail = tail_a[i] if a[i] > 0.0 else 1.0 - tail_a[i]
        u[i] = tail_b[i] + u[i] * (tail - tail_b[i])
        x[i] = larger(smaller(u[i], 1.0 - u[i]), 1e-28)
    apply_normal_tail_point(x, n)
    for i in range(n):
        value = NAN if a[i] > 5.0 else copysign(x[i], 0.5 - u[i])
        x[i] = NAN if b[i] - a[i] < 1e-4 else value
    if isnan(dot(x, x, n)):
        for i in range(n):
            if isnan(x[i]):
                x[i] = awkward_truncated_normal(generator, a[i], b[i])
    for i in range(n):
        value = clamp(x[i], a[i], b[i])
        out[i] = value if a[i] == lower[i] else -value


cdef inline double check_loss(double u, double q) noexcept nogil:
    return larger(q * u, (q - 1.0) * u)


cdef inline void laplace_falls(
    const double* centre, double q, double low, double high, Py_ssize_t n,
    double* left, double* right
) noexcept nogil:
    # The density of ALD(centre, 1, q) on [low, high] peaks at the point nearest the centre.
    # These are its values at the two ends, over that peak, less 1.
    cdef strip peak, exponent
    cdef Py_ssize_t s
    for s in range(strips(n)):
        peak = minimum(maximum(load(centre + s * STRIP), broadcast(low)), broadcast(high))
        if low > -INFINITY:
            exponent = times(minus(broadcast(low), peak), broadcast(1.0 - q))
            store(left + s * STRIP, exp_less(exponent, 1.0))
        else:
            store(left + s * STRIP, broadcast(-1.0))
        if high < INFINITY:
            exponent = times(minus(peak, broadcast(high)), broadcast(q))
            store(right + s * STRIP, exp_less(exponent, 1.0))
        else:
            store(right + s * STRIP, broadcast(-1.0))


cdef inline void truncated_laplaces(
    Generator* generator, const double* centre, double q, double low, double high,
    Py_ssize_t n, double* out
) noexcept nogil:
    # ALD(centre, 1, q) on [low, high], by the inverse CDF.
    cdef double[BLOCK] u, left, right, fall
    cdef double left_scale = 1.0 / (1.0 - q), right_scale = 1.0 / q, signed_scale
    cdef Py_ssize_t i
    fill_uniform(generator, u, n)
    laplace_falls(centre, q, low, high, n, left, right)
    for i in range(n):
        # The mass between the peak and the draw, negative if the draw is on the left.
        u[i] = u[i] * ((q - 1.0) * right[i] - q * left[i]) + q * left[i]
        fall[i] = larger(1.0 - larger(u[i] * left_scale, -u[i] * right_scale), 1e-17)
    apply_log(fall, n)
    for i in range(n):
        signed_scale = left_scale if u[i] < 0.0 else -right_scale
        out[i] = clamp(clamp(centre[i], low, high) + signed_scale * fall[i], low, high)
