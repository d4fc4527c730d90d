# Reversible jumps between forms, by Green's automatic sampler (2003, in Highly Structured
# Stochastic Systems, 179-198).
#
# A form keeps some of a target's parameters and holds the others at 0. Each form has a Gaussian
# approximation, and the chain's position y is whitened by it: kept = centre + A y. Entries of y
# that the form leaves out are standard normal. So y is nearly standard normal in every form, and
# a jump changes the form and keeps y. With forms proposed by their approximate probabilities, the
# Metropolis ratio is that of the two approximations' errors, which it thereby removes.

from libc.math cimport INFINITY, exp

from dense cimport add_scaled, copy, dot, fill
from uniforms cimport Generator, uniform


cdef class FormMixture(Target):
    """The density of y in the current form, which starts as `form`.

    For each form: `kept` marks its parameters, `factors` holds A, and `chances` is how often it is
    proposed. Its posterior probability is proportional to chance * exp(-peak) / det A times the
    integral of `whole`'s density over its parameters.
    """

    cdef Target whole
    cdef readonly Py_ssize_t form
    cdef double[:, ::1] centres, kept, scratch
    cdef double[::1] peaks, cumulative_chance, factors
    cdef Py_ssize_t[::1] starts, places
    cdef Py_ssize_t count  # of the current form's parameters, whose `places` come first

    def __cinit__(
        self, *_shared, Target whole not None, centres, kept, factors, peaks, chances,
        Py_ssize_t form, **_prior
    ):
        forms = len(chances)
        require(whole.size == self.size, "mean must be as long as the whole target's")
        require(0 <= form < forms == len(factors), "form must be one of those with a factor")
        self.whole, self.peaks = whole, checked(peaks, (forms,), "peaks")
        self.centres = checked(centres, (forms, self.size), "centres")
        self.kept = checked(kept, (forms, self.size), "kept")
        self.cumulative_chance = np.cumsum(checked(chances, (forms,), "chances"))
        sizes = np.count_nonzero(self.kept, axis=1)
        require(sizes.min() >= 1, "each form must keep a parameter")
        self.starts = (np.cumsum(sizes**2) - sizes**2).astype(np.intp)
        self.factors = np.concatenate(
            [checked(each, (k, k), "each factor").ravel() for each, k in zip(factors, sizes)]
        )
        self.places, self.scratch = np.zeros(self.size, np.intp), np.zeros((4, self.size))
        self.select(form)

    cdef void select(self, Py_ssize_t form) noexcept nogil:
        cdef Py_ssize_t j
        self.form, self.count = form, 0
        for j in range(self.size):
            if self.kept[form, j] != 0.0:
                self.places[self.count] = j
                self.count += 1

    cdef const double* unwhiten(self, const double* y) noexcept nogil:
        # Returns the whole target's unconstrained parameters.
        cdef double* own = &self.scratch[0, 0]
        cdef double* point = &self.scratch[1, 0]
        cdef const double* factor = &self.factors[self.starts[self.form]]
        cdef Py_ssize_t i, j, k = self.count
        fill(point, self.size, 0.0)
        for i in range(k):
            own[i] = y[self.places[i]]
        for i in range(k):
            j = self.places[i]
            point[j] = self.centres[self.form, j] + dot(factor + i * k, own, k)
        return point

    cdef double log_density(
        self, const double* y, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double* by_point = &self.scratch[2, 0]
        cdef double* by_own = &self.scratch[3, 0]
        cdef const double* factor = &self.factors[self.starts[self.form]]
        cdef double total = self.whole.log_density(self.unwhiten(y), by_point, with_value)
        cdef Py_ssize_t i, k = self.count
        fill(by_own, k, 0.0)
        for i in range(k):
            add_scaled(by_point[self.places[i]], factor + i * k, k, by_own)
        for i in range(self.size):
            gradient[i] = -y[i]
            if self.kept[self.form, i] == 0.0:
                total -= 0.5 * y[i] * y[i]
        for i in range(k):
            gradient[self.places[i]] = by_own[i]
        return total - self.peaks[self.form]

    cdef double to_constrained(self, const double* y, double* parameters) noexcept nogil:
        return self.whole.to_constrained(self.unwhiten(y), parameters)

    cdef void jump(self, SplitHMC chain, Generator* generator) noexcept nogil:
        cdef Py_ssize_t last = self.peaks.shape[0] - 1, before = self.form, form = 0
        cdef double mark = uniform(generator) * self.cumulative_chance[last]
        while form < last and self.cumulative_chance[form] < mark:
            form += 1
        if form == before:
            return
        self.select(form)
        copy(chain.now.y, self.size, chain.trial.y)
        if chain.evaluate_trial(True) and uniform(generator) < exp(
            chain.trial.log_density - chain.now.log_density
        ):
            chain.take_trial()
        else:
            self.select(before)


def run_jumps(
    SplitHMC chain not None, Stream stream not None, Py_ssize_t draws, *, bint adapt=False
):
    """Alternate jumps and HMC transitions on a `FormMixture`.

    Return the parameters, and the transitions' statistics as `run_hmc` gives them.
    """
    cdef FormMixture mixture = <FormMixture?>chain.target
    cdef double[:, ::1] out = np.empty((draws, chain.size)), statistics = np.empty((draws, 4))
    cdef ConditionalTarget effects = (
        mixture.whole if isinstance(mixture.whole, ConditionalTarget) else None
    )
    cdef Py_ssize_t t
    with nogil:
        for t in range(draws):
            if mixture.monitor.stopping:
                break
            if effects is not None:
                effects.refresh(mixture.unwhiten(chain.now.y), &stream.generator)
                copy(chain.now.unconstrained, chain.size, chain.trial.unconstrained)
                chain.jump()
            mixture.jump(chain, &stream.generator)
            chain.transition(&stream.generator, adapt)
            mixture.monitor.steps += 1
            mixture.to_constrained(chain.now.unconstrained, &out[t, 0])
            statistics[t, 0], statistics[t, 1] = chain.latest.acceptance, chain.latest.divergent
            statistics[t, 2], statistics[t, 3] = chain.latest.step_size, chain.latest.steps
    mixture.monitor.check()
    return out.base, statistics.base
