"""What `Model.fit_plausible` reports, warns of and refuses."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from plausible_cases import BOUNDS, QUANTILES, frame, model_of, plain_fit, short_fit
from scipy import stats

import borps
from borps._runtime.cpu import kernel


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
    assert errors.abs().max() < 3 * np.sqrt(2) * 0.1  # two Monte Carlo errors
    with pytest.raises(ValueError, match="do not increase"):
        fit.summary("outcome")


def test_more_levels_leave_less_information_missing():
    shares = [
        short_fit(model_of(frame(bounds=np.linspace(-1.6, 1.6, cuts))), 0.5).summary()["fmi"].mean()
        for cuts in (2, 4, 20)
    ]
    assert 1 > shares[0] > shares[1] > shares[2] > 0
    assert shares[2] < 0.05


def test_slopes_are_its_own_and_levels_are_the_flexible_fits():
    fit = plain_fit()
    assert not isinstance(fit, borps.Fit)
    assert not hasattr(fit, "beta")
    assert fit.model is fit.flexible.model
    assert list(fit.summary()) == ["estimate", "sd", "lower", "upper", "fmi"]
    assert not np.isclose(fit.coef(), fit.flexible.coef(), rtol=1e-6).any()
    pd.testing.assert_frame_equal(fit.coef(), fit.coef("outcome"))
    for report in ("predict", "predict_proba", "effects", "cutpoints", "spread"):
        pd.testing.assert_frame_equal(getattr(fit, report)(), getattr(fit.flexible, report)())


def test_tables_and_tests_agree():
    fit = plain_fit()
    table, change = fit.summary(), fit.contrast(between=(0.1, 0.9))
    np.testing.assert_allclose(change["estimate"], fit.coef().diff(2).iloc[-1])
    for place, p_value in enumerate(fit.test()["p_value"]):
        if p_value > 1e-8:
            assert fit.summary(level=1 - p_value)["lower"].iloc[place] == pytest.approx(0, abs=1e-6)
    draws = fit.contrast(summary=False)
    # 300 draws are 150 mirrored pairs.
    np.testing.assert_allclose(draws.std(axis=1), table["sd"], rtol=4 / np.sqrt(2 * 150))


def test_the_seed_decides_the_result_and_threads_do_not():
    model = model_of(frame(), bounds=BOUNDS)
    for threads in (1, 3):
        assert short_fit(model, threads=threads).summary().equals(plain_fit().summary())
    assert not short_fit(model, rng=1).coef().equals(plain_fit().coef())


def test_a_stored_result_draws_the_same_values():
    fit = short_fit(model_of(frame()), rng=np.random.default_rng(), imputations=4)
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.plausible_values().equals(fit.plausible_values())
    assert str(loaded) == str(fit)


def test_it_is_printed_and_drawn_under_its_own_name(pyplot):
    fit = plain_fit()
    assert "(plausible values): y ~ x + b" in flat(fit)
    assert "Rubin's rules from 100 sets" in flat(fit)
    assert "fmi" in fit._repr_html_()
    legend = fit.flexible.plot(compare=fit).legends[0]
    assert [text.get_text() for text in legend.get_texts()][:2] == [
        "Flexible joint model, 95% robust interval",
        "Plausible values, 95% Rubin's interval",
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


# --- Warnings


def test_a_floor_gets_one_warning_that_names_what_is_reached():
    with pytest.warns(borps.DataWarning) as caught:
        fit = short_fit(model_of(frame(2000, bounds=[0.3, 1.2])), [0.1, 0.25, 0.75, 0.9])
    (message,) = [str(each.message) for each in caught]
    assert message.startswith("The data do not reach quantiles 0.1, 0.25.")
    low, high = map(float, message.rstrip(".").split()[-3::2])
    # The median row's latent value is standard normal, and the margin is 0.2.
    np.testing.assert_allclose(stats.norm.ppf([low, high]), [0.1, 1.4], atol=5 / np.sqrt(2000))
    assert flat(fit).count("do not reach") == 1
    assert "0.25 ?" in str(fit)
    assert fit.summary().attrs["notes"] == [message]
    assert "notes" not in fit.contrast(between=(0.75, 0.9)).attrs


def test_five_levels_with_a_tenth_at_each_end_stay_quiet():
    data = frame(3000).assign(z=lambda d: d["z"] - 0.5 * d["x"])  # the weakest covariates are worst
    data["y"] = pd.qcut(data["z"], [0, 0.12, 0.3, 0.6, 0.88, 1], labels=False)
    assert "?" not in str(short_fit(model_of(data), [0.1, 0.25, 0.5, 0.75, 0.9]))


def test_a_rare_dummy_is_warned_of_where_no_row_lies_beyond():
    data = frame().assign(rare=np.arange(600) < 5)
    with pytest.warns(borps.DataWarning, match="inform 'rare' to place quantiles 0.1, 0.9:"):
        fit = short_fit(model_of(data, "y ~ x + rare"))
    assert "Warning: Too few observations" in flat(fit)
    assert np.isfinite(fit.summary()).all(axis=None)


@pytest.mark.filterwarnings("ignore::borps.DataWarning")
def test_extreme_quantiles_converge_with_many_rare_categories():
    data = frame().assign(site=np.minimum(np.arange(600) // 2, 30))
    fit = short_fit(
        model_of(data, "y ~ x + C(site)"), [0.0001, 0.01, 0.99], imputations=5, draws=20
    )
    assert "regression did not converge" not in flat(fit)
    assert np.isfinite(fit.summary()).all(axis=None)


def test_a_regression_that_fails_says_so(monkeypatch):
    cut_short = partial(kernel.smoothed_quantile_regression, most_steps=1)
    monkeypatch.setattr(kernel, "smoothed_quantile_regression", cut_short)
    with pytest.warns(
        borps.ConvergenceWarning, match="regression did not converge at quantile 0.5"
    ):
        assert "Do not use the slopes" in flat(short_fit(model_of(frame()), 0.5))


# --- Refusals


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ x + (1 | id)", {}, "declare id as clusters="),
        ("I(y > 1) ~ x", {}, 'form="proportional"'),
        ("y ~ 1", {}, "no terms"),
        ("y ~ x", {"scale": "ratio"}, "not 'ratio'"),
        ("y ~ x", {"imputations": 1}, "imputations must be at least 2"),
        ("y ~ x", {"imputations": 10**13}, "GiB"),
    ],
)
def test_what_cannot_work_is_refused_before_sampling(formula, settings, message, monkeypatch):
    data = frame().assign(id=np.arange(600) % 20)
    monkeypatch.delattr("borps._inference.fitting.fit_joint")
    with pytest.raises(ValueError, match=message):
        model_of(data, formula).fit_plausible(**settings)


def test_other_scales_and_the_bootstrap_are_refused_by_name():
    for scale in ("ratio", "spacing", "sigma", "odds_ratio"):
        with pytest.raises(ValueError, match=f"not '{scale}'.*flexible"):
            plain_fit().summary(scale)
    with pytest.raises(ValueError, match=r"bootstrap\(\) does not work.*clusters="):
        plain_fit().bootstrap(100)
