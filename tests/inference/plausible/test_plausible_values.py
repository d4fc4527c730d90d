"""The values lie in their own levels, and follow the model there."""

import numpy as np
import pandas as pd
import pytest
from plausible_cases import BOUNDS, QUANTILES, frame, model_of, plain_fit, short_fit
from scipy import optimize, stats

import borps
from borps._families.family import log_odds_between
from borps._inference.plausible import values

SHORT = {"chains": 1, "draws": 100, "rng": 0}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not")


@pytest.mark.filterwarnings("ignore::borps.BorpsWarning")  # the form is meant to be strained
@pytest.mark.parametrize("form", ["flexible", "proportional"])
def test_a_draw_inverts_the_kernels_distribution_function(form):
    data = frame(1000)
    data["y"] = np.digitize(data["z"] * np.exp(0.3 * data["x"]) + 0.3 * data["x"] ** 2, BOUNDS)
    posterior = model_of(data).fit_joint(form=form, **SHORT)._posterior
    family, draws = posterior.at(0)
    X, codes, draws = (
        posterior.scaled(posterior.design.X[:40]),
        data["y"][:40].to_numpy(),
        draws[::20],
    )
    shares = np.random.default_rng(0).random((40, 5))
    drawn = family.within_levels(X, codes, draws, shares)
    edges = np.pad(family.latent_cdf(X, draws, draws[:, family.delta]), ((0, 0), (1, 0), (0, 0)))
    edges, rows = np.append(edges, np.ones((40, 1, 5)), axis=1), np.arange(40)
    wanted = (1 - shares) * edges[rows, codes] + shares * edges[rows, codes + 1]
    np.testing.assert_allclose(family.latent_cdf(X, draws, drawn.T)[rows, rows], wanted, atol=1e-10)


def test_levels_far_out_in_a_tail_keep_their_digits():
    low, high = np.array([[200.0, -np.inf, -np.inf, 1e9], [np.inf, -200.0, np.inf, np.inf]])
    found = log_odds_between(low, high, np.full(4, 0.75))
    # Out there the logistic is an exponential distribution.
    np.testing.assert_allclose(found[:3], [200 + np.log(4), -200 + np.log(0.75), np.log(3)])
    assert np.isfinite(found[3])


def test_values_lie_in_their_levels_under_the_users_labels():
    data = frame().set_axis(np.arange(600)[::-1] * 3)
    data.loc[30, "x"] = np.nan
    with pytest.warns(borps.DataWarning, match="missing"):
        model = model_of(data, bounds=BOUNDS, missing="drop", subset=data["x"].fillna(0) < 2)
    kept = data[data["x"] < 2]
    for fit in (short_fit(model), model.fit_joint(form="proportional", scale="outcome", **SHORT)):
        drawn = fit.plausible_values(4)
        assert drawn.index.equals(kept.index)
        assert (np.digitize(drawn, BOUNDS) == kept[["y"]].to_numpy()).all()
        for _, scores in fit.plausible_values(4, scale="normal").items():
            ranks = stats.norm.cdf(np.sort(scores)) * len(kept)
            np.testing.assert_allclose(ranks, np.arange(len(kept)) + 0.5)
            assert kept["y"][scores.sort_values().index].is_monotonic_increasing


def test_normal_scores_follow_the_weights():
    data = frame().assign(w=lambda d: 1 + 2 * d["y"])
    scores = (
        model_of(data, weights="w").fit_joint(form="proportional", **SHORT).plausible_values(1)[0]
    )
    ranked = data["w"][scores.sort_values().index]
    wanted = stats.norm.ppf((ranked.cumsum() - ranked / 2) / ranked.sum())
    np.testing.assert_allclose(np.sort(scores), wanted, atol=1e-10)


@pytest.mark.parametrize("scale", ["normal", "outcome"])
def test_the_values_are_those_that_the_fit_regressed(scale):
    fit, data = short_fit(model_of(frame(), bounds=BOUNDS), imputations=3), frame()
    X, drawn = np.column_stack([np.ones(600), data[["x", "b"]]]), fit.plausible_values(scale=scale)
    residuals = drawn[0] - X @ np.linalg.lstsq(X, drawn[0])[0]
    h = (
        0.5
        * ((3 + np.log(600)) / 600) ** 0.25
        * stats.iqr(residuals, interpolation="lower")
        / 1.349
    )

    def slopes(y, q):
        def scores(beta):
            return (q - stats.norm.cdf((X @ beta - y) / h)) @ X

        return optimize.root(scores, [np.quantile(y, q) * 0.8, 0.4, 0.3]).x[1:]

    wanted = [np.mean([slopes(drawn[m], q) for m in drawn], axis=0) for q in QUANTILES]
    errors = (fit.coef(scale).stack() - np.ravel(wanted)) / fit.summary(scale)["sd"]
    assert errors.abs().max() < 2e-3  # twice the solver's tolerance
    assert not drawn.equals(fit.plausible_values(scale=scale, rng=1))


def test_each_person_of_a_count_gets_a_value():
    data = frame(200).assign(n=np.arange(200) % 3 + 1)
    drawn = model_of(data, counts="n").fit_joint(form="proportional", **SHORT).plausible_values(2)
    assert drawn.index.equals(data.index.repeat(data["n"]))
    assert drawn[0].is_unique


def test_stand_ins_for_a_huge_count_are_its_order_statistics():
    table = pd.DataFrame({"b": [0, 0, 0, 1, 1, 1], "y": [0, 1, 2] * 2, "n": [10**6, 3, 10**5] * 2})
    model = model_of(table, "y ~ b", counts="n")
    observations = values.Observations.of(model._design, model._table.pattern)
    assert len(observations) <= values._MOST_OBSERVATIONS
    np.testing.assert_allclose(np.bincount(observations.rows, observations.copies), table["n"])
    rng = np.random.default_rng(0)
    drawn = np.array([observations.uniforms(rng) for _ in range(60)])
    for row, place in [(0, 0), (0, 20_000), (5, -1), (1, 0), (4, 2)]:
        own, count = np.flatnonzero(observations.rows == row), table["n"][row]
        rank = (np.arange(len(own))[place] + 0.5) * count / len(own) + 0.5
        assert (
            stats.kstest(drawn[:, own[place]], stats.beta(rank, count + 1 - rank).cdf).pvalue > 1e-3
        )


def test_what_has_no_values_is_refused_by_name():
    data = frame(200).assign(id=np.arange(200) % 20)
    for formula, message in [
        ("y ~ x + (1 | id)", "random effects"),
        ("I(y > 1) ~ x", "three levels"),
    ]:
        with pytest.raises(ValueError, match=message):
            model_of(data, formula).fit_joint(form="proportional", **SHORT).plausible_values()
    with pytest.raises(ValueError, match="not 'sigma'"):
        plain_fit().plausible_values(scale="sigma")
    with pytest.raises(ValueError, match="count must be at least 1"):
        plain_fit().plausible_values(0)
    with pytest.raises(ValueError, match="GiB"):
        plain_fit().plausible_values(10**12)
