# What a chain shares with Python: its random stream, a stop flag, and checks of its arguments.

import numpy as np

from libc.math cimport isfinite
from libc.stdint cimport uint64_t

from uniforms cimport LANES, Generator, branch, mix


cdef extern from "cpu.h":
    int widest_build()


def cpu_level():
    """Return 0, 1 or 2: the machine can run the baseline, AVX2 or AVX-512 build."""
    return widest_build()


cdef int require(bint condition, str message) except -1:
    if not condition:
        raise ValueError(message)
    return 0


cdef object checked(object values, tuple shape, str name):
    # A private, finite float64 copy of the given shape. Quick, since it holds the GIL.
    array = np.array(values, dtype=np.float64, order="C")
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    cdef const double[::1] flat = array.ravel()
    cdef Py_ssize_t i
    for i in range(flat.shape[0]):
        if not isfinite(flat[i]):
            raise ValueError(f"{name} must be finite")
    return array


cdef int check_quantile(double quantile) except -1:
    return require(0.0 < quantile < 1.0, "the quantile must lie strictly between 0 and 1")


cdef class Stream:
    """Random numbers for one chain: from a `SeedSequence`, or another stream's branch `key`."""

    cdef Generator generator

    def __cinit__(self, seed, uint64_t key=0):
        if isinstance(seed, Stream):
            branch(&(<Stream>seed).generator, key, &self.generator)
            return
        cdef const uint64_t[:, ::1] words = seed.generate_state(3 * LANES, "u8").reshape(LANES, 3)
        cdef Py_ssize_t i
        for i in range(LANES):
            self.generator.a[i], self.generator.b[i] = words[i, 0], words[i, 1]
            self.generator.c[i] = words[i, 2]
        mix(&self.generator)


class Stopped(Exception):
    """Raised in a worker whose monitor was told to stop."""


cdef class Monitor:
    """Lets another thread watch one task's progress, and stop it."""

    cdef volatile bint stopping
    cdef volatile Py_ssize_t steps

    @property
    def iterations(self):
        """Iterations of the chain so far."""
        return self.steps

    def stop(self):
        """Ask the task to end at its next check."""
        self.stopping = True

    def check(self):
        """Raise `Stopped` if asked to stop."""
        if self.stopping:
            raise Stopped
