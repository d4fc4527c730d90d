# The likelihood of the flexible form, z = location + s e + k (sqrt(e^2 + c^2) - c). Its family
# gives its form. With s + k and s - k the scales of the two tails, and d = z - location + k c,
#     R = sqrt(d^2 + (s^2 - k^2) c^2),   e = (s d - k R) / (s^2 - k^2),
#     r = sqrt(e^2 + c^2) = (s R - k d) / (s^2 - k^2),   de/dz = r / R.

from libc.math cimport INFINITY, asinh, copysign, exp, expm1, fabs, log1p, sinh, sqrt

from dense cimport (
    add_scaled, add_three_products, add_transposed, copy, dot, fill, multiply, multiply_tile, sum_of
)
from draws cimport BLOCK
from vecmath cimport apply_inverse_root, apply_reciprocal, larger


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
    const Scales* scales, double z, const double* eta, Py_ssize_t n, double c, double* e,
    double* bent, double* de_dz
) noexcept nogil:
    # `bent` is r - c, by which k is multiplied.
    cdef double s, k, d, radical, r
    cdef Py_ssize_t i
    if fabs(z) == INFINITY:
        fill(bent, n, 0.0)
        fill(de_dz, n, 0.0)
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


cdef inline void through_scales(
    const Scales* scales, Py_ssize_t n, double* by_s, double* by_k
) noexcept nogil:
    # Derivatives by s and k become those by the linear predictors of the spread and the bend.
    cdef double by_left, by_right
    cdef Py_ssize_t i
    for i in range(n):
        by_left = (by_s[i] - by_k[i]) * scales.left_by_u[i]
        by_right = (by_s[i] + by_k[i]) * scales.right_by_u[i]
        by_s[i], by_k[i] = by_right + by_left, by_right - by_left


cdef inline double end_at(const End* end, const double* delta, double share) noexcept nogil:
    return delta[end.first] + share * (delta[end.second] - delta[end.first])


cdef inline void place_ends(
    const Block* block, Py_ssize_t side, const double* delta, double widest, double* out
) noexcept nogil:
    # Each row's lower or upper end, given the `widest` of the block's.
    cdef Py_ssize_t i
    if block.ends == NULL or fabs(widest) == INFINITY:
        fill(out, block.padded, widest)
        return
    cdef const End* end = &block.ends[side]
    cdef double first = delta[end.first], gap = delta[end.second] - first
    for i in range(block.padded):
        out[i] = first + end.share[i] * gap


cdef inline void solve_end(
    const Block* block, Py_ssize_t side, const double* delta, double widest, const Scales* scales,
    const double* eta, double c, double* e, double* bent, double* de_dz
) noexcept nogil:
    # `solve_errors` at each row's lower or upper end.
    cdef double[BLOCK] moved
    cdef Py_ssize_t i
    if block.ends != NULL and fabs(widest) < INFINITY:
        place_ends(block, side, delta, widest, moved)
        for i in range(block.padded):
            moved[i] = eta[i] - moved[i]
        eta, widest = moved, 0.0
    solve_errors(scales, widest, eta, block.padded, c, e, bent, de_dz)


cdef inline void add_end_scores(
    const Block* block, Py_ssize_t side, const double* score, double* by_delta
) noexcept nogil:
    # Carry the rows' derivatives by a finite end to the cutpoints.
    cdef double total = sum_of(score, block.padded), second
    if block.ends == NULL:
        by_delta[block.level - 1 + side] += total
        return
    second = dot(score, block.ends[side].share, block.padded)
    by_delta[block.ends[side].first] += total - second
    by_delta[block.ends[side].second] += second


cdef double log_odds_at(double e, const Law* law, double* dh_de, double* dh_dlaw) noexcept nogil:
    # `measure_edge` for one error.
    cdef double w = asinh(0.5 * e), rise = expm1(law.right * w), fall = expm1(-law.left * w)
    cdef double plain = rise / law.right - fall / law.left, h = plain, rate = 1.0
    cdef Py_ssize_t j
    for j in range(law.bumps):
        h += (law.slopes[j] - 1.0) * tent_area(plain, j)
        rate += (law.slopes[j] - 1.0) * (1.0 - fabs(tent_place(plain, j)))
        dh_dlaw[2 + j] = law.slopes[j] * tent_area(plain, j)
    dh_de[0] = rate * (2.0 + rise + fall) / sqrt(4.0 + e * e)
    dh_dlaw[0] = rate * (w * (1.0 + fall) + fall / law.left)
    dh_dlaw[1] = rate * (w * (1.0 + rise) - rise / law.right)
    return h


cdef double error_at(double log_odds, const Law* law) noexcept nogil:
    # The inverse of `log_odds_at`. It works outwards from the median, on the side of `log_odds`.
    cdef bint is_right = log_odds > 0.0
    cdef double near = law.right if is_right else law.left
    cdef double far = law.left if is_right else law.right
    cdef double rest = fabs(log_odds), plain = 0.0, inner, outer, w, rise, fall, step
    cdef Py_ssize_t j, middle = BUMPS // 2, side = 1 if is_right else -1
    for j in range(middle + 1 if law.bumps else 0):  # B is a quadratic between two centres
        inner = law.slopes[middle + side * j]
        outer = law.slopes[middle + side * (j + 1)] if j < middle else 1.0
        if rest < 0.5 * SPACING * (inner + outer):
            rest *= 2.0 / (inner + sqrt(inner * inner + 2.0 * rest * (outer - inner) / SPACING))
            break
        plain, rest = plain + SPACING, rest - 0.5 * SPACING * (inner + outer)
    plain += rest
    # The tails' log-odds are concave and then convex in w, so Newton's method converges from above.
    w = log1p(near * plain) / near
    for j in range(100):
        rise, fall = expm1(near * w), expm1(-far * w)
        step = (rise / near - fall / far - plain) / (2.0 + rise + fall)
        w = larger(w - step, 0.0)
        if not fabs(step) > 1e-9:
            break
    return copysign(2.0 * sinh(w), log_odds)


cdef class FlexibleTarget(JointTarget):
    """The flexible form's posterior.

    The first `terms` columns are the formula's, and the others enter the location alone. After
    `JointTarget`'s parameters come kappa, the other columns' coefficients, and the logarithms of
    the slopes at any bumps. The prior is normal, with this `mean` and the precision matrix
    `shrinkage`, whose rows for the cutpoints must be zero.

    The unconstrained parameters hold h(cutpoint), which the levels' shares fix whatever the error's
    distribution is. That straightens a ridge. The uniform prior is on those log-odds.
    """

    cdef double width
    cdef double[::1] scratch, by_column
    cdef double[:, ::1] shrinkage

    def __init__(
        self, rows, monitor, *, Py_ssize_t terms, double bend_width, bint has_bumps, mean,
        shrinkage, **linear
    ):
        flat = np.zeros_like(mean)
        JointTarget.__init__(self, rows, monitor, mean=mean, precision=flat, **linear)
        require(1 <= terms <= self.rows.columns, "terms must count some of the columns")
        require(0.0 < bend_width < INFINITY, "bend_width must be positive and finite")
        self.slopes, self.tails = terms, 2 * terms + self.cuts
        self.bumps = BUMPS if has_bumps else 0
        require(
            self.size == self.tails + 2 + self.rows.columns + self.bumps,
            "mean has the wrong length"
        )
        self.width, self.scratch = bend_width, np.zeros(self.size)
        self.by_column = np.zeros(self.rows.columns)
        self.shrinkage = checked(shrinkage, (self.size, self.size), "shrinkage")

    cdef int check_size(self) except -1:
        return 0  # it depends on the terms and the bumps, so `__init__` checks it

    cdef void predict_rows(
        self, const Block* block, const double* parameters, double* location, double* spread,
        double* bend
    ) noexcept nogil:
        # The three linear predictors.
        cdef Py_ssize_t p = self.slopes, columns = self.rows.columns
        cdef const double* kappa = parameters + self.tails + 2  # alpha follows, as its columns do
        cdef (const double*)[3] betas = [parameters, parameters + p + self.cuts, kappa]
        cdef (double*)[3] outs = [location, spread, bend]
        cdef Py_ssize_t n = block.padded
        if block.sparse.entries == NULL:
            multiply(block.x + p * n, n, columns - p, kappa + p, location)
            fill(spread, n, 0.0)
            fill(bend, n, 0.0)
            add_three_products(block.x, n, p, betas, outs)
            return
        copy(kappa, columns, &self.by_column[0])
        copy(parameters, p, &self.by_column[0])
        predict(block, columns, &self.by_column[0], location)
        predict(block, p, betas[1], spread)
        predict(block, p, kappa, bend)

    cdef void add_row_scores(
        self, const Block* block, const double* scores, double* gradient
    ) noexcept nogil:
        # The transpose of `predict_rows`. The three predictors' scores are BLOCK apart.
        cdef Py_ssize_t p = self.slopes, columns = self.rows.columns, n = block.padded, j, k, at
        cdef (double*)[3] outs = [gradient, gradient + p + self.cuts, gradient + self.tails + 2]
        cdef (const double*)[3] three
        cdef double[9] tile
        if block.sparse.entries == NULL:
            for at in range((p + 2) // 3):
                for k in range(3):
                    three[k] = block.x + min(3 * at + k, p - 1) * n
                multiply_tile(scores, BLOCK, three, n, tile)
                for j in range(3):
                    for k in range(min(3, p - 3 * at)):
                        outs[j][3 * at + k] += tile[3 * j + k]
            add_transposed(block.x + p * n, n, columns - p, scores, outs[2] + p)
            return
        fill(&self.by_column[0], columns, 0.0)
        add_scores(block, columns, scores, &self.by_column[0])
        add_scaled(1.0, &self.by_column[0], p, gradient)
        add_scaled(1.0, &self.by_column[0] + p, columns - p, outs[2] + p)
        add_scores(block, p, scores + BLOCK, outs[1])
        add_scores(block, p, scores + 2 * BLOCK, outs[2])

    cdef void level_ends(
        self, const Block* block, const double* parameters, double* low, double* high
    ) noexcept nogil:
        # Where rows have ends of their own, these are the widest of them.
        cdef const double* delta = parameters + self.slopes
        cdef const End* ends = block.ends
        if ends == NULL:
            low[0] = delta[block.level - 1] if block.level > 0 else -INFINITY
            high[0] = delta[block.level] if block.level < self.cuts else INFINITY
        else:
            low[0] = end_at(ends, delta, ends[0].widest) if ends[0].first >= 0 else -INFINITY
            high[0] = end_at(ends + 1, delta, ends[1].widest) if ends[1].first >= 0 else INFINITY

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[3][BLOCK] predictors
        cdef double* eta = predictors[0]
        cdef double* spread = predictors[1]
        cdef double* bend = predictors[2]
        cdef double[BLOCK] m, score_low, score_high
        cdef double[BLOCK] bent_low, bent_high, de_dlow, de_dhigh
        cdef double[LAW] by_law
        cdef Edge lower, upper
        cdef Scales scales
        cdef Law law
        cdef Py_ssize_t i, n = block.padded, p = self.slopes
        cdef const double* delta = parameters + p
        cdef double low, high
        if not self.read_law(parameters, &law):
            return -INFINITY

        self.level_ends(block, parameters, &low, &high)
        self.predict_rows(block, parameters, eta, spread, bend)
        if block.offset != NULL:
            add_scaled(1.0, block.offset, n, eta)
        measure_scales(&scales, spread, bend, n, self.knee)
        solve_end(block, 0, delta, low, &scales, eta, self.width, lower.e, bent_low, de_dlow)
        solve_end(block, 1, delta, high, &scales, eta, self.width, upper.e, bent_high, de_dhigh)
        fill(by_law, LAW, 0.0)
        weigh_edges(
            block, &lower, &upper, low, high, &law, NULL if gradient == NULL else &by_law[0], m,
            score_low, score_high
        )
        if gradient == NULL:
            return sum_edges(block, &lower, &upper, m)

        for i in range(2 + self.bumps):
            gradient[self.law_place(i)] += by_law[i]
        for i in range(n):  # d log P / dz
            score_low[i] *= lower.dh_de[i] * de_dlow[i]
            score_high[i] *= upper.dh_de[i] * de_dhigh[i]
        if low > -INFINITY:
            add_end_scores(block, 0, score_low, gradient + p)
        if high < INFINITY:
            add_end_scores(block, 1, score_high, gradient + p)
        for i in range(n):  # each predictor gives way to the derivative by it
            eta[i] = -(score_low[i] + score_high[i])
            spread[i] = -(score_low[i] * lower.e[i] + score_high[i] * upper.e[i])
            bend[i] = -(score_low[i] * bent_low[i] + score_high[i] * bent_high[i])
        through_scales(&scales, n, spread, bend)
        self.add_row_scores(block, eta, gradient)
        if block.score != NULL:
            copy(eta, n, block.score)
        return sum_edges(block, &lower, &upper, m) if with_value else 0.0

    cdef double to_constrained(
        self, const double* unconstrained, double* parameters
    ) noexcept nogil:
        cdef double log_jacobian = Target.to_constrained(self, unconstrained, parameters)
        cdef Law law
        cdef Py_ssize_t j
        self.read_law(parameters, &law)
        for j in range(self.slopes, self.slopes + self.cuts):
            parameters[j] = error_at(parameters[j], &law)
        return log_jacobian

    cdef void to_unconstrained(
        self, const double* parameters, double* unconstrained
    ) noexcept nogil:
        cdef double[LAW] dh_dlaw
        cdef double dh_de
        cdef Law law
        cdef Py_ssize_t j
        self.read_law(parameters, &law)
        copy(parameters, self.size, &self.scratch[0])
        for j in range(self.slopes, self.slopes + self.cuts):
            self.scratch[j] = log_odds_at(parameters[j], &law, &dh_de, dh_dlaw)
        Target.to_unconstrained(self, &self.scratch[0], unconstrained)

    cdef double extra_log_prior(self, const double* parameters, double* gradient) noexcept nogil:
        cdef double[LAW] dh_dlaw
        cdef double total = 0.0, dh_de, pull
        cdef double* deviations = &self.scratch[0]
        cdef Law law
        cdef Py_ssize_t j, k
        self.read_law(parameters, &law)
        for j in range(self.slopes, self.slopes + self.cuts):  # the chain rule to the log-odds
            log_odds_at(parameters[j], &law, &dh_de, dh_dlaw)
            gradient[j] /= dh_de
            for k in range(2 + self.bumps):
                gradient[self.law_place(k)] -= gradient[j] * dh_dlaw[k]
        for j in range(self.size):
            deviations[j] = parameters[j] - self.mean[j]
        for j in range(self.size):
            pull = dot(&self.shrinkage[j, 0], deviations, self.size)
            total -= 0.5 * deviations[j] * pull
            gradient[j] -= pull
        return total
