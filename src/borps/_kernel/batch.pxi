# Many parameter vectors in one pass over the rows. Each block is read from memory once, and then
# serves every vector from the cache. This needs a likelihood that is a sum over blocks, so rows
# with random effects are refused.

from libc.math cimport INFINITY, isfinite, log

from dense cimport copy, fill
from draws cimport BLOCK
from vecmath cimport apply_exp, clamp, larger, smaller


cdef int require_blocks(Target target) except -1:
    return require(target.rows.groups == 0, "a batch needs rows without groups")


cdef void add_log_likelihoods(
    Target target, const double* parameters, Py_ssize_t count, double* totals
) noexcept nogil:
    cdef Py_ssize_t batch, first
    for batch in range((count + BATCH - 1) // BATCH):
        first = batch * BATCH
        target.add_batch(
            parameters + first * target.size, min(count - first, <Py_ssize_t>BATCH), totals + first
        )


cdef void find_log_densities(
    Target target, const double* unconstrained, Py_ssize_t count, double* parameters, double* out
) noexcept nogil:
    # `parameters` is room for the constrained vectors.
    cdef Py_ssize_t k, d = target.size
    target.skips_rows = True
    for k in range(count):
        out[k] = target.log_density(unconstrained + k * d, &target.unused[0], True)
        copy(&target.parameters[0], d, parameters + k * d)
    target.skips_rows = False
    add_log_likelihoods(target, parameters, count, out)
    for k in range(count):
        out[k] = out[k] if isfinite(out[k]) else -INFINITY


def log_densities(Target target not None, const double[:, ::1] unconstrained not None):
    """Return the values of `Target.evaluate`, without their gradients."""
    cdef double[:, ::1] parameters = target.blank_like(unconstrained)
    cdef double[::1] values = np.empty(unconstrained.shape[0])
    require_blocks(target)
    if values.shape[0]:
        with nogil:
            find_log_densities(
                target, &unconstrained[0, 0], values.shape[0], &parameters[0, 0], &values[0]
            )
    target.monitor.check()
    return values.base


def log_likelihoods(Target target not None, const double[:, ::1] draws not None):
    """Return what `Target.log_likelihood` does, in one pass for each batch."""
    cdef double[:, ::1] unused = target.blank_like(draws)
    cdef double[::1] values = np.empty(draws.shape[0])
    cdef Py_ssize_t k
    require_blocks(target)
    if values.shape[0]:
        with nogil:
            target.skips_rows = True
            for k in range(values.shape[0]):
                values[k] = target.total_log_likelihood(&draws[k, 0], &unused[k, 0], True)
            target.skips_rows = False
            add_log_likelihoods(target, &draws[0, 0], values.shape[0], &values[0])
    target.monitor.check()
    return values.base


def leave_one_out(Target target not None, const double[:, ::1] draws not None):
    """Leave out each row by plain importance sampling, whose ratios are p^-weight.

    Return for each row its log predictive probability without it and with it, and the range of
    its log ratios. Where that is wide the first needs Pareto smoothing, and is not to be used.
    """
    cdef double[:, ::1] out = np.empty((target.rows.size, 3))
    cdef double[BLOCK] log_p, first, chance, ratio, chances, ratios, products, least, greatest
    cdef Block block
    cdef Py_ssize_t b, k, i, n, taken = 0, count = draws.shape[0]
    require(count >= 1 and draws.shape[1] == target.size, "draws must be rows of parameters")
    require_blocks(target)
    with nogil:
        for b in range(target.rows.block_count):
            block = target.rows.blocks[b]
            block.log_probability, n = log_p, block.padded
            for i in range(n):
                log_p[i] = chances[i] = ratios[i] = products[i] = least[i] = greatest[i] = 0.0
            for k in range(count):
                if target.monitor.stopping:
                    break
                if not target.block_value(&block, &draws[k, 0]) > -INFINITY:
                    fill(least, n, -INFINITY)
                if k == 0:
                    copy(log_p, n, first)
                for i in range(n):  # measured from the first draw, so that nothing overflows
                    chance[i] = clamp(log_p[i] - first[i], -300.0, 300.0)
                    ratio[i] = clamp(-block.weight[i] * chance[i], -300.0, 300.0)
                    least[i] = smaller(least[i], ratio[i])
                    greatest[i] = larger(greatest[i], ratio[i])
                apply_exp(chance, n, 0.0)
                apply_exp(ratio, n, 0.0)
                for i in range(n):
                    chances[i] += chance[i]
                    ratios[i] += ratio[i]
                    products[i] += chance[i] * ratio[i]
            for i in range(block.size):
                out[taken, 0] = first[i] + log(products[i] / ratios[i])
                out[taken, 1] = first[i] + log(chances[i] / count)
                out[taken, 2] = greatest[i] - least[i]
                taken += 1
    target.monitor.check()
    return out.base
