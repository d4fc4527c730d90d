# The data as the kernel reads them: sorted by level and cut into blocks, so that a row loop sees
# scalar cutpoints and contiguous columns.

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport INFINITY, isfinite

from dense cimport (
    add_scaled, add_transposed, copy, dot, fill, multiply, multiply_tile, sum_of, weigh_tile
)
from draws cimport BLOCK
from simd cimport STRIP
from vecmath cimport apply_log, strips


cdef enum:
    MOST_EFFECTS = 3
    # A column is sparse if at most one row in this many is not zero, as for the dummies of a large
    # factor. One listed entry costs about as much as eight values that are read in order.
    ROWS_FOR_AN_ENTRY = 16
    FEWEST_SPARSE = 16  # columns; fewer are too small a part of the work

# A value of a sparse column that was not zero, less what a zero became when it was centred.
ctypedef struct Entry:
    int row
    int column
    double value

# The sparse columns again, in the form that makes products with them quick.
ctypedef struct Sparse:
    const double* zero  # what a zero became in each column; 0 for those that are not sparse
    const Py_ssize_t* others  # the columns that are not sparse, in order, and last `columns`
    const Entry* entries  # NULL if there are no sparse columns
    Py_ssize_t count  # of entries

# The lower or the upper ends of rows that each have a bracket of their own. An end lies a share of
# the way from one cutpoint to another, and all the rows of a block have the same two.
ctypedef struct End:
    Py_ssize_t first  # -1 if the end is open
    Py_ssize_t second
    double[BLOCK] share
    double widest  # the least share of a lower end, or the greatest of an upper one

ctypedef struct Block:
    double* x  # `padded` values for each column in turn
    double* weight  # count times survey weight; 0 in the padding
    double* column_totals  # weighted
    double total_weight
    Py_ssize_t start  # of this block in a vector over all padded rows
    Py_ssize_t size
    Py_ssize_t padded
    Py_ssize_t level
    Sparse sparse
    const End* ends  # the lower and the upper; NULL if the level gives them
    # For a target that wraps another, and hands it copies of the blocks. Otherwise NULL.
    const double* offset  # added to x'beta
    double* score  # receives weight * d log P / d offset for each row
    double* log_probability  # receives log P for each row, when the value is asked for


cdef class Rows:
    """The rows ``X[order]``, centred and scaled, with a weight each.

    Threads may share them, since only `run_refits` ever changes any.

    ``codes[order]`` must not decrease; ``weight`` follows ``order``.

    With random effects, `group` and the rows of `W` follow ``order`` too. A group stands for
    ``copies[group]`` identical ones, and the weights of its rows are totals over them. `origins`
    is kept for the caller: which of its groups each of these is.

    Rows with brackets of their own have `cutpoints`, as (row, lower or upper end, first or second),
    and `shares`, as (row, end). Both follow ``order``, and are as in `End`. Only the flexible form
    reads them. A block ends wherever the cutpoints change, so sort the rows by those too.
    """

    cdef readonly Py_ssize_t columns, levels, size
    cdef readonly bint unit_weight
    cdef Py_ssize_t padded_size, block_count, most_blocks
    cdef Block* blocks
    cdef double[::1] storage, weights, totals, zero
    cdef Py_ssize_t[::1] others
    cdef Entry* entries
    cdef End* ends
    cdef readonly double values_per_row  # that a product with the columns reads, or their like
    cdef readonly Py_ssize_t groups, effects
    cdef readonly bint single_copies
    cdef readonly object origins
    cdef int[::1] group  # of each padded row
    cdef double[:, ::1] W  # (effects, padded rows); 0 in the padding
    cdef double[::1] copies

    def __cinit__(
        self, const double[:, ::1] X not None, const int[::1] codes not None, Py_ssize_t levels,
        const Py_ssize_t[::1] order not None, const double[::1] weight not None, centre, scale,
        *, group=None, W=None, copies=None, origins=None, cutpoints=None, shares=None
    ):
        self.columns, self.levels, self.size = X.shape[1], levels, order.shape[0]
        require(self.size >= 1, "there must be a row")
        require(2 <= levels <= 10_000, "there must be 2 to 10,000 levels")
        require(codes.shape[0] == X.shape[0], "codes must have one entry for each row of X")
        require(weight.shape[0] == self.size, "weight must have one entry for each of order")
        cdef const double[::1] origin = checked(centre, (self.columns,), "centre")
        cdef const double[::1] unit = checked(scale, (self.columns,), "scale")
        cdef bint valid

        starts_run = np.zeros(self.size, dtype=np.uint8)
        if cutpoints is not None:
            require(np.shape(cutpoints) == (self.size, 2, 2), "cutpoints must be (row, 2, 2)")
            starts_run[1:] = np.diff(cutpoints, axis=0).any(axis=(1, 2))
        cdef const unsigned char[::1] is_new = starts_run
        self.most_blocks = self.size // BLOCK + levels + np.count_nonzero(starts_run)
        self.blocks = <Block*>PyMem_Calloc(self.most_blocks, sizeof(Block))
        if self.blocks == NULL:
            raise MemoryError
        with nogil:
            valid = self.cut_blocks(codes, order, is_new)
        require(valid, "order must pick rows of X whose codes are sorted and lie in range(levels)")
        self.storage = np.zeros(self.padded_size * self.columns + 8)
        self.weights = np.zeros(self.padded_size)
        self.totals = np.zeros(self.block_count * self.columns + 1)
        with nogil:
            valid = self.fill_blocks(X, order, weight, origin, unit)
        require(valid, "scaled columns must be finite, and weights positive and finite")
        self.list_sparse_columns(X, order, origin, unit)
        if group is not None:
            self.set_groups(np.asarray(group), W, copies)
        if cutpoints is not None:
            self.set_ends(np.asarray(cutpoints), checked(shares, (self.size, 2), "shares"))
        self.origins = origins

    cdef set_ends(self, cutpoints, const double[:, ::1] shares):
        require(not self.groups, "rows with groups cannot have ends of their own")
        require(-1 <= cutpoints.min() <= cutpoints.max() < self.levels - 1, "no such cutpoint")
        require((cutpoints[..., 1] >= 0).all(), "only the first cutpoint marks an open end")
        self.ends = <End*>PyMem_Calloc(2 * self.block_count, sizeof(End))
        if self.ends == NULL:
            raise MemoryError
        cdef Py_ssize_t b, i, side, taken = 0
        cdef End* end
        for b in range(self.block_count):
            self.blocks[b].ends = self.ends + 2 * b
            for side in range(2):
                end = self.ends + 2 * b + side
                end.first, end.second = cutpoints[taken, side]
                end.widest = shares[taken, side]
                fill(end.share, BLOCK, end.widest)  # the padding needs ends that are in order too
                for i in range(self.blocks[b].size):
                    end.share[i] = shares[taken + i, side]
                    if (end.share[i] > end.widest) == side:
                        end.widest = end.share[i]
            taken += self.blocks[b].size

    cdef list_sparse_columns(
        self, const double[:, ::1] X, const Py_ssize_t[::1] order, const double[::1] origin,
        const double[::1] unit
    ):
        self.values_per_row = self.columns
        if self.columns < FEWEST_SPARSE:
            return
        cdef Py_ssize_t[::1] filled = np.zeros(self.columns, dtype=np.intp)
        cdef Py_ssize_t b, i, j, sparse, most = self.size // ROWS_FOR_AN_ENTRY, taken = 0, count = 0
        cdef Block* block
        cdef double value
        with nogil:
            for i in range(self.size):
                sparse = 0
                for j in range(self.columns):
                    filled[j] += X[order[i], j] != 0.0
                    sparse += filled[j] <= most
                if sparse < FEWEST_SPARSE:
                    break
        is_sparse = filled.base <= most
        if is_sparse.sum() < FEWEST_SPARSE:
            return
        self.zero = np.where(is_sparse, -np.divide(origin, unit), 0.0)
        self.others = np.append(np.flatnonzero(~is_sparse), self.columns)
        self.entries = <Entry*>PyMem_Calloc(filled.base[is_sparse].sum() + 1, sizeof(Entry))
        if self.entries == NULL:
            raise MemoryError
        with nogil:
            for b in range(self.block_count):
                block = &self.blocks[b]
                block.sparse = Sparse(&self.zero[0], &self.others[0], self.entries + count, 0)
                for i in range(block.size):
                    for j in range(self.columns):
                        if filled[j] <= most and X[order[taken], j] != 0.0:
                            value = X[order[taken], j] / unit[j]
                            self.entries[count] = Entry(<int>i, <int>j, value)
                            block.sparse.count += 1
                            count += 1
                    taken += 1
        self.values_per_row = self.others.shape[0] - 1 + 8.0 * count / self.size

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
        PyMem_Free(self.entries)
        PyMem_Free(self.ends)

    cdef bint cut_blocks(
        self, const int[::1] codes, const Py_ssize_t[::1] order, const unsigned char[::1] is_new
    ) noexcept nogil:
        cdef Py_ssize_t i, start = 0, level, previous = 0
        for i in range(self.size):
            if not 0 <= order[i] < codes.shape[0]:
                return False
            level = codes[order[i]]
            if not previous <= level < self.levels:
                return False
            if level != previous or is_new[i]:
                self.add_blocks(previous, i - start)
                start, previous = i, level
        self.add_blocks(previous, self.size - start)
        return True

    cdef void add_blocks(self, Py_ssize_t level, Py_ssize_t size) noexcept nogil:
        cdef Block* block
        while size > 0:
            block = &self.blocks[self.block_count]
            block.level, block.start = level, self.padded_size
            block.sparse.entries = NULL
            block.size = min(size, <Py_ssize_t>BLOCK)
            block.padded = strips(block.size) * STRIP
            self.block_count += 1
            self.padded_size += block.padded
            size -= block.size

    cdef Block* open_block(self, Py_ssize_t b) noexcept nogil:
        cdef Block* block = &self.blocks[b]
        cdef double* aligned = &self.storage[(8 - <size_t>&self.storage[0] // 8 % 8) % 8]
        block.x, block.weight = aligned + block.start * self.columns, &self.weights[block.start]
        block.column_totals = &self.totals[b * self.columns]
        return block

    cdef void close_block(self, Block* block) noexcept nogil:
        # Once its rows and weights are in: clear the padding, and find the totals.
        cdef Py_ssize_t i, j
        block.total_weight = 0.0
        for i in range(block.size):
            block.total_weight += block.weight[i]
            self.unit_weight &= block.weight[i] == 1.0
        fill(block.weight + block.size, block.padded - block.size, 0.0)
        for j in range(self.columns):
            fill(block.x + j * block.padded + block.size, block.padded - block.size, 0.0)
        fill(block.column_totals, self.columns, 0.0)
        add_transposed(block.x, block.padded, self.columns, block.weight, block.column_totals)

    cdef bint fill_blocks(
        self, const double[:, ::1] X, const Py_ssize_t[::1] order, const double[::1] weight,
        const double[::1] origin, const double[::1] unit
    ) noexcept nogil:
        cdef Py_ssize_t b, i, j, taken = 0
        cdef Block* block
        self.unit_weight = True
        for b in range(self.block_count):
            block = self.open_block(b)
            for i in range(block.size):
                if not 0.0 < weight[taken] < INFINITY:
                    return False
                block.weight[i] = weight[taken]
                for j in range(self.columns):
                    block.x[j * block.padded + i] = (X[order[taken], j] - origin[j]) / unit[j]
                taken += 1
            self.close_block(block)
            if not isfinite(dot(block.x, block.x, block.padded * self.columns)):
                return False
        return True

    cdef bint can_hold(self, Rows source):
        return (
            self.groups == source.groups == 0 and self.columns == source.columns
            and self.levels == source.levels and self.weights.shape[0] >= source.padded_size
            and self.totals.shape[0] > source.block_count * self.columns
            and self.most_blocks >= source.block_count and self.ends == source.ends == NULL
        )

    cdef int check_weights(self, const double[:, ::1] weights) except -1:
        cdef Py_ssize_t k, i, wrong = 0
        require(weights.shape[1] == self.size, "weights must have a column for each row")
        for k in range(weights.shape[0]):
            for i in range(self.size):
                wrong += (weights[k, i] < 0.0) | (not weights[k, i] < INFINITY)
        return require(not wrong, "weights must be finite, and not negative")

    cdef void refill(self, Rows source, const double* weight) noexcept nogil:
        # Become the rows of `source` whose new weight is not zero.
        cdef Py_ssize_t[BLOCK] kept
        cdef Py_ssize_t b, i, j, count = 0, moved, size, taken = 0, target = 0, filled = 0
        cdef const Block* old
        cdef Block* block
        self.size = self.padded_size = self.block_count = 0
        self.unit_weight = True
        for b in range(source.block_count):
            old = &source.blocks[b]
            for i in range(taken, taken + old.size):
                count += weight[i] > 0.0
            taken += old.size
            if b + 1 == source.block_count or source.blocks[b + 1].level != old.level:
                self.add_blocks(old.level, count)
                self.size, count = self.size + count, 0
        for b in range(source.block_count):
            old, count, moved = &source.blocks[b], 0, 0
            for i in range(old.size):
                kept[count] = i
                count += weight[i] > 0.0
            while moved < count:
                block = self.open_block(target)
                size = min(count - moved, block.size - filled)
                for i in range(size):
                    block.weight[filled + i] = weight[kept[moved + i]]
                for j in range(self.columns):
                    for i in range(size):
                        block.x[j * block.padded + filled + i] = old.x[
                            j * old.padded + kept[moved + i]
                        ]
                moved, filled = moved + size, filled + size
                if filled == block.size:
                    self.close_block(block)
                    target, filled = target + 1, 0
            weight += old.size

    def moments(self, const double[:, ::1] weights not None):
        """Return the column sums and the matrix of sums of products, for each row of weights."""
        cdef Py_ssize_t k, b, taken, p = self.columns, count = weights.shape[0]
        cdef double[:, ::1] sums = np.zeros((count, p))
        cdef double[:, :, ::1] products = np.zeros((count, p, p))
        cdef double[BLOCK] ones, weight
        cdef const Block* block
        self.check_weights(weights)
        if p == 0:
            return sums.base, products.base
        with nogil:
            fill(ones, BLOCK, 1.0)
            for k in range(count):
                taken = 0
                for b in range(self.block_count):
                    block = &self.blocks[b]
                    copy(&weights[k, taken], block.size, weight)
                    fill(weight + block.size, block.padded - block.size, 0.0)
                    add_gram(block, p, weight, ones, &products[k, 0, 0], &sums[k, 0])
                    taken += block.size
        return sums.base, products.base + np.tril(products.base, -1).swapaxes(1, 2)


# What the likelihoods and the sweep do with one block of rows.

cdef inline bint is_plain(const Block* block) noexcept nogil:
    # False for a copy that another target has changed: its totals may no longer hold.
    return block.offset == NULL and block.score == NULL and block.log_probability == NULL


cdef inline void predict(
    const Block* block, Py_ssize_t p, const double* beta, double* out
) noexcept nogil:
    # out = X beta, with the first p columns. It is 0 in the padding.
    cdef const Sparse* sparse = &block.sparse
    cdef Py_ssize_t i, j, n = block.padded
    if sparse.entries == NULL:
        multiply(block.x, n, p, beta, out)
        return
    fill(out, block.size, dot(sparse.zero, beta, p))
    fill(out + block.size, n - block.size, 0.0)
    for i in range(sparse.count):
        j = sparse.entries[i].column
        if j < p:
            out[sparse.entries[i].row] += sparse.entries[i].value * beta[j]
    i = 0
    while sparse.others[i] < p:
        add_scaled(beta[sparse.others[i]], block.x + sparse.others[i] * n, n, out)
        i += 1


cdef inline void add_scores(
    const Block* block, Py_ssize_t p, const double* score, double* out
) noexcept nogil:
    # out += X'score, with the first p columns.
    cdef const Sparse* sparse = &block.sparse
    cdef Py_ssize_t i, j, n = block.padded
    if sparse.entries == NULL:
        add_transposed(block.x, n, p, score, out)
        return
    add_scaled(sum_of(score, n), sparse.zero, p, out)
    for i in range(sparse.count):
        j = sparse.entries[i].column
        if j < p:
            out[j] += sparse.entries[i].value * score[sparse.entries[i].row]
    i = 0
    while sparse.others[i] < p:
        out[sparse.others[i]] += dot(block.x + sparse.others[i] * n, score, n)
        i += 1


cdef inline void locate(
    Rows rows, const Block* block, const double* parameters, double* eta, double* low, double* high
) noexcept nogil:
    # eta = X beta for a block, and the interval of its level.
    cdef const double* delta = parameters + rows.columns
    predict(block, rows.columns, parameters, eta)
    if block.offset != NULL:
        add_scaled(1.0, block.offset, block.padded, eta)
    low[0] = delta[block.level - 1] if block.level > 0 else -INFINITY
    high[0] = delta[block.level] if block.level < rows.levels - 1 else INFINITY


cdef void add_gram(
    const Block* block, Py_ssize_t p, const double* weight, const double* response, double* gram,
    double* totals
) noexcept nogil:
    # The lower triangle of gram += X' diag(weight) X, and totals += X' diag(weight) response, which
    # is one more row of it. Tiles of three by three keep the sums in registers.
    cdef double[3 * BLOCK] weighted
    cdef double[9] tile
    cdef (const double*)[3] columns
    cdef const double* x = block.x
    cdef double* row
    cdef Py_ssize_t down, across, j, k, n = block.padded
    for down in range(p // 3 + 1):
        for across in range(down, -1, -1):
            for k in range(3):
                columns[k] = x + (3 * across + k) * n if 3 * across + k < p else response
            if across == down:
                weigh_tile(columns, weight, n, weighted, BLOCK, tile)
            else:
                multiply_tile(weighted, BLOCK, columns, n, tile)
            for j in range(3):
                if 3 * down + j <= p:
                    row = gram + (3 * down + j) * p if 3 * down + j < p else totals
                    for k in range(3):
                        if 3 * across + k < min(3 * down + j + 1, p):
                            row[3 * across + k] += tile[3 * j + k]


cdef inline double sum_of_logs(const Block* block, double* values) noexcept nogil:
    # Sum of weight * log(value). Overwrites the values, and adds each logarithm to the block's
    # `log_probability` if it has one.
    apply_log(values, block.padded)
    if block.log_probability != NULL:
        add_scaled(1.0, values, block.padded, block.log_probability)
    return dot(values, block.weight, block.padded)
