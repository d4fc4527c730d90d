# Maps that are linear between their knots and beyond them, one for each sample.

from libc.math cimport INFINITY

from dense cimport widen_range
from draws cimport BLOCK
from vecmath cimport clamp


cdef void map_block(
    const double* knots, const double* values, Py_ssize_t count, const double* x, Py_ssize_t n,
    double* out
) noexcept nogil:
    # Each piece that the block reaches overwrites the rows beyond its start, so no row searches.
    cdef double low = INFINITY, high = -INFINITY, slope, start, height
    cdef Py_ssize_t i, k, first = 0
    widen_range(x, n, &low, &high)
    while first < count - 2 and knots[first + 1] <= low:
        first += 1
    for k in range(first, count - 1):
        start, height = knots[k], values[k]
        if k > first and start > high:
            break
        slope = (values[k + 1] - height) / (knots[k + 1] - start) if knots[k + 1] > start else 0.0
        if k == first:
            for i in range(n):
                out[i] = height + slope * (x[i] - start)
        else:
            for i in range(n):
                out[i] = height + slope * (x[i] - start) if x[i] >= start else out[i]


def interpolate(
    const double[:, ::1] knots not None, const double[:, ::1] values not None,
    const double[:, :] points not None
):
    """Map points, as (row, sample), through each sample's rising knots and their values.

    It is quickest where neighbouring rows are alike.
    """
    cdef Py_ssize_t rows = points.shape[0], samples = points.shape[1], count = knots.shape[1]
    require(np.shape(knots) == np.shape(values) == (samples, count), "each sample needs its knots")
    require(count >= 2, "there must be two knots")
    cdef double[:, ::1] out = np.empty((samples, rows))
    cdef double[BLOCK] x
    cdef Py_ssize_t b, s, i, n
    with nogil:
        for b in range((rows + BLOCK - 1) // BLOCK):
            n = min(<Py_ssize_t>BLOCK, rows - b * BLOCK)
            for s in range(samples):
                for i in range(n):
                    x[i] = points[b * BLOCK + i, s]
                map_block(&knots[s, 0], &values[s, 0], count, x, n, &out[s, b * BLOCK])
    return out.base.T


def knot_totals(
    const double[::1] places not None, const double[:, ::1] values not None, Py_ssize_t knots
):
    """Share each row's values between the two knots around its place, and add them up.

    A place is a fractional number of a knot, and one beyond an end counts as that end. `values` is
    (any, row), and the result is (any, knot). It is the transpose of linear interpolation.
    """
    require(knots >= 2, "there must be two knots")
    require(values.shape[1] == places.shape[0], "values must have a column for each place")
    cdef double[:, ::1] out = np.zeros((values.shape[0], knots))
    cdef double place
    cdef Py_ssize_t i, j, k
    with nogil:
        for i in range(places.shape[0]):
            place = clamp(places[i], 0.0, knots - 1.0)
            k = min(<Py_ssize_t>place, knots - 2)
            for j in range(values.shape[0]):
                out[j, k] += (k + 1 - place) * values[j, i]
                out[j, k + 1] += (place - k) * values[j, i]
    return out.base
