"""The covariance of the slopes: against theory, refits, and repeated samples."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from plausible_cases import BOUNDS, QUANTILES, frame, model_of, plain_fit, short_fit
from scipy import optimize, stats

import borps
from borps._inference.plausible import covariance
from borps._inference.plausible.regression import Regression, Regressors
from borps._inference.plausible.values import Observations
from borps._runtime.cpu import kernel


def sandwich_of(data, values, are_ranks):
    """Return the sandwich of known values, and the order that it holds the rows in."""
    model = model_of(data)
    posterior = copy(plain_fit().flexible._posterior)
    observations = Observations.of(model._design, model._table.pattern)
    regressors = Regressors(replace(posterior, design=model._design), observations)
    ordered = np.asarray(values)[observations.rows]
    regression = Regression.from_pilot(regressors, QUANTILES, ordered, kernel.Monitor())
    return covariance.Sandwich(regression, [ordered], regression.start[None], are_ranks)


def test_exact_values_have_the_textbook_covariance_between_quantiles():
    data = frame(100_000)
    sandwich = sandwich_of(data, data["z"], are_ranks=False)
    to_slopes = np.kron(np.eye(3), sandwich.regression.regressors.to_slopes)
    found = to_slopes @ sandwich.covariance(kernel.Monitor()) @ to_slopes.T
    # Koenker and Bassett's (min(q, r) - q r) / f f, where smoothing adds noise to the errors.
    q, variance = np.array(QUANTILES), 1 + sandwich.regression.bandwidth**2
    x, law = stats.norm.ppf(q), stats.multivariate_normal(cov=1 + (variance - 1) * np.eye(2))
    both = np.array([[law.cdf(np.sqrt(variance) * np.array([a, b])) for a in x] for b in x])
    densities = stats.norm.pdf(x) / np.sqrt(variance)
    between = (both - np.outer(q, q)) / np.outer(densities, densities)
    wanted = np.kron(between, np.linalg.inv(data[["x", "b"]].cov())) / len(data)
    sd = np.sqrt(wanted.diagonal())
    # A kernel's density has relative variance 1 / (2 sqrt(pi) n h f), three times that along x.
    error = 2 * np.sqrt(3 / (3.54 * len(data) * sandwich.regression.bandwidth * densities[0]))
    assert np.abs((found - wanted) / np.outer(sd, sd)).max() < 3 * error < 0.2


def test_a_rows_influence_is_what_more_weight_on_it_does_to_ranks_and_regression(monkeypatch):
    monkeypatch.setattr(covariance, "DENSITY_SD", np.inf)
    monkeypatch.setattr(covariance, "_BLOCK_VALUES", 900)  # several blocks
    monkeypatch.setattr(covariance.Sandwich, "_leverages", np.zeros(500))
    data = frame(500).sort_values("z", ignore_index=True)

    def scores(weights):
        return stats.norm.ppf((np.cumsum(weights) - weights / 2) / weights.sum())

    sandwich = sandwich_of(data, scores(np.ones(500)), are_ranks=True)
    influences, regression = np.zeros((500, 3, 3)), sandwich.regression
    sandwich.covariance(kernel.Monitor(), influences)
    Z = regression.regressors.Z

    def refit(weights, index):
        def equations(beta):
            below = stats.norm.cdf((Z @ beta - scores(weights)) / regression.bandwidth)
            return weights * (QUANTILES[index] - below) @ Z

        return optimize.root(equations, regression.start[index], tol=1e-12).x

    for row, index in [(0, 0), (60, 0), (250, 1), (400, 2), (499, 2)]:
        step = 1e-3 * np.eye(500)[row]
        derivative = (refit(1 + step, index) - refit(1 - step, index)) / 2e-3
        # The kernel stops a thousandth of an SD from the minimum.
        np.testing.assert_allclose(
            influences[row, index], derivative, atol=0.003 * np.abs(derivative).max()
        )


def test_monte_carlo_error_is_under_a_tenth_of_the_sd():
    model = model_of(frame(400, bounds=[-0.5, 0.5]))
    with pytest.warns(borps.DataWarning, match="do not reach"):
        tables = [short_fit(model, rng=seed, draws=1000).summary() for seed in range(8)]
    ratios = np.var([t["estimate"] for t in tables], axis=0, ddof=1) / tables[0]["sd"] ** 2
    assert tables[0]["fmi"].max() > 0.4
    assert 0 < ratios.mean() < 0.1**2


def test_counts_give_what_their_rows_give():
    data = frame(200).assign(n=np.arange(200) % 4 + 1)
    counted, listed = model_of(data, counts="n"), model_of(data.loc[data.index.repeat(data["n"])])
    pd.testing.assert_frame_equal(
        short_fit(counted).summary(), short_fit(listed).summary(), rtol=1e-4
    )


def test_the_order_of_the_rows_and_the_columns_units_do_not_matter():
    data = frame().iloc[::-1].assign(x=lambda d: 1000 + 64 * d["x"])
    found, wanted = short_fit(model_of(data, bounds=BOUNDS)).summary(), plain_fit().summary()
    found.loc[(slice(None), "x"), ["estimate", "sd"]] *= 64
    # The chains may part by rounding, and then two Monte Carlo errors of a tenth remain.
    assert ((found - wanted)["estimate"].abs() < 0.3 * wanted["sd"]).all()


def test_copies_of_a_row_in_one_cluster_add_no_information():
    data = frame(2000).assign(id=np.arange(2000))
    copies = data.loc[data.index.repeat(4)]
    once, naive = (short_fit(model_of(each), 0.5).summary()["sd"] for each in (data, copies))
    clustered = short_fit(model_of(copies, clusters="id"), 0.5).summary()["sd"]
    # An SD errs as its density does, by sqrt(3 (1 / 0.4 - 1) / 2000) for a level that holds 40%.
    tolerance = 3 * np.sqrt(2) * 0.047
    np.testing.assert_allclose(naive / once, 0.5, rtol=tolerance)
    np.testing.assert_allclose(clustered / once, 1.0, rtol=tolerance)


def test_a_jackknife_of_the_clusters_agrees_with_declaring_them():
    data = frame().assign(id=np.arange(600) % 30, w=lambda d: 1 + d["b"])
    kept = data[["id"]].to_numpy() != np.arange(30)
    jackknife = borps.ReplicateWeights(data[["w"]].to_numpy() * kept * 30 / 29, "jackknife")
    declared = short_fit(model_of(data, weights="w", clusters="id"))
    replicated = short_fit(model_of(data, weights="w", replicate_weights=jackknife))
    pd.testing.assert_frame_equal(declared.summary(), replicated.summary(), rtol=1e-6)
    assert "on 29 degrees of freedom" in " ".join(str(declared).split())


def test_a_term_of_one_cluster_keeps_a_variance_and_is_warned_of():
    data = frame().assign(id=np.arange(600) % 20)
    formula = "y ~ x + I(id == 0)"
    with pytest.warns(borps.DataWarning, match="so few clusters"):
        clustered = short_fit(model_of(data, formula, clusters="id"), 0.5)
    plain = short_fit(model_of(data, formula), 0.5)
    assert clustered.summary()["sd"].iloc[1] > 0.9 * plain.summary()["sd"].iloc[1]


def crossed(seed):
    """Return 30 subjects by 30 items. x belongs to the subject, b to the item."""
    rng, (subject, item) = np.random.default_rng(seed), np.indices((30, 30)).reshape(2, -1)
    data = pd.DataFrame(
        {"x": rng.normal(size=30)[subject], "b": item % 2, "id": subject, "item": item}
    )
    e = 0.5 * rng.normal(size=30)[subject] + 0.5 * rng.normal(size=30)[item]
    return data.assign(z=e + 0.5**0.5 * rng.normal(size=900)), {"clusters": ["id", "item"]}


def informative(seed):
    """Return a sample that favours high values of b = 1, with weights that undo that."""
    data = frame(3000, seed).assign(z=lambda d: d["z"] - 0.5 * d["x"] - 0.4 * (d["b"] - 0.5))
    chance = np.where((data["z"] > 0) & (data["b"] == 1), 0.5, 0.15)
    data["w"] = 1 / chance
    return data[np.random.default_rng([1, seed]).random(3000) < chance], {"weights": "w"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::borps.DataWarning")
@pytest.mark.parametrize("sample", [crossed, informative])
def test_intervals_under_a_design_cover_slopes_of_zero(sample):
    tables = []
    for seed in range(60):
        data, design = sample(seed)
        model = model_of(data.assign(y=np.digitize(data["z"], [-1.3, -0.5, 0.5, 1.3])), **design)
        tables.append(short_fit(model, rng=seed, draws=200).summary())
    table = pd.concat(tables)
    # A sample's three quantiles err together, so there are at least 120 independent intervals.
    assert (table["lower"] * table["upper"] < 0).mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 120)
    squares = (table["estimate"] / table["sd"]) ** 2
    assert abs(squares.mean() - 1) < 3 * np.sqrt(2 / 120)
