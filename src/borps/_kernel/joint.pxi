# The likelihood of the joint model, z = x'beta + s(1 + x'gamma) e. Its family gives its form.
#
# With h the log-odds of the error's CDF at the two ends of a row's interval,
#     P = expit(h_high) expit(-h_low) (1 - exp(h_low - h_high)),
# which is taken in logarithms, so that nothing cancels or underflows in the tails.

from libc.math cimport INFINITY, copysign, exp, expm1, fabs, log

from dense cimport copy, dot, fill, widen_range
from draws cimport BLOCK
from vecmath cimport (
    apply_exp, apply_inverse_root, apply_log, apply_reciprocal, clamp, larger, smaller
)


cdef double MOST_LOG_POWER = 5.0  # of a tail's power, or of a bump's slope: far out in the prior

cdef enum:
    BUMPS = 7
    LAW = 2 + BUMPS  # the most parameters that the error has

cdef double SPACING = 1.4  # of the bumps, in log-odds. Stored draws depend on it.
BUMP_CENTRES = tuple(SPACING * (j - BUMPS // 2) for j in range(BUMPS))


# The error's distribution: the powers of its tails, and the slope at each bump, if it has any.
ctypedef struct Law:
    double left
    double right
    Py_ssize_t bumps
    double[BUMPS] slopes


# One end of the interval, for each row of a block.
ctypedef struct Edge:
    double[BLOCK] e  # the error that puts z on the cutpoint
    double[BLOCK] h
    double[BLOCK] dh_de
    double[LAW][BLOCK] dh_dlaw  # by the logarithm of each tail's power, and of each bump's slope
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


# The bumps send the tails' log-odds h to B(h). The slope B' runs in straight lines between its
# values at the bumps' centres, and is 1 beyond them. So B is h plus the areas under tents.
cdef inline double tent_place(double h, Py_ssize_t j) noexcept nogil:
    return clamp(h * (1.0 / SPACING) - (j - BUMPS // 2), -1.0, 1.0)


cdef inline double tent_area(double h, Py_ssize_t j) noexcept nogil:
    # From 0 to h, under a tent of height 1.
    cdef double t = tent_place(h, j), start = tent_place(0.0, j)
    return SPACING * (t - 0.5 * t * fabs(t) - 0.5 * start)


cdef inline void apply_bumps(
    double* h, Py_ssize_t n, const double* slopes, Py_ssize_t gap, Py_ssize_t stride
) noexcept nogil:
    # Bump j of value i has the slope slopes[j * gap + i * stride].
    cdef double[BLOCK] plain
    cdef Py_ssize_t i, j
    copy(h, n, plain)
    for j in range(BUMPS):
        for i in range(n):
            h[i] += (slopes[j * gap + i * stride] - 1.0) * tent_area(plain[i], j)


cdef inline void apply_bumps_to_edge(Edge* edge, Py_ssize_t n, const Law* law) noexcept nogil:
    # `apply_bumps`, with the derivatives. Neighbouring rows are alike, so most tents miss them all.
    cdef double[BLOCK] plain, rate
    cdef double slope, area, least = INFINITY, most = -INFINITY, shared = 0.0
    cdef Py_ssize_t i, j
    copy(edge.h, n, plain)
    fill(rate, n, 1.0)
    widen_range(plain, n, &least, &most)
    for j in range(BUMPS):
        slope = law.slopes[j]
        if tent_place(least, j) == 1.0 or tent_place(most, j) == -1.0:
            shared += (slope - 1.0) * tent_area(least, j)
            fill(edge.dh_dlaw[2 + j], n, slope * tent_area(least, j))
            continue
        for i in range(n):
            area = tent_area(plain[i], j)
            edge.h[i] += (slope - 1.0) * area
            edge.dh_dlaw[2 + j][i] = slope * area
            rate[i] += (slope - 1.0) * (1.0 - fabs(tent_place(plain[i], j)))
    for i in range(n):
        edge.h[i] += shared
        edge.dh_de[i] *= rate[i]
        edge.dh_dlaw[0][i] *= rate[i]
        edge.dh_dlaw[1][i] *= rate[i]


cdef inline void measure_edge(
    Edge* edge, double cutpoint, Py_ssize_t n, const Law* law, bint with_gradient
) noexcept nogil:
    # Fill in the edge from its e, which an infinite cutpoint need not have.
    cdef Tails tails
    cdef double rise, fall, per_left = 1.0 / law.left, per_right = 1.0 / law.right
    cdef Py_ssize_t i
    if fabs(cutpoint) == INFINITY:
        fill(edge.h, n, copysign(1e300, cutpoint))
        for i in range(n):
            edge.e[i] = edge.dh_de[i] = edge.odds[i] = 0.0
        for i in range(2 + law.bumps if with_gradient else 0):
            fill(edge.dh_dlaw[i], n, 0.0)
        return
    measure_tails(&tails, edge.e, n, &law.left, &law.right, 0)
    for i in range(n):
        edge.h[i] = tails.rise[i] * per_right - tails.fall[i] * per_left
    if with_gradient:
        for i in range(n):
            rise, fall = tails.rise[i], tails.fall[i]
            edge.dh_de[i] = (2.0 + rise + fall) * tails.dw_de[i]
            edge.dh_dlaw[0][i] = tails.w[i] * (1.0 + fall) + fall * per_left
            edge.dh_dlaw[1][i] = tails.w[i] * (1.0 + rise) - rise * per_right
    if law.bumps and with_gradient:
        apply_bumps_to_edge(edge, n, law)
    elif law.bumps:
        apply_bumps(edge.h, n, law.slopes, 1, 0)
    for i in range(n):
        edge.odds[i] = -fabs(edge.h[i])
    apply_exp(edge.odds, n, 0.0)


cdef inline void weigh_edges(
    const Block* block, Edge* lower, Edge* upper, double low, double high, const Law* law,
    double* by_law, double* m, double* score_low, double* score_high
) noexcept nogil:
    # From each edge's e: weight * d log P / dh at each end, and the factor m of `sum_edges`.
    # Without `by_law` it finds m alone.
    cdef double[BLOCK] between
    cdef double per_all, shared, above, below
    cdef const double* weight = block.weight
    cdef Py_ssize_t i, n = block.padded
    measure_edge(lower, low, n, law, by_law != NULL)
    measure_edge(upper, high, n, law, by_law != NULL)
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
    if by_law == NULL:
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
    for i in range(2 + law.bumps):
        by_law[i] += dot(score_low, lower.dh_dlaw[i], n) + dot(score_high, upper.dh_dlaw[i], n)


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


cdef class JointTarget(Target):
    """The joint model's posterior. After the cutpoints come gamma and the tails' log powers.

    The scale is linear in x down to `least_linear_scale`, and bends towards zero below that.
    """

    cdef double knee
    cdef Py_ssize_t tails, bumps

    def __init__(self, rows, monitor, *, double least_linear_scale, **prior):
        Target.__init__(self, rows, monitor, **prior)
        require(0.0 < least_linear_scale <= 1.0, "least_linear_scale must lie in (0, 1]")
        self.knee = least_linear_scale
        self.tails = 2 * self.slopes + self.cuts
        self.check_size()

    cdef int check_size(self) except -1:
        return require(self.size == self.tails + 2, "mean has the wrong length")

    cdef bint read_law(self, const double* parameters, Law* law) noexcept nogil:
        # False if a parameter is out of range. The law is then the nearest one in range.
        cdef double[LAW] values
        cdef bint is_in_range = True
        cdef Py_ssize_t j
        for j in range(2 + self.bumps):
            values[j] = parameters[self.law_place(j)]
            is_in_range &= fabs(values[j]) <= MOST_LOG_POWER
            values[j] = exp(clamp(values[j], -MOST_LOG_POWER, MOST_LOG_POWER))
        law.left, law.right, law.bumps = values[0], values[1], self.bumps
        copy(values + 2, self.bumps, law.slopes)
        return is_in_range

    cdef Py_ssize_t law_place(self, Py_ssize_t j) noexcept nogil:
        # Any bumps are the last parameters.
        return self.tails + j if j < 2 else self.size - LAW + j

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, u, per_scale, m, score_low, score_high, score
        cdef Edge lower, upper
        cdef Law law
        cdef Py_ssize_t i, n = block.padded, spread = self.slopes + self.cuts, tails = self.tails
        cdef double knee = self.knee, low, high
        if not self.read_law(parameters, &law):
            return -INFINITY

        locate(self.rows, block, parameters, eta, &low, &high)
        predict(block, self.slopes, parameters + spread, u)
        for i in range(n):
            u[i] += 1.0
            per_scale[i] = scale_denominator(u[i], knee) / scale_numerator(u[i], knee)
            lower.e[i], upper.e[i] = (low - eta[i]) * per_scale[i], (high - eta[i]) * per_scale[i]
        weigh_edges(
            block, &lower, &upper, low, high, &law, NULL if gradient == NULL else gradient + tails,
            m, score_low, score_high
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
