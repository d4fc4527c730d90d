# Arithmetic on a stack of small matrices, one for each group. Each entry is stored for all the
# groups in a row, so the inner loops run over groups and vectorise whatever the matrices' size.

from libc.math cimport sqrt

from dense cimport add_scaled, fill
from vecmath cimport larger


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
