import numpy as np
import pandas as pd
import pytest
import reference
from scipy import optimize, stats

import borps
from borps import baselines

sm = pytest.importorskip("statsmodels.api")

Z, y = reference.ordinal_data(400, cutpoints=(-1.0, 0.0, 0.5, 1.5))
X = Z * [2.0, 0.5] + [3.0, -1.0]
METHODS = [baselines.probit, lambda model: baselines.quantreg(model, 0.4)]


def exact_quantile_regression(outcome, q):
    """Solve the dual linear programme, whose multipliers are the coefficients."""
    design = sm.add_constant(X).T
    dual = optimize.linprog(-outcome, A_eq=design, b_eq=np.zeros(3), bounds=(q - 1, q))
    return -dual.eqlin.marginals


@pytest.mark.parametrize("q", [0.25, 0.5, 0.75])
def test_quantreg_against_a_linear_programme_and_statsmodels(q):
    table = baselines.quantreg(borps.Model(X, y), q).summary(level=0.9)
    assert list(table.index) == ["intercept", "x0", "x1"]
    # Reweighted least squares only approaches the vertex: ask for a hundredth of an SD.
    assert ((table["estimate"] - exact_quantile_regression(y, q)).abs() < table["sd"] / 100).all()
    direct = sm.QuantReg(y, sm.add_constant(X)).fit(q, max_iter=5000)
    expected = np.column_stack([direct.params, direct.bse, direct.conf_int(0.1)])
    np.testing.assert_allclose(table, expected, atol=table["sd"].min() / 100)


@pytest.mark.parametrize(
    ("labels", "scores"),
    [
        ([10, 20, 25, 50, 90], [10, 20, 25, 50, 90]),
        (list("edcba"), [1, 2, 3, 4, 5]),
        ([5, 4, 3, 2, 1], [1, 2, 3, 4, 5]),
    ],
)
def test_the_numbers_that_quantreg_gives_the_levels(labels, scores):
    table = baselines.quantreg(borps.Model(X, np.array(labels)[y], levels=labels), 0.5).summary()
    exact = exact_quantile_regression(np.array(scores)[y], 0.5)
    assert ((table["estimate"] - exact).abs() < table["sd"] / 100).all()


def test_a_flat_quantile_regression_has_no_standard_errors():
    data = borps.simulate.dataset("single-null", rng=0)
    with pytest.warns(borps.DataWarning, match="passes exactly through"):
        result = baselines.quantreg(borps.Model(data.X, data.y), 0.25)
    np.testing.assert_allclose(result.summary()["estimate"], [1, 0], atol=1e-4)
    assert result.summary()[["sd", "lower", "upper"]].isna().all(axis=None)
    assert "no valid standard errors" in repr(result)


@pytest.mark.parametrize("levels", [y, (y > 1).astype(int)])
def test_probit_maximises_its_likelihood_and_reports_its_curvature(levels):
    from statsmodels.tools.numdiff import approx_fprime, approx_hess

    def log_likelihood(theta):
        low, high = reference.level_edges(theta[None, 2:], levels)
        eta = X @ theta[:2]
        return np.log(stats.norm.cdf(high - eta) - stats.norm.cdf(low - eta)).sum()

    result = baselines.probit(borps.Model(X, levels))
    assert list(result.summary().index) == ["x0", "x1"]
    table = pd.concat([result.summary(), result.auxiliary()])
    theta = table["estimate"].to_numpy()
    covariance = np.linalg.inv(-approx_hess(theta, log_likelihood))
    newton_step = covariance @ approx_fprime(theta, log_likelihood, centered=True)
    assert (np.abs(newton_step) < table["sd"] / 1000).all()
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(covariance)), rtol=1e-3)
    np.testing.assert_allclose(table["upper"] - theta, stats.norm.ppf(0.975) * table["sd"])


def test_probit_refuses_separation():
    frame = pd.DataFrame({"x": X[:, 0], "rare": (y == 4) & (Z[:, 0] > 1.5)})
    with pytest.raises(ValueError, match=r"separate the levels, chiefly through 'rare"):
        baselines.probit(borps.Model(frame, y))


@pytest.mark.parametrize("method", METHODS)
def test_slopes_follow_the_unit_of_a_column(method):
    usual, moved = (method(borps.Model(x, y)).summary()[-2:] for x in (X, 1e6 * (X + 500)))
    np.testing.assert_allclose(1e6 * moved, usual, rtol=1e-4)
