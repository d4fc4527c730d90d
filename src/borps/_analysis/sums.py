"""Sum a family's cumulative probabilities over rows or over draws, in blocks on threads."""

import numpy as np

from borps._families import Family
from borps._runtime.blocks import stack_blocks, sum_blocks
from borps._runtime.run import Progress
from borps._utils.types import Floats, Integers


def by_location(family: Family, X: Floats, parameters: Floats) -> Integers:
    """Return an order in which neighbouring rows are alike, which the kernel's sums exploit."""
    slopes = parameters[:, family.beta].mean(axis=0)
    return np.argsort(np.einsum("ij,j->i", X[:, : family.terms], slopes), kind="stable")


def mean_over_draws(family: Family, X: Floats, parameters: Floats, threads: int) -> Floats:
    """Return (rows, cuts)."""
    order, width = by_location(family, X, parameters), family.row_width(len(parameters))
    return stack_blocks(
        lambda block: family.mean_cumulative(X[order[block]], parameters), len(X), width, threads
    )[np.argsort(order)]


def total_over_rows(
    family: Family,
    X: Floats,
    weights: Floats,
    parameters: Floats,
    threads: int,
    bar: Progress | None = None,
) -> Floats:
    """Return (cuts, draws)."""
    order = by_location(family, X, parameters)
    return sum_blocks(
        lambda block: family.total_cumulative(X[order[block]], weights[order[block]], parameters),
        len(X),
        family.row_width(len(parameters)),
        threads,
        bar,
    )
