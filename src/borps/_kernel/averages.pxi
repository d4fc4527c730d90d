# Sums of the Laplace CDF over rows and over draws, without ever holding rows times draws.
#
# The CDF at delta - eta factorises into a part for the cutpoint and a part for the row. With
# U = exp(-(1 - q) eta) and V = exp(q eta), and u and v their values at eta = delta,
#     F = (q / u) min(U, u) + ((1 - q) / v) max(v - V, 0).
# So a row needs two exponentials, however many cutpoints there are. If q = m / n, one serves:
# with T = exp(eta / n), V = T^m and U = (1 / T)^(n - m).

from dense cimport fill
from simd cimport (
    STRIP, broadcast, fma, load, maximum, minimum, minus, over, store, strip, times, total
)
from vecmath cimport exp_less


cdef enum:
    TILE = 32  # rows whose U and V, for one strip of draws, stay in the first-level cache

DENOMINATORS = (2, 4, 5, 10, 20)  # beyond these, the powers cost as much as an exponential
LARGEST_EXPONENT = 300.0  # of u and v; U and V may then saturate without changing F


cdef inline void raise_to(double* values, Py_ssize_t rows, int power) noexcept nogil:
    cdef strip base, product
    cdef Py_ssize_t r
    cdef int rest
    for r in range(rows if power > 1 else 0):
        base = product = load(values + r * STRIP)
        rest = power - 1
        while True:
            if rest & 1:
                product = times(product, base)
            rest >>= 1
            if not rest:
                break
            base = times(base, base)
        store(values + r * STRIP, product)


cdef inline void row_factors(
    const double* x, Py_ssize_t rows, Py_ssize_t p, const double* slopes, double q, int n,
    double* left, double* right
) noexcept nogil:
    # U and V for each row and a strip of draws. Apart, each loop's registers suffice.
    cdef strip eta, most = broadcast(700.0)
    cdef Py_ssize_t r, j
    cdef int m = <int>(q * n + 0.5)
    cdef double rate = 1.0 / n if n else q
    for r in range(rows):
        eta = broadcast(0.0)
        for j in range(p):
            eta = fma(load(slopes + j * STRIP), broadcast(x[r * p + j]), eta)
        store(right + r * STRIP, minimum(times(eta, broadcast(rate)), most))
        if not n:
            store(left + r * STRIP, minimum(times(eta, broadcast(q - 1.0)), most))
    for r in range(rows):
        eta = exp_less(load(right + r * STRIP), 0.0)
        store(right + r * STRIP, eta)
        if n:
            store(left + r * STRIP, over(broadcast(1.0), eta))
    for r in range(0 if n else rows):
        store(left + r * STRIP, exp_less(load(left + r * STRIP), 0.0))
    raise_to(right, rows, m)
    raise_to(left, rows, n - m)


cdef inline void add_over_rows(
    const double* left, const double* right, Py_ssize_t rows, const double* cutpoint,
    const double* weight, double* out
) noexcept nogil:
    # `cutpoint` holds a strip each of u, v, q / u and (1 - q) / v.
    cdef strip limit = load(cutpoint), sums = broadcast(0.0), found
    cdef Py_ssize_t r
    for r in range(rows):
        sums = fma(minimum(load(left + r * STRIP), limit), broadcast(weight[r]), sums)
    found = fma(sums, load(cutpoint + 2 * STRIP), load(out))
    limit, sums = load(cutpoint + STRIP), broadcast(0.0)
    for r in range(rows):
        sums = fma(
            maximum(minus(limit, load(right + r * STRIP)), broadcast(0.0)),
            broadcast(weight[r]), sums
        )
    store(out, fma(sums, load(cutpoint + 3 * STRIP), found))


cdef inline void add_for_each_row(
    const double* left, const double* right, Py_ssize_t rows, const double* cutpoint, double* out
) noexcept nogil:
    cdef strip u = load(cutpoint), v = load(cutpoint + STRIP), found
    cdef Py_ssize_t r
    for r in range(rows):
        found = fma(
            minimum(load(left + r * STRIP), u), load(cutpoint + 2 * STRIP), load(out + r * STRIP)
        )
        store(out + r * STRIP, fma(
            maximum(minus(v, load(right + r * STRIP)), broadcast(0.0)),
            load(cutpoint + 3 * STRIP), found
        ))


def sum_laplace_cdf(
    const double[:, ::1] X not None, beta, delta, double quantile, weights=None
):
    """Sum over the draws to (rows, cuts); or with `weights`, over the rows to (cuts, draws).

    `beta` and `delta` have a row for each draw.
    """
    cdef Py_ssize_t draws = len(beta), rows = X.shape[0], p = X.shape[1], cuts = np.shape(delta)[1]
    cdef Py_ssize_t count = (draws + STRIP - 1) // STRIP, tile, first, size, k, c, r
    cdef double q = quantile
    check_quantile(q)
    require(draws >= 1 and cuts >= 1, "there must be a draw and a cutpoint")
    require(np.shape(beta) == (draws, p) and len(delta) == draws, "beta and delta must match X")
    require(np.abs(delta).max() * max(q, 1.0 - q) <= LARGEST_EXPONENT, "delta is too large")
    cdef int n = 0
    for c in reversed(DENOMINATORS):
        n = c if q == <int>(q * c + 0.5) / <double>c else n
    cdef bint over_rows = weights is not None
    cdef const double[::1] weight = checked(weights, (rows,), "weights") if over_rows else None
    cdef const double[:, :, ::1] slopes = in_strips(np.column_stack([beta, np.zeros(draws)]))
    u, v = np.exp((q - 1.0) * delta), np.exp(q * delta)
    cdef const double[:, :, ::1] cutpoints = in_strips(
        np.stack([u, v, q / u, (1.0 - q) / v], axis=-1).reshape(draws, -1)
    )
    cdef double[:, ::1] out = np.zeros((cuts, count * STRIP) if over_rows else (rows, cuts))
    cdef double[:, ::1] lanes = np.empty((cuts, TILE * STRIP))
    cdef double[TILE * STRIP] left, right
    with nogil:
        for tile in range((rows + TILE - 1) // TILE):
            first, size = tile * TILE, min(<Py_ssize_t>TILE, rows - tile * TILE)
            fill(&lanes[0, 0], cuts * TILE * STRIP, 0.0)
            for k in range(count):
                row_factors(
                    &X[first, 0] if p else NULL, size, p, &slopes[k, 0, 0], q, n, left, right
                )
                for c in range(cuts):
                    if over_rows:
                        add_over_rows(
                            left, right, size, &cutpoints[k, 4 * c, 0], &weight[first],
                            &out[c, k * STRIP]
                        )
                    else:
                        add_for_each_row(left, right, size, &cutpoints[k, 4 * c, 0], &lanes[c, 0])
            for c in range(0 if over_rows else cuts):
                for r in range(size):
                    out[first + r, c] = total(load(&lanes[c, r * STRIP]))
    return out.base[:, :draws] if over_rows else out.base


cdef object in_strips(object values):
    # From (draw, column) to (strip, column, draw within it). Padded draws are 0, and so is their F.
    cdef Py_ssize_t draws = len(values), count = (draws + STRIP - 1) // STRIP
    padded = np.zeros((count * STRIP, values.shape[1]))
    padded[:draws] = values
    return np.ascontiguousarray(padded.reshape(count, STRIP, -1).transpose(0, 2, 1))
