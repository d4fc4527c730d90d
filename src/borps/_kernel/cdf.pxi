# The error distributions' CDFs, for predictions. Each overwrites its argument.

from libc.math cimport copysign, fabs, sqrt

from draws cimport BLOCK, check_loss
from vecmath cimport apply_exp, apply_log, clamp, smaller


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


def apply_logistic_cdf(double[::1] values not None):
    """Replace each value by the standard logistic CDF there."""
    cdef double[BLOCK] odds
    cdef double* u
    cdef Py_ssize_t b, i, n
    with nogil:
        for b in range((values.shape[0] + BLOCK - 1) // BLOCK):
            u, n = &values[b * BLOCK], min(<Py_ssize_t>BLOCK, values.shape[0] - b * BLOCK)
            for i in range(n):
                odds[i] = smaller(-u[i], 700.0)
            apply_exp(odds, n, 0.0)
            for i in range(n):
                u[i] = 1.0 / (1.0 + odds[i])


cdef void joint_cdf(
    double* e, Py_ssize_t n, const double* left, const double* right
) noexcept nogil:
    # For at most BLOCK errors, each with its own pair of powers.
    cdef double[BLOCK] w, rise, fall
    cdef double size
    cdef Py_ssize_t i
    for i in range(n):
        size = smaller(fabs(e[i]), 1e150)
        w[i] = 0.5 * (size + sqrt(4.0 + size * size))
    apply_log(w, n)
    for i in range(n):
        rise[i] = smaller(right[i] * copysign(w[i], e[i]), 200.0)
        fall[i] = smaller(-left[i] * copysign(w[i], e[i]), 200.0)
    apply_exp(rise, n, 1.0)
    apply_exp(fall, n, 1.0)
    for i in range(n):
        w[i] = clamp(fall[i] / left[i] - rise[i] / right[i], -700.0, 700.0)
    apply_exp(w, n, 0.0)
    for i in range(n):
        e[i] = 1.0 / (1.0 + w[i])


def apply_joint_cdf(double[::1] values not None, left, right):
    """Replace each value by the joint model's CDF there, cycling through the tails' powers."""
    cdef Py_ssize_t b, cycle = len(left)
    require(cycle >= 1, "there must be a pair of powers")
    cdef const double[::1] lefts = np.resize(checked(left, (cycle,), "left"), cycle + BLOCK)
    cdef const double[::1] rights = np.resize(checked(right, (cycle,), "right"), cycle + BLOCK)
    with nogil:
        for b in range((values.shape[0] + BLOCK - 1) // BLOCK):
            joint_cdf(
                &values[b * BLOCK], min(<Py_ssize_t>BLOCK, values.shape[0] - b * BLOCK),
                &lefts[b * BLOCK % cycle], &rights[b * BLOCK % cycle]
            )
