"""What a family with random effects predicts, against brute force."""

import pickle

import numpy as np
import pytest
import reference
from grouped_cases import LIKELIHOODS, BruteForce, cdf, family_of, panel
from scipy import stats

DATA = panel((1, 1, 2, 3, 4, 4, 5, 12))
each_model = pytest.mark.parametrize(
    ("likelihood", "k"), [*((name, 1) for name in LIKELIHOODS), ("logistic", 2)]
)


def rows_of(data, k, code=None):
    """Return the scaled column, W in the data's units, and the group."""
    W = np.column_stack([np.ones(len(data)), data["t"]])[:, :k]
    group = data["id"] if code is None else np.full(len(data), code)
    return np.column_stack([stats.zscore(data["x"]), W, group])


@each_model
@pytest.mark.parametrize("sd", [0.01, 1.4, 9.0])
def test_a_new_group_averages_over_the_population(likelihood, k, sd):
    family, parameters = family_of(likelihood, DATA, k)
    parameters[0, family.between.start] = sd
    exact = BruteForce(likelihood, DATA, parameters[0], k, points={1: 1401, 2: 151}[k])
    X = rows_of(DATA, k, -1)
    found = family.cumulative(X, parameters)[..., 0]
    assert found == pytest.approx((exact.cumulative @ exact.prior).T, abs=1e-3)
    found = np.exp(family.log_probability(X, exact.y, parameters))[:, 0]
    assert found == pytest.approx(exact.probability @ exact.prior, abs=2e-3)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("quantile", [0.05, 0.5, 0.8])
def test_the_populations_latent_quantile_has_that_share_below_it(likelihood, quantile):
    family, parameters = family_of(likelihood, DATA)
    exact, X = BruteForce(likelihood, DATA, parameters[0]), rows_of(DATA, 1, -1)[:4]
    distance = family.latent_quantile(X, parameters, quantile) - 0.7 * X[:, :1] - exact.b.T
    below = cdf(likelihood, parameters[0], X[:, :1], distance) @ exact.prior
    assert below == pytest.approx(quantile, abs=1e-3)


@each_model
def test_a_known_group_uses_its_own_posterior(likelihood, k):
    family, parameters = family_of(likelihood, DATA, k, nodes=25)
    exact, X = BruteForce(likelihood, DATA, parameters[0], k), rows_of(DATA, k)
    mean, square = (
        np.einsum("crp,rp->rc", exact.cumulative**power, exact.posterior[exact.group])
        for power in (1, 2)
    )
    assert family.cumulative(X, parameters)[..., 0] == pytest.approx(mean, abs=2e-3)

    # With many vectors each gets a draw, so that intervals hold the effect's uncertainty.
    drawn = family.cumulative(X, np.repeat(parameters, 4000, axis=0))
    for values, expected in [(drawn, mean), (drawn**2, square)]:
        errors = values.std(axis=2) / np.sqrt(4000)
        assert np.abs((values.mean(axis=2) - expected) / errors).max() < reference.Z_LIMIT


@each_model
def test_a_training_row_is_scored_given_the_rest_of_its_group(likelihood, k):
    family, parameters = family_of(likelihood, DATA, k)
    exact = BruteForce(likelihood, DATA, parameters[0], k)
    without = [
        exact.prior * exact.probability[(exact.group == g) & (np.arange(len(DATA)) != i)].prod(0)
        for i, g in enumerate(exact.group)
    ]
    expected = np.log(np.average(exact.probability, axis=1, weights=without))
    X = rows_of(DATA, k)
    assert family.log_probability(X, exact.y, parameters)[:, 0] == pytest.approx(expected, abs=0.01)

    X[:, 0] += 1e-6  # no longer a training row, so all of its group's rows count
    expected = np.log((exact.probability * exact.posterior[exact.group]).sum(axis=1))
    assert family.log_probability(X, exact.y, parameters)[:, 0] == pytest.approx(expected, abs=0.02)


def test_predictions_do_not_depend_on_the_blocks_or_on_what_came_before():
    data = panel((2,) * 150)
    family, parameters = family_of("logistic", data)
    draws = parameters + 0.05 * np.random.default_rng(0).normal(size=(5, family.size))
    X, y = rows_of(data, 1), data["y"].to_numpy()
    whole = family.cumulative(X, draws), family.log_probability(X, y, draws)
    fresh = pickle.loads(pickle.dumps(family))
    fresh.cumulative(X, draws[::-1])
    for i in (299, 0, 17):
        assert fresh.cumulative(X[[i]], draws) == pytest.approx(whole[0][[i]], rel=1e-12)
        assert fresh.log_probability(X[[i]], y[[i]], draws) == pytest.approx(whole[1][[i]])
    exact = BruteForce("logistic", data, draws[0], points=201)
    held_out = -np.log((exact.posterior[exact.group] / exact.probability).sum(axis=1))
    assert whole[1][:, 0] == pytest.approx(held_out, abs=0.01)
