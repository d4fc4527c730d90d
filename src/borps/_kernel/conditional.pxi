# The random effects kept and sampled, in coordinates z that barely depend on the parameters.
#
# Near reference parameters t0, a group's log-likelihood is about b'c - b'Hb / 2, where
# c = c0 + C (t - t0). With its prior that makes u Gaussian, with precision P = I + L'HL = (Q'Q)^-1
# and mean m = P^-1 L'c. So z is nearly standard normal whatever t is, for large groups and small,
# and as an SD nears 0: there is no funnel. Tan (2021, JRSS B 83, 30-57) uses such a map for
# variational inference. HMC moves t given z, and `refresh` moves z given t. The chain is exact
# for any c0, C and H; they decide only how fast it mixes.

from libc.math cimport INFINITY

from dense cimport add_scaled, copy, dot
from uniforms cimport Generator


cdef class ConditionalTarget(GroupedTarget):
    """The posterior given z. `linear` is c0, `response` is C and `curvature` is H, by group."""

    cdef Stack linear, response, H, c, HL, y, v, by_v, by_Lc, by_u, by_c, square, M
    cdef double[::1] reference, latest  # the parameters for which m, Q and `current` hold

    def __cinit__(self, *_shared, reference, linear, response, curvature, **_prior):
        cdef Py_ssize_t k = self.k
        require(self.rows.single_copies, "each group must count once")
        self.reference = checked(reference, (self.inner.size,), "reference")
        self.linear = self.filled(linear, k, 1, "linear")
        self.response = self.filled(response, k, self.inner.size, "response")
        self.H = self.filled(curvature, k, k, "curvature")
        self.HL, self.square, self.M = self.stack(k, k), self.stack(k, k), self.stack(k, k)
        self.c, self.y, self.v = self.stack(k, 1), self.stack(k, 1), self.stack(k, 1)
        self.by_v, self.by_Lc = self.stack(k, 1), self.stack(k, 1)
        self.by_u, self.by_c = self.stack(k, 1), self.stack(k, 1)
        self.latest = np.full(self.size, np.nan)

    cdef Stack filled(self, values, Py_ssize_t rows, Py_ssize_t columns, str name) except *:
        given = checked(values, (self.groups, rows, columns), name)
        cdef Stack out = self.stack(rows, columns)
        stored = np.asarray(self.storage[len(self.storage) - 1]).reshape(rows, columns, self.depth)
        stored[..., :self.groups] = given.transpose(1, 2, 0)
        return out

    cdef void place_gaussians(self, const double* parameters) noexcept nogil:
        cdef Py_ssize_t i, j
        for i in range(self.k):
            copy(entry(self.linear, i, 0), self.depth, entry(self.c, i, 0))
            for j in range(self.inner.size):
                add_scaled(
                    parameters[j] - self.reference[j], entry(self.response, i, j), self.depth,
                    entry(self.c, i, 0)
                )
        set_product(self.H, self.L, self.HL)
        set_diagonal(self.square, 1.0)
        add_product(1.0, transposed(self.L), self.HL, self.square)
        invert_cholesky(self.square, 1.0, self.Q)
        set_product(transposed(self.L), self.c, self.v)
        set_product(self.Q, self.v, self.y)
        set_product(transposed(self.Q), self.y, self.m)

    cdef void pull_through_gaussians(self, double* gradient) noexcept nogil:
        # The chain rule, backwards through b = L u, u = Q'v, v = y + z and y = Q L'c.
        cdef Py_ssize_t i, j
        set_product(transposed(self.L), self.score, self.by_u)
        add_stack(-1.0, self.u, self.by_u)
        set_product(self.Q, self.by_u, self.by_v)
        set_product(transposed(self.Q), self.by_v, self.by_Lc)
        set_product(self.L, self.by_Lc, self.by_c)
        self.add_by_factor(self.score, self.u)
        self.add_by_factor(self.c, self.by_Lc)
        for i in range(self.k):
            for j in range(self.inner.size):
                gradient[j] += dot(entry(self.by_c, i, 0), entry(self.response, i, j), self.groups)

        # Through the Cholesky factor (Murray, 2016, arXiv:1602.07527): the gradient by P is Q'MQ/2,
        # where M is symmetric, and has the lower triangle of -(I + v by_v' + by_v y').
        set_diagonal(self.M, -1.0)
        add_product(-1.0, self.z, transposed(self.by_v), self.M)
        add_product(-1.0, self.y, transposed(self.by_v), self.M)
        add_product(-1.0, self.by_v, transposed(self.y), self.M)
        for i in range(self.k):
            for j in range(i):
                copy(entry(self.M, i, j), self.depth, entry(self.M, j, i))
        set_product(self.M, self.Q, self.square)
        set_product(transposed(self.Q), self.square, self.M)
        self.add_by_factor(self.HL, self.M)

    cdef double total_log_likelihood(
        self, const double* parameters, double* gradient, bint with_value
    ) noexcept nogil:
        cdef double total = 0.0
        cdef Py_ssize_t g
        self.latest[0] = INFINITY
        if not self.begin(parameters, gradient):
            return -INFINITY
        self.place_gaussians(parameters)
        if not self.visit(parameters, self.z, NULL, gradient, with_value, True):
            return -INFINITY
        self.pull_through_gaussians(gradient)
        self.finish(parameters, gradient)
        if with_value:
            copy(parameters, self.size, &self.latest[0])
            copy(self.log_joint, self.depth, self.current)
            self.add_log_determinants(self.log_joint)
            for g in range(self.groups):
                total += self.log_joint[g]
        return total

    cdef void refresh(self, const double* unconstrained, Generator* generator) noexcept nogil:
        # Move z given these parameters. The log density changes, so a chain must evaluate it anew.
        cdef double* parameters = &self.parameters[0]
        cdef Py_ssize_t j
        self.to_constrained(unconstrained, parameters)
        for j in range(self.size):
            if parameters[j] != self.latest[j]:  # HMC rejected its last proposal
                self.total_log_likelihood(parameters, &self.unused_gradient[0], True)
                break
        self.update_effects(parameters, generator)
