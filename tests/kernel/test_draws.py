"""Each elementary function and each scalar draw, against mpmath, SciPy and NumPy."""

import mpmath as mp
import numpy as np
import pytest
from reference import P_LIMIT, laplace_log_mass
from scipy import stats

DRAWS = 100_003  # not a whole number of blocks
INF = np.inf


def is_uniform(probabilities):
    """Test the body by Kolmogorov-Smirnov, and each thousandth of the tails by its count."""
    tails = [(probabilities < 1e-3).sum(), (probabilities > 1 - 1e-3).sum()]
    tests = [stats.binomtest(int(count), len(probabilities), 1e-3).pvalue for count in tails]
    return min(stats.kstest(probabilities, "uniform", method="asymp").pvalue, *tests) > P_LIMIT


@pytest.mark.parametrize(
    ("name", "exact", "points", "rtol"),
    [
        ("exp", mp.exp, np.linspace(-700, 700, 701), 1e-15),
        ("expm1", mp.expm1, np.r_[-np.geomspace(1e-300, 800, 400), np.linspace(-3, 3, 400)], 1e-15),
        ("log", mp.log, np.r_[np.geomspace(1e-300, 1e300, 400), np.linspace(0.5, 2, 400)], 2e-15),
        ("reciprocal", lambda x: 1 / x, np.geomspace(1e-300, 1e300, 999), 5e-16),
        ("inverse_root", lambda x: 1 / mp.sqrt(x), np.geomspace(1e-300, 1e300, 999), 5e-16),
        # Rounding x^2 / 2 alone costs 60 ulps at x = 11.
        ("tail", lambda x: mp.ncdf(-x), np.linspace(0, 11, 400), 2e-14),
    ],
)
def test_elementary_functions(kernel, name, exact, points, rtol):
    with mp.workdps(40):
        expected = [float(exact(mp.mpf(x))) for x in points]
    np.testing.assert_allclose(kernel.probe_function(name, points), expected, rtol=rtol)


def test_normal_quantile(kernel):
    tails = np.r_[np.geomspace(1e-28, 0.5, 500), np.linspace(0.01, 0.5, 500)]
    found = kernel.probe_function("tail_point", tails)
    np.testing.assert_allclose(found, stats.norm.isf(tails), rtol=0, atol=5e-14)


def test_each_lane_is_numpys_sfc64(kernel, stream):
    found = kernel.probe_draws("uniform", stream, 3200).reshape(100, 32)
    words = np.random.SeedSequence(0).generate_state(96, np.uint64).reshape(32, 3)
    for lane, seed in zip(found.T, words, strict=True):
        generator = np.random.SFC64()
        generator.state = generator.state | {"state": {"state": np.append(seed, np.uint64(1))}}
        bits = generator.random_raw(112)[12:]
        np.testing.assert_array_equal(lane, ((bits >> np.uint64(12)) + 0.5) / 2**52)


def test_normal(kernel, stream):
    draws = kernel.probe_draws("normal", stream, DRAWS)
    assert is_uniform(stats.norm.cdf(draws))
    assert not is_uniform(stats.norm.cdf(draws, scale=1.06))


@pytest.mark.parametrize("shape", [0.3, 1.0, 2.5, 300.001, 1e9])
def test_gamma(kernel, stream, shape):
    draws = kernel.probe_draws("gamma", stream, DRAWS, shape)
    assert is_uniform(stats.gamma.cdf(draws, shape))
    assert not is_uniform(stats.gamma.cdf(draws, shape + 0.05 * np.sqrt(shape)))


@pytest.mark.parametrize("shape", [1e-3, 2.0, 500.0])
@pytest.mark.parametrize("m", [0.0, 1e-16, 1e-3, 1.0, 1e4])
def test_inverse_gaussian(kernel, stream, m, shape):
    def law(shape):  # an infinite mean is the Levy law; 1e16 is that to 13 digits
        if m < 1e-10:
            return stats.levy(scale=shape)
        return stats.invgauss(1 / (m * shape), scale=shape)

    v = kernel.probe_draws("reciprocal_inverse_gaussian", stream, DRAWS, m, shape)
    assert (v > 0).all()
    assert is_uniform(law(shape).cdf(1 / v))
    assert not is_uniform(law(1.15 * shape).cdf(1 / v))


INTERVALS = [
    (-INF, INF),
    (-1, 2),
    (0, INF),
    (-3, INF),
    (4.9, 5.2),
    (5.1, INF),
    (-0.3, 0.3),
    (10, 11),
]
INTERVALS += [(38, INF), (100, 101), (1, 1.0002), (3, 3.00005), (-30, 1e-3), (1e4, INF)]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_truncated_normal(kernel, stream, low, high, side):
    draws = side * kernel.probe_draws(
        "truncated_normal", stream, DRAWS, *sorted([side * low, side * high])
    )
    assert ((low <= draws) & (draws <= high) & np.isfinite(draws)).all()
    tail, first, last = (stats.norm.logsf(x) for x in (draws, low, high))
    probabilities = np.expm1(tail - first) / np.expm1(last - first)
    assert is_uniform(probabilities)
    assert not is_uniform(probabilities**1.05)


@pytest.mark.parametrize("low", [0.0, -5e-13, 0.7, -2.0, 10.0, -10.0])
def test_truncated_normal_of_width_1e_minus_12(kernel, stream, low):
    high = low + 1e-12
    # At 10 the interval holds 560 doubles; 2,000 draws cannot see that grain.
    draws = kernel.probe_draws("truncated_normal", stream, 2000, low, high)
    assert ((low <= draws) & (draws <= high)).all()
    assert is_uniform((draws - low) / (high - low))


@pytest.mark.parametrize("q", [0.01, 0.5, 0.8])
@pytest.mark.parametrize(
    ("low", "high"), [(-INF, 0.2), (-1, 2), (3, INF), (-INF, -900), (5000, 5001), (1, 1.001)]
)
def test_truncated_laplace(kernel, stream, low, high, q):
    centre = 0.5
    draws = kernel.probe_draws("truncated_laplace", stream, DRAWS, centre, low, high, q)
    below, whole = (laplace_log_mass(low - centre, x - centre, q) for x in (draws, np.array(high)))
    assert is_uniform(np.exp(below - whole))
    assert not is_uniform(np.exp(1.05 * (below - whole)))
