# The likelihood of the flexible form, z = location + s e + k (sqrt(e^2 + c^2) - c). Its family
# gives its form. With s + k and s - k the scales of the two tails, and d = z - location + k c,
#     R = sqrt(d^2 + (s^2 - k^2) c^2),   e = (s d - k R) / (s^2 - k^2),
#     r = sqrt(e^2 + c^2) = (s R - k d) / (s^2 - k^2),   de/dz = r / R.

from libc.math cimport INFINITY, fabs, sqrt

from dense cimport add_scaled, add_transposed, copy, dot, fill, multiply
from draws cimport BLOCK
from vecmath cimport larger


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
    cdef double left, right, left_share, right_share
    cdef Py_ssize_t i
    for i in range(n):  # a scale is u above the knee, and knee^2 / (2 knee - u) below it
        left, right = 1.0 + spread[i] - bend[i], 1.0 + spread[i] + bend[i]
        left_share = knee / larger(knee, 2.0 * knee - left)
        right_share = knee / larger(knee, 2.0 * knee - right)
        left, right = larger(left, knee) * left_share, larger(right, knee) * right_share
        scales.s[i], scales.k[i] = 0.5 * (right + left), 0.5 * (right - left)
        scales.per_product[i] = 1.0 / (left * right)
        scales.left_by_u[i] = 0.5 * left_share * left_share
        scales.right_by_u[i] = 0.5 * right_share * right_share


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
        radical = sqrt(d * d + (s - k) * (s + k) * c * c)
        r = (s * radical - k * d) * scales.per_product[i]
        e[i] = (s * d - k * radical) * scales.per_product[i]
        bent[i], de_dz[i] = r - c, r / radical


cdef class FlexibleTarget(JointTarget):
    """The posterior of the form that has every block.

    The first `terms` columns are the formula's, and the others enter the location alone. After
    the linear form's parameters come kappa and the other columns' coefficients. The priors of
    gamma and kappa are multiplied by normal densities with mean 0 and these precision matrices.
    """

    cdef double width
    cdef double[:, ::1] spread_precision, bend_precision

    def __cinit__(
        self, *_shared, Py_ssize_t terms, double bend_width, spread_precision, bend_precision,
        **_prior
    ):
        require(0.0 < bend_width < INFINITY, "bend_width must be positive and finite")
        self.width, self.log_odds_cutpoints, self.flat_log_odds = bend_width, True, True
        self.spread_precision = checked(spread_precision, (terms, terms), "spread_precision")
        self.bend_precision = checked(bend_precision, (terms, terms), "bend_precision")

    cdef double block_log_likelihood(
        self, const Block* block, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double[BLOCK] eta, spread, bend, m, pull_low, pull_high
        cdef double[BLOCK] bent_low, bent_high, de_dlow, de_dhigh
        cdef Edge lower, upper
        cdef Scales scales
        cdef Py_ssize_t i, n = block.padded, p = self.slopes, added = self.rows.columns - p
        cdef Py_ssize_t gamma_at = p + self.cuts, tails = self.tails, kappa_at = tails + 2
        cdef double low = parameters[p + block.level - 1] if block.level > 0 else -INFINITY
        cdef double high = parameters[p + block.level] if block.level < self.cuts else INFINITY
        cdef double by_s, by_k, by_left, by_right
        if larger(fabs(parameters[tails]), fabs(parameters[tails + 1])) > MOST_LOG_POWER:
            return -INFINITY

        multiply(block.x, n, p, parameters, eta)
        multiply(block.x + n * p, n, added, parameters + kappa_at + p, m)
        add_scaled(1.0, m, n, eta)
        if block.offset != NULL:
            add_scaled(1.0, block.offset, n, eta)
        multiply(block.x, n, p, parameters + gamma_at, spread)
        multiply(block.x, n, p, parameters + kappa_at, bend)
        measure_scales(&scales, spread, bend, n, self.knee)
        solve_errors(&scales, low, eta, n, self.width, lower.e, bent_low, de_dlow)
        solve_errors(&scales, high, eta, n, self.width, upper.e, bent_high, de_dhigh)
        weigh_edges(
            block, &lower, &upper, low, high, parameters + tails,
            NULL if gradient == NULL else gradient + tails, m, pull_low, pull_high
        )
        if gradient == NULL:
            return sum_edges(block, &lower, &upper, m)

        for i in range(n):  # d log P / de
            pull_low[i] *= lower.dh_de[i]
            pull_high[i] *= upper.dh_de[i]
        if low > -INFINITY:
            gradient[p + block.level - 1] += dot(pull_low, de_dlow, n)
        if high < INFINITY:
            gradient[p + block.level] += dot(pull_high, de_dhigh, n)
        for i in range(n):  # each predictor gives way to the derivative by it
            pull_low[i] *= de_dlow[i]
            pull_high[i] *= de_dhigh[i]
            eta[i] = -(pull_low[i] + pull_high[i])
            by_s = -(pull_low[i] * lower.e[i] + pull_high[i] * upper.e[i])
            by_k = -(pull_low[i] * bent_low[i] + pull_high[i] * bent_high[i])
            by_left = (by_s - by_k) * scales.left_by_u[i]
            by_right = (by_s + by_k) * scales.right_by_u[i]
            spread[i], bend[i] = by_right + by_left, by_right - by_left
        add_transposed(block.x, n, p, eta, gradient)
        add_transposed(block.x + n * p, n, added, eta, gradient + kappa_at + p)
        add_transposed(block.x, n, p, spread, gradient + gamma_at)
        add_transposed(block.x, n, p, bend, gradient + kappa_at)
        if block.score != NULL:
            copy(eta, n, block.score)
        return sum_edges(block, &lower, &upper, m) if with_value else 0.0

    cdef double extra_log_prior(self, const double* parameters, double* gradient) noexcept nogil:
        cdef double total = JointTarget.extra_log_prior(self, parameters, gradient), pull
        cdef Py_ssize_t j, p = self.slopes, gamma_at = p + self.cuts, kappa_at = self.tails + 2
        for j in range(p):
            pull = dot(&self.spread_precision[j, 0], parameters + gamma_at, p)
            total -= 0.5 * pull * parameters[gamma_at + j]
            gradient[gamma_at + j] -= pull
            pull = dot(&self.bend_precision[j, 0], parameters + kappa_at, p)
            total -= 0.5 * pull * parameters[kappa_at + j]
            gradient[kappa_at + j] -= pull
        return total
