# The joint forms' CDFs, and their sums over rows and over draws, which never hold rows times draws.
#
# For one draw and one cutpoint, the errors of rows that lie close together fill a short interval.
# There the tails' log-odds are interpolated at Chebyshev's nodes, which converges geometrically
# (Trefethen, 2013), and is cheaper than their logarithm and two exponentials. The coefficients show
# the error; where they do not fall far enough, every row takes the formula.

from libc.math cimport INFINITY, fabs, sqrt

from dense cimport add_scaled, dot, multiply, widen_range
from draws cimport BLOCK
from simd cimport STRIP, broadcast, fma, load, long_polynomial, store, strip
from vecmath cimport apply_exp, smaller, strips


cdef enum:
    NODES = 32
    SPARE_NODES = 4  # the last coefficients, which must be negligible
    SPAN = 8 * BLOCK  # rows that share an interpolant
    FEWEST_INTERPOLATED = 2 * NODES

cdef double LOG_ODDS_ERROR = 2e-12  # allowed, which is the relative error of a small probability


cdef void tails_log_odds(
    double* e, Py_ssize_t n, const double* left, const double* right, Py_ssize_t stride
) noexcept nogil:
    # In place, for at most BLOCK errors. `stride` is as in `measure_tails`.
    cdef Tails tails
    cdef Py_ssize_t i
    measure_tails(&tails, e, n, left, right, stride)
    for i in range(n):
        e[i] = tails.rise[i] / right[i * stride] - tails.fall[i] / left[i * stride]


cdef inline void apply_expit(double* h, Py_ssize_t n) noexcept nogil:
    # In place, for at most BLOCK values.
    cdef double[BLOCK] odds  # `apply_exp` works on whole strips, for which h may have no room
    cdef Py_ssize_t i
    for i in range(n):
        odds[i] = smaller(-h[i], 700.0)
    apply_exp(odds, n, 0.0)
    for i in range(n):
        h[i] = 1.0 / (1.0 + odds[i])


cdef object checked_laws(laws):
    # A row for each draw: the left and right tails' powers, and then any bumps' slopes.
    shape = np.shape(laws)
    require(
        len(shape) == 2 and shape[0] >= 1 and shape[1] in (2, LAW),
        "laws must have rows of two powers, with or without the bumps"
    )
    return checked(laws, shape, "laws")


def apply_joint_cdf(double[::1] values not None, laws):
    """Replace each value by the joint model's CDF there, cycling through the rows of `laws`."""
    cdef Py_ssize_t b, n, at, cycle = len(laws), width = cycle + BLOCK
    cdef const double[:, ::1] law = checked_laws(laws)[np.arange(width) % cycle].T.copy()
    cdef double* e
    with nogil:
        for b in range((values.shape[0] + BLOCK - 1) // BLOCK):
            e, n = &values[b * BLOCK], min(<Py_ssize_t>BLOCK, values.shape[0] - b * BLOCK)
            at = b * BLOCK % cycle
            tails_log_odds(e, n, &law[0, at], &law[1, at], 1)
            if law.shape[0] == LAW:
                apply_bumps(e, n, &law[2, at], width, 1)
            apply_expit(e, n)


def apply_logistic_cdf(double[::1] values not None):
    """Replace each value by the standard logistic CDF there."""
    cdef Py_ssize_t b
    with nogil:
        for b in range((values.shape[0] + BLOCK - 1) // BLOCK):
            apply_expit(&values[b * BLOCK], min(<Py_ssize_t>BLOCK, values.shape[0] - b * BLOCK))


cdef class Interpolator:
    """Applies one draw's CDF to errors."""

    cdef double[::1] nodes
    cdef double[:, ::1] to_chebyshev, to_powers  # a row for each node, and for each degree
    cdef const double* law  # a row of `checked_laws`
    cdef bint has_bumps

    def __cinit__(self):
        angles = np.pi * (np.arange(NODES) + 0.5) / NODES
        transform, powers = np.cos(np.outer(angles, np.arange(NODES))) * 2 / NODES, np.eye(NODES)
        transform[:, 0] /= 2
        for k in range(2, NODES):  # T_k = 2 t T_(k-1) - T_(k-2)
            powers[k, 1:], powers[k, 0] = 2 * powers[k - 1, :NODES - 1], 0.0
            powers[k] -= powers[k - 2]
        self.nodes, self.to_chebyshev, self.to_powers = np.cos(angles), transform, powers

    cdef int fit(self, double middle, double half, double* series) noexcept nogil:
        # Powers of (e - middle) / half. Returns an even number of terms, or 0 if none will do.
        cdef double[NODES] values, chebyshev
        cdef double dropped = 0.0
        cdef int k, terms = NODES
        for k in range(NODES):
            values[k] = middle + half * self.nodes[k]
        tails_log_odds(values, NODES, self.law, self.law + 1, 0)
        multiply(&self.to_chebyshev[0, 0], NODES, NODES, values, chebyshev)
        while terms > 2:
            dropped += fabs(chebyshev[terms - 1]) + fabs(chebyshev[terms - 2])
            if not dropped < LOG_ODDS_ERROR:
                break
            terms -= 2
        if terms > NODES - SPARE_NODES:
            return 0
        multiply(&self.to_powers[0, 0], NODES, terms, chebyshev, series)
        return terms

    cdef void apply(self, double* e, Py_ssize_t n) noexcept nogil:
        # In place, on whole strips.
        cdef double[NODES] series
        cdef double low = INFINITY, high = -INFINITY, middle = 0.0, half = 0.0
        cdef strip offset
        cdef Py_ssize_t s, size, terms = 0
        if n >= FEWEST_INTERPOLATED:
            widen_range(e, n, &low, &high)
            middle, half = 0.5 * (low + high), 0.5 * (high - low) + 1e-3
            terms = self.fit(middle, half, series)
        if terms:
            for s in range(n // STRIP):
                offset = fma(load(e + s * STRIP), broadcast(1.0 / half), broadcast(-middle / half))
                store(e + s * STRIP, long_polynomial(series, terms, offset))
        for s in range((n + BLOCK - 1) // BLOCK):
            size = min(<Py_ssize_t>BLOCK, n - s * BLOCK)
            if not terms:
                tails_log_odds(e + s * BLOCK, size, self.law, self.law + 1, 0)
            if self.has_bumps:
                apply_bumps(e + s * BLOCK, size, self.law + 2, 1, 0)
            apply_expit(e + s * BLOCK, size)


def sum_joint_cdf(
    X, location, delta, laws, weights=None, *, spreads, double least_linear_scale=1.0,
    double bend_width=1.0
):
    """Sum over the draws to (rows, cuts); or with `weights`, over the rows to (cuts, draws).

    The other arrays have a row for each draw. `location` has a coefficient for each column of X,
    and `laws` the tails' powers and any bumps' slopes. `spreads` holds the first columns'
    coefficients in the scale: one array, or one for each tail. Rows are quickest in the order of
    their locations.
    """
    cdef Py_ssize_t rows = len(X), columns = np.shape(X)[1], draws = len(location)
    cdef Py_ssize_t cuts = np.shape(delta)[1], tails = len(spreads), p = np.shape(spreads)[2]
    require(draws >= 1 and cuts >= 1, "there must be a draw and a cutpoint")
    require(1 <= tails <= 2 and p <= columns, "spreads must be one or two arrays that match X")
    require(0.0 < least_linear_scale <= 1.0, "least_linear_scale must lie in (0, 1]")
    cdef const double[:, ::1] parameters = np.hstack([
        checked(location, (draws, columns), "location"),
        *checked(spreads, (tails, draws, p), "spreads"),
        checked(delta, (draws, cuts), "delta"), checked_laws(laws)
    ])
    cdef bint over_rows = weights is not None
    cdef const double[::1] weight = checked(weights, (rows,), "weights") if over_rows else None
    cdef const double[:, ::1] by_row = np.ascontiguousarray(X, dtype=np.float64)
    cdef double[:, ::1] out = np.zeros((cuts, draws if over_rows else rows))
    cdef double[::1] x = np.empty(SPAN * columns + 1)
    cdef double[SPAN] eta, left, right, floor, e
    cdef Interpolator cdf = Interpolator()
    cdef Py_ssize_t spans = (rows + SPAN - 1) // SPAN, span, first, size, n, k, c, i, j
    cdef const double* own
    cdef double cut, u, s, bend, d, width = bend_width, knee = least_linear_scale
    cdf.has_bumps = np.shape(laws)[1] == LAW
    with nogil:
        for span in range(spans):
            first = span * rows // spans
            size = (span + 1) * rows // spans - first
            n = strips(size) * STRIP
            for j in range(columns):  # the padding repeats the last row
                for i in range(n):
                    x[j * n + i] = by_row[first + min(i, size - 1), j]
            for k in range(draws):
                own = &parameters[k, 0]
                multiply(&x[0], n, columns, own, eta)
                multiply(&x[0], n, p, own + columns, left)
                if tails == 1:
                    for i in range(n):  # `left` becomes 1 / s
                        u = 1.0 + left[i]
                        left[i] = scale_denominator(u, knee) / scale_numerator(u, knee)
                else:  # the terms of the flexible form's quadratic
                    multiply(&x[0], n, p, own + columns + p, right)
                    for i in range(n):
                        u = 1.0 + left[i]
                        left[i] = scale_numerator(u, knee) / scale_denominator(u, knee)
                        u = 1.0 + right[i]
                        right[i] = scale_numerator(u, knee) / scale_denominator(u, knee)
                        s, bend = 0.5 * (right[i] + left[i]), 0.5 * (right[i] - left[i])
                        d = 1.0 / (left[i] * right[i])
                        floor[i] = left[i] * right[i] * width * width
                        eta[i], left[i], right[i] = eta[i] - bend * width, s * d, bend * d
                own += columns + tails * p
                cdf.law = own + cuts
                for c in range(cuts):
                    cut = own[c]
                    if tails == 1:
                        for i in range(n):
                            e[i] = (cut - eta[i]) * left[i]
                    else:
                        for i in range(n):
                            d = cut - eta[i]
                            e[i] = left[i] * d - right[i] * sqrt(d * d + floor[i])
                    cdf.apply(e, n)
                    if over_rows:
                        out[c, k] += dot(e, &weight[first], size)
                    else:
                        add_scaled(1.0, e, size, &out[c, first])
    return out.base if over_rows else out.base.T
