# Reversible jumps between submodels, by Green's automatic sampler (2003, in Highly Structured
# Stochastic Systems, 179-198).
#
# A submodel keeps some of a target's parameters and holds the others at 0. Each has a Gaussian
# approximation, and the chain's position y is whitened by it: kept = centre + A y. Entries of y
# that it leaves out are standard normal. So y is nearly standard normal in every submodel, and a
# jump changes the submodel and keeps y. With proposals by the approximate probabilities, the
# Metropolis ratio is that of the two approximations' errors, which it thereby removes.

from libc.math cimport exp

from dense cimport add_scaled, copy, dot, fill
from uniforms cimport Generator, uniform


cdef class SubmodelMixture(Target):
    """The density of y in the `current` submodel.

    For each submodel: `kept` marks its parameters, `factors` holds A, and `chances` is how often it
    is proposed. Its posterior probability is proportional to chance * exp(-peak) / det A times the
    integral of `whole`'s density over its parameters. The mixture owns `whole`, whose gradient no
    longer holds for the parameters that are left out.
    """

    cdef Target whole
    cdef readonly Py_ssize_t current
    cdef double[:, ::1] centres, kept, scratch
    cdef double[::1] peaks, cumulative_chance, factors
    cdef Py_ssize_t[::1] starts, places
    cdef Py_ssize_t count  # of the current submodel's parameters, whose `places` come first

    def __init__(
        self, Target whole not None, *, centres, kept, factors, peaks, chances, Py_ssize_t current
    ):
        submodels, flat = len(chances), np.zeros(whole.size)
        Target.__init__(self, whole.rows, whole.monitor, mean=flat, precision=flat)
        self.is_sum_over_blocks = False
        require(0 <= current < submodels == len(factors), "current must be a submodel's index")
        self.whole, self.peaks = whole, checked(peaks, (submodels,), "peaks")
        self.centres = checked(centres, (submodels, self.size), "centres")
        self.kept = checked(kept, (submodels, self.size), "kept")
        self.cumulative_chance = np.cumsum(checked(chances, (submodels,), "chances"))
        sizes = np.count_nonzero(self.kept, axis=1)
        require(sizes.min() >= 1, "each submodel must keep a parameter")
        self.starts = (np.cumsum(sizes**2) - sizes**2).astype(np.intp)
        self.factors = np.concatenate(
            [checked(each, (k, k), "each factor").ravel() for each, k in zip(factors, sizes)]
        )
        self.places, self.scratch = np.zeros(self.size, np.intp), np.zeros((4, self.size))
        self.select(current)
        whole.skip_zeros()

    cdef void select(self, Py_ssize_t submodel) noexcept nogil:
        cdef Py_ssize_t j
        self.current, self.count = submodel, 0
        for j in range(self.size):
            if self.kept[submodel, j] != 0.0:
                self.places[self.count] = j
                self.count += 1

    cdef const double* unwhiten(self, const double* y) noexcept nogil:
        # Returns the whole target's unconstrained parameters.
        cdef double* own = &self.scratch[0, 0]
        cdef double* point = &self.scratch[1, 0]
        cdef const double* factor = &self.factors[self.starts[self.current]]
        cdef Py_ssize_t i, j, k = self.count
        fill(point, self.size, 0.0)
        for i in range(k):
            own[i] = y[self.places[i]]
        for i in range(k):
            j = self.places[i]
            point[j] = self.centres[self.current, j] + dot(factor + i * k, own, k)
        return point

    cdef double log_density(
        self, const double* y, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double* by_point = &self.scratch[2, 0]
        cdef double* by_own = &self.scratch[3, 0]
        cdef const double* factor = &self.factors[self.starts[self.current]]
        cdef double total = self.whole.log_density(self.unwhiten(y), by_point, with_value)
        cdef Py_ssize_t i, k = self.count
        fill(by_own, k, 0.0)
        for i in range(k):
            add_scaled(by_point[self.places[i]], factor + i * k, k, by_own)
        for i in range(self.size):
            gradient[i] = -y[i]
            if self.kept[self.current, i] == 0.0:
                total -= 0.5 * y[i] * y[i]
        for i in range(k):
            gradient[self.places[i]] = by_own[i]
        return total - self.peaks[self.current]

    cdef double to_constrained(self, const double* y, double* parameters) noexcept nogil:
        return self.whole.to_constrained(self.unwhiten(y), parameters)

    cdef bint refresh(self, const double* y, Generator* generator) noexcept nogil:
        return self.whole.refresh(self.unwhiten(y), generator)

    cdef void move_rest(self, SplitHMC chain, Generator* generator) noexcept nogil:
        Target.move_rest(self, chain, generator)
        self.jump(chain, generator)

    cdef void jump(self, SplitHMC chain, Generator* generator) noexcept nogil:
        cdef Py_ssize_t last = self.peaks.shape[0] - 1, before = self.current, submodel = 0
        cdef double mark = uniform(generator) * self.cumulative_chance[last]
        while submodel < last and self.cumulative_chance[submodel] < mark:
            submodel += 1
        if submodel == before:
            return
        self.select(submodel)
        copy(chain.now.y, self.size, chain.trial.y)
        if chain.evaluate_trial(True) and uniform(generator) < exp(
            chain.trial.log_density - chain.now.log_density
        ):
            chain.take_trial()
        else:
            self.select(before)
