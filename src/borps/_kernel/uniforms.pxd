# cython: cdivision=True
# Many SFC64 generators side by side. Each lane matches numpy.random.SFC64 bit for bit; calling
# NumPy for every number would cost more than the rest of an inverse-Gaussian draw.

from libc.stdint cimport uint64_t

from simd cimport from_bits


cdef enum:
    LANES = 32  # whole strips in every build, and a loop that compilers vectorise, not unroll

ctypedef struct Generator:
    uint64_t[LANES] a
    uint64_t[LANES] b
    uint64_t[LANES] c
    uint64_t counter
    double[LANES] spare
    double[LANES] spare_normals
    unsigned int spares_used
    unsigned int normals_used


cdef inline void fill_uniform(Generator* generator, double* out, Py_ssize_t n) noexcept nogil:
    # Uniforms strictly inside (0, 1). `out` must have room for n rounded up to whole lanes.
    cdef Py_ssize_t start = 0, i
    cdef uint64_t bits, b, c
    cdef uint64_t counter = generator.counter
    while start < n:
        for i in range(LANES):
            b, c = generator.b[i], generator.c[i]
            bits = generator.a[i] + b + counter
            generator.a[i] = b ^ (b >> 11)
            generator.b[i] = c + (c << 3)
            generator.c[i] = ((c << 24) | (c >> 40)) + bits
            # [1, 2) less (1 - 2^-53): the midpoints of 2^52 equal cells.
            out[start + i] = from_bits((bits >> 12) | 0x3FF0000000000000ULL) - 0.9999999999999999
        counter += 1
        start += LANES
    generator.counter = counter


cdef inline void mix(Generator* generator) noexcept nogil:
    # Finish seeding, as NumPy does for SFC64.
    cdef double[LANES] discarded
    cdef int _round
    generator.counter, generator.spares_used, generator.normals_used = 1, 0, 0
    for _round in range(12):
        fill_uniform(generator, discarded, LANES)


cdef inline void branch(const Generator* parent, uint64_t key, Generator* child) noexcept nogil:
    # Seed a generator from another's state and a key, which SplitMix64's finaliser spreads out.
    cdef uint64_t bits = (key + 1) * 0x9E3779B97F4A7C15ULL
    cdef Py_ssize_t i
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    for i in range(LANES):
        child.a[i], child.b[i], child.c[i] = parent.a[i] ^ bits, parent.b[i], parent.c[i]
    mix(child)


cdef inline double uniform(Generator* generator) noexcept nogil:
    cdef unsigned int slot = generator.spares_used % LANES
    if slot == 0:
        fill_uniform(generator, generator.spare, LANES)
    generator.spares_used = slot + 1
    return generator.spare[slot]
