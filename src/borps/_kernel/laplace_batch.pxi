# The Laplace log-likelihood of a batch of parameter vectors, in the notation of laplace.pxi.
#
# A block that is to one side of its interval under every vector enters only through its column
# totals. Between two finite cutpoints, M is a short Taylor series in t. Both are exact to rounding.

from libc.math cimport INFINITY, expm1, fabs

from dense cimport add_scaled, dot, fill, multiply, multiply_many
from draws cimport BLOCK, laplace_falls
from simd cimport STRIP, broadcast, load, long_polynomial, maximum, minimum, minus, store, strip
from vecmath cimport larger, smaller


cdef enum:
    MOST_TERMS = 28  # a longer series costs as much as the two exponentials
    TOGETHER = 8  # vectors that are multiplied at once

# What one vector makes of the present level.
ctypedef struct Interval:
    double low
    double high
    int terms  # of M's series about the middle; 0 if there is none
    double[MOST_TERMS] series


cdef void expand_interval(Interval* interval, double q) noexcept nogil:
    cdef double half = 0.5 * (interval.high - interval.low), reach = 1.0, per_k
    cdef double a, b
    cdef int k
    interval.terms = 0
    if not half < 10.0:
        return
    a, b = expm1((q - 1.0) * half), expm1(-q * half)
    interval.series[0] = -q * a - (1.0 - q) * b
    a, b = -q * (1.0 + a), (q - 1.0) * (1.0 + b)
    for k in range(1, MOST_TERMS + 1):
        per_k = 1.0 / k
        a, b, reach = a * ((q - 1.0) * per_k), b * (q * per_k), reach * half
        if k % 2 == 0 and (fabs(a) + fabs(b)) * reach < 1e-15 * interval.series[0]:
            interval.terms = k
            return
        if k < MOST_TERMS:
            interval.series[k] = a + b


cdef double laplace_value(
    LaplaceTarget target, const Block* block, const double* eta, const Interval* interval
) noexcept nogil:
    cdef double[BLOCK] m, b_less_1
    cdef double q = target.q, low = interval.low, high = interval.high, half = 0.5 * (high - low)
    cdef strip offset
    cdef Py_ssize_t s, i, n = block.padded
    if is_aside(block, eta, low, high):
        return target.linear_block(block, eta, low, high, NULL)
    if interval.terms:
        for s in range(n // STRIP):
            offset = minus(load(eta + s * STRIP), broadcast(low + half))
            offset = minimum(maximum(offset, broadcast(-half)), broadcast(half))
            store(m + s * STRIP, long_polynomial(interval.series, interval.terms, offset))
    else:
        laplace_falls(eta, q, low, high, n, m, b_less_1)
        for i in range(n):
            m[i] = (q - 1.0) * b_less_1[i] - q * m[i]
    return sum_of_logs(block, m) - sum_of_losses(block, eta, low, high, q)


cdef int certain_side(
    const Block* block, Py_ssize_t p, const double* middle, const double* radius, double low,
    double high
) noexcept nogil:
    # 0 if every x'beta <= low for all beta in the box, 1 if every x'beta >= high, or else -1.
    cdef double[BLOCK] eta, margin
    cdef Py_ssize_t i, j, n = block.padded, not_left = 0, not_right = 0
    multiply(block.x, n, p, middle, eta)
    fill(margin, n, 0.0)
    for j in range(p):
        for i in range(n):
            margin[i] += fabs(block.x[j * n + i]) * radius[j]
    for i in range(block.size):
        not_left += not eta[i] + margin[i] <= low
        not_right += not eta[i] - margin[i] >= high
    return 0 if not not_left else 1 if not not_right else -1


cdef void add_laplace_level(
    LaplaceTarget target, const Block* blocks, Py_ssize_t block_count, const double** vectors,
    Py_ssize_t count, double* totals
) noexcept nogil:
    cdef Interval[BATCH] intervals
    cdef double[TOGETHER * BLOCK] eta
    cdef double[2] aside_weight = [0.0, 0.0]
    cdef double* aside = &target.batch_room[2, 0]  # column totals on the left, then on the right
    cdef double lowest = INFINITY, highest = -INFINITY
    cdef Py_ssize_t b, k, side, p = target.slopes, level = blocks[0].level
    cdef const Block* block
    for k in range(count):
        intervals[k].low = vectors[k][p + level - 1] if level > 0 else -INFINITY
        intervals[k].high = vectors[k][p + level] if level < target.cuts else INFINITY
        lowest, highest = smaller(lowest, intervals[k].low), larger(highest, intervals[k].high)
        expand_interval(&intervals[k], target.q)
    fill(aside, 2 * p, 0.0)

    for b in range(block_count):
        if target.monitor.stopping:
            return
        block = blocks + b
        side = certain_side(
            block, p, &target.batch_room[0, 0], &target.batch_room[1, 0], lowest, highest
        )
        if side >= 0:
            aside_weight[side] += block.total_weight
            add_scaled(1.0, block.column_totals, p, aside + side * p)
            continue
        for k in range(count):
            if k % TOGETHER == 0:
                multiply_many(
                    block.x, block.padded, p, vectors + k, min(count - k, <Py_ssize_t>TOGETHER), eta
                )
            totals[k] += laplace_value(
                target, block, eta + k % TOGETHER * block.padded, &intervals[k]
            )

    for side in range(2):
        for k in range(count if aside_weight[side] else 0):
            totals[k] += linear_value(
                target.q, side == 0, intervals[k].low, intervals[k].high, aside_weight[side],
                dot(aside + side * p, vectors[k], p)
            )


cdef void add_laplace_batch(
    LaplaceTarget target, const double* parameters, Py_ssize_t count, double* totals
) noexcept nogil:
    cdef (const double*)[BATCH] vectors
    cdef double[BATCH] found
    cdef const Block* blocks = target.rows.blocks
    cdef double least, greatest
    cdef Py_ssize_t b, j, k, valid = 0, first = 0
    for k in range(count):
        if totals[k] > -INFINITY:
            vectors[valid], found[valid] = parameters + k * target.size, 0.0
            valid += 1
    if not valid:
        return
    for j in range(target.slopes):  # the box that holds every vector's slopes
        least = greatest = vectors[0][j]
        for k in range(valid):
            least, greatest = smaller(least, vectors[k][j]), larger(greatest, vectors[k][j])
        target.batch_room[0, j] = 0.5 * (least + greatest)
        target.batch_room[1, j] = 0.5 * (greatest - least)
    for b in range(1, target.rows.block_count + 1):
        if b == target.rows.block_count or blocks[b].level != blocks[first].level:
            add_laplace_level(target, blocks + first, b - first, vectors, valid, found)
            first = b
    valid = 0
    for k in range(count):
        if totals[k] > -INFINITY:
            totals[k] += found[valid]
            valid += 1
