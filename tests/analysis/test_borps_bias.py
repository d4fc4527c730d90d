"""BORPS on the pinned scales: its correction, its warning, and its intervals with few rows."""

import pickle
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import borps
from borps._inference.slopes import pinned

QUANTILES = [0.1, 0.5, 0.9]
SHORT = {"chains": 1, "draws": 300, "rng": 0}
pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not")


def table_of(shares, spread=0.0, total=10**6):
    """Return the exact counts of z = 0.3 x - 0.4 b + exp(spread b) e, with the boundaries of z."""
    x = stats.norm.ppf((np.arange(60) + 0.5) / 60)
    rows = pd.DataFrame({"x": np.tile(x / x.std(), 2), "b": np.repeat([0, 1], 60)})
    law = stats.norm(
        (0.3 * rows[["x"]].to_numpy() - 0.4 * rows[["b"]].to_numpy()),
        np.exp(spread * rows[["b"]].to_numpy()),
    )
    grid = np.linspace(-5, 5, 2001)
    bounds = np.interp(np.cumsum(shares)[:-1] / 100, law.cdf(grid).mean(axis=0), grid)
    counts = np.diff(law.cdf(bounds), prepend=0, append=1) * total / 120
    data = rows.loc[rows.index.repeat(len(shares))].reset_index(drop=True)
    return data.assign(y=np.tile(np.arange(len(shares)), 120), n=np.rint(counts.ravel())), bounds


def model_of(shares, spread=0.0, total=10**6, **options):
    data, bounds = table_of(shares, spread, total)
    with warnings.catch_warnings(action="ignore", category=borps.DataWarning):  # counts of zero
        return borps.Model.from_formula("y ~ x + b", data, counts="n", bounds=bounds, **options)


def sample_of(shares, rows, spread=0.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=rows), "b": rng.integers(2, size=rows)})
    z = 0.3 * data["x"] - 0.4 * data["b"] + np.exp(spread * data["b"]) * rng.normal(size=rows)
    return data.assign(
        y=np.digitize(z, np.percentile(z, np.cumsum(shares)[:-1])), id=np.arange(rows) % 50
    )


@cache
def floor_fit(seed=0):
    model = borps.Model.from_formula("y ~ x + b", sample_of((70, 20, 10), 4000, 0.3, seed))
    return model.fit(QUANTILES, **SHORT)


# --- The correction


@pytest.mark.filterwarnings("ignore::borps.BiasWarning")
@pytest.mark.parametrize("shares", [(10, 80, 10), (12, 57, 31), (2, 60, 30, 8), (70, 20, 10)])
def test_a_probit_population_gets_its_true_slopes(shares, monkeypatch):
    fit = model_of(shares).fit(QUANTILES, **SHORT)
    truth = np.tile([0.3, -0.4], (3, 1))
    # The population is not quite normal, and its scores depart from z / SD by under 1%.
    np.testing.assert_allclose(fit.coef("normal"), truth / np.sqrt(1.13), rtol=0.01)
    np.testing.assert_allclose(fit.coef("outcome"), truth, rtol=0.01)
    others = fit.coef("spacing")
    monkeypatch.setattr(pinned, "_has_bias", lambda posterior: False)
    uncorrected = pickle.loads(pickle.dumps(fit))
    assert np.abs(uncorrected.coef("outcome") / truth - 1).max(axis=None) > 0.1
    assert uncorrected.coef("spacing").equals(others)


@pytest.mark.filterwarnings("ignore::borps.BiasWarning")
def test_the_papers_sampler_and_a_bootstrap_are_corrected_alike():
    model = borps.Model.from_formula(
        "y ~ x + b", sample_of((10, 80, 10), 400).eval("x = 50 + 10 * x")
    )
    fit = model.fit(0.1, **SHORT)
    table, paper = fit.summary(), model.fit(0.1, sampler="paper", scale="normal", rng=0)
    ours, theirs = (pinned.correction_of(each._posterior, "normal") for each in (fit, paper))
    assert ours.factor.item() < 0.8
    np.testing.assert_equal(ours, theirs)  # although that sampler does not scale its columns
    replicates = fit.bootstrap(200, rng=0).estimates()[0]
    np.testing.assert_allclose(replicates.std(axis=0), table["sd"], rtol=4 / np.sqrt(2 * 200))
    assert (abs(replicates.mean(axis=0) - table["estimate"]) < 4 * table["sd"] / np.sqrt(200)).all()


@pytest.mark.filterwarnings("ignore::borps.BiasWarning")
def test_drawn_quantiles_rise_by_the_corrected_slopes(pyplot):
    fit = borps.Model.from_formula("y ~ x", sample_of((10, 80, 10), 3000)).fit([0.1, 0.5], **SHORT)
    lines = fit.plot("quantiles", variable="x").axes[0].lines
    curves = [line.get_xydata().T for line in lines if len(line.get_xdata()) > 10]
    slopes = [np.polyfit(x, y, 1, w=np.sqrt(stats.norm.pdf(x)))[0] for x, y in curves]
    np.testing.assert_allclose(slopes, fit.coef()["x"], rtol=0.05)  # uncorrected, 14 to 28% off


@pytest.mark.filterwarnings("ignore::borps.BorpsWarning")
@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"x": [0, 1] * 30, "y": np.repeat([0, 1, 2], 20)}),  # no effect at all
        pd.DataFrame({"x": np.arange(60), "y": np.repeat([0, 1, 2], 20)}),  # separation
        pd.DataFrame({"x": [0, 1, 3, 2, 5], "y": [0, 1, 1, 2, 2]}),
        pd.DataFrame({"x": np.arange(200) % 7, "y": [0] * 99 + [1] + [2] * 99 + [3]}),
    ],
)
def test_degenerate_data_give_finite_tables(data):
    fit = borps.Model.from_formula("y ~ x", data).fit([0.0001, 0.5, 0.99], **SHORT)
    assert np.isfinite(fit.summary().iloc[:, :4]).all(axis=None)
    assert np.isfinite(fit.contrast(between=(0.5, 0.99))).all(axis=None)


# --- The warning


@pytest.mark.filterwarnings("ignore::borps.BiasWarning")
def test_the_estimated_bias_is_the_real_one():
    fit = model_of((3, 21, 43, 24, 9), 0.2).fit(QUANTILES, **SHORT)
    real = fit.coef()["b"] - (-0.4 + np.expm1(0.2) * stats.norm.ppf(QUANTILES))
    estimated = pinned.remaining_bias(fit._estimates, "outcome").mean[:, 1]
    assert np.abs(real).max() > 0.03
    np.testing.assert_allclose(estimated, real, atol=0.01)  # its joint model is only nearly normal


def test_it_depends_on_the_number_of_rows():
    small, large = (model_of((10, 20, 30, 30, 10), 0.15, total) for total in (1500, 10**6))
    assert "~" not in str(small.fit(0.25, **SHORT)).split("\n", 1)[1]
    with pytest.warns(borps.BiasWarning, match="'b'"):
        large.fit(0.25, **SHORT).summary()


def test_each_report_warns_once_and_carries_the_mark(pyplot):
    fit = floor_fit()
    results = [fit, fit.bootstrap(40, rng=0), borps.pool([fit, floor_fit(1)])]
    for result in results:
        for report in (result.coef, result.summary, result.test, result.contrast):
            with pytest.warns(borps.BiasWarning) as caught:
                notes = report().attrs["notes"]
            (message,) = [str(each.message) for each in caught]
            assert message in notes
            assert re.match(r"BORPS may be biased at quantiles? 0\.1, .*for .*'b'", message)
            assert "standard errors" in message
            assert message.endswith("Use Model.fit_plausible.")
            assert caught[0].filename == __file__
        with pytest.warns(borps.BiasWarning, match="between quantiles 0.1, 0.9, for .*'b'"):
            result.contrast(between=(0.1, 0.9))
        assert "0.1 ? ~" in str(result)
        with pytest.warns(borps.BiasWarning):
            legend = result.plot().legends[0]
        assert "May be biased beyond its interval" in [
            text.get_text() for text in legend.get_texts()
        ]
    assert "notes" not in fit.cutpoints().attrs


def test_other_scales_and_models_do_no_such_work(monkeypatch):
    fit = pickle.loads(pickle.dumps(floor_fit()))
    monkeypatch.delattr(pinned, "Probit")
    assert np.isfinite(fit.summary("spacing")).all(axis=None)
    assert "BORPS may" not in str(fit.model.fit_joint(form="proportional", scale="normal", **SHORT))


def test_random_effects_are_warned_of_since_they_are_not_corrected():
    model = borps.Model.from_formula("y ~ x + (1 | id)", sample_of((10, 80, 10), 2000))
    with pytest.warns(borps.BiasWarning, match="With random effects the bias is not corrected"):
        model.fit(0.1, **SHORT).summary()


def test_the_papers_scales_say_that_a_curve_is_no_evidence(pyplot):
    model, line = floor_fit().model, "are no evidence of a change"

    def says(result):
        figure = result.plot()
        drawn = " ".join(" ".join(each.get_text().split()) for each in figure.findobj(pyplot.Text))
        return [line in " ".join(str(result).split()), line in drawn]

    for scale in ("spacing", "sigma", "ratio"):
        assert says(model.fit([0.25, 0.5], scale=scale, **SHORT)) == [True, True]
    assert says(model.fit(0.5, scale="spacing", **SHORT)) == [False, False]
    assert says(model.fit_joint([0.25, 0.5], form="proportional", **SHORT)) == [False, False]


# --- Few rows for each term


def null_tests(formula, rows, fit, samples):
    cutpoints, tables = stats.norm.ppf(np.arange(1, 7) / 7), []
    for seed in range(samples):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"arm": np.arange(rows) % 2, "sex": rng.integers(2, size=rows)})
        data = data.assign(
            site=np.arange(rows) // 20, y=np.digitize(rng.normal(size=rows), cutpoints)
        )
        tables.append(fit(borps.Model.from_formula(formula, data)).test(threads=1))
    return pd.concat(tables)["p_value"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::borps.BorpsWarning")
@pytest.mark.parametrize(
    ("formula", "rows", "fit", "samples"),
    [
        ("y ~ arm * sex", 100, lambda model: model.fit([0.1, 0.9], **SHORT), 100),
        ("y ~ C(site)", 400, lambda model: model.fit(**SHORT), 80),
        ("y ~ C(site)", 400, lambda model: model.fit_joint(form="proportional", **SHORT), 80),
    ],
)
def test_true_nulls_are_rejected_at_their_level(formula, rows, fit, samples):
    p_values = null_tests(formula, rows, fit, samples)
    # The two quantiles of a trial are nearly independent, and so are its three terms.
    assert (p_values < 0.05).sum() <= stats.binom.ppf(0.999, len(p_values), 0.05)


def test_the_floor_is_the_probits_variance_and_leaves_many_rows_alone(monkeypatch):
    data = sample_of((10, 20, 40, 20, 10), 20_000).assign(rare=np.arange(20_000) < 12)
    with warnings.catch_warnings(action="ignore", category=borps.DataWarning):
        fit = borps.Model.from_formula("y ~ x + rare", data).fit(0.5, **SHORT)
        floored = fit.summary()["sd"]
        monkeypatch.setattr(pinned, "_with_least_variance", lambda scale, part, slopes: slopes)
        assert floored.iloc[0] == pytest.approx(fit.summary()["sd"].iloc[0], rel=1e-3)
    least = pinned._probit(fit._posterior).least_roots("normal")[0, 1]
    # It lies between the standard errors of a mean and of a median of 12, give or take the levels.
    assert 0.95 / np.sqrt(12) < np.linalg.norm(least) < 1.3 / np.sqrt(12)
    assert floored.iloc[1] > 0.95 / np.sqrt(12)
