"""Choose which of a fit's quantiles and draws a result is computed from."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from borps._families.family import Problem
from borps._inference.posterior import Posterior
from borps._utils.arguments import check_count, check_quantiles
from borps._utils.types import Floats
from borps._utils.wording import listing

Result = TypeVar("Result")


def quantile_indices(posterior: Posterior, quantile: Any) -> list[int]:
    """Return the positions of one or more fitted quantiles: of all of them, for None."""
    fitted = posterior.quantiles
    wanted = fitted if quantile is None else check_quantiles(quantile)
    if absent := [q for q in wanted if q not in fitted]:
        raise ValueError(
            f"The quantile {listing(absent)} was not fitted. Choose from {listing(fitted, 20)}, "
            "or fit again with it."
        )
    return [fitted.index(q) for q in wanted]


def one_per_model(posterior: Posterior, indices: list[int]) -> list[int]:
    """Drop repeats of the joint model, which is one model whatever the quantile."""
    return indices[:1] if len(posterior.problems) == 1 else indices


def single_index(posterior: Posterior, quantile: Any, what: str) -> int:
    """Return the position of the one model that is meant, or refuse to guess it."""
    indices = one_per_model(posterior, quantile_indices(posterior, quantile))
    if len(indices) > 1:
        raise ValueError(
            f"Each quantile is a model of its own, with its own {what}. Pass one of "
            f"{listing(posterior.quantiles, 20)} as quantile=."
        )
    return indices[0]


def at_each(
    posterior: Posterior, indices: list[int], compute: Callable[[int], Result]
) -> list[Result]:
    """Return a result for each index, computing it once for each model."""
    results = [compute(index) for index in one_per_model(posterior, indices)]
    return results * (len(indices) // len(results))


def thinned(posterior: Posterior, index: int, draws: Any = None) -> tuple[Problem, Floats]:
    """Return `Posterior.at` with at most this many draws, evenly spaced through the chains."""
    problem, parameters = posterior.at(index)
    count = min(check_count("draws", draws, len(parameters), 2), len(parameters))
    kept = np.arange(count) * len(parameters) // count
    # `Problem` methods read one parameter across all draws, twice as fast in this order.
    return problem, np.asfortranarray(parameters[kept])
