# cython: cdivision=True
# Sums, products and the Cholesky factor. A block of rows stays in the first-level cache, where
# these loops beat a BLAS call, and their order of summation never depends on a thread count.

from libc.math cimport INFINITY, sqrt

from simd cimport (
    PACK, STRIP, broadcast, maximum, minimum, load, pack, pack_add, pack_fill, pack_load,
    pack_multiply, pack_multiply_add, pack_store, pack_total, plus, store, strip, fma, total
)
from vecmath cimport larger, smaller


cdef enum:
    PANEL = 16  # columns that are read side by side; the processor can follow only so many streams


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


cdef inline double sum_of(const double* values, Py_ssize_t n) noexcept nogil:
    # For whole strips.
    cdef strip sums = broadcast(0.0)
    cdef Py_ssize_t s
    for s in range(n // STRIP):
        sums = plus(sums, load(values + s * STRIP))
    return total(sums)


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
    cdef Py_ssize_t s, j, first = 0, last = min(p, <Py_ssize_t>PANEL)
    while True:
        for s in range(n // STRIP):
            sums = load(out + s * STRIP) if first else broadcast(0.0)
            for j in range(first, last):
                sums = fma(load(x + j * n + s * STRIP), broadcast(beta[j]), sums)
            store(out + s * STRIP, sums)
        if last == p:
            break
        first, last = last, min(p, last + 4)


cdef inline void add_three_products(
    const double* x, Py_ssize_t n, Py_ssize_t p, const double** betas, double** outs
) noexcept nogil:
    # outs[k] += X betas[k] for three vectors, which share each load of X.
    cdef strip column, first, second, third
    cdef Py_ssize_t panel, s, j
    for panel in range((p + PANEL - 1) // PANEL):
        for s in range(n // STRIP):
            first, second = load(outs[0] + s * STRIP), load(outs[1] + s * STRIP)
            third = load(outs[2] + s * STRIP)
            for j in range(panel * PANEL, min(p, (panel + 1) * PANEL)):
                column = load(x + j * n + s * STRIP)
                first = fma(column, broadcast(betas[0][j]), first)
                second = fma(column, broadcast(betas[1][j]), second)
                third = fma(column, broadcast(betas[2][j]), third)
            store(outs[0] + s * STRIP, first)
            store(outs[1] + s * STRIP, second)
            store(outs[2] + s * STRIP, third)


cdef inline void multiply_many(
    const double* x, Py_ssize_t n, Py_ssize_t p, const double** betas, Py_ssize_t count, double* out
) noexcept nogil:
    # `multiply` for several vectors, into n values for each; an odd count needs room for one more.
    # A panel of X stays in the first-level cache for all of them, and a pair shares each load.
    cdef strip column, sums, other_sums
    cdef const double* beta
    cdef const double* other_beta
    cdef double* to
    cdef Py_ssize_t panel, pair, s, j
    for panel in range(max(1, (p + PANEL - 1) // PANEL)):
        for pair in range((count + 1) // 2):
            beta, other_beta = betas[2 * pair], betas[min(2 * pair + 1, count - 1)]
            for s in range(n // STRIP):
                to = out + 2 * pair * n + s * STRIP
                sums = other_sums = broadcast(0.0)
                if panel:
                    sums, other_sums = load(to), load(to + n)
                for j in range(panel * PANEL, min(p, (panel + 1) * PANEL)):
                    column = load(x + j * n + s * STRIP)
                    sums = fma(column, broadcast(beta[j]), sums)
                    other_sums = fma(column, broadcast(other_beta[j]), other_sums)
                store(to, sums)
                store(to + n, other_sums)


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


cdef inline void multiply_tile(
    const double* left, Py_ssize_t stride, const double** right, Py_ssize_t n, double* out
) noexcept nogil:
    # out[3 j + k] = left[j]'right[k], for three columns of each; `left`'s are `stride` apart.
    cdef pack[9] sums
    cdef pack[3] columns
    cdef pack row
    cdef Py_ssize_t i, j, k
    for k in range(9):
        sums[k] = pack_fill(0.0)
    for i in range(n // PACK):
        for k in range(3):
            columns[k] = pack_load(right[k] + i * PACK)
        for j in range(3):
            row = pack_load(left + j * stride + i * PACK)
            for k in range(3):
                sums[3 * j + k] = pack_multiply_add(row, columns[k], sums[3 * j + k])
    for k in range(9):
        out[k] = pack_total(sums[k])


cdef inline void weigh_tile(
    const double** columns, const double* weight, Py_ssize_t n, double* weighted,
    Py_ssize_t stride, double* out
) noexcept nogil:
    # Weigh three columns, and find the lower triangle of `multiply_tile` of those with themselves.
    cdef pack[9] sums
    cdef pack[3] values
    cdef pack row
    cdef Py_ssize_t i, j, k
    for k in range(9):
        sums[k] = pack_fill(0.0)
    for i in range(n // PACK):
        for k in range(3):
            values[k] = pack_load(columns[k] + i * PACK)
        for j in range(3):
            row = pack_multiply(values[j], pack_load(weight + i * PACK))
            pack_store(weighted + j * stride + i * PACK, row)
            for k in range(j + 1):
                sums[3 * j + k] = pack_multiply_add(row, values[k], sums[3 * j + k])
    for j in range(3):
        for k in range(j + 1):
            out[3 * j + k] = pack_total(sums[3 * j + k])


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
