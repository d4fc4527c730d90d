# Cython's view of simd.h.

from libc.stdint cimport uint64_t


cdef extern from "simd.h" nogil:
    enum:
        PACK
        STRIP
    ctypedef struct pack:
        pass
    ctypedef struct strip:
        pass

    double from_bits(uint64_t bits)

    pack pack_load(const double* source)
    void pack_store(double* destination, pack x)
    pack pack_multiply(pack x, pack y)
    pack pack_fill(double value)
    pack pack_add(pack x, pack y)
    pack pack_multiply_add(pack x, pack y, pack z)
    double pack_total(pack x)

    strip load "strip_load" (const double* source)
    void store "strip_store" (double* destination, strip x)
    strip broadcast "strip_fill" (double value)
    strip plus "strip_add" (strip x, strip y)
    strip minus "strip_subtract" (strip x, strip y)
    strip times "strip_multiply" (strip x, strip y)
    strip over "strip_divide" (strip x, strip y)
    strip fma "strip_multiply_add" (strip x, strip y, strip z)
    strip root "strip_sqrt" (strip x)
    strip one_over "strip_reciprocal" (strip x)
    strip one_over_root "strip_inverse_root" (strip x)
    strip minimum "strip_min" (strip x, strip y)
    strip maximum "strip_max" (strip x, strip y)
    strip bits_and "strip_bits_and" (strip x, strip y)
    strip bits_add "strip_bits_add" (strip x, strip y)
    strip shift_up "strip_shift_up" (strip x)
    strip shift_down "strip_shift_down" (strip x)
    strip polynomial "strip_polynomial" (const double* coefficients, int terms, strip x)
    strip long_polynomial "strip_long_polynomial" (const double* coefficients, int terms, strip x)
    double total "strip_total" (strip x)
