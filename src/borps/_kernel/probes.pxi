# Entry points to the kernel's building blocks, so that tests can check each on every CPU build.

from libc.math cimport INFINITY

from dense cimport copy, fill
from draws cimport (
    BLOCK, gamma, normal, reciprocal_inverse_gaussians, truncated_laplaces, truncated_normals
)
from uniforms cimport fill_uniform
from vecmath cimport (
    apply_exp, apply_inverse_root, apply_log, apply_normal_tail_point, apply_reciprocal,
    normal_tails
)


def probe_function(str name not None, values):
    """Apply one of the elementary functions to a vector."""
    cdef double[::1] x = np.append(np.asarray(values, dtype=np.float64), np.ones(BLOCK))
    cdef double[::1] original = x.copy()
    cdef Py_ssize_t n = x.shape[0] - BLOCK
    if name in ("exp", "expm1"):
        apply_exp(&x[0], n, name == "expm1")
    elif name == "log":
        apply_log(&x[0], n)
    elif name == "reciprocal":
        apply_reciprocal(&x[0], n)
    elif name == "inverse_root":
        apply_inverse_root(&x[0], n)
    elif name == "tail":
        normal_tails(&original[0], n, &x[0])
    else:
        require(name == "tail_point", f"no function {name!r}")
        apply_normal_tail_point(&x[0], n)
    return x.base[:n]


def probe_draws(
    str name not None, Stream stream not None, Py_ssize_t count,
    double a=0.0, double b=0.0, double c=0.0, double q=0.5
):
    """Draw from one of the distributions, whose parameters are a, b, c and q in order."""
    cdef double[::1] out = np.empty(count)
    cdef double[BLOCK] first, second, block
    cdef Generator* generator = &stream.generator
    cdef Py_ssize_t i, start, n
    fill(first, BLOCK, a)
    fill(second, BLOCK, b)
    for start in range(0, count, BLOCK):
        n = min(<Py_ssize_t>BLOCK, count - start)
        if name == "uniform":
            fill_uniform(generator, block, n)
        elif name == "normal":
            for i in range(n):
                block[i] = normal(generator)
        elif name == "gamma" and 0.0 < a < 1e300:
            for i in range(n):
                block[i] = gamma(generator, a)
        elif name == "reciprocal_inverse_gaussian":
            reciprocal_inverse_gaussians(generator, first, b, n, block)
        elif name == "truncated_normal" and a <= b:
            truncated_normals(generator, first, second, b - a < INFINITY, n, block)
        elif name == "truncated_laplace":
            truncated_laplaces(generator, first, q, b, c, n, block)
        else:
            raise ValueError(f"no distribution {name!r} with those parameters")
        copy(block, n, &out[start])
    return out.base
