"""Brackets that differ by row, against the regression of the exact values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import Z_LIMIT
from scipy import optimize, sparse, stats

import borps

QUANTILES = [0.1, 0.5, 0.9]
SHORT = {"chains": 1, "draws": 400, "rng": 0}
EDGES = np.array([0, 15, 28, 52, 90, np.inf])
FORMULA = "interval(low, high) ~ x + g"
pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not")


def incomes(rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, rows), "g": rng.integers(2, size=rows)})
    data["y"] = np.exp(3.5 + 0.4 * data["x"] + 0.3 * data["g"] + 0.6 * rng.normal(size=rows))
    return data.assign(u=rng.random(rows), wave=rng.integers(3, size=rows))


def bracketed(data, exact=0.1):
    prices = 1.2 ** data["wave"].to_numpy()
    codes = np.digitize(data["y"] * prices, EDGES)
    low, high = np.where(data["u"] < exact, data["y"], EDGES[[codes - 1, codes]] / prices)
    return data.assign(low=low, high=high)


def regression(data, y=None, weights=1.0):
    """Solve the quantile regression as a linear program."""
    A, n = np.c_[np.ones(len(data)), data[["x", "g"]]], len(data)
    y, weights = data["y"] if y is None else y, np.broadcast_to(weights, n)
    constraints = sparse.hstack([A, sparse.eye(n), -sparse.eye(n)])
    bounds = [(None, None)] * 3 + [(0, None)] * 2 * n
    costs = (np.r_[0, 0, 0, q * weights, (1 - q) * weights] for q in QUANTILES)
    found = [optimize.linprog(c, A_eq=constraints, b_eq=y, bounds=bounds).x[1:3] for c in costs]
    return np.ravel(found)


def model_of(data, **options):
    return borps.Model.from_formula(FORMULA, data, **options)


SHAPES = {
    "lognormal": lambda y: y,
    "signed": lambda y: np.log(y) - 3.5,
    "a floor of zeros": lambda y: np.maximum(y - 25, 0),
    "wildly skewed": lambda y: y**4,
    "an outlier": lambda y: y.where(y.index > 0, 1e12),
}


@pytest.mark.filterwarnings("ignore:.*exactly 1000000000000.0 in 1 row")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rows", [150, 2000])
def test_exact_values_give_an_ordinary_quantile_regression(shape, rows):
    data = incomes(rows).assign(y=lambda d: SHAPES[shape](d["y"]))
    table = model_of(data.eval("low = y").eval("high = y")).fit_plausible(QUANTILES).summary()
    # Smoothing moves a slope by about 0.03 SEs, and the linear program's corners by a little more.
    assert (abs(table["estimate"] - regression(data)) < table["sd"] / 3).all()
    assert "notes" not in table.attrs  # nothing is extrapolated


def test_only_a_quantile_above_a_top_code_is_marked_and_allowed_for():
    data = incomes().assign(
        low=lambda d: d["y"].clip(upper=55), high=lambda d: d["y"].where(d["y"] < 55)
    )
    table = model_of(data).fit_plausible(QUANTILES).summary()
    assert "do not reach quantile 0.9:" in table.attrs["notes"][0]
    assert table["fmi"].loc[0.1].max() < 0.1 < 0.5 < table["fmi"].loc[0.9].min()
    assert (abs(table["estimate"] - regression(data)) < Z_LIMIT * table["sd"]).all()


def test_exact_values_in_normal_scores_and_with_weights():
    data = bracketed(incomes(), exact=1.0).eval("w = 1 + 3 * u * g")
    scores = stats.norm.ppf((data["y"].rank() - 0.5) / len(data))
    for table, wanted in [
        (model_of(data).fit_plausible(QUANTILES).summary("normal"), regression(data, scores)),
        (
            model_of(data, weights="w").fit_plausible(QUANTILES).summary(),
            regression(data, weights=data["w"]),
        ),
    ]:
        assert (abs(table["estimate"] - wanted) < table["sd"] / 3).all()


@pytest.mark.parametrize("exact", [0.0, 0.1, 0.5])
@pytest.mark.parametrize("method", ["fit_plausible", "fit_joint"])
def test_waves_give_the_slopes_of_the_exact_values(method, exact):
    data = bracketed(incomes(), exact)
    table = getattr(model_of(data), method)(QUANTILES, **SHORT).summary()
    # The two share their rows, so they differ by the missing information alone.
    sds = table["sd"] * np.sqrt(table["fmi"])
    assert (abs(table["estimate"] - regression(data)) < Z_LIMIT * sds).all()


@pytest.mark.slow
@pytest.mark.parametrize("exact", [0.1, 1.0])
@pytest.mark.parametrize("copies", [1, 4])
def test_the_sds_are_those_of_repeated_samples(exact, copies):
    count, tables = 150, []
    for seed in range(count):
        data = bracketed(incomes(600, seed), exact)
        data = data.loc[data.index.repeat(copies)].rename_axis("id").reset_index()
        options = {"clusters": "id"} if copies > 1 else {}
        tables.append(
            model_of(data, **options).fit_plausible(QUANTILES).summary()[["estimate", "sd"]]
        )
    estimates, sds = np.transpose(tables, (2, 0, 1))
    ratios, error = sds.mean(axis=0) / estimates.std(axis=0), Z_LIMIT / np.sqrt(2 * count)
    assert ratios.min() > 1 - error
    assert exact < 1 or ratios.max() < 1 + error  # brackets get allowances, and exact values none


def test_reports_in_the_outcomes_units():
    data = bracketed(incomes(6000))
    fit = pickle.loads(pickle.dumps(model_of(data).fit_plausible(QUANTILES, **SHORT)))
    values = fit.plausible_values(5)
    assert (values.ge(data["low"], axis=0) & values.le(data["high"], axis=0)).all(axis=None)
    by_group = data.groupby("g")["y"]
    means, quantiles = fit.averages("g", of="mean"), fit.averages("g", of="quantile")
    assert (abs(means["estimate"] - by_group.mean().to_numpy()) < Z_LIMIT * means["sd"]).all()
    exact = by_group.quantile(QUANTILES).unstack().to_numpy().T.ravel()
    assert (abs(quantiles["estimate"] - exact) < Z_LIMIT * quantiles["sd"]).all()
    below = fit.predict(scale="outcome").gt(data["y"], axis=0).mean()
    assert_allclose(below, QUANTILES, atol=Z_LIMIT * np.sqrt(0.25 / len(data)))
    assert "Brackets differ by row" in str(fit)


def test_imputations_with_other_cutpoints_pool_as_one_outcome():
    data = incomes()
    each = [bracketed(data, exact) for exact in (0.0, 0.3)]
    fits = [model_of(rows).fit_plausible(QUANTILES, **SHORT) for rows in each]
    assert len({fit._posterior.family.cuts for fit in fits}) == 2
    pooled = borps.pool(fits)
    assert_allclose(pooled.coef(), (fits[0].coef() + fits[1].coef()) / 2)
    for of in ("mean", "quantile"):
        own = [fit.averages("g", of=of) for fit in fits]
        table, wanted = pooled.averages("g", of=of), (own[0] + own[1]) / 2
        assert (abs(table["estimate"] - wanted["estimate"]) < wanted["sd"] / 3).all()


def test_the_bootstrap_agrees_with_the_robust_sds():
    fit, count = model_of(bracketed(incomes())).fit_plausible(QUANTILES), 200
    ratios = fit.bootstrap(count, rng=0).summary()["sd"] / fit.summary()["sd"]
    assert_allclose(ratios, 1, atol=Z_LIMIT / np.sqrt(2 * count))


def test_a_gap_that_holds_no_whole_bracket_stays_open():
    """Two waves' lowest boundaries are both cutpoints, and no row is known to lie between them."""
    data = incomes(4000).assign(wave=lambda d: 3 * (d["wave"] > 0))
    fit = model_of(bracketed(data, 0.0)).fit_plausible(QUANTILES)
    posterior, boundaries = fit._posterior, fit.model._design.cutpoint_values
    gaps = np.diff(posterior.parameters.ravel()[posterior.family.delta])
    slopes = gaps / np.diff(np.log(boundaries))  # the same in each gap, for a lognormal
    assert slopes.min() > slopes.max() / 2


def test_one_threshold_for_each_row():
    """As when each person is asked whether they would pay one price."""
    data = incomes(6000).assign(price=lambda d: np.exp(2.2 + 2.8 * d["u"]))
    is_above = data["y"] > data["price"]
    data["low"], data["high"] = data["price"].where(is_above), data["price"].where(~is_above)
    table = model_of(data).fit_plausible(QUANTILES).summary()
    assert (abs(table["estimate"] - regression(data)) < Z_LIMIT * table["sd"]).all()
    assert (table["lower"] > 0).loc[0.5].all()
