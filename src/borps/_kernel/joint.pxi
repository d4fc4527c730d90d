# The likelihood of the joint model, z = x'beta + s(1 + x'gamma) e. Its family gives its form.
#
# With h the log-odds of the error's CDF at the two ends of a row's interval,
#     P = expit(h_high) expit(-h_low) (1 - exp(h_low - h_high)),
# which is taken in logarithms, so that nothing cancels or underflows in the tails.

from libc.math cimport INFINITY, copysign, exp, fabs, sqrt

from dense cimport add_transposed, copy, dot, fill, multiply
from draws cimport BLOCK
from vecmath cimport apply_exp, apply_log, larger, smaller

include "logistic.pxi"


# One end of the interval, for each row of a block.
ctypedef struct Edge:
    double[BLOCK] e  # (cutpoint - x'beta) / s
    double[BLOCK] h
    double[BLOCK] dh_de
    double[BLOCK] dh_dleft  # by the logarithm of each tail's power
    double[BLOCK] dh_dright
    double[BLOCK] odds  # exp(-|h|)


cdef inline void measure_edge(
    Edge* edge, double cutpoint, const double* eta, const double* per_scale, Py_ssize_t n,
    double left, double right
) noexcept nogil:
    cdef double[BLOCK] w, hypotenuse
    cdef double rise, fall, per_left = 1.0 / left, per_right = 1.0 / right
    cdef Py_ssize_t i
    if fabs(cutpoint) == INFINITY:
        fill(edge.h, n, copysign(1e300, cutpoint))
        for i in range(n):
            edge.e[i] = edge.dh_de[i] = edge.dh_dleft[i] = edge.dh_dright[i] = edge.odds[i] = 0.0
        return
    for i in range(n):
        edge.e[i] = (cutpoint - eta[i]) * per_scale[i]
        hypotenuse[i] = sqrt(4.0 + edge.e[i] * edge.e[i])
        w[i] = 0.5 * (fabs(edge.e[i]) + hypotenuse[i])
    apply_log(w, n)
    for i in range(n):
        w[i] = copysign(w[i], edge.e[i])  # asinh(e / 2)
        edge.dh_dright[i] = smaller(right * w[i], 200.0)
        edge.dh_dleft[i] = smaller(-left * w[i], 200.0)
    apply_exp(edge.dh_dright, n, 1.0)
    apply_exp(edge.dh_dleft, n, 1.0)
    for i in range(n):
        rise, fall = edge.dh_dright[i], edge.dh_dleft[i]
        edge.h[i] = rise * per_right - fall * per_left
        edge.dh_de[i] = (2.0 + rise + fall) / hypotenuse[i]
        edge.dh_dright[i] = w[i] * (1.0 + rise) - rise * per_right
        edge.dh_dleft[i] = w[i] * (1.0 + fall) + fall * per_left
        edge.odds[i] = -fabs(edge.h[i])
    apply_exp(edge.odds, n, 0.0)


cdef class JointTarget(Target):
    """The joint model's posterior. After the cutpoints come gamma and the tails' log powers.

    The scale is linear in x down to `least_linear_scale`, and bends towards zero below that.
    """

    cdef double knee

    def __cinit__(self, *_shared, double least_linear_scale, **_prior):
        require(self.size == 2 * self.slopes + self.cuts + 2, "mean has the wrong length")
        require(0.0 < least_linear_scale <= 1.0, "least_linear_scale must lie in (0, 1]")
        self.knee = least_linear_scale

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, u, per_scale, between, m, pull_low, pull_high, pull
        cdef Edge lower, upper
        cdef Py_ssize_t i, n = block.padded, spread = self.slopes + self.cuts, tails = self.size - 2
        cdef double left = exp(parameters[tails]), right = exp(parameters[tails + 1])
        cdef double knee = self.knee, low, high, linear, per_all, shared, above, below
        cdef const double* weight = block.weight
        if larger(fabs(parameters[tails]), fabs(parameters[tails + 1])) > 5.0:
            return -INFINITY  # seven prior SDs out

        locate(self.rows, block, parameters, eta, &low, &high)
        multiply(block.x, n, self.slopes, parameters + spread, u)
        for i in range(n):  # s = u above the knee, and knee^2 / (2 knee - u) below it
            u[i] += 1.0
            linear = larger(u[i], knee)
            per_scale[i] = (knee + linear - u[i]) / (linear * knee)
        measure_edge(&lower, low, eta, per_scale, n, left, right)
        measure_edge(&upper, high, eta, per_scale, n, left, right)
        if -INFINITY < low and high < INFINITY:
            for i in range(n):
                between[i] = smaller(lower.h[i] - upper.h[i], -1e-30)
            apply_exp(between, n, 1.0)
        else:
            fill(between, n, -1.0)

        for i in range(n):  # d log P / dh at each end
            between[i] = -between[i]
            below, above = 1.0 + lower.odds[i], 1.0 + upper.odds[i]
            per_all = 1.0 / (below * above * between[i])
            m[i] = between[i] * between[i] * per_all
            shared = (1.0 - between[i]) * below * above
            above *= 1.0 if lower.h[i] > 0.0 else below - 1.0
            below *= 1.0 if upper.h[i] < 0.0 else upper.odds[i]
            pull_low[i] = -weight[i] * per_all * (shared + above * between[i])
            pull_high[i] = weight[i] * per_all * (shared + below * between[i])
        gradient[tails] += dot(pull_low, lower.dh_dleft, n) + dot(pull_high, upper.dh_dleft, n)
        gradient[tails + 1] += (
            dot(pull_low, lower.dh_dright, n) + dot(pull_high, upper.dh_dright, n)
        )
        for i in range(n):  # d log P / de
            pull_low[i] *= lower.dh_de[i]
            pull_high[i] *= upper.dh_de[i]
            pull[i] = -(pull_low[i] + pull_high[i]) * per_scale[i]
        add_transposed(block.x, n, self.slopes, pull, gradient)
        if block.score != NULL:
            copy(pull, n, block.score)
        if low > -INFINITY:
            gradient[self.slopes + block.level - 1] += dot(pull_low, per_scale, n)
        if high < INFINITY:
            gradient[self.slopes + block.level] += dot(pull_high, per_scale, n)
        for i in range(n):  # d log s / du = 1 / max(u, 2 knee - u)
            pull[i] = -(pull_low[i] * lower.e[i] + pull_high[i] * upper.e[i]) / larger(
                u[i], 2.0 * knee - u[i]
            )
        add_transposed(block.x, n, self.slopes, pull, gradient + spread)

        if not with_value:
            return 0.0
        for i in range(n):
            pull[i] = smaller(upper.h[i], 0.0) - larger(lower.h[i], 0.0)
        if block.log_probability != NULL:
            copy(pull, n, block.log_probability)
        return sum_of_logs(block, m) + dot(pull, weight, n)
