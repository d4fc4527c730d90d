# The likelihood of the joint model, z = x'beta + s(1 + x'gamma) e. Its family gives its form.
#
# With h the log-odds of the error's CDF at the two ends of a row's interval,
#     P = expit(h_high) expit(-h_low) (1 - exp(h_low - h_high)),
# which is taken in logarithms, so that nothing cancels or underflows in the tails.

from libc.math cimport INFINITY, asinh, copysign, exp, expm1, fabs, log, log1p, sinh, sqrt

from dense cimport add_scaled, copy, dot, fill
from draws cimport BLOCK
from vecmath cimport (
    apply_exp, apply_inverse_root, apply_log, apply_reciprocal, clamp, larger, smaller
)


cdef double MOST_LOG_POWER = 5.0  # seven prior SDs out


# One end of the interval, for each row of a block.
ctypedef struct Edge:
    double[BLOCK] e  # the error that puts z on the cutpoint
    double[BLOCK] h
    double[BLOCK] dh_de
    double[BLOCK] dh_dleft  # by the logarithm of each tail's power
    double[BLOCK] dh_dright
    double[BLOCK] odds  # exp(-|h|)


# The scale s(u) is u above the knee, and knee^2 / (2 knee - u) below it. It comes as a fraction, so
# that it and its reciprocal each take one division. Its derivative is (knee / denominator)^2.
cdef inline double scale_numerator(double u, double knee) noexcept nogil:
    return knee * larger(u, knee)


cdef inline double scale_denominator(double u, double knee) noexcept nogil:
    return larger(2.0 * knee - u, knee)


# With w = asinh(e / 2), the error's log-odds are h(e) = rise / right - fall / left.
ctypedef struct Tails:
    double[BLOCK] w
    double[BLOCK] dw_de  # 1 / sqrt(4 + e^2)
    double[BLOCK] rise  # expm1(right w)
    double[BLOCK] fall  # expm1(-left w)


cdef inline void measure_tails(
    Tails* tails, const double* e, Py_ssize_t n, const double* left, const double* right,
    Py_ssize_t stride
) noexcept nogil:
    # With `stride` 0 all the errors share one pair of powers, and with 1 each has its own.
    cdef double size
    cdef Py_ssize_t i
    for i in range(n):
        tails.w[i] = smaller(fabs(e[i]), 1e150)
        tails.dw_de[i] = 4.0 + tails.w[i] * tails.w[i]
    apply_inverse_root(tails.dw_de, n)
    for i in range(n):
        size = tails.w[i]
        tails.w[i] = 0.5 * (size + (4.0 + size * size) * tails.dw_de[i])
    apply_log(tails.w, n)
    for i in range(n):
        tails.w[i] = copysign(tails.w[i], e[i])
        tails.rise[i] = smaller(right[i * stride] * tails.w[i], 200.0)
        tails.fall[i] = smaller(-left[i * stride] * tails.w[i], 200.0)
    apply_exp(tails.rise, n, 1.0)
    apply_exp(tails.fall, n, 1.0)


cdef inline void measure_edge(
    Edge* edge, double cutpoint, Py_ssize_t n, double left, double right, bint with_gradient
) noexcept nogil:
    # Fill in the edge from its e, which an infinite cutpoint need not have.
    cdef Tails tails
    cdef double rise, fall, per_left = 1.0 / left, per_right = 1.0 / right
    cdef Py_ssize_t i
    if fabs(cutpoint) == INFINITY:
        fill(edge.h, n, copysign(1e300, cutpoint))
        for i in range(n):
            edge.e[i] = edge.dh_de[i] = edge.dh_dleft[i] = edge.dh_dright[i] = edge.odds[i] = 0.0
        return
    measure_tails(&tails, edge.e, n, &left, &right, 0)
    for i in range(n):
        edge.h[i] = tails.rise[i] * per_right - tails.fall[i] * per_left
        edge.odds[i] = -fabs(edge.h[i])
    apply_exp(edge.odds, n, 0.0)
    if with_gradient:
        for i in range(n):
            rise, fall = tails.rise[i], tails.fall[i]
            edge.dh_de[i] = (2.0 + rise + fall) * tails.dw_de[i]
            edge.dh_dright[i] = tails.w[i] * (1.0 + rise) - rise * per_right
            edge.dh_dleft[i] = tails.w[i] * (1.0 + fall) + fall * per_left


cdef inline void weigh_edges(
    const Block* block, Edge* lower, Edge* upper, double low, double high, const double* log_powers,
    double* by_log_powers, double* m, double* score_low, double* score_high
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

    for i in range(n):
        between[i] = -between[i]
        m[i] = (1.0 + lower.odds[i]) * (1.0 + upper.odds[i]) * between[i]
    apply_reciprocal(m, n)
    if by_log_powers == NULL:
        for i in range(n):
            m[i] *= between[i] * between[i]
        return
    for i in range(n):
        below, above, per_all = 1.0 + lower.odds[i], 1.0 + upper.odds[i], m[i]
        m[i] = between[i] * between[i] * per_all
        shared = (1.0 - between[i]) * below * above
        above *= 1.0 if lower.h[i] > 0.0 else below - 1.0
        below *= 1.0 if upper.h[i] < 0.0 else upper.odds[i]
        score_low[i] = -weight[i] * per_all * (shared + above * between[i])
        score_high[i] = weight[i] * per_all * (shared + below * between[i])
    by_log_powers[0] += dot(score_low, lower.dh_dleft, n) + dot(score_high, upper.dh_dleft, n)
    by_log_powers[1] += dot(score_low, lower.dh_dright, n) + dot(score_high, upper.dh_dright, n)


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
    """

    cdef double knee
    cdef Py_ssize_t tails

    def __init__(self, rows, monitor, *, double least_linear_scale, terms=None, **prior):
        Target.__init__(self, rows, monitor, **prior)
        # The flexible form has more columns than `terms`: each has a coefficient, after kappa.
        added = 0 if terms is None else self.rows.columns
        require(terms is None or 1 <= terms <= added, "terms must count some of the columns")
        self.slopes = terms or self.slopes
        self.tails = 2 * self.slopes + self.cuts
        require(self.size == self.tails + 2 + added, "mean has the wrong length")
        require(0.0 < least_linear_scale <= 1.0, "least_linear_scale must lie in (0, 1]")
        self.knee = least_linear_scale

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, u, per_scale, m, score_low, score_high, score
        cdef Edge lower, upper
        cdef Py_ssize_t i, n = block.padded, spread = self.slopes + self.cuts, tails = self.tails
        cdef double knee = self.knee, low, high
        if larger(fabs(parameters[tails]), fabs(parameters[tails + 1])) > MOST_LOG_POWER:
            return -INFINITY

        locate(self.rows, block, parameters, eta, &low, &high)
        predict(block, self.slopes, parameters + spread, u)
        for i in range(n):
            u[i] += 1.0
            per_scale[i] = scale_denominator(u[i], knee) / scale_numerator(u[i], knee)
            lower.e[i], upper.e[i] = (low - eta[i]) * per_scale[i], (high - eta[i]) * per_scale[i]
        weigh_edges(
            block, &lower, &upper, low, high, parameters + tails,
            NULL if gradient == NULL else gradient + tails, m, score_low, score_high
        )
        if gradient == NULL:
            return sum_edges(block, &lower, &upper, m)
        for i in range(n):  # d log P / de
            score_low[i] *= lower.dh_de[i]
            score_high[i] *= upper.dh_de[i]
            score[i] = -(score_low[i] + score_high[i]) * per_scale[i]
        add_scores(block, self.slopes, score, gradient)
        if block.score != NULL:
            copy(score, n, block.score)
        if low > -INFINITY:
            gradient[self.slopes + block.level - 1] += dot(score_low, per_scale, n)
        if high < INFINITY:
            gradient[self.slopes + block.level] += dot(score_high, per_scale, n)
        for i in range(n):  # d log s / du = 1 / max(u, 2 knee - u)
            score[i] = -(score_low[i] * lower.e[i] + score_high[i] * upper.e[i]) / larger(
                u[i], 2.0 * knee - u[i]
            )
        add_scores(block, self.slopes, score, gradient + spread)
        return sum_edges(block, &lower, &upper, m) if with_value else 0.0

    cdef double block_value(self, const Block* block, const double* parameters) noexcept nogil:
        return self.block_log_likelihood(block, parameters, NULL, True)


# The likelihood of the flexible form, z = location + s e + k (sqrt(e^2 + c^2) - c). Its family
# gives its form. With s + k and s - k the scales of the two tails, and d = z - location + k c,
#     R = sqrt(d^2 + (s^2 - k^2) c^2),   e = (s d - k R) / (s^2 - k^2),
#     r = sqrt(e^2 + c^2) = (s R - k d) / (s^2 - k^2),   de/dz = r / R.

# For each row of a block.
ctypedef struct Scales:
    double[BLOCK] s
    double[BLOCK] k
    double[BLOCK] per_product  # 1 / (s^2 - k^2)
    double[BLOCK] left_by_u  # half the derivative of s - k by its linear predictor
    double[BLOCK] right_by_u  # likewise for s + k


cdef inline void measure_scales(
    Scales* scales, const double* spread, const double* bend, Py_ssize_t n, double knee
) noexcept nogil:
    cdef double[BLOCK] per_all  # one reciprocal gives three
    cdef double left, right, left_share, right_share, above, below
    cdef Py_ssize_t i
    for i in range(n):
        left, right = 1.0 + spread[i] - bend[i], 1.0 + spread[i] + bend[i]
        above = scale_numerator(left, knee) * scale_numerator(right, knee)
        per_all[i] = above * scale_denominator(left, knee) * scale_denominator(right, knee)
    apply_reciprocal(per_all, n)
    for i in range(n):
        left, right = 1.0 + spread[i] - bend[i], 1.0 + spread[i] + bend[i]
        above = scale_numerator(left, knee) * scale_numerator(right, knee)
        below = scale_denominator(left, knee) * scale_denominator(right, knee)
        left_share = per_all[i] * above * scale_denominator(right, knee)
        right_share = per_all[i] * above * scale_denominator(left, knee)
        left = scale_numerator(left, knee) * left_share
        right = scale_numerator(right, knee) * right_share
        scales.s[i], scales.k[i] = 0.5 * (right + left), 0.5 * (right - left)
        scales.per_product[i] = per_all[i] * below * below
        scales.left_by_u[i] = 0.5 * (knee * left_share) * (knee * left_share)
        scales.right_by_u[i] = 0.5 * (knee * right_share) * (knee * right_share)


cdef inline void solve_errors(
    const Scales* scales, double z, const double* eta, Py_ssize_t n, double c, bint bends,
    double* e, double* bent, double* de_dz
) noexcept nogil:
    # `bent` is r - c, by which k is multiplied. Without `bends` k is 0, and `bent` is not needed.
    cdef double s, k, d, radical, r
    cdef Py_ssize_t i
    if fabs(z) == INFINITY:
        fill(bent, n, 0.0)
        fill(de_dz, n, 0.0)
        return
    if not bends:
        for i in range(n):
            bent[i], de_dz[i] = 0.0, scales.s[i] * scales.per_product[i]
            e[i] = (z - eta[i]) * de_dz[i]
        return
    for i in range(n):
        s, k = scales.s[i], scales.k[i]
        d = z - eta[i] + k * c
        de_dz[i] = bent[i] = d * d + (s - k) * (s + k) * c * c  # R^2, for now
    apply_inverse_root(de_dz, n)
    for i in range(n):
        s, k = scales.s[i], scales.k[i]
        d, radical = z - eta[i] + k * c, bent[i] * de_dz[i]
        r = (s * radical - k * d) * scales.per_product[i]
        e[i] = (s * d - k * radical) * scales.per_product[i]
        bent[i], de_dz[i] = r - c, r * de_dz[i]


cdef inline double normal_prior(
    const double* precision, Py_ssize_t p, const double* values, double* gradient
) noexcept nogil:
    # Its log density about 0, with its gradient added. Most values are zero, and cost nothing.
    cdef double total = 0.0
    cdef Py_ssize_t j
    for j in range(p):
        if values[j] != 0.0:
            total -= 0.5 * values[j] * dot(precision + j * p, values, p)
            add_scaled(-values[j], precision + j * p, p, gradient)
    return total


cdef class FlexibleTarget(JointTarget):
    """The posterior of the submodel that has every block.

    The first `terms` columns are the formula's, and the others enter the location alone. After
    `JointTarget`'s parameters come kappa and the other columns' coefficients. The priors of
    gamma and kappa are multiplied by normal densities with mean 0 and these precision matrices.

    The unconstrained parameters hold h(cutpoint), which the levels' shares fix whatever the tails
    are. That straightens a ridge. The uniform prior is on those log-odds.
    """

    cdef double width
    cdef bint skips_zeros
    cdef double[::1] straightened
    cdef double[:, ::1] spread_precision, bend_precision

    def __init__(
        self, rows, monitor, *, Py_ssize_t terms, double bend_width, spread_precision,
        bend_precision, **linear
    ):
        JointTarget.__init__(self, rows, monitor, terms=terms, **linear)
        require(0.0 < bend_width < INFINITY, "bend_width must be positive and finite")
        self.width, self.straightened = bend_width, np.zeros(self.size)
        self.spread_precision = checked(spread_precision, (terms, terms), "spread_precision")
        self.bend_precision = checked(bend_precision, (terms, terms), "bend_precision")

    cdef void skip_zeros(self) noexcept nogil:
        self.skips_zeros = True

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, spread, bend, m, score_low, score_high
        cdef double[BLOCK] bent_low, bent_high, de_dlow, de_dhigh
        cdef Edge lower, upper
        cdef Scales scales
        cdef Py_ssize_t i, n = block.padded, p = self.slopes, columns = self.rows.columns
        cdef Py_ssize_t gamma_at = p + self.cuts, tails = self.tails, kappa_at = tails + 2
        cdef double low = parameters[p + block.level - 1] if block.level > 0 else -INFINITY
        cdef double high = parameters[p + block.level] if block.level < self.cuts else INFINITY
        cdef double by_s, by_k, by_left, by_right
        cdef const double* gamma = parameters + gamma_at
        cdef const double* kappa = parameters + kappa_at  # alpha follows, as its columns do
        cdef bint skips = self.skips_zeros or gradient == NULL
        cdef bint spreads = not skips or dot(gamma, gamma, p) > 0.0
        cdef bint bends = not skips or dot(kappa, kappa, p) > 0.0
        if larger(fabs(parameters[tails]), fabs(parameters[tails + 1])) > MOST_LOG_POWER:
            return -INFINITY

        predict(block, p, parameters, eta)
        add_predictions(block, p, columns, kappa, eta)
        if block.offset != NULL:
            add_scaled(1.0, block.offset, n, eta)
        fill(spread, n, 0.0)
        fill(bend, n, 0.0)
        if spreads:
            add_predictions(block, 0, p, gamma, spread)
        if bends:
            add_predictions(block, 0, p, kappa, bend)
        measure_scales(&scales, spread, bend, n, self.knee)
        solve_errors(&scales, low, eta, n, self.width, bends, lower.e, bent_low, de_dlow)
        solve_errors(&scales, high, eta, n, self.width, bends, upper.e, bent_high, de_dhigh)
        weigh_edges(
            block, &lower, &upper, low, high, parameters + tails,
            NULL if gradient == NULL else gradient + tails, m, score_low, score_high
        )
        if gradient == NULL:
            return sum_edges(block, &lower, &upper, m)

        for i in range(n):  # d log P / de
            score_low[i] *= lower.dh_de[i]
            score_high[i] *= upper.dh_de[i]
        if low > -INFINITY:
            gradient[p + block.level - 1] += dot(score_low, de_dlow, n)
        if high < INFINITY:
            gradient[p + block.level] += dot(score_high, de_dhigh, n)
        for i in range(n):  # each predictor gives way to the derivative by it
            score_low[i] *= de_dlow[i]
            score_high[i] *= de_dhigh[i]
            eta[i] = -(score_low[i] + score_high[i])
            by_s = -(score_low[i] * lower.e[i] + score_high[i] * upper.e[i])
            by_k = -(score_low[i] * bent_low[i] + score_high[i] * bent_high[i])
            by_left = (by_s - by_k) * scales.left_by_u[i]
            by_right = (by_s + by_k) * scales.right_by_u[i]
            spread[i], bend[i] = by_right + by_left, by_right - by_left
        add_scores(block, p, eta, gradient)
        add_some_scores(block, p, columns, eta, kappa if skips else NULL, gradient + kappa_at)
        if spreads:
            add_some_scores(block, 0, p, spread, gamma if skips else NULL, gradient + gamma_at)
        if bends:
            add_some_scores(block, 0, p, bend, kappa if skips else NULL, gradient + kappa_at)
        if block.score != NULL:
            copy(eta, n, block.score)
        return sum_edges(block, &lower, &upper, m) if with_value else 0.0

    cdef double power(self, const double* parameters, Py_ssize_t side) noexcept nogil:
        return exp(clamp(parameters[self.tails + side], -MOST_LOG_POWER, MOST_LOG_POWER))

    cdef double to_constrained(
        self, const double* unconstrained, double* parameters
    ) noexcept nogil:
        cdef double log_jacobian = Target.to_constrained(self, unconstrained, parameters)
        cdef double left = self.power(parameters, 0), right = self.power(parameters, 1)
        cdef Py_ssize_t j
        for j in range(self.slopes, self.slopes + self.cuts):
            parameters[j] = error_at(parameters[j], left, right)
        return log_jacobian

    cdef void to_unconstrained(
        self, const double* parameters, double* unconstrained
    ) noexcept nogil:
        cdef double left = self.power(parameters, 0), right = self.power(parameters, 1), w
        cdef Py_ssize_t j
        copy(parameters, self.size, &self.straightened[0])
        for j in range(self.slopes, self.slopes + self.cuts):
            w = asinh(0.5 * parameters[j])
            self.straightened[j] = expm1(right * w) / right - expm1(-left * w) / left
        Target.to_unconstrained(self, &self.straightened[0], unconstrained)

    cdef double extra_log_prior(self, const double* parameters, double* gradient) noexcept nogil:
        cdef double left = self.power(parameters, 0), right = self.power(parameters, 1)
        cdef double total = 0.0, e, w, rise, fall
        cdef double* by_log_power = gradient + self.tails
        cdef Py_ssize_t j, p = self.slopes, at = p + self.cuts
        for j in range(p, at):  # the chain rule from the cutpoints to their log-odds
            e = parameters[j]
            w = asinh(0.5 * e)
            rise, fall = exp(right * w), exp(-left * w)
            gradient[j] *= sqrt(4.0 + e * e) / (rise + fall)
            by_log_power[0] -= gradient[j] * (w * fall + (fall - 1.0) / left)
            by_log_power[1] -= gradient[j] * (w * rise - (rise - 1.0) / right)
        total += normal_prior(&self.spread_precision[0, 0], p, parameters + at, gradient + at)
        at = self.tails + 2
        total += normal_prior(&self.bend_precision[0, 0], p, parameters + at, gradient + at)
        return total


# The proportional-odds likelihood: z = x'beta + e, with logistic e.
#
# With a = low - x'beta and b = high - x'beta at the two ends of a row's interval,
#     P = expit(b) expit(-a) (1 - exp(low - high)),
# whose last factor is the same for every row of a level.

cdef class LogisticTarget(ShiftTarget):
    """The posterior of the proportional-odds model."""

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, odds_low, odds_high, below, above, m, by_eta
        cdef double low, high, between, shared, at_low, at_high
        cdef Py_ssize_t i, n = block.padded
        cdef const double* weight = block.weight
        locate(self.rows, block, parameters, eta, &low, &high)
        between = -expm1(low - high)
        for i in range(n):
            odds_low[i], odds_high[i] = -fabs(low - eta[i]), -fabs(high - eta[i])
        apply_exp(odds_low, n, 0.0)
        apply_exp(odds_high, n, 0.0)
        for i in range(n):
            m[i] = 1.0 / ((1.0 + odds_low[i]) * (1.0 + odds_high[i]))

        shared = (1.0 - between) / between
        for i in range(n):  # P(z < low) and P(z > high)
            at_low, at_high = odds_low[i], odds_high[i]
            below[i] = m[i] * (1.0 + at_high) * (1.0 if low > eta[i] else at_low)
            above[i] = m[i] * (1.0 + at_low) * (1.0 if high < eta[i] else at_high)
            by_eta[i] = weight[i] * (below[i] - above[i])
            below[i] += shared
            above[i] += shared
        add_scores(block, self.slopes, by_eta, gradient)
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
