# cython: cdivision=True
# Sums, products and the Cholesky factor. A block of rows stays in the first-level cache, where
# these loops beat a BLAS call, and their order of summation never depends on a thread count.

from libc.math cimport INFINITY, sqrt

from simd cimport (
    PACK, STRIP, broadcast, maximum, minimum, load, pack, pack_add, pack_fill, pack_load,
    pack_multiply_add, pack_total, store, strip, fma, total
)
from vecmath cimport larger, smaller


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef strip sums = broadcast(0.0)
    cdef Py_ssize_t i = 0
    cdef double rest = 0.0
    while i + STRIP <= n:
        sums = fma(load(a + i), load(b + i), sums)
        i += STRIP
    while i < n:
        rest += a[i] * b[i]
        i += 1
    return total(sums) + rest


cdef inline void widen_range(
    const double* values, Py_ssize_t n, double* low, double* high
) noexcept nogil:
    # Stretch [low, high] to hold the values.
    cdef strip lows = broadcast(INFINITY), highs = broadcast(-INFINITY)
    cdef double[STRIP] low_lanes, high_lanes
    cdef double lowest = low[0], highest = high[0]
    cdef Py_ssize_t i = 0, j
    while i + STRIP <= n:
        lows, highs = minimum(lows, load(values + i)), maximum(highs, load(values + i))
        i += STRIP
    store(low_lanes, lows)
    store(high_lanes, highs)
    for j in range(STRIP):
        lowest, highest = smaller(lowest, low_lanes[j]), larger(highest, high_lanes[j])
    for j in range(i, n):
        lowest, highest = smaller(lowest, values[j]), larger(highest, values[j])
    low[0], high[0] = lowest, highest


cdef inline void multiply(
    const double* x, Py_ssize_t n, Py_ssize_t p, const double* beta, double* out
) noexcept nogil:
    # out = X beta, for X of n rows (whole strips) stored column after column.
    cdef strip sums
    cdef Py_ssize_t s, j
    for s in range(n // STRIP):
        sums = broadcast(0.0)
        for j in range(p):
            sums = fma(load(x + j * n + s * STRIP), broadcast(beta[j]), sums)
        store(out + s * STRIP, sums)


cdef inline void add_transposed(
    const double* x, Py_ssize_t n, Py_ssize_t p, const double* w, double* out
) noexcept nogil:
    # out += X'w, for X laid out as in `multiply`. Four columns share each load of w.
    cdef pack[8] sums
    cdef pack weight
    cdef Py_ssize_t i, j = 0, k, half
    while j + 4 <= p:
        for k in range(8):
            sums[k] = pack_fill(0.0)
        i = 0
        while i < n:
            for half in range(2):
                weight = pack_load(w + i)
                for k in range(4):
                    sums[4 * half + k] = pack_multiply_add(
                        pack_load(x + (j + k) * n + i), weight, sums[4 * half + k]
                    )
                i += PACK
        for k in range(4):
            out[j + k] += pack_total(pack_add(sums[k], sums[4 + k]))
        j += 4
    for k in range(j, p):
        out[k] += dot(x + k * n, w, n)


cdef inline bint cholesky(double* a, Py_ssize_t p) noexcept nogil:
    # Overwrite the lower triangle of the row-major `a` with L, where LL' = a.
    # False if a pivot has lost nearly all of its digits.
    cdef Py_ssize_t i
    cdef double pivot
    for i in range(p):
        solve_lower(a, p, i, a + i * p)
        pivot = a[i * p + i] - dot(a + i * p, a + i * p, i)
        if not 1e-13 * a[i * p + i] < pivot < INFINITY:
            return False
        a[i * p + i] = sqrt(pivot)
    return True


cdef inline void solve_lower(
    const double* factor, Py_ssize_t stride, Py_ssize_t p, double* b
) noexcept nogil:
    # b = L^-1 b, with the leading p rows of L.
    cdef Py_ssize_t i
    for i in range(p):
        b[i] = (b[i] - dot(factor + i * stride, b, i)) / factor[i * stride + i]


cdef inline void solve_upper(const double* factor, Py_ssize_t p, double* b) noexcept nogil:
    # b = L'^-1 b.
    cdef Py_ssize_t i
    for i in range(p - 1, -1, -1):
        b[i] /= factor[i * p + i]
        add_scaled(-b[i], factor + i * p, i, b)


cdef inline void add_scaled(double a, const double* x, Py_ssize_t n, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += a * x[i]


cdef inline void fill(double* out, Py_ssize_t n, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = value


cdef inline void copy(const double* source, Py_ssize_t n, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = source[i]
