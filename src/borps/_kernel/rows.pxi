# The data as the kernel reads them: sorted by level and cut into blocks, so that a row loop sees
# scalar cutpoints and contiguous columns.

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport INFINITY, isfinite

from dense cimport add_scaled, add_transposed, dot, multiply
from draws cimport BLOCK
from simd cimport STRIP, prefetch


cdef enum:
    MOST_EFFECTS = 3

ctypedef struct Block:
    double* x  # `padded` values for each column in turn
    double* weight  # count times survey weight; 0 in the padding
    double* column_totals  # weighted
    double total_weight
    Py_ssize_t start  # of this block in a vector over all padded rows
    Py_ssize_t size
    Py_ssize_t padded
    Py_ssize_t level
    bint unit_weight
    # For a target that wraps another, and hands it copies of the blocks. Otherwise NULL.
    const double* offset  # added to x'beta
    double* score  # receives weight * d log P / d offset for each row
    double* log_probability  # receives log P for each row, when the value is asked for


cdef class Rows:
    """The rows ``X[order]``, centred and scaled, with a weight each. Read-only once built.

    ``codes[order]`` must not decrease; ``weight`` follows ``order``.

    With random effects, `group` and the rows of `W` follow ``order`` too. A group stands for
    ``copies[group]`` identical ones, and the weights of its rows are totals over them. `origins`
    is kept for the caller: which of its groups each of these is.
    """

    cdef readonly Py_ssize_t columns, levels, size
    cdef readonly bint unit_weight
    cdef Py_ssize_t padded_size, block_count
    cdef Block* blocks
    cdef double[::1] storage, weights, totals
    cdef readonly Py_ssize_t groups, effects
    cdef readonly bint single_copies
    cdef readonly object origins
    cdef int[::1] group  # of each padded row
    cdef double[:, ::1] W  # (effects, padded rows); 0 in the padding
    cdef double[::1] copies

    def __cinit__(
        self, const double[:, ::1] X not None, const int[::1] codes not None, Py_ssize_t levels,
        const Py_ssize_t[::1] order not None, const double[::1] weight not None, centre, scale,
        *, group=None, W=None, copies=None, origins=None
    ):
        self.columns, self.levels, self.size = X.shape[1], levels, order.shape[0]
        require(self.size >= 1, "there must be a row")
        require(2 <= levels <= 10_000, "there must be 2 to 10,000 levels")
        require(codes.shape[0] == X.shape[0], "codes must have one entry for each row of X")
        require(weight.shape[0] == self.size, "weight must have one entry for each of order")
        cdef const double[::1] origin = checked(centre, (self.columns,), "centre")
        cdef const double[::1] unit = checked(scale, (self.columns,), "scale")
        cdef bint valid

        self.blocks = <Block*>PyMem_Calloc(self.size // BLOCK + levels, sizeof(Block))
        if self.blocks == NULL:
            raise MemoryError
        with nogil:
            valid = self.cut_blocks(codes, order)
        require(valid, "order must pick rows of X whose codes are sorted and lie in range(levels)")
        self.storage = np.zeros(self.padded_size * self.columns + 8)
        self.weights = np.zeros(self.padded_size)
        self.totals = np.zeros(self.block_count * self.columns + 1)
        with nogil:
            valid = self.fill_blocks(X, order, weight, origin, unit)
        require(valid, "scaled columns must be finite, and weights positive and finite")
        if group is not None:
            self.set_groups(np.asarray(group), W, copies)
        self.origins = origins

    cdef set_groups(self, group, W, copies):
        self.groups, self.effects = len(copies), np.shape(W)[1]
        require(1 <= self.effects <= MOST_EFFECTS, "W must have one to three columns")
        require(group.shape == (self.size,), "group must have one entry for each of order")
        require(((0 <= group) & (group < self.groups)).all(), "group must index copies")
        times = checked(copies, (self.groups,), "copies")
        require((times > 0).all(), "copies must be positive")
        codes = np.zeros(self.padded_size, dtype=np.intc)
        columns, places = np.zeros((self.effects, self.padded_size)), self.positions()
        codes[places], columns[:, places] = group, checked(W, (self.size, self.effects), "W").T
        self.group, self.W, self.copies = codes, columns, times
        self.single_copies = (times == 1).all()

    cdef positions(self):
        # Of each row among the padded rows.
        cdef Py_ssize_t[::1] places = np.empty(self.size, dtype=np.intp)
        cdef Py_ssize_t b, i, taken = 0
        for b in range(self.block_count):
            for i in range(self.blocks[b].size):
                places[taken + i] = self.blocks[b].start + i
            taken += self.blocks[b].size
        return places.base

    def __dealloc__(self):
        PyMem_Free(self.blocks)

    cdef bint cut_blocks(self, const int[::1] codes, const Py_ssize_t[::1] order) noexcept nogil:
        cdef Py_ssize_t i, level, previous = 0
        cdef Block* block = NULL
        for i in range(self.size):
            if not 0 <= order[i] < codes.shape[0]:
                return False
            level = codes[order[i]]
            if not previous <= level < self.levels:
                return False
            if block == NULL or level != previous or block.size == BLOCK:
                block = &self.blocks[self.block_count]
                block.level, block.start = level, self.padded_size
                self.block_count += 1
            if block.size == block.padded:
                block.padded += STRIP
                self.padded_size += STRIP
            block.size += 1
            previous = level
        return True

    cdef bint fill_blocks(
        self, const double[:, ::1] X, const Py_ssize_t[::1] order, const double[::1] weight,
        const double[::1] origin, const double[::1] unit
    ) noexcept nogil:
        cdef Py_ssize_t b, i, j, taken = 0
        cdef Block* block
        cdef double* aligned = &self.storage[(8 - <size_t>&self.storage[0] // 8 % 8) % 8]
        cdef double* ones = NULL
        self.unit_weight = True
        for b in range(self.block_count):
            block = &self.blocks[b]
            block.x, block.weight = aligned + block.start * self.columns, &self.weights[block.start]
            block.unit_weight = True
            for i in range(block.size):
                if not 0.0 < weight[taken] < INFINITY:
                    return False
                block.weight[i] = weight[taken]
                block.total_weight += weight[taken]
                block.unit_weight &= weight[taken] == 1.0
                for j in range(self.columns):
                    block.x[j * block.padded + i] = (X[order[taken], j] - origin[j]) / unit[j]
                taken += 1
            block.column_totals = &self.totals[b * self.columns]
            add_transposed(block.x, block.padded, self.columns, block.weight, block.column_totals)
            self.unit_weight &= block.unit_weight
            if block.unit_weight and block.size == BLOCK:  # such blocks share one cached copy
                ones = block.weight if ones == NULL else ones
                block.weight = ones
            if not isfinite(dot(block.x, block.x, block.padded * self.columns)):
                return False
        return True

    def moments(self):
        """Return the weight-weighted column sums and the matrix of sums of products."""
        sums, products = np.zeros(self.columns), np.zeros((self.columns, self.columns))
        cdef double[::1] first = sums
        cdef double[:, ::1] second = products
        cdef Block* block
        cdef Py_ssize_t b
        with nogil:
            for b in range(self.block_count):
                block = &self.blocks[b]
                add_transposed(block.x, block.padded, self.columns, block.weight, &first[0])
                add_gram(block, self.columns, block.weight, &second[0, 0])
        return sums, products + np.tril(products, -1).T


cdef inline bint is_plain(const Block* block) noexcept nogil:
    # False for a copy that another target has changed: its totals may no longer hold.
    return block.offset == NULL and block.score == NULL and block.log_probability == NULL


cdef inline void locate(
    Rows rows, const Block* block, const double* parameters, double* eta, double* low, double* high
) noexcept nogil:
    # eta = X beta for a block, and the interval of its level.
    cdef const double* delta = parameters + rows.columns
    multiply(block.x, block.padded, rows.columns, parameters, eta)
    if block.offset != NULL:
        add_scaled(1.0, block.offset, block.padded, eta)
    low[0] = delta[block.level - 1] if block.level > 0 else -INFINITY
    high[0] = delta[block.level] if block.level < rows.levels - 1 else INFINITY


cdef inline void fetch_ahead(
    const Block* block, Py_ssize_t p, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    # Ask for `count` values of the next block, from its `first`. Spread among the arithmetic on
    # this block, such requests hide the wait for memory; wide blocks gain nothing from them.
    cdef size_t address = <size_t>(block.x + block.padded * p) + 8 * first
    cdef Py_ssize_t line
    if p <= 40:
        for line in range((count + 7) // 8):
            prefetch(<const void*>(address + 64 * line))


cdef inline void add_gram(
    const Block* block, Py_ssize_t p, const double* weight, double* gram
) noexcept nogil:
    # The lower triangle of gram += X' diag(weight) X.
    cdef double[BLOCK] weighted
    cdef Py_ssize_t i, j, n = block.padded
    cdef const double* x = block.x
    for j in range(p):
        for i in range(n):
            weighted[i] = weight[i] * x[j * n + i]
        fetch_ahead(block, p, j * n, n)
        add_transposed(x, n, j + 1, weighted, gram + j * p)
