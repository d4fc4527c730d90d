# The proportional-odds likelihood: z = x'beta + e, with logistic e.
#
# With a = low - x'beta and b = high - x'beta at the two ends of a row's interval,
#     P = expit(b) expit(-a) (1 - exp(low - high)),
# whose last factor is the same for every row of a level.

from libc.math cimport INFINITY, expm1, fabs, log

from dense cimport add_transposed, copy, dot
from draws cimport BLOCK
from vecmath cimport apply_exp, larger, smaller


cdef class LogisticTarget(Target):
    """The posterior of the proportional-odds model."""

    def __cinit__(self, *_shared, **_prior):
        require(self.size == self.slopes + self.cuts, "mean has the wrong length")

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, below, above, m, by_eta
        cdef double low, high, between, shared, odds_low, odds_high
        cdef Py_ssize_t i, n = block.padded
        cdef const double* weight = block.weight
        locate(self.rows, block, parameters, eta, &low, &high)
        between = -expm1(low - high)
        shared = (1.0 - between) / between
        for i in range(n):
            below[i], above[i] = -fabs(low - eta[i]), -fabs(high - eta[i])
        apply_exp(below, n, 0.0)
        apply_exp(above, n, 0.0)
        for i in range(n):  # P(z < low) and P(z > high)
            odds_low, odds_high = below[i], above[i]
            m[i] = 1.0 / ((1.0 + odds_low) * (1.0 + odds_high))
            below[i] = m[i] * (1.0 + odds_high) * (1.0 if low > eta[i] else odds_low)
            above[i] = m[i] * (1.0 + odds_low) * (1.0 if high < eta[i] else odds_high)
            by_eta[i] = weight[i] * (below[i] - above[i])
            below[i] += shared
            above[i] += shared
        add_transposed(block.x, n, self.slopes, by_eta, gradient)
        if block.score != NULL:
            copy(by_eta, n, block.score)
        if low > -INFINITY:
            gradient[self.slopes + block.level - 1] -= dot(below, weight, n)
        if high < INFINITY:
            gradient[self.slopes + block.level] += dot(above, weight, n)

        if not with_value:
            return 0.0
        between = log(between)
        for i in range(n):
            eta[i] = between + smaller(high - eta[i], 0.0) - larger(low - eta[i], 0.0)
        if block.log_probability != NULL:
            copy(eta, n, block.log_probability)
        return sum_of_logs(block, m) + dot(eta, weight, n)
