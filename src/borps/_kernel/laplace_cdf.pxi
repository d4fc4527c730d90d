# The Laplace CDF, and its sum over rows, which gives BORPS's pinned map its normal scores.
#
# The CDF at delta - eta factorises into a part for the cutpoint and a part for the row. With
# U = exp(-(1 - q) eta) and V = exp(q eta), and u and v their values at eta = delta,
#     F = (q / u) min(U, u) + ((1 - q) / v) max(v - V, 0).
# So a row needs two exponentials, however many cutpoints there are. If q = m / n, one serves:
# with T = exp(eta / n), V = T^m and U = (1 / T)^(n - m). Where a tile of rows is to one
# side of a cutpoint, as most are if rows come in the order of x'beta, only U or only V matters.
# A default fit with its summary is 1.4 times as fast with this sum as with a plain one.

from libc.math cimport INFINITY

from dense cimport fill, widen_range
from draws cimport BLOCK, check_loss
from simd cimport (
    STRIP, broadcast, fma, load, maximum, minimum, minus, one_over, over, plus, store, strip, times
)
from vecmath cimport apply_exp, exp_less


cdef enum:
    TILE = 32  # rows whose U and V, for one strip of draws, stay in the first-level cache
    STRIPS_AT_ONCE = 8  # of draws, whose cutpoints stay in the second while every tile passes

DENOMINATORS = (2, 4, 5, 10, 20)  # beyond these, the powers cost as much as an exponential
LARGEST_EXPONENT = 300.0  # of u and v; U and V may then saturate without changing F


def apply_laplace_cdf(double[::1] values not None, double quantile):
    """Replace each value by the CDF of ALD(0, 1, quantile) there."""
    cdef double[BLOCK] decay
    cdef double* u
    cdef double q = quantile
    cdef Py_ssize_t b, i, n
    check_quantile(quantile)
    with nogil:
        for b in range((values.shape[0] + BLOCK - 1) // BLOCK):
            u, n = &values[b * BLOCK], min(<Py_ssize_t>BLOCK, values.shape[0] - b * BLOCK)
            for i in range(n):
                decay[i] = -check_loss(u[i], q)
            apply_exp(decay, n, 0.0)
            for i in range(n):
                u[i] = q * decay[i] if u[i] < 0.0 else 1.0 - (1.0 - q) * decay[i]


cdef inline void raise_to(double* values, Py_ssize_t rows, int power) noexcept nogil:
    cdef strip base, product
    cdef Py_ssize_t r
    cdef int rest
    if power <= 1:
        return
    for r in range(rows):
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


# For a tile of rows and a strip of draws.
ctypedef struct Factors:
    double[TILE * STRIP] U
    double[TILE * STRIP] V
    double[STRIP] least  # eta
    double[STRIP] greatest
    double lowest  # in any of the draws
    double highest
    Py_ssize_t rows

# For a strip of draws, as `sum_laplace_cdf` stacks them.
ctypedef struct Cutpoint:
    double[STRIP] delta
    double[STRIP] u
    double[STRIP] v
    double[STRIP] q_over_u
    double[STRIP] rest_over_v  # (1 - q) / v
    double[STRIP] extremes  # begins with the least and the greatest delta


cdef inline void finish_cutpoint(Cutpoint* cut, double q) noexcept nogil:
    cut.extremes[0], cut.extremes[1] = INFINITY, -INFINITY
    widen_range(cut.delta, STRIP, &cut.extremes[0], &cut.extremes[1])
    store(cut.u, exp_less(times(load(cut.delta), broadcast(q - 1.0)), 0.0))
    store(cut.v, exp_less(times(load(cut.delta), broadcast(q)), 0.0))
    store(cut.q_over_u, over(broadcast(q), load(cut.u)))
    store(cut.rest_over_v, over(broadcast(1.0 - q), load(cut.v)))


cdef inline bint list_changes(
    const double* x, Py_ssize_t rows, Py_ssize_t p, Entry* changes
) noexcept nogil:
    # List how each row differs from the one before it, and end the list with a row too many.
    # False if that saves less than half of the work, as it does unless most columns are dummies.
    cdef Py_ssize_t r, j, count = 0
    cdef double change
    for r in range(rows):
        for j in range(p):
            change = x[r * p + j] - (x[(r - 1) * p + j] if r else 0.0)
            if change != 0.0:
                changes[count] = Entry(<int>r, <int>j, change)
                count += 1
    changes[count].row = <int>rows
    return p >= FEWEST_SPARSE and 2 * count < rows * p


cdef inline void find_factors(
    Factors* tile, const double* x, const Entry* changes, Py_ssize_t p, const double* slopes,
    double q, int n
) noexcept nogil:
    # Apart, each loop's registers suffice. `changes` may be NULL.
    cdef strip eta, least = broadcast(INFINITY), greatest = broadcast(-INFINITY)
    cdef Py_ssize_t r, j, rows = tile.rows
    cdef int m = <int>(q * n + 0.5)
    cdef double rate = 1.0 / n if n else q
    eta = broadcast(0.0)
    for r in range(rows):
        if changes == NULL:
            eta = broadcast(0.0)
            for j in range(p):
                eta = fma(load(slopes + j * STRIP), broadcast(x[r * p + j]), eta)
        else:
            while changes.row == r:
                eta = fma(load(slopes + changes.column * STRIP), broadcast(changes.value), eta)
                changes += 1
        least, greatest = minimum(least, eta), maximum(greatest, eta)
        store(tile.V + r * STRIP, eta)
    store(tile.least, least)
    store(tile.greatest, greatest)
    tile.lowest, tile.highest = INFINITY, -INFINITY
    widen_range(tile.least, STRIP, &tile.lowest, &tile.highest)
    widen_range(tile.greatest, STRIP, &tile.lowest, &tile.highest)
    if n == 0:  # q is no simple fraction
        for r in range(rows):
            eta = minimum(times(load(tile.V + r * STRIP), broadcast(q - 1.0)), broadcast(700.0))
            store(tile.U + r * STRIP, exp_less(eta, 0.0))
    for r in range(rows):
        eta = minimum(times(load(tile.V + r * STRIP), broadcast(rate)), broadcast(700.0))
        eta = exp_less(eta, 0.0)
        store(tile.V + r * STRIP, eta)
        if n:
            store(tile.U + r * STRIP, one_over(eta))
    raise_to(tile.V, rows, m)
    raise_to(tile.U, rows, n - m)


cdef inline bint is_at_most(const double* a, const double* b) noexcept nogil:
    return total(maximum(minus(load(a), load(b)), broadcast(0.0))) == 0.0


cdef inline int side_of(const Factors* tile, const Cutpoint* cut) noexcept nogil:
    # -1 if the cutpoint is below all the tile's rows in each draw, 1 if it is above, or else 0.
    if cut.extremes[1] <= tile.lowest:
        return -1
    if cut.extremes[0] >= tile.highest:
        return 1
    return -1 if is_at_most(cut.delta, tile.least) else is_at_most(tile.greatest, cut.delta)


cdef inline strip weighted_sum(
    const double* values, const double* weight, Py_ssize_t rows
) noexcept nogil:
    cdef strip sums = broadcast(0.0)
    cdef Py_ssize_t r
    for r in range(rows):
        sums = fma(load(values + r * STRIP), broadcast(weight[r]), sums)
    return sums


cdef inline strip cdf_at(const Factors* tile, Py_ssize_t r, const Cutpoint* cut) noexcept nogil:
    return fma(
        maximum(minus(load(cut.v), load(tile.V + r * STRIP)), broadcast(0.0)),
        load(cut.rest_over_v),
        times(minimum(load(tile.U + r * STRIP), load(cut.u)), load(cut.q_over_u))
    )


cdef inline void add_over_rows(
    const Factors* tile, const Cutpoint* cuts, Py_ssize_t count, const double* weight,
    double total_weight, double* out, Py_ssize_t stride
) noexcept nogil:
    # A sum may overflow, but not one that is used: there U <= u, or V <= v.
    cdef strip sum_u = weighted_sum(tile.U, weight, tile.rows), found
    cdef strip sum_v = weighted_sum(tile.V, weight, tile.rows)
    cdef Py_ssize_t c, r, side
    for c in range(count):
        found, side = load(out + c * stride), side_of(tile, &cuts[c])
        if side < 0:
            found = fma(sum_u, load(cuts[c].q_over_u), found)
        elif side > 0:
            found = minus(found, times(sum_v, load(cuts[c].rest_over_v)))
            found = plus(found, broadcast(total_weight))
        else:
            for r in range(tile.rows):
                found = fma(cdf_at(tile, r, &cuts[c]), broadcast(weight[r]), found)
        store(out + c * stride, found)


def sum_laplace_cdf(const double[:, ::1] X not None, beta, delta, double quantile, weights):
    """Return the weighted sum over the rows of the CDF at delta - x'beta: (cuts, draws).

    `beta` and `delta` have a row for each draw.
    """
    cdef Py_ssize_t draws = len(beta), rows = X.shape[0], p = X.shape[1], cuts = np.shape(delta)[1]
    cdef Py_ssize_t count = (draws + STRIP - 1) // STRIP, first, size, t, k, c, r, batch, done, some
    cdef double q = quantile
    check_quantile(q)
    require(draws >= 1 and cuts >= 1, "there must be a draw and a cutpoint")
    require(np.shape(beta) == (draws, p) and len(delta) == draws, "beta and delta must match X")
    require(np.abs(delta).max() * max(q, 1.0 - q) <= LARGEST_EXPONENT, "delta is too large")
    cdef int n = 0
    for c in reversed(DENOMINATORS):
        if q == <int>(q * c + 0.5) / <double>c:
            n = c
    cdef Py_ssize_t together = min(count, <Py_ssize_t>STRIPS_AT_ONCE)
    cdef const double[::1] weight = checked(weights, (rows,), "weights")
    cdef double[:, :, ::1] slopes = np.empty((together, p + 1, STRIP))
    cdef double[:, :, :, ::1] cutpoints = np.empty((together, cuts, 6, STRIP))
    cdef const double[:, :] by_draw = np.asarray(beta, dtype=np.float64)
    cdef const double[:, :] deltas = np.asarray(delta, dtype=np.float64)
    cdef double[:, ::1] out = np.zeros((cuts, count * STRIP))
    cdef double total_weight
    cdef Cutpoint* cut
    cdef Factors tile
    cdef double[::1] room = np.empty((TILE * p + 1) * sizeof(Entry) // sizeof(double))
    cdef Entry* changes
    cdef const double* x
    with nogil:
        for batch in range((count + together - 1) // together):
            done = batch * together
            some = min(together, count - done)
            fill(&slopes[0, 0, 0], some * (p + 1) * STRIP, 0.0)
            fill(&cutpoints[0, 0, 0, 0], some * cuts * 6 * STRIP, 0.0)
            for k in range(some):  # padded draws stay 0, and their sums are cut off at the end
                size = min(<Py_ssize_t>STRIP, draws - (done + k) * STRIP)
                for c in range(p):
                    for r in range(size):
                        slopes[k, c, r] = by_draw[(done + k) * STRIP + r, c]
                for c in range(cuts):
                    cut = <Cutpoint*>&cutpoints[k, c, 0, 0]
                    for r in range(size):
                        cut.delta[r] = deltas[(done + k) * STRIP + r, c]
                    finish_cutpoint(cut, q)
            for t in range((rows + TILE - 1) // TILE):
                first, tile.rows = t * TILE, min(<Py_ssize_t>TILE, rows - t * TILE)
                total_weight = 0.0
                for r in range(tile.rows):
                    total_weight += weight[first + r]
                x, changes = &X[first, 0] if p else NULL, <Entry*>&room[0]
                if not list_changes(x, tile.rows, p, changes):
                    changes = NULL
                for k in range(some):
                    find_factors(&tile, x, changes, p, &slopes[k, 0, 0], q, n)
                    cut = <Cutpoint*>&cutpoints[k, 0, 0, 0]
                    add_over_rows(
                        &tile, cut, cuts, &weight[first], total_weight,
                        &out[0, (done + k) * STRIP], count * STRIP
                    )
    return out.base[:, :draws]
