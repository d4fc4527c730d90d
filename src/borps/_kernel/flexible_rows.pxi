# The flexible form at one point, row by row: each row's score, and the curvature.
#
# A row depends on the parameters only through a few *channels*: its three linear predictors, the
# cutpoints at the ends of its level, and the parameters of the error's distribution. So a
# derivative is first taken by the channels, and the columns then carry it to the parameters. An
# end of a row's own lies between two cutpoints, and the second ones are the last two channels.

from libc.math cimport INFINITY, fabs, sqrt

from dense cimport add_scaled, copy, dot, fill
from draws cimport BLOCK
from vecmath cimport apply_exp, smaller


cdef enum:
    LOCATION = 0
    SPREAD = 1
    BEND = 2
    LOW = 3
    HIGH = 4
    FIRST_OF_LAW = 5
    CHANNELS = FIRST_OF_LAW + LAW + 2


# The derivatives of some function of each row of a block.
ctypedef struct Derivatives:
    double[CHANNELS][BLOCK] by


# The CDF of each row of a block, at a latent value of its own.
ctypedef struct Point:
    double[BLOCK] h  # its log-odds
    double[BLOCK] below  # F, and 1 - F, each exact when it is small
    double[BLOCK] above
    Derivatives dh


# A block's own rows, with their CDFs at the two ends of their level.
ctypedef struct LevelRows:
    const Block* block
    double low  # the widest of the rows' ends
    double high
    double[BLOCK] lows
    double[BLOCK] highs
    double[BLOCK] location
    Scales scales
    Point lower
    Point upper


cdef class FlexibleRows:
    """The rows of a target at one vector of parameters. It uses the target's scratch space.

    Arrays over the rows are in the order in which they were packed.
    """

    cdef FlexibleTarget target
    cdef Rows rows
    cdef Monitor monitor
    cdef const double[::1] parameters
    cdef Law law
    cdef Py_ssize_t channels, size, after_law

    def __cinit__(self, FlexibleTarget target not None, parameters):
        self.target, self.rows, self.monitor = target, target.rows, target.monitor
        self.size, self.after_law = target.size, FIRST_OF_LAW + 2 + target.bumps
        self.channels = self.after_law + 2 * (self.rows.ends != NULL)
        self.parameters = checked(parameters, (target.size,), "parameters")
        require(target.has_likelihood(&self.parameters[0]), "cutpoints must increase")
        target.read_law(&self.parameters[0], &self.law)

    cdef void measure(
        self, const LevelRows* level, const double* z, double end, bint with_gradient, Point* out
    ) noexcept nogil:
        # At the latent values z, or without them at the cutpoint `end`, which may be infinite.
        cdef double[BLOCK] location, bent, de_dz
        cdef double share, dh_dz
        cdef Edge edge
        cdef Py_ssize_t i, n = level.block.padded
        copy(level.location, n, location)
        if z != NULL:
            add_scaled(-1.0, z, n, location)
        solve_errors(&level.scales, end, location, n, self.target.width, edge.e, bent, de_dz)
        measure_edge(&edge, end, n, &self.law, with_gradient)
        for i in range(n):
            out.h[i], share = edge.h[i], 1.0 / (1.0 + edge.odds[i])
            out.below[i] = share * (1.0 if edge.h[i] > 0.0 else edge.odds[i])
            out.above[i] = share * (edge.odds[i] if edge.h[i] > 0.0 else 1.0)
        if not with_gradient:
            return
        for i in range(n):
            dh_dz = edge.dh_de[i] * de_dz[i]
            out.dh.by[LOCATION][i] = -dh_dz
            out.dh.by[SPREAD][i], out.dh.by[BEND][i] = -dh_dz * edge.e[i], -dh_dz * bent[i]
            out.dh.by[LOW][i] = out.dh.by[HIGH][i] = 0.0
        through_scales(&level.scales, n, out.dh.by[SPREAD], out.dh.by[BEND])
        for i in range(FIRST_OF_LAW, self.after_law):
            copy(edge.dh_dlaw[i - FIRST_OF_LAW], n, out.dh.by[i])
        for i in range(self.after_law, self.channels):
            fill(out.dh.by[i], n, 0.0)

    cdef void find_ends(self, const Block* block, double* low, double* high) noexcept nogil:
        self.target.level_ends(block, &self.parameters[0], low, high)

    cdef void open(self, Py_ssize_t b, LevelRows* level) noexcept nogil:
        # Everything but the ends' CDFs.
        cdef double[BLOCK] spread, bend
        cdef const Block* block = &self.rows.blocks[b]
        cdef const double* delta = &self.parameters[self.target.slopes]
        level.block = block
        self.find_ends(block, &level.low, &level.high)
        place_ends(block, 0, delta, level.low, level.lows)
        place_ends(block, 1, delta, level.high, level.highs)
        self.target.predict_rows(block, &self.parameters[0], level.location, spread, bend)
        measure_scales(&level.scales, spread, bend, block.padded, self.target.knee)

    cdef void measure_ends(self, LevelRows* level, bint with_gradient) noexcept nogil:
        self.measure_end(level, 0, level.low, level.lows, with_gradient, &level.lower)
        self.measure_end(level, 1, level.high, level.highs, with_gradient, &level.upper)

    cdef void measure_end(
        self, const LevelRows* level, Py_ssize_t side, double widest, const double* each,
        bint with_gradient, Point* out
    ) noexcept nogil:
        cdef const End* ends = level.block.ends
        cdef bint is_own = ends != NULL and fabs(widest) < INFINITY
        cdef Py_ssize_t i, n = level.block.padded
        self.measure(level, each if is_own else NULL, 0.0 if is_own else widest, with_gradient, out)
        if not with_gradient:
            return
        add_scaled(-1.0, out.dh.by[LOCATION], n, out.dh.by[LOW + side])
        for i in range(n if is_own else 0):
            out.dh.by[self.after_law + side][i] = ends[side].share[i] * out.dh.by[LOW + side][i]
            out.dh.by[LOW + side][i] *= 1.0 - ends[side].share[i]

    cdef void combine_ends(
        self, const LevelRows* level, const double* of_lower, const double* of_upper,
        Derivatives* out
    ) noexcept nogil:
        # The derivatives of a function that has these derivatives by the log-odds at the two ends.
        cdef Py_ssize_t c, i
        for c in range(self.channels):
            for i in range(level.block.padded):
                out.by[c][i] = (
                    of_lower[i] * level.lower.dh.by[c][i]
                    + of_upper[i] * level.upper.dh.by[c][i]
                )

    cdef Py_ssize_t place_of(self, Py_ssize_t channel, const Block* block) noexcept nogil:
        # Of a channel that is one parameter. It is -1 for an open end.
        cdef Py_ssize_t cutpoint = block.level - 1 + channel - LOW
        if FIRST_OF_LAW <= channel < self.after_law:
            return self.target.law_place(channel - FIRST_OF_LAW)
        if channel >= self.after_law:
            cutpoint = block.ends[channel - self.after_law].second
        elif block.ends != NULL:
            cutpoint = block.ends[channel - LOW].first
        return self.target.slopes + cutpoint if 0 <= cutpoint < self.target.cuts else -1

    cdef void add_gradient(
        self, const Block* block, const Derivatives* of_rows, const double* weight, double* gradient
    ) noexcept nogil:
        # Of the weighted sum over the rows, by the parameters.
        cdef double[3][BLOCK] weighted
        cdef Py_ssize_t c, i, place, n = block.padded
        for c in range(LOW):
            for i in range(n):
                weighted[c][i] = weight[i] * of_rows.by[c][i]
        self.target.add_row_scores(block, weighted[0], gradient)
        for c in range(LOW, self.channels):
            place = self.place_of(c, block)
            if place >= 0:
                gradient[place] += dot(weight, of_rows.by[c], n)

    cdef void measure_gaps(self, const LevelRows* level, double* out) noexcept nogil:
        # g = 1 / (exp(h_high - h_low) - 1). With it d log P / dh is -F - g at the lower end, and
        # 1 - F + g at the upper.
        cdef Py_ssize_t i, n = level.block.padded
        for i in range(n):
            out[i] = smaller(level.lower.h[i] - level.upper.h[i], -1e-30)
        apply_exp(out, n, 1.0)
        for i in range(n):
            out[i] = -(1.0 + out[i]) / out[i]

    def scores(self, const double[:, ::1] directions not None):
        """Return the derivative of each row's log probability along each direction.

        The result is (direction, row), and is for one observation, whatever the row's weight.
        """
        require(directions.shape[1] == self.size, "directions must be rows of parameters")
        cdef double[:, ::1] out = np.empty((directions.shape[0], self.rows.size))
        cdef double[BLOCK] gaps, of_lower, of_upper, total, spread, bend
        cdef LevelRows level
        cdef Derivatives score
        cdef const Block* block
        cdef Py_ssize_t b, c, i, k, n, place, taken = 0
        with nogil:
            for b in range(self.rows.block_count):
                if self.monitor.stopping:
                    break
                self.open(b, &level)
                self.measure_ends(&level, True)
                self.measure_gaps(&level, gaps)
                block, n = level.block, level.block.padded
                for i in range(n):
                    of_lower[i] = -level.lower.below[i] - gaps[i]
                    of_upper[i] = level.upper.above[i] + gaps[i]
                self.combine_ends(&level, of_lower, of_upper, &score)
                for k in range(directions.shape[0]):
                    self.target.predict_rows(block, &directions[k, 0], total, spread, bend)
                    for i in range(n):
                        total[i] = (
                            total[i] * score.by[LOCATION][i] + spread[i] * score.by[SPREAD][i]
                            + bend[i] * score.by[BEND][i]
                        )
                    for c in range(LOW, self.channels):
                        place = self.place_of(c, block)
                        if place >= 0:
                            add_scaled(directions[k, place], score.by[c], n, total)
                    copy(total, block.size, &out[k, taken])
                taken += block.size
        self.monitor.check()
        return out.base

    def curvature(self):
        """Return the Gauss-Newton form of minus the log-likelihood's Hessian.

        A row's log probability is concave in the log-odds at its two ends, and this is the part
        of the Hessian that comes of that. So it is never indefinite. The rest has mean zero.
        """
        cdef Py_ssize_t p = self.target.slopes, columns = self.rows.columns
        cdef Py_ssize_t width = columns + 2 * p + self.channels - LOW
        cdef double[:, ::1] out = np.zeros((self.size, self.size)), gram = np.zeros((width, width))
        cdef double[::1] room = np.empty(width * BLOCK), unused = np.zeros(width)
        cdef Py_ssize_t[::1] places = np.empty(width, dtype=np.intp)
        cdef double[BLOCK] gaps
        cdef double[4][BLOCK] root  # of the curvature by the two ends' log-odds, which is 2 x 2
        cdef double shared, own
        cdef LevelRows level
        cdef Derivatives along
        cdef Block wide
        cdef Py_ssize_t b, i, half
        with nogil:
            for b in range(self.rows.block_count):
                if self.monitor.stopping:
                    break
                self.open(b, &level)
                self.measure_ends(&level, True)
                self.measure_gaps(&level, gaps)
                wide = level.block[0]
                wide.x = &room[0]
                for i in range(wide.padded):
                    shared = gaps[i] * (1.0 + gaps[i])
                    own = level.lower.below[i] * level.lower.above[i] + 1e-100
                    root[0][i], root[2][i] = sqrt(own + shared), 0.0
                    root[1][i] = -shared / root[0][i]
                    root[3][i] = sqrt(
                        level.upper.below[i] * level.upper.above[i]
                        + shared * own / (own + shared)
                    )
                for half in range(level.low == -INFINITY, 1 + (level.high < INFINITY)):
                    self.combine_ends(&level, root[2 * half], root[2 * half + 1], &along)
                    self.expand(level.block, &along, wide.x, &places[0])
                    add_gram(&wide, width, wide.weight, wide.weight, &gram[0, 0], &unused[0])
                if (
                    wide.ends != NULL or b + 1 == self.rows.block_count
                    or self.rows.blocks[b + 1].level != wide.level
                ):
                    self.move_gram(&gram[0, 0], width, &places[0], &out[0, 0])
        self.monitor.check()
        return out.base

    cdef void expand(
        self, const Block* block, const Derivatives* of_rows, double* out, Py_ssize_t* places
    ) noexcept nogil:
        # A column of `out` for each parameter that the block depends on, and its place among them.
        cdef Py_ssize_t c, i, j, k = 0, n = block.padded, p = self.target.slopes
        cdef Py_ssize_t kappa = self.target.tails + 2
        for c in range(LOW):
            for j in range(self.rows.columns if c == LOCATION else p):
                for i in range(n):
                    out[k * n + i] = of_rows.by[c][i] * block.x[j * n + i]
                places[k] = j + (p + self.target.cuts if c == SPREAD else 0)
                places[k] += kappa if c == BEND or j >= p else 0
                k += 1
        for c in range(LOW, self.channels):
            copy(of_rows.by[c], n, out + k * n)
            places[k] = self.place_of(c, block)
            k += 1

    cdef void move_gram(
        self, double* gram, Py_ssize_t width, const Py_ssize_t* places, double* out
    ) noexcept nogil:
        # Add a lower triangle to both halves of the whole matrix, and clear it.
        cdef Py_ssize_t j, k
        for j in range(width):
            for k in range(j + 1):
                if places[j] >= 0 and places[k] >= 0:
                    out[places[j] * self.size + places[k]] += gram[j * width + k]
                    out[places[k] * self.size + places[j]] += gram[j * width + k] * (j != k)
        fill(gram, width * width, 0.0)
