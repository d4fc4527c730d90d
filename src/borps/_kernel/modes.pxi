# The climb to a target's mode, by BFGS.
#
# A bootstrap climbs a thousand times. With a covariance that is nearly right each climb takes a few
# gradients, which is less time than SciPy's optimisers spend in setting up, and no GIL.

from libc.math cimport INFINITY, fabs

from dense cimport add_scaled, copy, dot


cdef double SHORTEST_STEP = 1e-9  # as a share of Newton's
cdef double ROUNDING = 1e-13  # a rise under this share of the log density cannot be seen


cdef void update_covariance(
    double* covariance, Py_ssize_t d, const double* move, const double* change, double* turned
) noexcept nogil:
    # `change` is the fall in the gradient over the `move`, and `turned` is scratch space.
    cdef double along = dot(move, change, d), weight
    cdef Py_ssize_t i
    if not along > 0.0:
        return
    for i in range(d):
        turned[i] = dot(covariance + i * d, change, d) / along
    weight = (1.0 + dot(turned, change, d)) / along
    for i in range(d):
        add_scaled(weight * move[i] - turned[i], move, d, covariance + i * d)
        add_scaled(-move[i], turned, d, covariance + i * d)


def climb(Target target not None, start, covariance, double tolerance, Py_ssize_t most_steps):
    """Climb from an unconstrained point, given a guess at the inverse curvature.

    The climb has arrived when the next step promises a rise of under half the `tolerance`. Return
    the last point, its log density, and whether it has arrived.
    """
    cdef Py_ssize_t i, _attempt, d = target.size
    cdef double[::1] point = checked(start, (d,), "start")
    cdef double[:, ::1] inverse = checked(covariance, (d, d), "covariance"), room = np.empty((5, d))
    cdef double* gradient = &room[0, 0]
    cdef double* step = &room[1, 0]
    cdef double* new_point = &room[2, 0]
    cdef double* new_gradient = &room[3, 0]
    cdef double value, new_value, length = 1.0
    cdef bint has_arrived = False
    with nogil:
        value = target.log_density(&point[0], gradient, True)
        for _attempt in range(most_steps if value > -INFINITY else 0):
            for i in range(d):
                step[i] = length * dot(&inverse[i, 0], gradient, d)
                new_point[i] = point[i] + step[i]
            if length == 1.0 and dot(step, gradient, d) < tolerance + ROUNDING * fabs(value):
                has_arrived = True
                break
            new_value = target.log_density(new_point, new_gradient, True)
            if not new_value > value:
                length /= 4.0
                if length < SHORTEST_STEP or target.monitor.stopping:
                    break
                continue
            add_scaled(-1.0, new_gradient, d, gradient)
            update_covariance(&inverse[0, 0], d, step, gradient, &room[4, 0])
            copy(new_point, d, &point[0])
            copy(new_gradient, d, gradient)
            value, length = new_value, 1.0
    target.monitor.check()
    return point.base, value, has_arrived
