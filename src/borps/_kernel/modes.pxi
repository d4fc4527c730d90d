# The modes of submodels, each close to a known point, by BFGS.
#
# A search or a bootstrap finds thousands. With a covariance that is nearly right each takes a few
# gradients, which is less time than SciPy's optimisers spend in setting up, and no GIL.

from libc.math cimport INFINITY, fabs, log, sqrt

from dense cimport add_scaled, copy, dot, fill, solve_lower
from vecmath cimport larger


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

    def __cinit__(self, Target target not None, double share, prior, **_subclass):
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

    cdef double climb_from(
        self, const double* starts, Py_ssize_t count, double* point, double* gradient, double* step
    ) noexcept nogil:
        # From the first of `count` starts that has a density.
        cdef double value = -INFINITY
        cdef Py_ssize_t j
        for j in range(count):
            copy(starts + j * self.size, self.size, point)
            value = self.log_density(point, gradient)
            if value > -INFINITY:
                break
        return self.climb(value, point, gradient, step)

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
        cdef Py_ssize_t k, d = self.size, count = starts.shape[0]
        require(starts.shape[1] >= 1 and starts.shape[2] == d, "starts must be points")
        require(np.shape(covariances) == (count, d, d), "each submodel needs a covariance")
        cdef double[:, ::1] points = np.empty((count, d)), gradients = np.empty((count, d))
        cdef double[:, ::1] steps = np.empty((count, d))
        cdef double[::1] values = np.empty(count)
        with nogil:
            for k in range(count):
                copy(&covariances[k, 0, 0], d * d, &self.covariance[0, 0])
                values[k] = self.climb_from(
                    &starts[k, 0, 0], starts.shape[1], &points[k, 0], &gradients[k, 0], &steps[k, 0]
                )
        self.target.monitor.check()
        return points.base, values.base, gradients.base, steps.base


cdef class SubmodelFitter(Climber):
    """Finds Laplace's approximation to submodels that share one `curvature`.

    `origin` is a point that every submodel has. A submodel's factor A is the triangular root of its
    covariance, with the parameters taken in this `order`: the last is drawn first.
    """

    cdef const double[:, ::1] curvature
    cdef const Py_ssize_t[::1] order
    cdef double[:, ::1] starts, work
    cdef Py_ssize_t[::1] places, ranks
    cdef double at_origin  # the log density there, below which no submodel's peak can lie

    def __cinit__(
        self, Target target not None, double share, prior, *,
        const double[:, ::1] curvature not None, const Py_ssize_t[::1] order not None, origin
    ):
        cdef Py_ssize_t d = self.size
        require(np.shape(curvature) == (d, d), "curvature must be square, and match the target")
        require(np.array_equal(np.sort(order), np.arange(d)), "order must list each parameter once")
        self.curvature, self.order, self.work = curvature, order, np.empty((2, d))
        self.starts = np.tile(checked(origin, (d,), "origin"), (3, 1))
        self.places, self.ranks = np.empty((2, d), dtype=np.intp)
        with nogil:
            self.at_origin = self.log_density(&self.starts[2, 0], &self.work[0, 0])

    cdef double factorise(self, const unsigned char* kept, double* factor) noexcept nogil:
        # Write A, with its rows and columns in the parameters' own order, and set the covariance.
        # Return log det A. Until then the covariance's room holds the curvature's Cholesky factor.
        cdef Py_ssize_t i, j, a, b, k = 0, d = self.size
        cdef double* root = &self.covariance[0, 0]
        cdef double* row = &self.work[0, 0]
        cdef double log_volume = 0.0, diagonal
        for j in range(d):
            self.ranks[j] = k
            k += kept[j] != 0
        k = 0
        for j in range(d):
            if kept[self.order[j]]:
                self.places[k] = self.order[j]
                k += 1
        for i in range(k):
            for j in range(i + 1):
                root[i * k + j] = self.curvature[self.places[i], self.places[j]]
            solve_lower(root, k, i, root + i * k)
            diagonal = root[i * k + i]
            # Rounding can leave no pivot where the data say nothing; any small one will serve.
            root[i * k + i] = sqrt(
                larger(diagonal - dot(root + i * k, root + i * k, i), 1e-15 * diagonal)
            )
            log_volume -= log(root[i * k + i])
        for i in range(k):  # row i of A is column i of that factor's inverse
            fill(row, k, 0.0)
            row[i] = 1.0
            solve_lower(root + i * k + i, k, k - i, row + i)
            for j in range(k):
                factor[self.ranks[self.places[i]] * k + self.ranks[self.places[j]]] = row[j]
        fill(root, d * d, 0.0)
        for i in range(k):
            for j in range(i + 1):
                a, b = self.places[i], self.places[j]
                root[a * d + b] = dot(factor + self.ranks[a] * k, factor + self.ranks[b] * k, k)
                root[b * d + a] = root[a * d + b]
        return log_volume

    cdef double find_peak(
        self, const unsigned char* kept, const double* start, const double* slope, double* mode,
        double* gradient, Py_ssize_t skipped
    ) noexcept nogil:
        # The first guess is Newton's step from `start`, if the gradient `slope` there is known. The
        # second is `start`, and the third the origin. This many guesses are `skipped`.
        cdef Py_ssize_t j, d = self.size
        cdef double* force = &self.work[0, 0]
        cdef double* step = &self.work[1, 0]
        cdef double peak
        for j in range(d):
            self.starts[0, j] = self.starts[1, j] = start[j] if kept[j] else 0.0
        if slope != NULL:
            copy(slope, d, force)
            for j in range(d):
                if not kept[j] and start[j] != 0.0:
                    add_scaled(start[j], &self.curvature[j, 0], d, force)
            for j in range(d):
                if kept[j]:
                    self.starts[0, j] += dot(&self.covariance[j, 0], force, d)
        peak = self.climb_from(&self.starts[skipped, 0], 3 - skipped, mode, gradient, step)
        peak += 0.5 * dot(step, gradient, d)
        for j in range(d):
            mode[j] += step[j]
            gradient[j] -= dot(&self.curvature[j, 0], step, d)
        return peak

    def fit(self, const unsigned char[:, ::1] kept not None, start, gradient=None):
        """Fit the submodels that keep these parameters, from a point nearby.

        Return their modes, the log densities and gradients there, their factors A, and log det A.
        """
        cdef Py_ssize_t k, skipped, d = self.size, count = kept.shape[0]
        require(kept.shape[1] == d, "kept must have a column for each parameter")
        sizes = np.count_nonzero(kept, axis=1)
        require(sizes.all(), "each submodel must keep a parameter")
        cdef const double[::1] near = checked(start, (d,), "start"), known
        cdef const double* slope = NULL
        if gradient is not None and np.isfinite(gradient).all():
            known = checked(gradient, (d,), "gradient")
            slope = &known[0]
        cdef const Py_ssize_t[::1] firsts = (np.cumsum(sizes**2) - sizes**2).astype(np.intp)
        cdef double[::1] factors = np.empty(sizes @ sizes)
        cdef double[::1] peaks = np.empty(count), log_volumes = np.empty(count)
        cdef double[:, ::1] modes = np.empty((count, d)), gradients = np.empty((count, d))
        with nogil:
            for k in range(count):
                if self.target.monitor.stopping:
                    break
                # With light tails, a guess can have so little density that the climb gets nowhere.
                # A climb changes the covariance, so each guess factorises afresh.
                for skipped in range(3):
                    log_volumes[k] = self.factorise(&kept[k, 0], &factors[firsts[k]])
                    peaks[k] = self.find_peak(
                        &kept[k, 0], &near[0], slope, &modes[k, 0], &gradients[k, 0], skipped
                    )
                    if peaks[k] >= self.at_origin:
                        break
        self.target.monitor.check()
        roots = [factors.base[at:at + n * n].reshape(n, n) for at, n in zip(firsts, sizes)]
        return modes.base, peaks.base, gradients.base, roots, log_volumes.base


def toggle_gains(
    const double[:, ::1] swept not None, const double[::1] vector not None,
    const unsigned char[:, ::1] toggled not None, Monitor monitor not None
):
    """Return (v' M^-1 v - log |det M|) / 2 for each row of `toggled`, which picks from M and v.

    M is a positive definite matrix after Beaton's sweep on some of its rows. Every leading minor of
    such a matrix is invertible, so its factors L D L' need no pivoting.
    """
    cdef Py_ssize_t t, i, j, k, m = vector.shape[0], count = toggled.shape[0]
    require(np.shape(swept) == (m, m) and toggled.shape[1] == m, "the shapes must agree")
    cdef Py_ssize_t most = np.count_nonzero(toggled, axis=1).max(initial=0) + 1
    cdef double[:, ::1] lower = np.empty((most, most))
    cdef double[::1] row = np.empty(most), pivots = np.empty(most), solved = np.empty(most)
    cdef double[::1] gains = np.zeros(count)
    cdef Py_ssize_t[::1] places = np.empty(most, dtype=np.intp)
    with nogil:
        for t in range(count):
            if monitor.stopping:
                break
            k = 0
            for i in range(m):
                if not toggled[t, i]:
                    continue
                places[k] = i
                for j in range(k):  # row k of L D, and then of L
                    row[j] = swept[i, places[j]] - dot(&lower[j, 0], &row[0], j)
                    lower[k, j] = row[j] / pivots[j]
                pivots[k] = swept[i, i] - dot(&lower[k, 0], &row[0], k)
                solved[k] = vector[i] - dot(&lower[k, 0], &solved[0], k)
                gains[t] += 0.5 * (solved[k] * solved[k] / pivots[k] - log(fabs(pivots[k])))
                k += 1
    monitor.check()
    return gains.base
