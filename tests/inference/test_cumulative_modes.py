"""Newton's method for cumulative-link models, against statsmodels and the sampler's likelihood."""

import numpy as np
import pytest
from reference import ordinal_data
from scipy import optimize

import borps
from borps._families import LaplaceFamily
from borps._inference.slopes.cumulative import Cells, Laplace, Likelihood, Normal, at_mode


def cells_of(X, y):
    codes = np.unique(y, return_inverse=True)[1]
    return Cells(np.asarray(X), codes.max() + 1, np.arange(len(y)), codes)


def test_the_probit_is_statsmodels():
    ordinal = pytest.importorskip("statsmodels.miscmodels.ordinal_model")
    cells = cells_of(*ordinal_data())
    theirs = ordinal.OrderedModel(cells.codes, cells.X).fit(method="newton", disp=False)
    ours, terms = at_mode(Normal(), cells, np.ones(len(cells.X))), cells.X.shape[1]
    # The prior, of SD 10, moves a slope by its variance over 100.
    np.testing.assert_allclose(
        ours.parameters[:terms], theirs.params[:terms], rtol=theirs.bse.max() ** 2 / 20
    )
    sd = np.sqrt(np.linalg.inv(ours.curvature(np.ones(len(cells.X)))).diagonal())
    np.testing.assert_allclose(sd[:terms], theirs.bse[:terms], rtol=1e-3)


@pytest.mark.parametrize("q", [0.001, 0.3, 0.9])
def test_the_laplace_likelihood_is_the_familys_and_its_derivatives_are_right(q):
    rng = np.random.default_rng(0)
    cells, point = Cells.every(rng.normal(size=(30, 2)), 4), np.array([1.5, -2.0, -1.0, 0.3, 4.0])
    weights, family = rng.random(120), LaplaceFamily(2, np.ones(4), q, borps.NormalPrior())

    def at(parameters):
        return Likelihood(Laplace(q), cells, parameters)

    def log_probabilities(parameters):
        return family.log_probability(cells.X[cells.rows], cells.codes, parameters[None])[:, 0]

    np.testing.assert_allclose(at(point).log_probabilities, log_probabilities(point), atol=1e-10)
    scores = optimize.approx_fprime(point, log_probabilities)
    hessian = optimize.approx_fprime(point, lambda p: at(p).score(weights))
    np.testing.assert_allclose(at(point).score(weights), weights @ scores, atol=1e-4)
    np.testing.assert_allclose(at(point).meat(weights), scores.T * weights @ scores, atol=1e-4)
    np.testing.assert_allclose(at(point).curvature(weights), -hessian, atol=1e-4)


@pytest.mark.parametrize("errors", [Normal(), Laplace(0.0001), Laplace(0.5), Laplace(0.99)])
def test_a_models_own_expected_counts_give_it_back(errors):
    cells = Cells.every(np.random.default_rng(0).normal(size=(200, 2)), 4)
    truth = errors.sd * np.array([3.0, -0.2, -2.0, 0.0, 3.0])
    counts = 1e4 * np.exp(Likelihood(errors, cells, truth).log_probabilities)
    np.testing.assert_allclose(
        at_mode(errors, cells, counts).parameters, truth, atol=1e-4 * errors.sd
    )
