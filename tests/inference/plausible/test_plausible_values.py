"""The values lie in their own levels, and follow the model there."""

import numpy as np
import pytest
from plausible_cases import BOUNDS, QUANTILES, frame, model_of, plain_fit, short_fit
from reference import Z_LIMIT
from scipy import stats

import borps
from borps._families.family import log_odds_between

pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not")  # they are short

SHORT = {"chains": 1, "draws": 100, "rng": 0}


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
def test_regressing_many_sets_of_values_gives_the_slopes(scale):
    data, regression = frame(2000), pytest.importorskip("statsmodels.api").QuantReg
    fit, X = short_fit(model_of(data, bounds=BOUNDS)), data[["x", "b"]].assign(c=1).to_numpy()
    drawn = fit.plausible_values(40, scale=scale)
    each = [[regression(drawn[m], X).fit(q).params[:2] for q in QUANTILES] for m in drawn]
    error = np.std(each, axis=0, ddof=1) / np.sqrt(40)
    assert (np.abs(np.mean(each, axis=0) - fit.coef(scale)) < Z_LIMIT * error).all(axis=None)
    assert not drawn.equals(fit.plausible_values(40, scale=scale, rng=1))


def test_each_person_of_a_count_gets_a_value():
    data = frame(200).assign(n=np.arange(200) % 3 + 1)
    drawn = model_of(data, counts="n").fit_joint(form="proportional", **SHORT).plausible_values(2)
    assert drawn.index.equals(data.index.repeat(data["n"]))
    assert drawn[0].is_unique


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
