"""The climb to a submodel's mode, against SciPy's optimiser."""

import numpy as np
import pytest
from grouped_cases import inner_family, panel
from scipy.optimize import minimize

import borps
from borps.model import checked_data


@pytest.fixture
def problem(kernel):
    table = checked_data(borps.Model.from_formula("y ~ x", panel((4,) * 100)))[1]
    family = inner_family("joint", table.level_weights())
    target = family.target(table.rows(), kernel.Monitor())
    return family, target, target.unconstrain(family.start(np.random.default_rng(0))[None])[0]


@pytest.mark.parametrize("share", [1.0, 0.4])
def test_free_parameters_reach_the_mode_of_the_deflated_density(kernel, problem, share):
    family, target, start = problem
    prior, free = np.diag(family.precision), np.arange(family.size) != family.gamma.start

    def density(values):
        point = start.copy()
        point[free] = values
        penalty = point @ prior @ point / 2
        return share * (target.evaluate(point[None])[0][0] + penalty) - penalty

    best = minimize(lambda values: -density(values), start[free])
    covariance = np.zeros_like(prior)
    covariance[np.ix_(free, free)] = 2 * np.diag(np.diag(best.hess_inv))  # only roughly right
    starts = np.array([[start + 1e60, start]])  # the first has no density
    climber = kernel.Climber(target, share, prior)
    (point,), (value,), (gradient,), (step,) = climber.modes(starts, covariance[None])
    assert value == pytest.approx(density(point[free]))
    assert gradient == pytest.approx(climber.evaluate(point)[1])
    assert (point + step)[~free] == start[~free]
    assert density((point + step)[free]) == pytest.approx(-best.fun, abs=0.1)  # its tolerance


def test_bad_shapes_are_refused(kernel, problem):
    family, target, start = problem
    identity = np.eye(family.size)
    with pytest.raises(ValueError, match="share"):
        kernel.Climber(target, 0.0, identity)
    climber = kernel.Climber(target, 1.0, identity)
    with pytest.raises(ValueError, match="starts"):
        climber.modes(start[None, None, 1:], identity[None])
    with pytest.raises(ValueError, match="covariance"):
        climber.modes(start[None, None], np.stack([identity] * 2))


def fitter(kernel, problem, monitor=None):
    """Return one with a rough curvature, and the order in which it takes the parameters."""
    family, target, start = problem
    if monitor is not None:
        table = checked_data(borps.Model.from_formula("y ~ x", panel((4,) * 100)))[1]
        target = family.target(table.rows(), monitor)
    rng, sd = np.random.default_rng(1), family.rough_sd()
    root = (np.eye(family.size) + 0.1 * rng.normal(size=(family.size,) * 2)) / sd[:, None]
    curvature, order = root @ root.T, rng.permutation(family.size).astype(np.intp)
    settings = {"curvature": curvature, "order": order, "origin": start}
    return kernel.SubmodelFitter(target, 1.0, 0 * curvature, **settings), curvature, order


@pytest.mark.parametrize("knows_gradient", [False, True])
def test_submodels_reach_their_modes_with_triangular_factors(kernel, problem, knows_gradient):
    family, target, start = problem
    own, curvature, order = fitter(kernel, problem)
    kept = np.ones((3, family.size), dtype=bool)
    kept[1:, family.gamma], kept[2, family.tails] = False, False
    gradient = target.evaluate(start[None])[1][0] if knows_gradient else None
    for free, mode, peak, _, factor, log_volume in zip(
        kept, *own.fit(kept, start, gradient), strict=True
    ):
        basis = np.eye(family.size)[free]
        best = minimize(lambda x, b=basis: -target.evaluate((x @ b)[None])[0][0], start[free])
        assert (mode[~free] == 0).all()
        assert peak == pytest.approx(-best.fun, abs=0.1)  # its tolerance
        assert target.evaluate(mode[None])[0][0] == pytest.approx(-best.fun, abs=0.1)
        assert factor @ factor.T == pytest.approx(np.linalg.inv(curvature[free][:, free]))
        assert log_volume == pytest.approx(np.linalg.slogdet(factor)[1])
        ranks = (np.cumsum(free) - 1)[order[free[order]]]
        assert not np.tril(factor[ranks][:, ranks], -1).any()


def test_gains_of_toggles_are_those_of_a_normal_posterior(kernel):
    rng = np.random.default_rng(2)
    root, linear = rng.normal(size=(50, 70)), rng.normal(size=50)
    curvature, is_in = root @ root.T, rng.random(50) < 0.5

    def log_evidence(kept):
        own = curvature[kept][:, kept]
        return (linear[kept] @ np.linalg.solve(own, linear[kept]) - np.linalg.slogdet(own)[1]) / 2

    swept = np.block([[curvature, linear[:, None]], [linear, 0.0]])
    for k in np.flatnonzero(is_in):  # Beaton's sweep
        pivot, row = swept[k, k], swept[k].copy()
        swept -= np.outer(row, row) / pivot
        swept[k] = swept[:, k] = row / pivot
        swept[k, k] = -1 / pivot
    toggled = rng.random((20, 50)) < np.linspace(0, 1, 20)[:, None]
    arguments = swept[:-1, :-1].copy(), swept[-1, :-1], toggled, kernel.Monitor()
    expected = [log_evidence(is_in ^ each) - log_evidence(is_in) for each in toggled]
    assert kernel.toggle_gains(*arguments) == pytest.approx(expected)


def test_fits_and_gains_check_their_arguments_and_stop(kernel, problem):
    (family, _, start), monitor = problem, kernel.Monitor()
    own, curvature, _ = fitter(kernel, problem, monitor)
    kept = np.ones((1, family.size), dtype=bool)
    with pytest.raises(ValueError, match="each parameter"):
        own.fit(kept[:, 1:], start)
    with pytest.raises(ValueError, match="keep a parameter"):
        own.fit(~kept, start)
    with pytest.raises(ValueError, match="shapes"):
        kernel.toggle_gains(curvature, start[1:], kept, monitor)
    assert own.fit(kept[:0], start)[3] == []
    monitor.stop()
    with pytest.raises(kernel.Stopped):
        own.fit(kept, start)
    with pytest.raises(kernel.Stopped):
        kernel.toggle_gains(curvature, start, kept, monitor)
