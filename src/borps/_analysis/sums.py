"""Sum a family's cumulative probabilities over rows or over draws, in blocks on threads."""

import numpy as np

from borps._families import Covariates, Family
from borps._runtime.blocks import stack_blocks, sum_blocks
from borps._runtime.run import Progress
from borps._utils.types import Floats, Integers


def by_location(family: Family, X: Floats, parameters: Floats) -> Integers:
    """Return an order in which neighbouring rows are alike, which the kernel's sums exploit."""
    slopes = parameters[:, family.beta].mean(axis=0)
    return np.argsort(np.einsum("ij,j->i", X, slopes), kind="stable")


def block_width(draws: int) -> int:
    """Return a row's width for `stack_blocks`: these sums like about a thousand rows at a time."""
    return 1 + draws // 63


def mean_over_draws(family: Family, rows: Covariates, parameters: Floats, threads: int) -> Floats:
    """Return the mean cumulative probabilities: (rows, cuts)."""
    order, count = by_location(family, rows.X, parameters), len(parameters)

    def work(block: slice) -> Floats:
        return family.sum_cumulative(rows[order[block]], parameters) / count

    return stack_blocks(work, len(rows), block_width(count), threads)[np.argsort(order)]


def total_over_rows(
    family: Family,
    rows: Covariates,
    weights: Floats,
    parameters: Floats,
    threads: int,
    bar: Progress | None = None,
) -> Floats:
    """Return the weighted total of the cumulative probabilities: (cuts, draws)."""
    order = by_location(family, rows.X, parameters)

    def work(block: slice) -> Floats:
        return family.sum_cumulative(rows[order[block]], parameters, weights[order[block]])

    return sum_blocks(work, len(rows), block_width(len(parameters)), threads, bar)
