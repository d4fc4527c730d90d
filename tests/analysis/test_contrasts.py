"""Sums of slopes, their change across quantiles, and the printed verdict on spread."""

import pickle

import numpy as np
import pandas as pd
import pytest
from fitted_cases import quick_fit
from numpy.testing import assert_allclose
from reference import Z_LIMIT

import borps

SUMS = {"b at 1": {"b": 1, "x:b": 1}, "twice x": {"x": 2}}


def data_of(n=800, seed=0, spread=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "b": rng.integers(2, size=n)})
    data["g"], data["id"] = rng.choice(list("pqr"), n), np.arange(n) % 80
    z = 0.6 * data["x"] + (1 + spread * (data["g"] == "q")) * rng.normal(size=n)
    return data.assign(y=np.digitize(z, [-1.5, -0.5, 0.5, 1.5]))


@pytest.mark.filterwarnings("ignore::borps.FormWarning")
def test_sums_and_changes_are_those_of_the_draws():
    fit = quick_fit(borps.Model.from_formula("y ~ x * b", data_of()), [0.9, 0.2], joint=True)
    draws = (fit.beta.reshape(2, -1, 3) @ np.array([[0, 1, 1], [2, 0, 0]]).T).swapaxes(1, 2)
    for between, expected in [(None, draws.reshape(4, -1)), ((0.2, 0.9), draws[0] - draws[1])]:
        table = fit.contrast(SUMS, between=between, scale="sigma", level=0.9)
        ends = np.quantile(expected, [0.05, 0.95], axis=1)
        assert_allclose(table.T, [expected.mean(axis=1), expected.std(axis=1, ddof=1), *ends])
        assert_allclose(fit.contrast(SUMS, between=between, scale="sigma", summary=False), expected)
    assert list(table.index) == list(SUMS)
    assert 'Use scale="normal"' in " ".join(str(table).split())
    assert fit.contrast(scale="normal").index.names == ["quantile", "contrast"]
    assert_allclose(fit.contrast(scale="normal"), fit.summary("normal").iloc[:, :4])


@pytest.mark.parametrize(
    "options", [{}, {"clusters": "id"}, pytest.param({"groups": "id"}, marks=pytest.mark.slow)]
)
def test_borps_allows_for_its_quantiles_sharing_their_rows(options):
    """Neighbouring quantiles are so correlated that separate draws give thrice the SD."""
    fit = quick_fit(
        borps.Model.from_formula("y ~ x + b", data_of(), **options), [0.45, 0.55], scale="normal"
    )
    own = pickle.loads(pickle.dumps(fit)).contrast(between=(0.45, 0.55))
    resampled = fit.bootstrap(200, rng=0).contrast(between=(0.45, 0.55))
    assert_allclose(own["estimate"], fit.coef().diff().iloc[1])
    assert np.abs(np.log(own["sd"] / resampled["sd"])).max() < Z_LIMIT / np.sqrt(2 * 200)
    assert (own["sd"] < fit.summary().loc[0.45, "sd"] / 2).all()


def test_a_pooled_change_follows_rubins_rules():
    data, rng = data_of(400), np.random.default_rng(1)
    sets = [data.assign(x=data["x"].mask(data.index < 100, rng.normal(size=400))) for _ in range(3)]
    fits = [
        quick_fit(borps.Model.from_formula("y ~ x", d), [0.2, 0.8], scale="normal") for d in sets
    ]
    each = pd.concat([fit.contrast(between=(0.2, 0.8)) for fit in fits])
    found = borps.pool(fits).contrast(between=(0.2, 0.8)).iloc[0]
    variance = (each["sd"] ** 2).mean() + 4 / 3 * each["estimate"].var()
    assert_allclose(found[["estimate", "sd"]], [each["estimate"].mean(), np.sqrt(variance)])


@pytest.mark.filterwarnings("ignore::borps.FormWarning")
def test_the_flexible_forms_change_is_less_sure_than_its_average_over_forms():
    model = borps.Model.from_formula("y ~ x + b", data_of(2000))
    flexible, linear = (
        quick_fit(model, [0.1, 0.9], joint=True, form=form, scale="normal")
        for form in ("flexible", "linear")
    )
    change, free = (fit.contrast(between=(0.1, 0.9)) for fit in (flexible, linear))
    assert_allclose(change["estimate"], flexible.coef().diff().iloc[1])
    draws = flexible.contrast(scale="spacing", summary=False)
    averaged = (draws.loc[0.9] - draws.loc[0.1]).loc["x"]
    assert flexible.contrast(between=(0.1, 0.9), scale="spacing").loc["x", "sd"] > averaged.std()
    assert (change["sd"] < np.hypot(1.2 * free["sd"], free["estimate"])).all()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"terms": {"x": 1}}, TypeError, "name each sum and its weights"),
        ({"terms": {"s": {"z": 1}}}, ValueError, "'z', in the contrast 's'.*'x', 'b'"),
        ({"terms": {"s": {"x": np.nan}}}, ValueError, "finite number"),
        ({"terms": {"s": {}}}, ValueError, "weight is not zero"),
        ({"between": 0.2}, ValueError, "two quantiles"),
        ({"between": (0.2, 0.2)}, ValueError, "repeated"),
        ({"between": (0.2, 0.7)}, ValueError, "0.7 was not fitted"),
    ],
)
def test_refusals(arguments, error, message):
    fit = quick_fit(borps.Model.from_formula("y ~ x + b", data_of(100)), [0.2, 0.8], draws=20)
    with pytest.raises(error, match=message):
        fit.contrast(scale="spacing", **arguments)


@pytest.mark.parametrize(
    ("form", "evidence"), [("linear", "p < 0.0001"), ("flexible", "probability ")]
)
def test_the_printed_verdict_is_for_a_whole_term_and_needs_converged_chains(form, evidence):
    model = borps.Model.from_formula("y ~ x + g", data_of(2000, spread=0.6))
    printed = " ".join(str(model.fit_joint(form=form, scale="normal", rng=0)).split())
    assert f"a pure shift does not explain (see .spread()): g ({evidence}" in printed
    assert "clearly" not in printed
    short = quick_fit(model, joint=True, form=form, scale="normal", draws=20)
    assert "cannot be read from this fit" in str(short)
