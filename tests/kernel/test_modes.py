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
