# The independence Metropolis sampler (Tierney, 1994), for a posterior that is very nearly normal.
#
# It is split HMC with no gradient step: a quarter period of the Gaussian part alone is a draw that
# does not depend on where the chain is. So proposals need no gradient, and a batch of them shares
# one pass over the rows.

from libc.math cimport exp, log1p, sqrt

from dense cimport copy, dot
from draws cimport gamma, normal
from uniforms cimport Generator, uniform
from vecmath cimport smaller


# Proposals are Student's t, with this many degrees of freedom for each parameter. Its tails are
# heavier than the posterior's, which the sampler needs to be ergodic, and it loses 2% of proposals.
cdef double DEGREES_OF_FREEDOM_EACH = 25.0


cdef class Proposals:
    """Independent proposals for a chain, from the Gaussian that preconditions it."""

    cdef SplitHMC chain
    cdef double df
    cdef Py_ssize_t used, count
    cdef double[:, ::1] y, unconstrained, parameters
    cdef double[::1] log_density

    def __cinit__(self, SplitHMC chain not None):
        require_blocks(chain.target)
        self.chain, self.df = chain, DEGREES_OF_FREEDOM_EACH * chain.size
        self.y, self.unconstrained, self.parameters = np.empty((3, BATCH, chain.size))
        self.log_density = np.empty(BATCH)

    cdef void refill(self, Generator* generator, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t k, i
        cdef double stretch
        for k in range(count):
            stretch = sqrt(0.5 * self.df / gamma(generator, 0.5 * self.df))
            for i in range(self.chain.size):
                self.y[k, i] = stretch * normal(generator)
                self.unconstrained[k, i] = self.chain.centre[i] + dot(
                    &self.chain.factor[i, 0], &self.y[k, 0], i + 1
                )
        find_log_densities(
            self.chain.target, &self.unconstrained[0, 0], count, &self.parameters[0, 0],
            &self.log_density[0]
        )
        self.used, self.count = 0, count

    cdef double log_weight(self, const double* y, double log_density) noexcept nogil:
        cdef Py_ssize_t d = self.chain.size
        return log_density + 0.5 * (self.df + d) * log1p(dot(y, y, d) / self.df)

    cdef void transition(
        self, Generator* generator, Py_ssize_t proposals, Py_ssize_t remaining
    ) noexcept nogil:
        # The chain's gradient goes stale; a jump renews it.
        cdef Phase* now = &self.chain.now
        cdef double present = self.log_weight(now.y, now.log_density), proposed, chance
        cdef double acceptance = 0.0
        cdef Py_ssize_t k, step
        for step in range(proposals):
            if self.used == self.count:
                self.refill(generator, min(remaining * proposals - step, <Py_ssize_t>BATCH))
            k, self.used = self.used, self.used + 1
            proposed = self.log_weight(&self.y[k, 0], self.log_density[k])
            chance = exp(smaller(0.0, proposed - present))
            acceptance += chance / proposals
            if uniform(generator) < chance:
                copy(&self.y[k, 0], self.chain.size, now.y)
                copy(&self.unconstrained[k, 0], self.chain.size, now.unconstrained)
                now.log_density, present = self.log_density[k], proposed
        self.chain.latest = Transition(acceptance, 0.0, QUARTER_PERIOD, 0.0)
        self.chain.transitions += 1
        self.chain.accepted += acceptance
