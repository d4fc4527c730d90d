"""The quantiles that the levels reach. Beyond them, plausible values are the model's alone."""

from collections.abc import Collection

import numpy as np

from borps._families.family import Covariates
from borps._inference.plausible.values import Imputer
from borps._inference.slopes.maps import normal_scores
from borps._runtime.blocks import stack_blocks
from borps._utils.wording import name_quantiles

# How far a typical row's quantile may lie beyond an outer cutpoint, in normal scores. With weak
# covariates, the quantiles 0.1 and 0.9 are then reached if the end levels hold up to 14%. An error
# with two humps does its harm from about 0.4 on, in study/lopsided.py, and this is half of that.
_MARGIN = 0.2
_DRAWS = 10  # a row's probability of an end level is averaged over about this many draws

Reach = tuple[float, float]  # the lowest and the highest quantile


def reach_of(imputer: Imputer) -> Reach:
    """Return the lowest and highest q for which a typical row's q-quantile is near the cutpoints.

    Each row has a probability of lying below an outer cutpoint. The typical one is the mean of
    their normal scores over the middle half of the rows. A median would jump between two groups.
    """
    from scipy.special import ndtr

    parameters = imputer.parameters[:: max(imputer.count // _DRAWS, 1)]

    def at_outer_cutpoints(rows: slice) -> np.ndarray:
        covariates = Covariates.without_groups(imputer.X[rows])
        return np.asarray(imputer.family.cumulative(covariates, parameters)[:, [0, -1]].mean(-1))

    width = len(parameters) * imputer.family.cuts
    chances = stack_blocks(at_outer_cutpoints, len(imputer.X), width, 1)
    weights = imputer.design.total_weights
    middle = np.linspace(0.25, 0.75, 50)
    scores = [
        normal_scores(np.quantile(each, middle, weights=weights, method="inverted_cdf")).mean()
        for each in chances.T
    ]
    low, high = ndtr([scores[0] - _MARGIN, scores[1] + _MARGIN])
    return float(low), float(high)


def is_beyond(quantiles: Collection[float], reach: Reach) -> np.ndarray:
    """Say which quantiles are not reached."""
    return np.array([not reach[0] <= quantile <= reach[1] for quantile in quantiles])


def reach_note(unreached: Collection[float], reach: Reach) -> str:
    """Name the quantiles at which only the model speaks, and those that the data reach."""
    # Rounded inwards, so that every quantile within the printed range is reached.
    low, high = np.ceil(1000 * reach[0]) / 1000, np.floor(1000 * reach[1]) / 1000
    return (
        f"The data do not reach {name_quantiles(unreached)}. For most rows it lies well inside an "
        "end level, where only the model says how the values spread. Slopes there can be far off, "
        f"and neither the interval nor fmi would show it. The data reach quantiles {low:g} to "
        f"{high:g}."
    )
