"""The smoothed quantile regression, against SciPy's minimiser and statsmodels."""

import numpy as np
import pytest
from scipy import optimize, stats


@pytest.fixture
def solve(kernel, pack):
    def solved(X, y, q, h, weights=None, start=None, tolerance=1e-6, **more):
        rows = pack(X, np.zeros(len(y), dtype=int), 2, weights)
        precision = np.linalg.inv(X.T @ X) / (q * (1 - q))
        start = np.zeros(X.shape[1]) if start is None else start
        return kernel.smoothed_quantile_regression(
            rows, y, q, h, start, precision, tolerance, kernel.Monitor(), **more
        )

    return solved


def sample(rows=777):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    return X, X @ [0.5, 1, -1, 0] + np.exp(0.3 * X[:, 1]) * rng.gumbel(size=rows)


def expected_check_loss(beta, X, y, q, h, weights):
    """Return the check loss of r + h Z, averaged over a normal Z: E|r + h Z| / 2 + (q - 1/2) r."""
    r = y - X @ beta
    return weights @ (stats.foldnorm.mean(np.abs(r) / h, scale=h) / 2 + (q - 0.5) * r)


@pytest.mark.parametrize("q", [0.01, 0.5, 0.9])
def test_it_finds_what_an_independent_minimiser_finds(solve, q):
    (X, y), weights = sample(), np.random.default_rng(1).uniform(0.2, 3, 777)
    found, has_converged = solve(X, y, q, 0.2, weights)
    problem = (X, y, q, 0.2, weights)
    other = optimize.minimize(expected_check_loss, np.zeros(4), problem, jac="3-point")
    assert has_converged
    assert expected_check_loss(found, *problem) <= other.fun * (1 + 1e-12)
    np.testing.assert_allclose(found, other.x, atol=1e-5)  # BFGS stops at a gradient of 1e-5


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_it_tends_to_the_ordinary_quantile_regression(solve, q):
    X, y = sample()
    exact = pytest.importorskip("statsmodels.api").QuantReg(y, X).fit(q, p_tol=1e-9, max_iter=9999)
    for h in (0.1, 0.01, 0.001, 0.0001):
        found, has_converged = solve(X, y, q, h)
        assert has_converged
        # The rows that an exact fit passes through lie within a few bandwidths of the smooth one.
        assert np.abs(found - exact.params).max() < 5 * h


@pytest.mark.parametrize("q", [0.0001, 0.01, 0.5, 0.9999])
@pytest.mark.parametrize("start", [0.0, 1000.0])
def test_dummies_of_one_row_land_where_the_algebra_says(solve, q, start):
    X, y = sample()
    X, y[:20] = np.hstack([X, np.eye(777, 20)]), y[:20] + np.linspace(-50, 50, 20)
    found, has_converged = solve(X, y, q, 0.1, start=np.full(24, start))
    assert has_converged
    # Such a row's own score is zero: Phi(-r / h) = q.
    np.testing.assert_allclose((y - X @ found)[:20], -0.1 * stats.norm.ppf(q), atol=1e-4)


def test_a_failure_is_reported(solve):
    X, y = sample()
    assert not solve(X, y, 0.1, 0.1, most_steps=2)[1]
    assert not solve(X, np.where(np.arange(777) == 5, np.nan, y), 0.1, 0.1)[1]


def test_bad_arguments_are_refused(solve, kernel, pack):
    X, y = sample()
    with pytest.raises(ValueError, match="bandwidth"):
        solve(X, y, 0.5, 0.0)
    with pytest.raises(ValueError, match="start must have shape"):
        solve(X, y, 0.5, 0.1, start=np.zeros(3))
    rows, monitor = pack(X, np.zeros(777, dtype=int), 2), kernel.Monitor()
    rest = (0.5, 0.1, np.zeros(4), np.eye(4), 1e-3, monitor)
    with pytest.raises(ValueError, match="one entry for each row"):
        kernel.smoothed_quantile_regression(rows, y[:-1], *rest)
    monitor.stop()
    with pytest.raises(kernel.Stopped):
        kernel.smoothed_quantile_regression(rows, y, *rest)
