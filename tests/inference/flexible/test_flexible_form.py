"""The flexible form, against known truths."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
import reference
from scipy import special, stats

import borps
from borps._inference.bootstrap.refits import choose_refit
from borps._inference.bootstrap.resample import Resamples
from borps._inference.flexible.search import search
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps.model import checked_data

QUANTILES = [0.1, 0.5, 0.9]
CUTPOINTS = np.array([-2.0, -0.8, 0.8, 2.0])
SETTINGS = {"scale": "spacing", "threads": 1, "rng": 0}


def latent(frame, e):
    """a has a curve, b a bend and an interaction with a, and c a plain effect."""
    a, b, c = (frame[name].to_numpy() for name in "abc")
    bend = 0.3 * (b - 0.5) * (np.hypot(e, 1) - 1)
    return 0.8 * a - 0.3 * a**2 + 0.5 * b + 0.4 * a * b - 0.4 * c + bend + e


def true_shares(frame):
    e = np.linspace(-30, 30, 60_001)
    rows = [frame.iloc[[i]] for i in range(len(frame))]
    below = special.expit([np.interp(CUTPOINTS, latent(row, e), e) for row in rows])
    return np.diff(below, prepend=0, append=1)


@cache
def exact_fit():
    """Fit the expected counts of a million observations."""
    cells = pd.DataFrame(product([-1.0, 0, 1, 2], [0.0, 1], [-1.0, 0, 1]), columns=list("abc"))
    counts = np.rint(1e6 / len(cells) * true_shares(cells)).ravel()
    frame = cells.loc[cells.index.repeat(5)].assign(y=np.tile(np.arange(5), len(cells)), n=counts)
    model = borps.Model.from_formula("y ~ a + b + c", frame.reset_index(drop=True), counts="n")
    return cells, model.fit_joint(QUANTILES, **SETTINGS)


def simulated(n, location, seed=0):
    """Return a frame whose latent variable is location(frame, e), with logistic e."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(2, size=n)})
    frame["g"] = rng.choice(list("pqr"), size=n, p=[0.1, 0.45, 0.45])
    return frame.assign(y=np.digitize(location(frame, rng.logistic(size=n)), CUTPOINTS))


def curved(f, e):
    return f.a - 0.4 * f.a**2 + 0.5 * f.b + 0.8 * f.a * f.b + e


def test_slopes_are_those_of_the_quantiles_projection():
    cells, fit = exact_fit()
    quantiles = np.column_stack([latent(cells, e) for e in stats.logistic.ppf(QUANTILES)])
    truth = np.linalg.lstsq(cells - cells.mean(), quantiles, rcond=None)[0].T / np.ptp(CUTPOINTS)
    table = fit.summary()
    # The data are exact, so only the prior and the spurious blocks move an estimate.
    assert (np.abs(table["estimate"] - truth.ravel()) < 0.25 * table["sd"]).all()
    assert list(fit.spread()["significant"]) == [False, True, False]
    assert list(fit.test("spread")["p_value"] < 0.05) == [False, True, False]
    assert "spread()): b (probability over 0.99)." in str(fit)
    assert "needs: bs(a, df=4), a:b." in str(fit)


def test_predictions_use_the_whole_form_and_never_cross():
    cells, fit = exact_fit()
    new = cells.sample(frac=1, random_state=0)
    np.testing.assert_allclose(fit.predict_proba(new), true_shares(new), atol=5e-4)
    posterior = fit._posterior
    far = np.random.default_rng(0).normal(scale=30, size=(50, 3))
    family, draws = posterior.family, posterior.parameters[0, 0, :50]
    quantiles = [family.latent_quantile(far, draws, q) for q in (0.01, 0.3, 0.5, 0.7, 0.99)]
    assert (np.diff(quantiles, axis=0) > 0).all()
    at_cutpoint = draws[:1].copy()
    at_cutpoint[:, family.delta.start] = family.latent_quantile(far[:1] / 30, draws[:1], 0.1)[0]
    assert family.latent_cdf(far[:1] / 30, at_cutpoint, at_cutpoint[:, family.delta])[
        0, 0, 0
    ] == pytest.approx(0.1)


@pytest.mark.filterwarnings("ignore:The fitted scale")
def test_reports_and_storage():
    model = borps.Model.from_formula("y ~ a + b", simulated(600, curved))
    fit = model.fit_joint(QUANTILES, **SETTINGS)
    again = model.fit_joint(QUANTILES, **SETTINGS | {"threads": 2})
    np.testing.assert_array_equal(fit.beta, again.beta)
    stored = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(stored.predict_proba(), fit.predict_proba())
    assert str(stored) == str(fit)

    plain = model.fit_joint(form="proportional", rng=0).criteria("loo")["elpd_loo"].iloc[0]
    assert fit.criteria()["elpd_loo"].iloc[0] > plain + 5
    with pytest.raises(ValueError, match="no marginal likelihood"):
        fit.criteria("marginal_likelihood")
    pytest.importorskip("arviz")
    assert {"gamma", "kappa", "alpha"} <= set(fit.to_arviz().posterior.data_vars)


def test_a_factors_verdict_does_not_depend_on_its_reference_level():
    frame = simulated(1500, lambda f, e: f.a + (1 + 0.35 * (f.g == "p")) * e)
    formulas = [f"y ~ a + C(g, contr.treatment(base='{level}'))" for level in "pq"]
    fits = [borps.Model.from_formula(each, frame).fit_joint(**SETTINGS) for each in formulas]
    first, second = (fit.spread()["probability"].to_numpy() for fit in fits)
    assert first[1] == first[2]
    # Each has a Monte Carlo SD of at most 0.5 / sqrt(1,000 effective draws).
    np.testing.assert_allclose(first, second, atol=3 * np.sqrt(2) * 0.016)
    np.testing.assert_allclose(
        *(fit.test("spread")["statistic"] for fit in fits), rtol=0.05, atol=0.1
    )


def test_what_the_formula_has_is_not_offered_again():
    model = borps.Model.from_formula("y ~ bs(a, df=4) * b + g", simulated(500, curved))
    family = search(*checked_data(model), (0.5,), kernel.Monitor()).space.family
    names = {each.name for each in family.additions if each.kind != "index curve"}
    assert names == {"bs(a, df=4):g", "b:g"}


def test_thinning_the_submodels_keeps_their_probabilities():
    model = borps.Model.from_formula("y ~ a + b", simulated(300, lambda f, e: f.a + f.b + e))
    found = search(*checked_data(model), (0.5,), kernel.Monitor())
    space, best = found.space, found.optima[0]
    every = np.array(list(product([False, True], repeat=len(best.components))))
    exact = special.softmax([space.fit(b, best.mode).log_weight for b in every]) @ every
    estimates = []
    for seed in range(20):
        submodels, weights = space._sample_around(found.optima, 25, np.random.default_rng(seed))
        estimates.append(weights @ [each.components for each in submodels])
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(20)
    assert (np.abs(np.mean(estimates, axis=0) - exact) < reference.Z_LIMIT * error).all()
    assert (np.abs(best.components - exact) > reference.Z_LIMIT * error).any()


def test_a_mixture_has_the_gradient_of_a_submodel_whose_other_columns_it_skips():
    model = borps.Model.from_formula("y ~ a + b", simulated(300, lambda f, e: f.a + f.b + e))
    space = search(*checked_data(model), (0.5,), kernel.Monitor()).space
    rng, size = np.random.default_rng(0), space.family.size
    rows = space.family.prepare(checked_data(model)[1]).rows()
    for share in np.linspace(0, 1, 12):
        one = space.fit(rng.random(len(space.log_odds)) < share, space.origin)
        mixture = kernel.SubmodelMixture(
            space.family.target(rows, kernel.Monitor()),
            centres=[one.mode],
            kept=[space.is_kept(one.components)],
            factors=[one.factor],
            peaks=[0.0],
            chances=[1.0],
            current=0,
        )
        y, point = np.zeros(size), one.mode.copy()
        y[one.kept] = rng.normal(size=len(one.kept))
        point[one.kept] += one.factor @ y[one.kept]
        (value,), (gradient,) = space.target.evaluate(point[None])
        (found,), (by_y,) = mixture.evaluate(y[None])
        assert found == pytest.approx(value)
        assert by_y[one.kept] == pytest.approx(gradient[one.kept] @ one.factor)


@pytest.mark.parametrize(
    ("formula", "design"), [("", {}), ("", {"clusters": "g"}), (" + (1 | g)", {})], ids=str
)
@pytest.mark.filterwarnings("ignore::borps.ConvergenceWarning")
def test_threads_change_neither_the_search_nor_the_draws(formula, design):
    frame = simulated(300, lambda f, e: f.a + f.b + e).assign(g=np.arange(300) % 60)
    model = borps.Model.from_formula("y ~ a + b" + formula, frame, **design)
    one, three = (
        model.fit_joint(draws=50, threads=threads, rng=0)._posterior.parameters
        for threads in (1, 3)
    )
    np.testing.assert_array_equal(one, three)


def test_copies_within_clusters_add_no_evidence():
    frame = simulated(800, lambda f, e: f.a + f.b + (1 + 0.1 * f.a) * e).rename_axis("id")
    copies = frame.loc[frame.index.repeat(6)].reset_index()
    models = [borps.Model.from_formula("y ~ a + b", each) for each in (frame, copies)]
    models.append(borps.Model.from_formula("y ~ a + b", copies, clusters="id"))
    once, inflated, deflated = (model.fit_joint(**SETTINGS) for model in models)
    # The sandwich estimates each design effect to some 10%.
    assert deflated._posterior.findings["design_effect"] == pytest.approx(6, rel=0.2)
    error = [
        np.abs(f.spread()["probability"] - once.spread()["probability"]).max()
        for f in (deflated, inflated)
    ]
    assert error[0] < 0.12 < error[1]
    # Clusters that only the bootstrap knows of cannot deflate the evidence, so it is withheld.
    resampled = inflated.bootstrap(40, clusters=copies["id"], rng=0)
    with pytest.warns(borps.DataWarning, match="without the clusters"):
        table = resampled.spread()
    assert table["probability"].isna().all()
    assert table["significant"].equals((table["lower"] > 0) | (table["upper"] < 0))
    assert "Declare the clusters on the Model" in " ".join(str(resampled).split())
    with pytest.raises(ValueError, match="Declare the clusters on the Model"):
        resampled.test("spread")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::borps.ConvergenceWarning")
def test_replicates_agree_with_full_refits():
    frame = simulated(1000, lambda f, e: f.a - 0.15 * f.a**2 + f.b + (1 + 0.1 * f.a) * e)
    frame["a"] = frame["a"].round(1)
    fit = borps.Model.from_formula("y ~ a + b", frame).fit_joint(QUANTILES, **SETTINGS)
    _, table = checked_data(fit.model)
    rng, quick, full = np.random.default_rng(0), [], []
    refit = choose_refit(fit._posterior, table, RunOptions.checked(threads=1))
    for _ in range(25):
        counts = rng.multinomial(1000, table.counts / 1000)
        resample = Resamples(range(1), counts[None], None, [], [])
        (means,) = refit(resample, None, kernel.Monitor())
        slopes, cutpoints = np.split(means.coefficients[0], [2], axis=1)
        quick.append(slopes / table.column_sd / np.ptp(cutpoints, axis=1)[:, None])
        rows = frame.iloc[table.first.repeat(counts)]
        model = borps.Model.from_formula("y ~ a + b", rows)
        full.append(model.fit_joint(QUANTILES, chains=1, **SETTINGS).coef().to_numpy())
    # A replicate is an approximation. The manual says that its SD is within about 10%.
    spread, difference = np.std(full, axis=0), np.std(np.subtract(quick, full), axis=0)
    error = difference / np.sqrt(len(full))
    assert (np.abs(np.std(quick, axis=0) - spread) < 0.1 * spread + 2 * error).all()
    assert (difference < np.sqrt(0.5) * spread).all()  # unrelated replicates would give sqrt(2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::borps.ConvergenceWarning")
def test_finds_one_spread_and_one_product_among_a_hundred_terms():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.73, 1.73, size=(2000, 100))
    z = (
        X[:, :3].sum(axis=1)
        + 0.5 * X[:, 10] * X[:, 50]
        + (1 + 0.3 * X[:, 7]) * rng.logistic(size=2000)
    )
    fit = borps.Model(X, np.digitize(z, CUTPOINTS)).fit_joint(draws=300, chains=1, **SETTINGS)
    assert fit.spread()["probability"].idxmax() == "x7"
    assert fit.spread()["significant"].sum() <= 1 + 5
    assert "x10:x50" in fit._posterior.findings["additions"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::borps.ConvergenceWarning")
def test_random_effects():
    group = np.arange(1500) // 5
    effects = np.random.default_rng(1).normal(scale=1.5, size=300)[group]
    frame = simulated(1500, lambda f, e: curved(f, e) + effects).assign(id=group)
    model = borps.Model.from_formula("y ~ a + b + (1 | id)", frame)
    fit = model.fit_joint(draws=200, warmup=50, chains=1, **SETTINGS)
    assert fit._posterior.findings["additions"] == ["bs(a, df=4)", "a:b"]
    sd = fit.group_sd().iloc[0]
    assert abs(sd["estimate"] - 1.5 / np.ptp(CUTPOINTS)) < 3 * sd["sd"]
    ratio = fit.bootstrap(40, rng=0).summary()["sd"] / fit.summary()["sd"]
    assert (np.abs(np.log(ratio)) < 4 / np.sqrt(2 * 40)).all()


@pytest.mark.filterwarnings("ignore:The fitted scale")
def test_a_curve_and_a_product_are_named_until_the_formula_has_them():
    frame = simulated(1500, curved)
    for terms, needed in [("a + b", "bs(a, df=4), a:b"), ("a + I(a**2) + b + a:b", "none")]:
        fit = borps.Model.from_formula(f"y ~ {terms}", frame).fit_joint(**SETTINGS)
        assert f"needs: {needed}." in str(fit)


def test_three_levels_are_said_to_tell_little():
    frame = simulated(500, lambda f, e: f.a + e)
    fit = borps.Model(frame[["a"]], frame["y"].clip(1, 3)).fit_joint(**SETTINGS)
    assert "Three levels leave the form poorly determined" in str(fit)
    assert "Three levels" not in str(exact_fit()[1])


@pytest.mark.slow
def test_probabilities_agree_between_seeds_where_forms_have_several_local_optima():
    model = borps.Model.from_formula("health ~ bmi + income + age + sex", borps.datasets.health())
    found = [model.fit_joint(rng=s).spread()["probability"] for s in range(4)]
    # The manual gives an SD of 0.02. That of four values is under three times the true one.
    assert np.std(found, axis=0, ddof=1).max() < 0.06
