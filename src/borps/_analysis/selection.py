"""Choose which of a result's quantiles and samples a table is computed from."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from borps._families import Family
from borps._inference.estimates import Estimates
from borps._inference.samples import Posterior, Samples
from borps._utils.arguments import check_count, check_quantiles
from borps._utils.types import Floats, Quantiles
from borps._utils.wording import listing

Result = TypeVar("Result")


def quantile_indices(samples: Samples | Estimates, quantile: Quantiles | None) -> list[int]:
    """Return the positions of one or more fitted quantiles: of all of them, for None."""
    fitted = samples.quantiles
    wanted = fitted if quantile is None else check_quantiles(quantile)
    if absent := [q for q in wanted if q not in fitted]:
        raise ValueError(
            f"The quantile {listing(absent)} was not fitted. Choose from {listing(fitted, 20)}, "
            "or fit again with it."
        )
    return [fitted.index(q) for q in wanted]


def nearest_median(samples: Samples | Estimates) -> float:
    """Return the fitted quantile that is nearest to 0.5."""
    return min(samples.quantiles, key=lambda q: abs(q - 0.5))


def at_quantile(samples: Samples | Estimates, index: int) -> str:
    """Return " at quantile 0.5" or the like for a message, if there are several models."""
    has_several = samples.family.is_one_quantile and len(samples.quantiles) > 1
    return f" at quantile {samples.quantiles[index]:g}" if has_several else ""


def one_per_family(samples: Samples | Estimates, indices: list[int]) -> list[int]:
    """Drop repeats of a family that is one model whatever the quantile."""
    return indices if samples.family.is_one_quantile else indices[:1]


def single_index(samples: Samples | Estimates, quantile: Quantiles | None, what: str) -> int:
    """Return the position of the one model that is meant, or refuse to guess it."""
    indices = one_per_family(samples, quantile_indices(samples, quantile))
    if len(indices) > 1:
        raise ValueError(
            f"Each quantile is a model of its own, with its own {what}. Pass one of "
            f"{listing(samples.quantiles, 20)} as quantile=."
        )
    return indices[0]


def at_each(samples: Samples, indices: list[int], compute: Callable[[int], Result]) -> list[Result]:
    """Return a result for each index, computing it once for each family."""
    results = [compute(index) for index in one_per_family(samples, indices)]
    return results * (len(indices) // len(results))


def thinned(samples: Samples, index: int, draws: int | None = None) -> tuple[Family, Floats]:
    """Return `Samples.at`; of a posterior, at most this many draws, evenly spaced."""
    family, parameters = samples.at(index)
    count = min(check_count("draws", draws, len(parameters), 2), len(parameters))
    if isinstance(samples, Posterior):  # a variance formula needs every one of its replicates
        parameters = parameters[np.arange(count) * len(parameters) // count]
    # A family's methods read one parameter across all draws, twice as fast in this order.
    return family, np.asfortranarray(parameters)


def reported_indices(samples: Samples | Estimates, quantile: Quantiles | None) -> list[int]:
    """Return the quantiles for a table that a joint model gives alike at every one."""
    if quantile is None and not samples.family.repeats_quantiles:
        quantile = nearest_median(samples)
    return quantile_indices(samples, quantile)
