# The likelihood of the joint model, z = x'beta + s(1 + x'gamma) e. Its family gives its form.
#
# With h the log-odds of the error's CDF at the two ends of a row's interval,
#     P = expit(h_high) expit(-h_low) (1 - exp(h_low - h_high)),
# which is taken in logarithms, so that nothing cancels or underflows in the tails.

from libc.math cimport INFINITY, asinh, copysign, exp, expm1, fabs, log, log1p, sinh, sqrt

from dense cimport add_transposed, copy, dot, fill, multiply
from draws cimport BLOCK
from vecmath cimport apply_exp, apply_log, clamp, larger, smaller


cdef double MOST_LOG_POWER = 5.0  # seven prior SDs out


# One end of the interval, for each row of a block.
ctypedef struct Edge:
    double[BLOCK] e  # the error that puts z on the cutpoint
    double[BLOCK] h
    double[BLOCK] dh_de
    double[BLOCK] dh_dleft  # by the logarithm of each tail's power
    double[BLOCK] dh_dright
    double[BLOCK] odds  # exp(-|h|)


cdef inline void measure_edge(
    Edge* edge, double cutpoint, Py_ssize_t n, double left, double right, bint with_gradient
) noexcept nogil:
    # Fill in the edge from its e, which an infinite cutpoint need not have.
    cdef double[BLOCK] w, hypotenuse
    cdef double rise, fall, per_left = 1.0 / left, per_right = 1.0 / right
    cdef Py_ssize_t i
    if fabs(cutpoint) == INFINITY:
        fill(edge.h, n, copysign(1e300, cutpoint))
        for i in range(n):
            edge.e[i] = edge.dh_de[i] = edge.dh_dleft[i] = edge.dh_dright[i] = edge.odds[i] = 0.0
        return
    for i in range(n):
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
        edge.odds[i] = -fabs(edge.h[i])
    for i in range(n if with_gradient else 0):
        rise, fall = edge.dh_dright[i], edge.dh_dleft[i]
        edge.dh_de[i] = (2.0 + rise + fall) / hypotenuse[i]
        edge.dh_dright[i] = w[i] * (1.0 + rise) - rise * per_right
        edge.dh_dleft[i] = w[i] * (1.0 + fall) + fall * per_left
    apply_exp(edge.odds, n, 0.0)


cdef inline void weigh_edges(
    const Block* block, Edge* lower, Edge* upper, double low, double high, const double* log_powers,
    double* by_log_powers, double* m, double* pull_low, double* pull_high
) noexcept nogil:
    # From each edge's e: weight * d log P / dh at each end, and the factor m of `sum_edges`.
    # Without `by_log_powers` it finds m alone.
    cdef double[BLOCK] between
    cdef double left = exp(log_powers[0]), right = exp(log_powers[1])
    cdef double per_all, shared, above, below
    cdef const double* weight = block.weight
    cdef Py_ssize_t i, n = block.padded
    measure_edge(lower, low, n, left, right, by_log_powers != NULL)
    measure_edge(upper, high, n, left, right, by_log_powers != NULL)
    if -INFINITY < low and high < INFINITY:
        for i in range(n):
            between[i] = smaller(lower.h[i] - upper.h[i], -1e-30)
        apply_exp(between, n, 1.0)
    else:
        fill(between, n, -1.0)

    if by_log_powers == NULL:
        for i in range(n):
            m[i] = -between[i] / ((1.0 + lower.odds[i]) * (1.0 + upper.odds[i]))
        return
    for i in range(n):
        between[i] = -between[i]
        below, above = 1.0 + lower.odds[i], 1.0 + upper.odds[i]
        per_all = 1.0 / (below * above * between[i])
        m[i] = between[i] * between[i] * per_all
        shared = (1.0 - between[i]) * below * above
        above *= 1.0 if lower.h[i] > 0.0 else below - 1.0
        below *= 1.0 if upper.h[i] < 0.0 else upper.odds[i]
        pull_low[i] = -weight[i] * per_all * (shared + above * between[i])
        pull_high[i] = weight[i] * per_all * (shared + below * between[i])
    by_log_powers[0] += dot(pull_low, lower.dh_dleft, n) + dot(pull_high, upper.dh_dleft, n)
    by_log_powers[1] += dot(pull_low, lower.dh_dright, n) + dot(pull_high, upper.dh_dright, n)


cdef inline double sum_edges(
    const Block* block, const Edge* lower, const Edge* upper, double* m
) noexcept nogil:
    # The block's log-likelihood, where log P = log m + min(h_high, 0) - max(h_low, 0).
    cdef double[BLOCK] beyond
    cdef Py_ssize_t i, n = block.padded
    for i in range(n):
        beyond[i] = smaller(upper.h[i], 0.0) - larger(lower.h[i], 0.0)
    if block.log_probability != NULL:
        copy(beyond, n, block.log_probability)
    return sum_of_logs(block, m) + dot(beyond, block.weight, n)


cdef inline double error_at(double log_odds, double left, double right) noexcept nogil:
    # Solve h(e) = log_odds by Newton's method in w, as the family's `error_quantiles` does.
    cdef double near = right if log_odds > 0.0 else left, far = left if log_odds > 0.0 else right
    cdef double w = log1p(near * fabs(log_odds)) / near, rise, fall, step
    cdef Py_ssize_t _attempt
    for _attempt in range(100):
        rise, fall = expm1(near * w), expm1(-far * w)
        step = (rise / near - fall / far - fabs(log_odds)) / (2.0 + rise + fall)
        w = larger(w - step, 0.0)
        if not fabs(step) > 1e-9:
            break
    return copysign(2.0 * sinh(w), log_odds)


cdef class JointTarget(Target):
    """The joint model's posterior. After the cutpoints come gamma and the tails' log powers.

    The scale is linear in x down to `least_linear_scale`, and bends towards zero below that.

    With `log_odds_cutpoints` the unconstrained parameters hold h(cutpoint), which the levels'
    shares fix whatever the tails are. That straightens a ridge and leaves the posterior as it is.
    """

    cdef double knee
    cdef Py_ssize_t tails
    cdef bint log_odds_cutpoints, flat_log_odds  # if flat, they have the uniform prior
    cdef double[::1] straightened

    def __cinit__(
        self, *_shared, double least_linear_scale, bint log_odds_cutpoints=False, terms=None,
        **_prior
    ):
        # The flexible form has more columns than `terms`: each has a coefficient, after kappa.
        added = 0 if terms is None else self.rows.columns
        require(terms is None or 1 <= terms <= added, "terms must count some of the columns")
        self.slopes = terms or self.slopes
        self.tails = 2 * self.slopes + self.cuts
        require(self.size == self.tails + 2 + added, "mean has the wrong length")
        require(0.0 < least_linear_scale <= 1.0, "least_linear_scale must lie in (0, 1]")
        self.knee, self.log_odds_cutpoints = least_linear_scale, log_odds_cutpoints
        self.straightened = np.zeros(self.size)

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, u, per_scale, m, pull_low, pull_high, pull
        cdef Edge lower, upper
        cdef Py_ssize_t i, n = block.padded, spread = self.slopes + self.cuts, tails = self.tails
        cdef double knee = self.knee, low, high, linear
        if larger(fabs(parameters[tails]), fabs(parameters[tails + 1])) > MOST_LOG_POWER:
            return -INFINITY

        locate(self.rows, block, parameters, eta, &low, &high)
        multiply(block.x, n, self.slopes, parameters + spread, u)
        for i in range(n):  # s = u above the knee, and knee^2 / (2 knee - u) below it
            u[i] += 1.0
            linear = larger(u[i], knee)
            per_scale[i] = (knee + linear - u[i]) / (linear * knee)
            lower.e[i], upper.e[i] = (low - eta[i]) * per_scale[i], (high - eta[i]) * per_scale[i]
        weigh_edges(
            block, &lower, &upper, low, high, parameters + tails,
            NULL if gradient == NULL else gradient + tails, m, pull_low, pull_high
        )
        if gradient == NULL:
            return sum_edges(block, &lower, &upper, m)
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
        return sum_edges(block, &lower, &upper, m) if with_value else 0.0

    cdef double block_value(self, const Block* block, const double* parameters) noexcept nogil:
        return self.block_log_likelihood(block, parameters, NULL, True)

    cdef double power(self, const double* parameters, Py_ssize_t side) noexcept nogil:
        return exp(clamp(parameters[self.tails + side], -MOST_LOG_POWER, MOST_LOG_POWER))

    cdef double to_constrained(
        self, const double* unconstrained, double* parameters
    ) noexcept nogil:
        cdef double log_jacobian = Target.to_constrained(self, unconstrained, parameters)
        cdef double left = self.power(parameters, 0), right = self.power(parameters, 1)
        cdef Py_ssize_t j
        if self.log_odds_cutpoints:
            for j in range(self.slopes, self.slopes + self.cuts):
                parameters[j] = error_at(parameters[j], left, right)
        return log_jacobian

    cdef void to_unconstrained(
        self, const double* parameters, double* unconstrained
    ) noexcept nogil:
        cdef double left = self.power(parameters, 0), right = self.power(parameters, 1), w
        cdef Py_ssize_t j
        copy(parameters, self.size, &self.straightened[0])
        if self.log_odds_cutpoints:
            for j in range(self.slopes, self.slopes + self.cuts):
                w = asinh(0.5 * parameters[j])
                self.straightened[j] = expm1(right * w) / right - expm1(-left * w) / left
        Target.to_unconstrained(self, &self.straightened[0], unconstrained)

    cdef double extra_log_prior(self, const double* parameters, double* gradient) noexcept nogil:
        # The log Jacobian, -log h'(cutpoint), and the chain rule from cutpoints to log-odds.
        if not self.log_odds_cutpoints:
            return 0.0
        cdef double left = self.power(parameters, 0), right = self.power(parameters, 1)
        cdef double total = 0.0, e, w, rise, fall, both, hypotenuse
        cdef double* by_log_power = gradient + self.tails
        cdef Py_ssize_t j
        for j in range(self.slopes, self.slopes + self.cuts):
            e = parameters[j]
            w, hypotenuse = asinh(0.5 * e), sqrt(4.0 + e * e)
            rise, fall = exp(right * w), exp(-left * w)
            both = rise + fall
            if not self.flat_log_odds:
                total -= log(both / hypotenuse)
                gradient[j] += (e / hypotenuse - (right * rise - left * fall) / both) / hypotenuse
                by_log_power[0] += left * w * fall / both
                by_log_power[1] -= right * w * rise / both
            gradient[j] *= hypotenuse / both
            by_log_power[0] -= gradient[j] * (w * fall + (fall - 1.0) / left)
            by_log_power[1] -= gradient[j] * (w * rise - (rise - 1.0) / right)
        return total


include "logistic.pxi"
include "flexible.pxi"
include "forms.pxi"
