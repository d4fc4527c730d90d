"""Slopes taken together: their covariance, bands over the quantiles, and each one's p-value."""

import numpy as np
import pandas as pd

from borps._analysis.tables import ordered_product
from borps._inference.uncertainty.estimates import Estimates
from borps._inference.uncertainty.quantity import (
    Exponentiated,
    Quantity,
    lengths,
    normal_draws,
    symmetric_root,
)
from borps._inference.uncertainty.robust import root_of
from borps._utils.arguments import interval_tails
from borps._utils.types import Floats

_DRAWS = 20_000  # a 95% band's coverage then has a Monte Carlo error of 0.15 percentage points


def jointly(estimates: Estimates, scale: str) -> Quantity:
    """Return the slopes with the covariance between quantiles too."""
    estimator = estimates.estimator(scale)
    return estimator.evaluate(estimator.jointly(estimates), scale)


def _correlation(root: Floats) -> Floats:
    unit = root / (lengths(root)[:, None] + np.finfo(np.float64).tiny)
    return np.asarray(unit @ unit.T)


def covariance(estimates: Estimates, scale: str) -> pd.DataFrame:
    """Return the slopes' covariance. Between BORPS's separate posteriors it is unknown, so NaN."""
    estimator = estimates.estimator(scale)
    root = estimator.evaluate(estimates, scale).root()
    is_known = estimates.interval_method.samples_rows or not estimates.family.is_one_quantile
    if is_known and root.size and (joint := estimator.jointly(estimates)) is not estimates:
        root = np.array(list(map(_rescaled, estimator.evaluate(joint, scale).root(), root)))
    index = ordered_product(quantile=estimates.quantiles, term=estimates.design.terms)
    root = root.reshape(len(index), root.shape[-1])
    values = root @ root.T
    if not is_known:
        values[index.codes[0][:, None] != index.codes[0]] = np.nan
    return pd.DataFrame(values, index, index)


def _rescaled(joint: Floats, own: Floats) -> Floats:
    """Give one quantile's rows of a joint root the covariance that its own sandwich has.

    Both roots are (term, any). Their covariances differ by rounding, and by more where the floor of
    a two-way variance binds.
    """
    sd = lengths(own)[:, None] + np.finfo(np.float64).tiny
    undo = np.linalg.pinv(symmetric_root(joint / sd), rcond=1e-7)
    return np.asarray(symmetric_root(own) @ undo @ (joint / sd))


def _of_term(slopes: Quantity, term: int) -> Quantity:
    quantiles, terms = slopes.estimate.shape
    return slopes.combined(np.kron(np.eye(quantiles), np.eye(terms)[[term]]).astype(np.float64))


def bands(estimates: Estimates, scale: str, slopes: Quantity, level: float) -> dict[str, Floats]:
    """Return intervals that hold all of a term's slopes at once, with this probability.

    They are sup-t bands (Montiel Olea and Plagborg-Møller, 2019). If the largest of a term's
    standardised errors is under c with probability `level`, each of its `slopes` gets its own
    interval at the level 2 Phi(c) - 1. The ends are (quantile, term). See docs/across.md.
    """
    from scipy.special import erf

    interval_tails(level)
    roots, ends = jointly(estimates, scale).root(), np.empty((2, *slopes.estimate.shape))
    for term in range(ends.shape[2]):
        errors = normal_draws(root_of(np.nan_to_num(_correlation(roots[:, term]))), _DRAWS)
        pointwise = erf(np.quantile(np.abs(errors).max(axis=0), level) / np.sqrt(2))
        is_single = len(errors) == 1
        ends[..., term] = _of_term(slopes, term).interval(
            level if is_single else max(pointwise, level)
        )
    return {"lower": ends[0], "upper": ends[1]}


def p_values(slopes: Quantity) -> Floats:
    """Test each slope alone, so that the test agrees with its interval: (quantile, term)."""
    slopes = slopes.logarithm if isinstance(slopes, Exponentiated) else slopes
    quantiles, terms = slopes.estimate.shape
    found = np.empty((quantiles, terms))
    for term in range(terms):
        own = _of_term(slopes, term)
        found[:, term] = [own.combined(row[None]).test().p_value for row in np.eye(quantiles)]
    return found
