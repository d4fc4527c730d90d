# Random effects around any likelihood: row i's location gains w_i'b, with b ~ N(0, LL') for its
# group. After the inner target's parameters come the k SDs, and then the inverse hyperbolic
# tangents of the partial correlations (1, 0), (2, 0) and (2, 1).
#
# Write b = L u. Each group has a Gaussian N(m, Q'Q) near the posterior of its u, and is visited at
# u = m + Q'z. quadrature.pxi sums over fixed values of z, and `ConditionalTarget` samples z.

from libc.math cimport INFINITY, cosh, exp, expm1, fabs, log, log1p, sqrt, tanh

from dense cimport add_scaled, copy, dot, fill
from draws cimport BLOCK
from uniforms cimport Generator, fill_uniform
from vecmath cimport apply_exp, apply_log, larger


# Arithmetic on a stack of small matrices, one for each group. Each entry is stored for all the
# groups in a row, so the inner loops run over groups and vectorise whatever the matrices' size.

ctypedef struct Stack:
    double* values
    Py_ssize_t rows
    Py_ssize_t columns
    Py_ssize_t down  # the stride between rows
    Py_ssize_t across
    Py_ssize_t depth  # the number of matrices, in whole strips


cdef inline double* entry(Stack a, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return a.values + i * a.down + j * a.across


cdef inline Stack transposed(Stack a) noexcept nogil:
    return Stack(a.values, a.columns, a.rows, a.across, a.down, a.depth)


cdef inline Stack column(Stack a, Py_ssize_t j) noexcept nogil:
    return Stack(entry(a, 0, j), a.rows, 1, a.down, a.across, a.depth)


cdef inline void set_diagonal(Stack out, double value) noexcept nogil:
    # out = value I; with 0 it clears a stack of any shape.
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.columns):
            fill(entry(out, i, j), out.depth, value if i == j else 0.0)


cdef inline void add_stack(double scale, Stack a, Stack out) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.columns):
            add_scaled(scale, entry(a, i, j), out.depth, entry(out, i, j))


cdef inline void add_entrywise(
    double scale, const double* a, const double* b, Py_ssize_t n, double* out
) noexcept nogil:
    cdef Py_ssize_t g
    for g in range(n):
        out[g] += scale * a[g] * b[g]


cdef void add_product(double scale, Stack a, Stack b, Stack out) noexcept nogil:
    cdef Py_ssize_t i, j, m
    for i in range(out.rows):
        for j in range(out.columns):
            for m in range(a.columns):
                add_entrywise(scale, entry(a, i, m), entry(b, m, j), out.depth, entry(out, i, j))


cdef inline void set_product(Stack a, Stack b, Stack out) noexcept nogil:
    set_diagonal(out, 0.0)
    add_product(1.0, a, b, out)


cdef void invert_cholesky(Stack a, double least_pivot, Stack out) noexcept nogil:
    # out = R^-1, where RR' = a and R is lower triangular. Overwrites `a`.
    cdef Py_ssize_t i, j, m, g, n = a.depth
    cdef double* pivot
    cdef double* inverse
    cdef double* below
    set_diagonal(out, 0.0)
    for i in range(a.rows):
        for j in range(i):
            below, inverse = entry(a, i, j), entry(out, j, j)
            for m in range(j):
                add_entrywise(-1.0, entry(a, i, m), entry(a, j, m), n, below)
            for g in range(n):
                below[g] *= inverse[g]
            add_entrywise(-1.0, below, below, n, entry(a, i, i))
        pivot, inverse = entry(a, i, i), entry(out, i, i)
        for g in range(n):
            inverse[g] = 1.0 / sqrt(larger(pivot[g], least_pivot))
        for j in range(i):
            below = entry(out, i, j)
            for m in range(j, i):
                add_entrywise(-1.0, entry(a, i, m), entry(out, m, j), n, below)
            for g in range(n):
                below[g] *= inverse[g]


# Of the logistic proposals for z. Their variance is then 1.1, and their tails cover the target's.
cdef double PROPOSAL_SCALE = 0.58


cdef class GroupedTarget(Target):
    """What the two treatments of random effects share. It owns `inner`, the target without them.

    An SD is ``sd_scale * softplus(entry / sd_scale)``. With ``sd_prior=(a, b, c)`` its log prior
    is ``-a log(sd) - b sd - c / sd²``. The correlations are LKJ with shape `concentration`.
    """

    cdef Target inner
    cdef Py_ssize_t k, groups, depth
    cdef double sd_scale, sd_power, sd_rate, sd_inverse_rate, concentration
    cdef double[MOST_EFFECTS][MOST_EFFECTS] correlation_factor, by_factor
    cdef list storage
    cdef Stack L, m, Q, z, u, b, score, proposal, uniforms
    cdef double* log_joint  # log P(the group's rows | u) - u'u / 2
    cdef double* current  # the same at `z`, for `update_effects`
    cdef double* log_ratio
    cdef double* per_copy  # 1 / the times that a group counts
    cdef double[::1] row_score, row_log_probability

    def __init__(self, Target inner not None, *, double sd_scale, sd_prior, double concentration):
        cdef Py_ssize_t g, k = inner.rows.effects
        require(k >= 1, "the rows must have groups")
        flat = np.zeros(k * (k + 1) // 2)
        Target.__init__(
            self, inner.rows, inner.monitor, mean=np.append(inner.mean, flat),
            precision=np.append(inner.precision, flat), bound=inner.bound
        )
        require(0.0 < sd_scale < INFINITY, "sd_scale must be positive and finite")
        require(0.0 < concentration < INFINITY, "concentration must be positive and finite")
        self.inner, self.k, self.groups, self.is_sum_over_blocks = inner, k, self.rows.groups, False
        self.slopes = inner.slopes  # fewer than the columns, if it adds some of its own
        self.sd_scale, self.concentration = sd_scale, concentration
        self.sd_power, self.sd_rate, self.sd_inverse_rate = checked(sd_prior, (3,), "sd_prior")

        self.storage, self.depth = [], (self.groups + 31) // 32 * 32  # whole strips, on any build
        self.L, self.Q, self.uniforms = self.stack(k, k), self.stack(k, k), self.stack(k, 1)
        self.m, self.z, self.u = self.stack(k, 1), self.stack(k, 1), self.stack(k, 1)
        self.b, self.score, self.proposal = self.stack(k, 1), self.stack(k, 1), self.stack(k, 1)
        self.log_joint, self.current = self.stack(1, 1).values, self.stack(1, 1).values
        self.log_ratio, self.per_copy = self.stack(1, 1).values, self.stack(1, 1).values
        for g in range(self.groups):
            self.per_copy[g] = 1.0 / self.rows.copies[g]
        self.row_score = self.row_log_probability = None  # a subclass may keep each row's

    cdef Stack stack(self, Py_ssize_t rows, Py_ssize_t columns) except *:
        cdef double[::1] values = np.zeros(rows * columns * self.depth)
        self.storage.append(values)
        return Stack(&values[0], rows, columns, columns * self.depth, self.depth, self.depth)

    cdef void add_batch(
        self, const double* parameters, Py_ssize_t count, double* totals
    ) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(count):
            if totals[k] > -INFINITY:
                totals[k] += self.value(parameters + k * self.size)

    cdef double value(self, const double* parameters) noexcept nogil:
        return self.total_log_likelihood(parameters, &self.unused[0], True)

    cdef bint begin(self, const double* parameters) noexcept nogil:
        # Set L. False outside the support.
        cdef const double* sd = parameters + self.inner.size
        cdef const double* partial = sd + self.k
        cdef double rest
        cdef Py_ssize_t i, j
        if self.monitor.stopping or not self.has_likelihood(parameters):
            return False
        for i in range(self.k):
            rest = 1.0
            for j in range(i):
                self.correlation_factor[i][j] = rest * tanh(partial[i - 1 + j])
                rest /= cosh(partial[i - 1 + j])
            self.correlation_factor[i][i] = rest
            for j in range(i + 1):
                fill(entry(self.L, i, j), self.depth, sd[i] * self.correlation_factor[i][j])
                self.by_factor[i][j] = 0.0
        return True

    cdef void add_by_factor(self, Stack left, Stack right) noexcept nogil:
        # The gradient by L gains the sum over the groups of left right'.
        cdef Py_ssize_t i, j, c
        for i in range(self.k):
            for j in range(i + 1):
                for c in range(left.columns):
                    self.by_factor[i][j] += dot(entry(left, i, c), entry(right, j, c), self.groups)

    cdef void finish(self, const double* parameters, double* gradient) noexcept nogil:
        # Carry the gradient by L back to the SDs and the partial correlations.
        cdef Py_ssize_t i, j, at, first = self.inner.size
        cdef double rest, later, secant
        for i in range(self.k):
            rest = 1.0
            gradient[first + i] = dot(self.by_factor[i], self.correlation_factor[i], i + 1)
            for j in range(i):
                at = first + self.k + i - 1 + j
                secant = 1.0 / cosh(parameters[at])
                later = dot(&self.by_factor[i][j + 1], &self.correlation_factor[i][j + 1], i - j)
                gradient[at] = parameters[first + i] * (
                    self.by_factor[i][j] * rest * secant * secant - tanh(parameters[at]) * later
                )
                rest *= secant

    cdef bint visit(
        self, const double* parameters, Stack z, const double* share, double* gradient,
        bint with_value, bint with_score
    ) noexcept nogil:
        # One pass over the rows at u = m + Q'z, with each group's weights times any `share`. It
        # adds to any gradient, and sets `log_joint` and `score`, the gradient by b, if asked to.
        cdef double[BLOCK] offset, weight, score, log_probability
        cdef Block block
        cdef const int* group
        cdef const double* w
        cdef double* each
        cdef double total
        cdef Py_ssize_t b, i, j, n
        set_product(transposed(self.Q), z, self.u)
        add_stack(1.0, self.m, self.u)
        set_product(self.L, self.u, self.b)
        if with_value:
            fill(self.log_joint, self.depth, 0.0)
            for j in range(self.k):
                each = entry(self.u, j, 0)
                add_entrywise(-0.5, each, each, self.depth, self.log_joint)
        if with_score:
            set_diagonal(self.score, 0.0)

        for b in range(self.rows.block_count):
            block = self.rows.blocks[b]
            n, group = block.padded, &self.rows.group[block.start]
            block.offset, block.score, block.log_probability = offset, score, log_probability
            if self.row_score is not None:
                block.score = &self.row_score[block.start]
                block.log_probability = &self.row_log_probability[block.start]
            if share != NULL:
                for i in range(n):
                    weight[i] = block.weight[i] * share[group[i]]
                block.weight = weight
                if dot(weight, weight, n) == 0.0:
                    fill(block.score, n, 0.0)
                    continue
            fill(offset, n, 0.0)
            for j in range(self.k):
                w, each = &self.rows.W[j, block.start], entry(self.b, j, 0)
                for i in range(n):
                    offset[i] += w[i] * each[group[i]]
            if gradient or with_score:
                total = self.inner.block_log_likelihood(
                    &block, parameters, gradient if gradient else &self.unused[0], with_value
                )
            else:
                total = self.inner.block_value(&block, parameters)
            if self.monitor.stopping or not total > -INFINITY:
                return False
            if with_value:
                add_by_group(block.weight, block.log_probability, group, block.size, self.log_joint)
            if with_score:
                for j in range(self.k):
                    w, each = &self.rows.W[j, block.start], entry(self.score, j, 0)
                    add_by_group(w, block.score, group, block.size, each)
        return True

    cdef void add_log_determinants(self, double* out) noexcept nogil:
        # Each group's log det Q, the Jacobian from z to u.
        cdef Py_ssize_t j
        for j in range(self.k):
            copy(entry(self.Q, j, j), self.depth, self.log_ratio)
            apply_log(self.log_ratio, self.depth)
            add_scaled(1.0, self.log_ratio, self.depth, out)

    cdef bint update_effects(self, const double* parameters, Generator* generator) noexcept nogil:
        # An independence Metropolis-Hastings step for every group's z, given `current`.
        cdef Py_ssize_t j, g, n = self.depth
        cdef double* ratio = self.log_ratio
        cdef double* p
        cdef double* old
        cdef double* new
        fill_uniform(generator, ratio, n)
        for j in range(self.k):  # the proposal's density is p (1 - p), where p = expit(z / scale)
            old, new = entry(self.z, j, 0), entry(self.proposal, j, 0)
            p = entry(self.uniforms, j, 0)
            fill_uniform(generator, p, n)
            for g in range(n):
                new[g] = p[g] / (1.0 - p[g])
                ratio[g] *= p[g] * (1.0 - p[g])
                p[g] = -fabs(old[g]) / PROPOSAL_SCALE
            apply_log(new, n)
            apply_exp(p, n, 0.0)
            for g in range(n):
                new[g] *= PROPOSAL_SCALE
                ratio[g] *= (1.0 + p[g]) * (1.0 + p[g]) / p[g]
        apply_log(ratio, n)
        if not self.visit(parameters, self.proposal, NULL, NULL, True, False):
            return False
        for g in range(self.groups):
            if ratio[g] < self.log_joint[g] - self.current[g]:
                self.current[g] = self.log_joint[g]
                for j in range(self.k):
                    entry(self.z, j, 0)[g] = entry(self.proposal, j, 0)[g]
        return True

    cdef double to_constrained(
        self, const double* unconstrained, double* parameters
    ) noexcept nogil:
        cdef Py_ssize_t j, first = self.inner.size
        cdef double log_jacobian = self.inner.to_constrained(unconstrained, parameters), t, softplus
        copy(unconstrained + first, self.size - first, parameters + first)
        for j in range(first, first + self.k):
            t = unconstrained[j] / self.sd_scale
            softplus = larger(t, 0.0) + log1p(exp(-fabs(t)))
            parameters[j] = self.sd_scale * softplus
            log_jacobian += t - softplus
        return log_jacobian

    cdef void to_unconstrained(
        self, const double* parameters, double* unconstrained
    ) noexcept nogil:
        cdef Py_ssize_t j, first = self.inner.size
        self.inner.to_unconstrained(parameters, unconstrained)
        copy(parameters + first, self.size - first, unconstrained + first)
        for j in range(first, first + self.k):
            unconstrained[j] += self.sd_scale * log(-expm1(-parameters[j] / self.sd_scale))

    cdef void apply_chain_rule(self, double* gradient) noexcept nogil:
        self.inner.apply_chain_rule(gradient)

    cdef double extra_log_prior(self, const double* parameters, double* gradient) noexcept nogil:
        cdef double total = self.inner.extra_log_prior(parameters, gradient), sd, inverse, shape
        cdef Py_ssize_t i, j, at
        for i in range(self.k):
            at = self.inner.size + i
            sd = parameters[at]
            inverse = self.sd_inverse_rate / (sd * sd)
            total -= self.sd_power * log(sd) + self.sd_rate * sd + inverse
            gradient[at] += (2.0 * inverse - self.sd_power) / sd - self.sd_rate
            gradient[at] *= -expm1(-sd / self.sd_scale)
            gradient[at] += exp(-sd / self.sd_scale) / self.sd_scale
            for j in range(i):  # beta distributed: Lewandowski, Kurowicka and Joe (2009)
                at = self.inner.size + self.k + i - 1 + j
                shape = self.concentration + 0.5 * (self.k - 2 - j)
                total -= 2.0 * shape * log(cosh(parameters[at]))
                gradient[at] -= 2.0 * shape * tanh(parameters[at])
        return total


cdef inline void add_by_group(
    const double* a, const double* b, const int* group, Py_ssize_t n, double* totals
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        totals[group[i]] += a[i] * b[i]


# The random effects kept and sampled, in coordinates z that barely depend on the parameters.
#
# Near reference parameters t0, a group's log-likelihood is about b'c - b'Hb / 2, where
# c = c0 + C (t - t0). With its prior that makes u Gaussian, with precision P = I + L'HL = (Q'Q)^-1
# and mean m = P^-1 L'c. So z is nearly standard normal whatever t is, for large groups and small,
# and as an SD nears 0: there is no funnel. Tan (2021, JRSS B 83, 30-57) uses such a map for
# variational inference. HMC moves t given z, and `refresh` moves z given t. The chain is exact
# for any c0, C and H; they decide only how fast it mixes. A fit is 5.6 times as quick as one that
# integrates the effects out at every step.

cdef class ConditionalTarget(GroupedTarget):
    """The posterior given z. `linear` is c0, `response` is C and `curvature` is H, by group."""

    cdef Stack linear, response, H, c, HL, y, v, by_v, by_Lc, by_u, by_c, square, M
    cdef double[::1] reference, latest  # the parameters for which m, Q and `current` hold

    def __init__(self, inner, *, reference, linear, response, curvature, **prior):
        GroupedTarget.__init__(self, inner, **prior)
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

    cdef void differentiate_gaussians(self, double* gradient) noexcept nogil:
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
        if not self.begin(parameters):
            return -INFINITY
        self.place_gaussians(parameters)
        if not self.visit(parameters, self.z, NULL, gradient, with_value, True):
            return -INFINITY
        self.differentiate_gaussians(gradient)
        self.finish(parameters, gradient)
        if with_value:
            copy(parameters, self.size, &self.latest[0])
            copy(self.log_joint, self.depth, self.current)
            self.add_log_determinants(self.log_joint)
            for g in range(self.groups):
                total += self.log_joint[g]
        return total

    cdef bint refresh(self, const double* unconstrained, Generator* generator) noexcept nogil:
        # Move z given these parameters.
        cdef double* parameters = &self.parameters[0]
        cdef Py_ssize_t j
        self.to_constrained(unconstrained, parameters)
        for j in range(self.size):
            if parameters[j] != self.latest[j]:  # HMC rejected its last proposal
                self.value(parameters)
                break
        self.update_effects(parameters, generator)
        return True
