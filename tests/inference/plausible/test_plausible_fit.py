"""What `Model.fit_plausible` reports, warns of and refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from plausible_cases import BOUNDS, QUANTILES, frame, model_of, plain_fit, short_fit
from scipy import stats

import borps
from borps._inference.plausible import equations

pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not")  # they are short


def flat(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("scale", ["normal", "outcome"])
def test_it_recovers_the_regression_of_the_exact_values(scale):
    data = frame(4000)
    data["z"] *= np.exp(0.2 * data["b"] - 0.1)
    fit = short_fit(model_of(data.assign(y=np.digitize(data["z"], BOUNDS)), bounds=BOUNDS))
    exact = data["z"] if scale == "outcome" else stats.norm.ppf((data["z"].rank() - 0.5) / 4000)
    regression = pytest.importorskip("statsmodels.api").QuantReg(
        exact, data[["x", "b"]].assign(c=1)
    )
    wanted, table = np.ravel([regression.fit(q).params[:2] for q in QUANTILES]), fit.summary(scale)
    # Both use the same rows, so they differ only by what the levels hide.
    assert (abs(table["estimate"] - wanted) < 3.5 * table["sd"] * np.sqrt(table["fmi"])).all()
    assert fit.contrast(between=(0.1, 0.9), scale=scale).loc["b", "lower"] > 0


def test_reversed_levels_reverse_the_slopes_and_have_no_units():
    fit, table = short_fit(model_of(frame(), levels=[4, 3, 2, 1, 0])), plain_fit().summary("normal")
    errors = (fit.coef().to_numpy()[::-1].ravel() + table["estimate"]) / table["sd"]
    assert errors.abs().max() < 0.01  # the mode's tolerance
    with pytest.raises(ValueError, match="do not increase"):
        fit.summary("outcome")


def test_more_levels_leave_less_information_missing():
    shares = [
        short_fit(model_of(frame(bounds=np.linspace(-1.6, 1.6, cuts))), 0.5).summary()["fmi"].mean()
        for cuts in (2, 4, 20)
    ]
    assert 1 > shares[0] > shares[1] > shares[2] > 0
    assert shares[2] < 0.1


def test_slopes_and_levels_are_the_flexible_fits():
    fit = plain_fit()
    assert not isinstance(fit, borps.Fit)
    assert not hasattr(fit, "beta")
    assert fit.model is fit.flexible.model
    assert list(fit.summary()) == ["estimate", "sd", "lower", "upper", "fmi"]
    for scale in ("normal", "outcome"):
        assert fit.summary(scale).equals(fit.flexible.summary(scale))
        assert fit.cov(scale).equals(fit.flexible.cov(scale))
    pd.testing.assert_frame_equal(fit.coef(), fit.coef("outcome"))
    for report in ("predict", "predict_proba", "effects", "cutpoints"):
        pd.testing.assert_frame_equal(getattr(fit, report)(), getattr(fit.flexible, report)())


def test_tables_and_tests_agree():
    fit = plain_fit()
    table, change = fit.summary(), fit.contrast(between=(0.1, 0.9))
    np.testing.assert_allclose(change["estimate"], fit.coef().diff(2).iloc[-1])
    for place, p_value in enumerate(fit.test()["p_value"]):
        if p_value > 1e-8:
            assert fit.summary(level=1 - p_value)["lower"].iloc[place] == pytest.approx(0, abs=1e-6)
    draws = fit.contrast(summary=False)
    assert draws.shape[1] == 4000  # which are 2,000 mirrored pairs
    np.testing.assert_allclose(
        draws.std(axis=1), table["sd"], rtol=4 / np.sqrt(2 * 2000) + 0.01
    )  # and t's excess


def test_no_seed_matters_and_no_chain_runs(monkeypatch):
    wanted = plain_fit().summary()
    monkeypatch.delattr("borps._inference.fitting.fit_joint")
    for settings in ({}, {"rng": 1, "threads": 3}):
        fit = model_of(frame(), bounds=BOUNDS).fit_plausible(QUANTILES, **settings)
        assert fit.summary().equals(wanted)
        assert str(fit)
        fit.test("equal"), fit.summary(simultaneous=True), fit.scale_sensitivity((0.1, 0.9))


def test_a_quantiles_slopes_do_not_depend_on_the_others_fitted():
    alone = model_of(frame(), bounds=BOUNDS).fit_plausible(0.9).summary()
    pd.testing.assert_frame_equal(alone, plain_fit().summary().loc[[0.9]], rtol=1e-3)
    backwards = model_of(frame(), bounds=BOUNDS).fit_plausible(QUANTILES[::-1]).cov()
    wanted = plain_fit().cov()
    pd.testing.assert_frame_equal(backwards.loc[wanted.index, wanted.index], wanted, rtol=1e-6)


@pytest.mark.parametrize("bounds", [BOUNDS, [0.3, 1.2]], ids=["five levels", "floor"])
@pytest.mark.parametrize("slope", [0.0, 3.0])
def test_finer_knots_move_no_slope_by_a_twentieth_of_its_sd(bounds, slope, monkeypatch):
    data = frame(20_000).assign(y=lambda d: np.digitize(d["z"] + slope * d["x"], bounds))
    usual = model_of(data).fit_plausible().summary()
    for name, value in [("_SCORE_STEP", 0.05), ("_ERROR_STEP", 0.1), ("_MOST_IN_A_LEVEL", 400)]:
        monkeypatch.setattr(equations, name, value)
    monkeypatch.setattr(equations, "_GROWTH", 1.01)
    finer = model_of(data).fit_plausible().summary()
    assert 0 < (abs(finer["estimate"] - usual["estimate"]) / usual["sd"]).max() < 0.05


def test_a_stored_result_draws_the_same_values():
    fit = short_fit(model_of(frame()), rng=np.random.default_rng())
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.plausible_values().equals(fit.plausible_values())
    assert str(loaded) == str(fit)


def test_it_is_printed_and_drawn_under_its_own_name(pyplot):
    fit = plain_fit()
    assert "(plausible values): y ~ x + b" in flat(fit)
    assert "with no chain" in flat(fit)
    assert "fmi" in fit._repr_html_()
    legend = fit.flexible.plot(compare=fit).legends[0]
    assert [text.get_text() for text in legend.get_texts()][:2] == [
        "Flexible joint model, 95% robust interval",
        "Plausible values, 95% robust interval",
    ]
    figure = fit.plot("quantiles", variable="x")
    texts = [each.get_text() for each in figure.findobj(pyplot.Text)]
    assert "Flexible joint model. Estimates" in flat(" ".join(texts))


def test_a_pool_adds_the_variance_between_its_data_sets():
    other = frame()
    other.loc[:199, "x"] = np.random.default_rng(1).normal(size=200)
    fits = [plain_fit(), short_fit(model_of(other, bounds=BOUNDS), rng=1)]
    (a, b), pooled = (fit.summary() for fit in fits), borps.pool(fits).summary()
    between = 1.5 * (a["estimate"] - b["estimate"]) ** 2 / 2
    np.testing.assert_allclose(pooled["sd"] ** 2, (a["sd"] ** 2 + b["sd"] ** 2) / 2 + between)
    assert (pooled["fmi"] > (a["fmi"] + b["fmi"]) / 2).all()
    with pytest.raises(ValueError, match=r"models of fit 1 and fit 0 differ.*Plausible values"):
        borps.pool([fits[0], fits[1].flexible])


# --- Where the levels say little


def test_quantiles_inside_a_floor_are_marked_and_have_wider_intervals():
    data, quantiles = frame(2000), [0.1, 0.25, 0.75, 0.9]
    fit = short_fit(model_of(data.assign(y=np.digitize(data["z"], [0.3, 1.2]))), quantiles)
    assert "0.25 ?" in str(fit)
    assert not fit.warnings
    ratios = fit.summary()["sd"] / short_fit(model_of(data), quantiles).summary()["sd"]
    assert ratios[0.1].min() > ratios[0.75].max()


@pytest.mark.filterwarnings("ignore:The prior decides")
def test_a_rare_dummy_has_at_least_the_variance_of_its_rows_exact_values():
    table = short_fit(model_of(frame().assign(rare=np.arange(600) < 1), "y ~ x + rare")).summary()
    # The median of one row is its value, whose SD in normal scores is about 0.9.
    assert table.loc[(0.5, "rare"), "sd"] > 0.8


@pytest.mark.filterwarnings("ignore::borps.DataWarning")
def test_extreme_quantiles_are_solved_with_many_rare_categories():
    data = frame().assign(site=np.minimum(np.arange(600) // 2, 30))
    fit = short_fit(model_of(data, "y ~ x + C(site)"), [0.0001, 0.01, 0.99])
    assert np.isfinite(fit.summary()).all(axis=None)


def test_a_level_that_is_one_exact_value_gives_slopes_of_zero_inside_it():
    data = frame(3000).assign(z=lambda d: 0.3 * d["x"] + d["z"] - 0.5 * d["x"])
    bounds = [0.0, 0.5, 1.2]
    model = model_of(data.assign(y=np.digitize(data["z"], bounds)), bounds=bounds, limits=(0, 9))
    table = model.fit_plausible([0.05, 0.9]).summary()
    assert table.loc[0.05, "estimate"].abs().max() < 0.01 < table.loc[0.9, "lower"].min()


# --- Refusals


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ x + (1 | id)", {}, "declare id as clusters="),
        ("I(y > 1) ~ x", {}, 'form="proportional"'),
        ("y ~ 1", {}, "no terms"),
        ("y ~ x", {"scale": "ratio"}, "not 'ratio'"),
    ],
)
def test_what_cannot_work_is_refused_before_sampling(formula, settings, message, monkeypatch):
    data = frame().assign(id=np.arange(600) % 20)
    monkeypatch.delattr("borps._inference.plausible.run.fit_mode")
    with pytest.raises(ValueError, match=message):
        model_of(data, formula).fit_plausible(**settings)


def test_other_scales_are_refused_by_name():
    for scale in ("ratio", "spacing", "sigma", "odds_ratio"):
        with pytest.raises(ValueError, match=f"not '{scale}'.*flexible"):
            plain_fit().summary(scale)
