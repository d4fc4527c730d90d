"""The two targets with random effects, against brute force and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from grouped_cases import LIKELIHOODS, BruteForce, family_of, panel
from scipy import stats

from borps._mcmc.approximation import approximate_at_mode

DATA = panel()
FINE = {1: 71, 2: 27, 3: 17}


def tolerance(likelihood):
    """Return a fine rule's error for one group. Kinks make it fall only as a power of the nodes."""
    return 1e-3 if likelihood in ("laplace", "lasso") else 2e-5


def differences(target, at, step=1e-4):
    steps = step * np.eye(target.size)
    return (target.evaluate(at + steps)[0] - target.evaluate(at - steps)[0]) / (2 * step)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_integral_matches_brute_force(kernel, likelihood, k):
    data = DATA.query("id < 8")
    family, parameters = family_of(likelihood, data, k, FINE[k])
    exact = BruteForce(likelihood, data, parameters[0], k).log_likelihood
    target = family.target(family.table.rows(), kernel.Monitor())
    assert family.group_log_likelihood(parameters)[:, 0] == pytest.approx(
        exact, abs=tolerance(likelihood)
    )
    assert target.log_likelihood(parameters) == pytest.approx(
        exact.sum(), abs=8 * tolerance(likelihood)
    )


@pytest.mark.parametrize("shift", [0.0, 4.0, -6.0])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_default_nodes_follow_a_huge_group(kernel, likelihood, shift):
    data = panel([600] + [2] * 6)
    family, parameters = family_of(likelihood, data)
    parameters[0, 1:4] += shift
    parameters[0, -1] = 2.0
    exact = BruteForce(likelihood, data, parameters[0], points=701).log_likelihood[0]
    assert family.group_log_likelihood(parameters)[0, 0] == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("likelihood", [*LIKELIHOODS, "lasso", "logistic lasso"])
def test_gradients(kernel, stream, likelihood, k):
    family, parameters = family_of(likelihood, DATA, k)
    rows, monitor = family.table.rows(), kernel.Monitor()
    integrated = family.target(rows, monitor, FINE[k])
    at = integrated.unconstrain(parameters)
    assert integrated.constrain(at) == pytest.approx(parameters)
    assert integrated.evaluate(at)[1][0] == pytest.approx(
        differences(integrated, at, 1e-3), abs=50 * tolerance(likelihood)
    )

    mode = approximate_at_mode(family, family.target(rows, monitor), np.random.default_rng(0))
    conditional = family.chain_target(rows, monitor, mode.centre, mode.factor)(rows, monitor)
    kernel.run_hmc(mode.chain(conditional, mode.centre), stream, 5)  # moves z away from 0
    assert conditional.evaluate(at)[1][0] == pytest.approx(
        differences(conditional, at, 1e-6), abs=1e-5
    )


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_prior_is_the_documented_one(kernel, k):
    family, parameters = family_of("logistic", DATA, k)
    rows, monitor, own = family.table.rows(), kernel.Monitor(), family.inner.size

    def log_prior(of, values):
        target = of.target(rows, monitor)
        density = target.evaluate(target.unconstrain(values))[0] + of.log_prior_constant()
        return (density - target.log_likelihood(values))[0]

    sd, r = parameters[0, own : own + k], np.tanh(parameters[0, own + k :])
    expected = stats.expon.logpdf(sd, scale=stats.logistic.std()).sum()
    expected += np.log(-np.expm1(-sd / family.sd_scale)).sum()  # the softplus's Jacobian
    # LKJ(2) is the determinant over its integral, which is 4/3 for two and 3 pi^2 / 16 for three.
    expected += np.log(np.prod(1 - r**2) / [1, 4 / 3, 3 * np.pi**2 / 16][k - 1])
    expected += np.log(1 - r**2).sum() + (k == 3) * np.log(1 - r[:2] ** 2).sum() / 2
    added = log_prior(family, parameters) - log_prior(family.inner, parameters[:, :own].copy())
    assert added == pytest.approx(expected)


@pytest.mark.parametrize("unit", [1, 1.5])
def test_a_group_drawn_twice_is_two_groups(kernel, unit):
    family, parameters = family_of("logistic", DATA, 2)
    table, times = family.table, unit * np.array([2, 0, 1, 3] * 3)
    counts = table.counts * times[table.groups.codes[table.first]]
    rows = table.merged(counts)
    target = family.target(rows, kernel.Monitor(), 27)
    exact = BruteForce("logistic", DATA, parameters[0], 2).log_likelihood
    assert target.log_likelihood(parameters) == pytest.approx(times @ exact)
    at = target.unconstrain(parameters)
    assert target.evaluate(at)[1][0] == pytest.approx(differences(target, at), abs=1e-4)
    fixed = parameters[:, : family.inner.size].copy()
    grouped, plain = (
        family.inner.target(each, kernel.Monitor()).log_likelihood(fixed)
        for each in (rows, replace(table, groups=None).merged(counts))
    )
    assert grouped == pytest.approx(plain)  # the copies carry the rows' whole weight
    counts[np.flatnonzero(counts)[0]] += 1
    with pytest.raises(ValueError, match="keep each group whole"):
        table.merged(counts)


def test_row_scores_are_the_posterior_means_of_those_given_the_effects(kernel):
    family, parameters = family_of("logistic", DATA, nodes=41)
    exact = BruteForce("logistic", DATA, parameters[0])
    edges = np.pad(exact.cumulative, ((1, 1), (0, 0), (0, 0)), constant_values=(0, 1))
    rows = np.arange(len(DATA))
    given = edges[exact.y, rows] + edges[exact.y + 1, rows] - 1  # the logistic's score
    expected = (given * exact.posterior[exact.group]).sum(axis=1)[family.table.first]
    scores = family.target(family.table.rows(), kernel.Monitor()).row_scores(parameters[0])
    assert scores == pytest.approx(expected, abs=1e-6)


def test_the_value_depends_on_the_parameters_alone(kernel):
    family, parameters = family_of("joint", DATA, 2)
    target = family.target(family.table.rows(), kernel.Monitor())
    at = target.unconstrain(parameters)[0]
    values, gradients = target.evaluate(np.array([at, 2 * at, at + 1e60, at + 50, at * np.nan, at]))
    assert values[0] == values[-1]
    assert (gradients[0] == gradients[-1]).all()
    assert (values[2:5] == -np.inf).all()


@pytest.mark.parametrize(
    "change",
    [
        {"group": [0, 1, 2, 0]},
        {"group": [0, -1, 1, 0]},
        {"group": [0, 1]},
        {"W": np.ones((4, 4))},
        {"W": np.ones((3, 1))},
        {"W": np.full((4, 1), np.nan)},
        {"copies": [1, 0]},
    ],
    ids=str,
)
def test_bad_groups_are_refused(kernel, change):
    data = (np.eye(4, 1), np.array([0, 0, 1, 1], np.int32), 2, np.arange(4), np.ones(4), [0], [1])
    good = {"group": [0, 1, 1, 0], "W": np.ones((4, 1)), "copies": [1, 1]}
    assert kernel.Rows(*data, **good).groups == 2
    with pytest.raises(ValueError, match="must"):
        kernel.Rows(*data, **good | change)


def test_bad_targets_are_refused(kernel):
    family, parameters = family_of("logistic", DATA)
    rows, monitor = family.table.rows(), kernel.Monitor()
    good = family.target_keywords(rows, monitor) | {"nodes": [[0.0]], "weights": [1.0]}
    for change in [
        {"nodes": [[0.0, 0.0]]},
        {"weights": [0.0]},
        {"sd_scale": 0.0},
    ]:
        with pytest.raises(ValueError, match=r"must|wrong length"):
            kernel.IntegratedTarget(**good | change)
    mode = approximate_at_mode(family, family.target(rows, monitor), np.random.default_rng(0))
    elsewhere = family.chain_target(rows, monitor, mode.centre, mode.factor)
    with pytest.raises(ValueError, match="same rows"):
        kernel.IntegratedTarget(**good, guide=elsewhere(family.table.rows(), monitor))
    with pytest.raises(ValueError, match="must have groups"):
        family.target(replace(family.table, groups=None).rows(), monitor)
    with pytest.raises(ValueError, match="entries"):
        family.target(rows, monitor).held_out(parameters[:, 1:].copy())


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_held_out_probabilities_are_ratios_of_integrals(kernel, likelihood, k):
    data = DATA.query("id < 8").reset_index(drop=True)
    family, parameters = family_of(likelihood, data, k, FINE[k])
    exact = BruteForce(likelihood, data, parameters[0], k)
    edges = np.pad(exact.cumulative, ((1, 1), (0, 0), (0, 0)), constant_values=(0, 1))
    rows = np.arange(len(data))
    chances = np.maximum(edges[exact.y + 1, rows] - edges[exact.y, rows], 1e-300)
    expected = -np.log((exact.posterior[exact.group] / chances).sum(axis=1))
    found = family.target(family.table.rows(), kernel.Monitor()).held_out(parameters)[0]
    assert found == pytest.approx(expected[family.table.first], abs=2 * tolerance(likelihood))
