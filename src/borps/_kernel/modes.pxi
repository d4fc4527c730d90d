# The modes of submodels, each close to a known point, by BFGS.
#
# A search or a bootstrap finds thousands. With a covariance that is nearly right each takes a few
# gradients, which is less time than SciPy's optimisers spend in setting up, and no GIL.

from libc.math cimport INFINITY

from dense cimport add_scaled, copy, dot, fill


cdef double BFGS_TOLERANCE = 0.1  # twice the rise that a last, unchecked step may promise
cdef double SHORTEST_STEP = 1e-6  # as a share of Newton's
cdef enum:
    MOST_BFGS_STEPS = 200


cdef class Climber:
    """Climbs a target whose likelihood is raised to the power `share`.

    `prior` is the precision of a normal prior about 0, which keeps its full weight.
    """

    cdef Target target
    cdef double share
    cdef Py_ssize_t size
    cdef double[:, ::1] prior, covariance, scratch

    def __cinit__(self, Target target not None, double share, prior):
        cdef Py_ssize_t d = target.size
        require(0.0 < share <= 1.0, "share must lie between 0 and 1")
        self.target, self.share, self.size = target, share, d
        self.prior = checked(prior, (d, d), "prior")
        self.covariance, self.scratch = np.empty((d, d)), np.empty((4, d))

    cdef double log_density(self, const double* point, double* gradient) noexcept nogil:
        cdef double value = self.target.log_density(point, gradient, True), restored
        cdef Py_ssize_t i
        if self.share == 1.0:
            return value
        value *= self.share
        for i in range(self.size):
            restored = (1.0 - self.share) * dot(&self.prior[i, 0], point, self.size)
            value -= 0.5 * restored * point[i]
            gradient[i] = self.share * gradient[i] - restored
        return value

    cdef void update_covariance(self, const double* move, const double* change) noexcept nogil:
        cdef Py_ssize_t i, d = self.size
        cdef double* turned = &self.scratch[3, 0]
        cdef double along = dot(move, change, d), weight
        if not along > 0.0:
            return
        for i in range(d):
            turned[i] = dot(&self.covariance[i, 0], change, d) / along
        weight = (1.0 + dot(turned, change, d)) / along
        for i in range(d):
            add_scaled(weight * move[i] - turned[i], move, d, &self.covariance[i, 0])
            add_scaled(-move[i], turned, d, &self.covariance[i, 0])

    cdef double climb(
        self, double value, double* point, double* gradient, double* step
    ) noexcept nogil:
        cdef Py_ssize_t i, _attempt, d = self.size
        cdef double* new_point = &self.scratch[0, 0]
        cdef double* new_gradient = &self.scratch[1, 0]
        cdef double* change = &self.scratch[2, 0]
        cdef double length = 1.0, new_value
        for _attempt in range(MOST_BFGS_STEPS):
            for i in range(d):
                step[i] = length * dot(&self.covariance[i, 0], gradient, d)
                new_point[i] = point[i] + step[i]
            if length == 1.0 and dot(step, gradient, d) < BFGS_TOLERANCE:
                return value
            new_value = self.log_density(new_point, new_gradient)
            if not new_value > value:
                length /= 4.0
                if length < SHORTEST_STEP:
                    break
                continue
            for i in range(d):
                change[i] = gradient[i] - new_gradient[i]
            self.update_covariance(step, change)
            copy(new_point, d, point)
            copy(new_gradient, d, gradient)
            value, length = new_value, 1.0
        fill(step, d, 0.0)
        return value

    def evaluate(self, point):
        """Return the log density and its gradient."""
        cdef const double[::1] at = checked(point, (self.size,), "point")
        cdef double[::1] gradient = np.empty(self.size)
        cdef double value
        with nogil:
            value = self.log_density(&at[0], &gradient[0])
        self.target.monitor.check()
        return value, gradient.base

    def modes(
        self, const double[:, :, ::1] starts not None, const double[:, :, ::1] covariances not None
    ):
        """Climb for each submodel, from the first of its `starts` that has a density.

        A covariance is 0 in the rows and columns of the parameters that stay fixed. Return the last
        points that were evaluated, their values and gradients, and the steps from there that are
        too small to check.
        """
        cdef Py_ssize_t k, j, d = self.size, count = starts.shape[0]
        require(starts.shape[1] >= 1 and starts.shape[2] == d, "starts must be points")
        require(np.shape(covariances) == (count, d, d), "each submodel needs a covariance")
        cdef double[:, ::1] points = np.empty((count, d)), gradients = np.empty((count, d))
        cdef double[:, ::1] steps = np.empty((count, d))
        cdef double[::1] values = np.empty(count)
        with nogil:
            for k in range(count):
                for j in range(starts.shape[1]):
                    copy(&starts[k, j, 0], d, &points[k, 0])
                    values[k] = self.log_density(&points[k, 0], &gradients[k, 0])
                    if values[k] > -INFINITY:
                        break
                copy(&covariances[k, 0, 0], d * d, &self.covariance[0, 0])
                values[k] = self.climb(values[k], &points[k, 0], &gradients[k, 0], &steps[k, 0])
        self.target.monitor.check()
        return points.base, values.base, gradients.base, steps.base
