# The asymmetric-Laplace likelihood with z and v integrated out, at sigma = 1.
#
# With t the point of a row's interval [low, high] that is nearest to eta = x'beta,
#     P = exp(-rho(t - eta)) M,   M = q (1 - A) + (1 - q) (1 - B),
#     A = exp(-(1 - q) (t - low)),   B = exp(-q (high - t)),
#     d log P / d low = -q (1 - q) A / M,   d log P / d high = q (1 - q) B / M.
# One formula covers intervals left of, right of and around eta, and nothing underflows.

from libc.math cimport INFINITY, copysign, exp, expm1, fabs, log, sqrt

from dense cimport add_scaled, add_transposed, copy, dot, fill, widen_range
from draws cimport BLOCK, laplace_falls
from simd cimport (
    STRIP, broadcast, maximum, minimum, load, minus, over, plus, store, strip, times, fma, total
)
from vecmath cimport apply_log


cdef inline double sum_of_logs(const Block* block, double* values) noexcept nogil:
    # Sum of weight * log(value), for values in (1e-38, 1]. Overwrites them, and adds each
    # logarithm to the block's `log_probability` if it has one.
    cdef Py_ssize_t s, i, n = block.padded
    cdef strip product
    if block.log_probability != NULL:
        apply_log(values, n)
        add_scaled(1.0, values, n, block.log_probability)
        return dot(values, block.weight, n)
    if block.unit_weight:  # one logarithm serves up to eight rows
        fill(values + block.size, n - block.size, 1.0)
        n = min(n, <Py_ssize_t>max(<Py_ssize_t>STRIP, BLOCK // 8))
        for s in range(n // STRIP):
            product, i = load(values + s * STRIP), s * STRIP + n
            while i < block.padded:
                product, i = times(product, load(values + i)), i + n
            store(values + s * STRIP, product)
    apply_log(values, n)
    return dot(values, block.weight, n)


cdef inline bint is_aside(
    const Block* block, const double* eta, double low, double high
) noexcept nogil:
    # Whether all rows lie on one side of their interval. Rows are sorted so that this is common.
    cdef double least = eta[0], greatest = eta[0]
    if low < eta[0] < high or low < eta[block.size - 1] < high:
        return False
    widen_range(eta, block.size, &least, &greatest)
    return greatest <= low or least >= high


cdef inline double linear_value(
    double q, bint is_left, double low, double high, double weight, double weighted_eta
) noexcept nogil:
    # Of rows on one side. They share t, and so A, B and M: only the loss depends on the row.
    cdef double rate = q if is_left else 1.0 - q, slope = q if is_left else q - 1.0
    return slope * weighted_eta + weight * (
        log((rate - 1.0) * expm1(-rate * (high - low))) - slope * (low if is_left else high)
    )


cdef inline double sum_of_losses(
    const Block* block, const double* eta, double low, double high, double q
) noexcept nogil:
    # Sum of weight * rho(t - eta). Starts the block's `log_probability`, if it has one.
    cdef strip beyond, loss = broadcast(0.0)
    cdef Py_ssize_t s
    for s in range(block.padded // STRIP):
        beyond = load(eta + s * STRIP)
        beyond = minus(minimum(maximum(beyond, broadcast(low)), broadcast(high)), beyond)
        beyond = maximum(times(beyond, broadcast(q)), times(beyond, broadcast(q - 1.0)))
        loss = fma(beyond, load(block.weight + s * STRIP), loss)
        if block.log_probability != NULL:
            store(block.log_probability + s * STRIP, minus(broadcast(0.0), beyond))
    return total(loss)


cdef class LaplaceTarget(Target):
    """The BORPS posterior at one quantile.

    With ``lasso=(shape, rate)`` the slopes are Laplace with rate λ, where λ² ~ Gamma(shape, rate),
    and log λ is the last parameter. The unconstrained slopes are then in a unit that shrinks with
    their posterior SD, (information + λ²/2)^-1/2, which opens the funnel at large λ.
    """

    cdef double q, lasso_shape, lasso_rate, information
    cdef bint lasso
    cdef double[:, ::1] batch_room

    def __cinit__(self, *_shared, double quantile, lasso=None, double information=1.0, **_prior):
        check_quantile(quantile)
        self.q, self.lasso, self.information = quantile, lasso is not None, information
        require(self.size == self.slopes + self.cuts + self.lasso, "mean has the wrong length")
        self.batch_room = np.empty((4, self.size))
        if self.lasso:
            self.lasso_shape, self.lasso_rate = checked(lasso, (2,), "lasso")

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, a_less_1, b_less_1, m, by_eta
        cdef strip a, b, inside, share, by_low = broadcast(0.0), by_high = broadcast(0.0)
        cdef double q = self.q, low, high, loss
        cdef Py_ssize_t s, i, n = block.padded, p = self.slopes
        # Fetch the next block by eighths, half of them among the exponentials, which read little.
        cdef Py_ssize_t burst = p * n // 8, piece = p * STRIP // 4
        fetch_ahead(block, p, 0, burst)
        locate(self.rows, block, parameters, eta, &low, &high)
        if is_plain(block) and is_aside(block, eta, low, high):
            fetch_ahead(block, p, burst, 7 * burst)
            return self.linear_block(block, eta, low, high, gradient)
        for s in range(n // STRIP):
            i = s * STRIP
            laplace_falls(eta + i, q, low, high, STRIP, a_less_1 + i, b_less_1 + i)
            fetch_ahead(block, p, burst + 2 * s * piece, 2 * piece)
        for s in range(n // STRIP):
            i = s * STRIP
            a, b = load(a_less_1 + i), load(b_less_1 + i)
            inside = fma(b, broadcast(q - 1.0), times(a, broadcast(-q)))
            store(m + i, inside)
            if gradient == NULL:
                continue
            share = over(times(load(block.weight + i), broadcast(q * (1.0 - q))), inside)
            a, b = fma(share, a, share), fma(share, b, share)
            by_low, by_high = plus(by_low, a), plus(by_high, b)
            store(by_eta + i, minus(a, b))

        fetch_ahead(block, p, 5 * burst, 2 * burst)
        if gradient != NULL:
            add_transposed(block.x, n, self.slopes, by_eta, gradient)
            self.add_by_cutpoints(block, total(by_low), total(by_high), gradient)
        fetch_ahead(block, p, 7 * burst, burst)
        if block.score != NULL:
            copy(by_eta, n, block.score)
        if not with_value:
            return 0.0
        loss = sum_of_losses(block, eta, low, high, q)
        return sum_of_logs(block, m) - loss

    cdef double block_value(self, const Block* block, const double* parameters) noexcept nogil:
        return self.block_log_likelihood(block, parameters, NULL, True)

    cdef void add_batch(
        self, const double* parameters, Py_ssize_t count, double* totals
    ) noexcept nogil:
        add_laplace_batch(self, parameters, count, totals)

    cdef double linear_block(
        self, const Block* block, const double* eta, double low, double high, double* gradient
    ) noexcept nogil:
        cdef bint is_left = eta[0] <= low
        cdef double q = self.q, rate = q if is_left else 1.0 - q, weight = block.total_weight
        cdef double near, far
        if gradient != NULL:
            near = weight * rate / -expm1(-rate * (high - low))
            far = near - weight * rate
            add_scaled(q if is_left else q - 1.0, block.column_totals, self.slopes, gradient)
            if is_left:
                self.add_by_cutpoints(block, near, far, gradient)
            else:
                self.add_by_cutpoints(block, far, near, gradient)
        return linear_value(q, is_left, low, high, weight, dot(eta, block.weight, block.padded))

    cdef void add_by_cutpoints(
        self, const Block* block, double by_low, double by_high, double* gradient
    ) noexcept nogil:
        if block.level > 0:
            gradient[self.slopes + block.level - 1] -= by_low
        if block.level < self.cuts:
            gradient[self.slopes + block.level] += by_high

    cdef double slope_unit(self, double log_penalty) noexcept nogil:
        return 1.0 / sqrt(1.0 + exp(2.0 * log_penalty) / (2.0 * self.information))

    cdef double to_constrained(
        self, const double* unconstrained, double* parameters
    ) noexcept nogil:
        cdef double log_jacobian = Target.to_constrained(self, unconstrained, parameters), unit
        cdef Py_ssize_t j
        if self.lasso:
            unit = self.slope_unit(unconstrained[self.size - 1])
            for j in range(self.slopes):
                parameters[j] *= unit
            log_jacobian += self.slopes * log(unit)
        return log_jacobian

    cdef void to_unconstrained(
        self, const double* parameters, double* unconstrained
    ) noexcept nogil:
        cdef Py_ssize_t j
        Target.to_unconstrained(self, parameters, unconstrained)
        if self.lasso:
            for j in range(self.slopes):
                unconstrained[j] /= self.slope_unit(parameters[self.size - 1])

    cdef double extra_log_prior(self, const double* parameters, double* gradient) noexcept nogil:
        # (p + 2 shape) log λ - λ Σ|β| - rate λ², which includes the Jacobian of log λ.
        if not self.lasso:
            return 0.0
        cdef double log_penalty = parameters[self.size - 1], penalty = exp(log_penalty)
        cdef double unit = self.slope_unit(log_penalty), norm = 0.0, by_log_unit = self.slopes
        cdef double power = self.slopes + 2.0 * self.lasso_shape
        cdef Py_ssize_t j
        for j in range(self.slopes):
            norm += fabs(parameters[j])
            gradient[j] -= copysign(penalty, parameters[j])
            by_log_unit += gradient[j] * parameters[j]
            gradient[j] *= unit
        gradient[self.size - 1] += power - penalty * (norm + 2.0 * self.lasso_rate * penalty)
        gradient[self.size - 1] += by_log_unit * (unit * unit - 1.0)
        return power * log_penalty - penalty * (norm + self.lasso_rate * penalty)
