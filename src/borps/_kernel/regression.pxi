# Quantile regression on the check loss smoothed by a normal kernel (Fernandes, Guerre and Horta,
# 2021). With residual r, bandwidth h and u = r / h, a row has
#
#     score s = q - Phi(-u),   loss h phi(u) + r s,   curvature phi(u) / h.

from libc.math cimport fabs

from dense cimport cholesky, copy, dot, fill, solve_lower, solve_upper
from draws cimport BLOCK
from vecmath cimport apply_exp, larger, normal_tails

cdef double NORMAL_PEAK = 0.3989422804014327  # phi(0)
cdef double FIRST_DAMPING = 1e-5  # of the curvature's bound, which is ten or more times its mean
cdef double LEAST_DAMPING = 1e-14
cdef double LOSS_ROUNDING = 1e-12  # a relative rise that is not told from a fall


cdef double smoothed_loss(
    Rows rows, const double* y, double q, double h, const double* beta, double* score,
    double* curvature
) noexcept nogil:
    # Return the loss, and write minus its gradient and the lower triangle of its Hessian.
    # `curvature` needs one more row, for the totals that `add_gram` always writes.
    cdef double[BLOCK] r, u, slope, density
    cdef double loss = 0.0, per_h = 1.0 / h, peak = NORMAL_PEAK / h
    cdef const Block* block
    cdef Py_ssize_t b, i, p = rows.columns
    fill(score, p, 0.0)
    fill(curvature, (p + 1) * p, 0.0)
    for b in range(rows.block_count):
        block = &rows.blocks[b]
        predict(block, p, beta, r)  # 0 in the padding
        for i in range(block.size):
            r[i] = y[i] - r[i]
        y += block.size
        for i in range(block.padded):
            u[i] = r[i] * per_h
            density[i] = -0.5 * u[i] * u[i]
        normal_tails(u, block.padded, slope)
        apply_exp(density, block.padded, 0.0)
        for i in range(block.padded):
            slope[i] = block.weight[i] * (q - slope[i] if u[i] > 0.0 else q - 1.0 + slope[i])
            # Further out the density is nil, and products of it would be slow subnormal numbers.
            density[i] = block.weight[i] * peak * density[i] if fabs(u[i]) < 11.0 else 0.0
            u[i] = h * h
        loss += dot(r, slope, block.padded) + dot(u, density, block.padded)
        add_scores(block, p, slope, score)
        add_gram(block, p, density, u, curvature, curvature + p * p)
    return loss


def smoothed_quantile_regression(
    Rows rows not None, const double[::1] y not None, double quantile, double bandwidth, start,
    precision, double tolerance, Monitor monitor not None, *, most_steps=None
):
    """Minimise the loss by Newton's method. Return the coefficients, and whether it converged.

    `y` follows the rows' order. It has converged when ``score' precision score`` is under the
    squared `tolerance`. Where no residual is near zero the loss is flat, as it often is along a
    rare dummy. So a step that fails is damped (Levenberg, 1944), which suits orthonormal columns.
    From a distant start each flat direction takes up to about 50 steps of its own, so by default
    `most_steps` allows twice that for every column, and 1,000 more.
    """
    cdef Py_ssize_t b, j, _, p = rows.columns
    cdef Py_ssize_t steps = 1000 + 100 * p if most_steps is None else most_steps
    check_quantile(quantile)
    require(p >= 1, "the regression needs a column")
    require(y.shape[0] == rows.size, "y must have one entry for each row")
    require(1e-100 < bandwidth < 1e100, "the bandwidth must be positive and finite")
    cdef double[::1] beta = checked(start, (p,), "start")
    cdef const double[:, ::1] metric = checked(precision, (p, p), "precision")
    cdef double[::1] trial = np.empty(p)
    cdef double[:, ::1] factor = np.empty((p, p)), scores = np.empty((2, p))
    cdef double[:, :, ::1] curvatures = np.empty((2, p + 1, p))
    cdef double loss, new_loss, distance, bound = 0.0, damping = FIRST_DAMPING
    cdef int now = 0  # which of the scores and curvatures belong to beta
    cdef bint has_converged = False

    with nogil:
        for b in range(rows.block_count):
            bound += rows.blocks[b].total_weight * NORMAL_PEAK / bandwidth
        loss = smoothed_loss(
            rows, &y[0], quantile, bandwidth, &beta[0], &scores[0, 0], &curvatures[0, 0, 0]
        )
        for _ in range(steps):
            distance = 0.0
            for j in range(p):
                distance += scores[now, j] * dot(&metric[j, 0], &scores[now, 0], p)
            has_converged = distance < tolerance * tolerance and isfinite(loss)
            if has_converged or monitor.stopping or not isfinite(loss):
                break

            copy(&curvatures[now, 0, 0], p * p, &factor[0, 0])
            for j in range(p):
                factor[j, j] += damping * bound
            if not cholesky(&factor[0, 0], p):
                damping *= 10.0
                continue
            copy(&scores[now, 0], p, &trial[0])
            solve_lower(&factor[0, 0], p, p, &trial[0])
            solve_upper(&factor[0, 0], p, &trial[0])
            for j in range(p):
                trial[j] += beta[j]
            new_loss = smoothed_loss(
                rows, &y[0], quantile, bandwidth, &trial[0], &scores[1 - now, 0],
                &curvatures[1 - now, 0, 0]
            )
            if new_loss <= loss * (1.0 + LOSS_ROUNDING):
                copy(&trial[0], p, &beta[0])
                loss, now, damping = new_loss, 1 - now, larger(damping / 4.0, LEAST_DAMPING)
            else:
                damping *= 10.0
    monitor.check()
    return beta.base, has_converged
