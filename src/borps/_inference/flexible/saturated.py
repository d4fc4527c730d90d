"""The flexible form with every spread and bend in, which gives that form its covariance.

Averaging over submodels sets a small change to exactly zero in most draws. That makes a good
estimate, and an interval that is too sure of it. The mean of several submodels is also the mode of
none, so no sandwich can rest on it. See "The flexible form's covariance" in docs/intervals.md.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from borps._data.table import Table
from borps._inference.flexible.search import find_mode
from borps._inference.flexible.submodels import flexible_part
from borps._inference.uncertainty.estimates import FitEstimates
from borps._inference.uncertainty.quantity import Quantity, Wald
from borps._inference.uncertainty.robust import Axes, Sandwich, Scorer, from_steps, root_of
from borps._runtime.cpu import kernel
from borps._runtime.run import run_on_threads
from borps._utils.types import Floats

# Curves and interactions this probable stay in, so that no spread has to stand in for them. It is a
# rule of thumb.
_PLAUSIBLE = 0.1


def saturated(fit: FitEstimates) -> FitEstimates:
    """Return the saturated submodel's mode, with a sandwich if the fit's intervals are robust."""
    return fit.kept.get("saturated fit", lambda: run_on_threads([partial(_fit, fit)], 1)[0])


def with_error_of(estimate: Floats, other: Quantity, df: float, *doubts: Floats) -> Wald:
    """Give a vector of estimates the error of an `other` estimate of the same things.

    The distance between the two may be a bias, so its square is added to the variance. So is the
    square of each vector in `doubts`. The result's intervals are on `df` degrees of freedom.
    """
    return Wald(estimate, np.column_stack([other.root(), other.estimate - estimate, *doubts]), df)


def saturated_sandwich(scorer: Scorer, monitor: kernel.Monitor, *, is_robust: bool) -> Sandwich:
    """Return the saturated submodel's covariance at its mode: a sandwich, or else Laplace's."""
    posterior, (family, draws) = scorer.posterior, scorer.posterior.at(0)
    target = family.target(scorer.rows, monitor)

    def climb() -> tuple[Floats, Floats]:
        inner, start = flexible_part(family), target.unconstrain(draws.mean(axis=0)[None])[0]
        probabilities = (draws[:, [places[0] for places in inner.optional]] != 0).mean(axis=0)
        components = ~inner.in_location | (probabilities >= _PLAUSIBLE)
        space, submodel = find_mode(
            family, scorer.table, posterior.findings["log_odds"], monitor, components, start
        )
        submodel = space.measured_at(submodel.mode).fit(components, submodel.mode)
        factor = np.zeros((family.size, len(submodel.kept)))
        factor[submodel.kept] = submodel.factor
        return submodel.mode, factor

    axes = Axes(target, *posterior.kept.get("saturated mode", climb))
    if is_robust:
        return scorer.sandwich(family, axes, monitor)
    identity = np.eye(axes.factor.shape[1])
    return Sandwich(axes, identity, identity, identity, identity, identity[:0])


def _fit(fit: FitEstimates, monitor: kernel.Monitor) -> FitEstimates:
    scorer = Scorer(fit.posterior, Table.from_design(fit.design), fit.clusters)
    is_robust = fit.interval_method.samples_rows and fit.design.groups is None
    found = saturated_sandwich(scorer, monitor, is_robust=is_robust)
    axes, df = found.axes, fit.sampling_df if is_robust else np.inf
    mode = replace(fit.posterior, parameters=axes.target.constrain(axes.centre[None])[None, None])
    return FitEstimates(mode, *from_steps(mode, axes.points(root_of(found.covariance))[None], df))
