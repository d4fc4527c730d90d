"""The flexible form with every spread and bend in, for the interval of a change across quantiles.

Averaging over submodels sets a small change to exactly zero in most draws. That makes a good
estimate, and an interval that is too sure of it. See "A change in the flexible form" in
docs/across.md.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from borps._data.table import Table
from borps._inference.flexible.search import find_mode
from borps._inference.flexible.submodels import flexible_part
from borps._inference.uncertainty.estimates import FitEstimates
from borps._inference.uncertainty.quantity import Quantity, Wald
from borps._inference.uncertainty.robust import Axes, Scorer, from_steps, root_of, sandwich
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


def _fit(fit: FitEstimates, monitor: kernel.Monitor) -> FitEstimates:
    posterior, (family, draws) = fit.posterior, fit.posterior.at(0)
    scorer = Scorer(posterior, Table.from_design(fit.design), fit.clusters)
    inner, mean = flexible_part(family), draws.mean(axis=0, keepdims=True)
    probabilities = (draws[:, [places[0] for places in inner.optional]] != 0).mean(axis=0)
    components = ~inner.in_location | (probabilities >= _PLAUSIBLE)
    start = family.target(scorer.rows, monitor).unconstrain(mean)[0]
    space, submodel = find_mode(
        family, scorer.table, posterior.findings["log_odds"], monitor, components, start
    )
    submodel = space.measured_at(submodel.mode).fit(components, submodel.mode)

    factor = np.zeros((family.size, len(submodel.kept)))
    factor[submodel.kept] = submodel.factor
    axes, covariance, df = (
        Axes(space.target, submodel.mode, factor),
        np.eye(len(submodel.kept)),
        np.inf,
    )
    if fit.interval_method.samples_rows and fit.design.groups is None:
        _, meat, guard = scorer.meat(family, axes, monitor)
        covariance, df = sandwich(meat, covariance, guard)[0], fit.sampling_df
    at_mode = replace(posterior, parameters=space.target.constrain(submodel.mode[None])[None, None])
    return FitEstimates(at_mode, *from_steps(at_mode, axes.points(root_of(covariance))[None], df))
