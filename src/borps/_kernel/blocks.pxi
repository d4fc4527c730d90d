# What the likelihoods and the sweep do with one block of rows.

from libc.math cimport INFINITY

from dense cimport add_scaled, multiply, multiply_tile, weigh_tile
from draws cimport BLOCK
from simd cimport prefetch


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
    # this block, such requests hide the wait for memory.
    cdef size_t address = <size_t>(block.x + block.padded * p) + 8 * first
    cdef Py_ssize_t line
    if block.fetches:
        for line in range((count + 7) // 8):
            prefetch(<const void*>(address + 64 * line))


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
        fetch_ahead(block, p, 3 * down * n, min(3, p - 3 * down) * n)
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
