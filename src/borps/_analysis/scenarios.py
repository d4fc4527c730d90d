"""Averages of an estimand over the fitted rows, as they are or with one variable changed."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import numpy as np
import pandas as pd

from borps._analysis import estimands
from borps._analysis.predict import model_rows
from borps._analysis.selection import at_each, reported_indices, thinned
from borps._analysis.sums import total_over_rows
from borps._analysis.variables import subgroup_codes, subgroup_labels
from borps._data import Design
from borps._data.table import distinct_rows
from borps._inference.estimates import Estimates, Statistic
from borps._inference.links import Logit
from borps._inference.quantity import Linked, Quantity
from borps._inference.samples import Posterior, Samples
from borps._runtime.blocks import stack_blocks
from borps._runtime.options import RunOptions
from borps._runtime.run import Progress
from borps._utils.types import Floats, Integers, Quantiles

_MOST_LOST = 0.25  # share of the weight that a step may take beyond the model's reach


@dataclass(frozen=True)
class Scenario:
    """The fitted rows with one variable set to `value`, or moved by it; or else as observed."""

    variable: str | None = None
    value: Hashable = None
    is_step: bool = False

    def frame(self, design: Design) -> pd.DataFrame:
        """Return the variables of the fitted rows under this scenario."""
        frame = design.variables
        if self.variable is not None:
            values = frame[self.variable].to_numpy() + self.value if self.is_step else self.value
            frame[self.variable] = values
        return frame

    def usable_rows(self, design: Design) -> np.ndarray:
        """Mark the rows that a step leaves within the model's reach, such as a spline's range."""
        if not self.is_step:
            return np.ones(len(design.codes), dtype=bool)
        usable = design.can_encode(self.frame(design))
        # With more lost, the rest do not stand for the data: all are tried, and so refused.
        return (
            usable
            if design.total_weights @ ~usable <= _MOST_LOST * design.total_weights.sum()
            else usable | True
        )

    def rows(self, design: Design, usable: np.ndarray, *, population: bool) -> Floats:
        """Return the usable rows, as `Samples.scaled` takes them."""
        observed = model_rows(design, population=population)[0][usable]
        if self.variable is None:
            return observed
        try:
            X = model_rows(design, self.frame(design)[usable], population=True)[0]
        except ValueError as error:
            raise ValueError(
                f"The model cannot be evaluated with {self.variable!r} "
                f"{'moved by' if self.is_step else 'set to'} {self.value!r}. {error} For an effect "
                f"between two values it can take, use effects({self.variable!r}, (start, end))."
            ) from None
        if design.groups is not None:
            X[:, -1] = observed[:, -1]
        return X


# An average under one scenario, less that under a second if there is one.
Comparison = tuple[Scenario, Scenario | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Averager:
    """Averages over the rows of each subgroup, by their counts and weights."""

    indices: list[int]  # of the quantiles
    of: str
    subgroups: pd.Index | None
    population: bool  # whether to average over random effects, or use each row's own
    draws: int | None
    options: RunOptions

    @classmethod
    def checked(
        cls,
        estimates: Estimates,
        quantile: Quantiles | None,
        options: RunOptions,
        *,
        by: str | None = None,
        of: str = "level",
        population: bool = True,
        draws: int | None = None,
    ) -> Self:
        """Check the user's choices."""
        estimands.check(estimates.design, of)
        return cls(
            indices=reported_indices(estimates.posterior, quantile),
            of=of,
            subgroups=subgroup_labels(estimates.design, by),
            population=population,
            draws=draws,
            options=options,
        )

    def evaluate(self, estimates: Estimates, comparisons: Sequence[Comparison]) -> Quantity:
        """Return (quantile, comparison, subgroup, label)."""
        design, is_average = estimates.design, comparisons[0][1] is None
        with Progress(self.options.progress, 0, "Averaging") as bar:
            return estimates.evaluate(
                self._cumulative(comparisons, bar),
                row_error=partial(self._row_error, comparisons),
                link=estimands.link(design, self.of) if is_average else None,
                then=partial(self._report, design),
            )

    def draws_of(self, estimates: Estimates, comparisons: Sequence[Comparison]) -> Floats:
        """Return the same with a last axis of draws.

        Draws from a t distribution keep every contrast exact. Where they would leave an average's
        range, the CDF's log-odds are drawn in their place.
        """
        quantity, count = (
            self.evaluate(estimates, comparisons),
            self.draws or estimates.posterior.count,
        )
        if not isinstance(quantity, Linked):
            return quantity.draws(count)
        link, drawn = estimands.link(estimates.design, self.of), quantity.plain.draws(count)
        if link.low <= drawn.min() and drawn.max() <= link.high:
            return drawn
        with Progress(self.options.progress, 0, "Averaging") as bar:
            cumulative = estimates.evaluate(
                self._cumulative(comparisons, bar),
                row_error=partial(self._row_error, comparisons),
                link=Logit(),
            )
        return self._report(estimates.design, estimands.in_order(cumulative.draws(count)))

    def _report(self, design: Design, cumulative: Floats) -> Floats:
        """Turn the CDFs of each side of the comparisons into what is reported."""
        after, *before = estimands.from_cumulative(cumulative, design, self.of)
        return after - before[0] if before else after

    def _cumulative(self, comparisons: Sequence[Comparison], bar: Progress) -> Statistic:
        """Return the averaged CDFs, as (side, quantile, comparison, subgroup, cutpoint, sample)."""

        @cache
        def average(samples: Samples, scenario: Scenario, limit: Scenario) -> Floats:
            return self._average(samples, scenario, limit, bar)

        return lambda samples: _each_side(comparisons, samples.design, partial(average, samples))

    def _row_error(self, comparisons: Sequence[Comparison], part: Estimates) -> Floats | None:
        """Return a root of what sampling the rows adds. A posterior takes them as given."""
        if not part.rule.samples_rows:
            return None
        influence = _each_side(comparisons, part.design, partial(self._row_parts, part.posterior))
        return part.sampling_root(influence)

    def _shares(self, design: Design, usable: np.ndarray) -> tuple[Integers, Floats]:
        """Return each usable row's subgroup, and its share of that subgroup's weight."""
        codes, weights = (
            subgroup_codes(design, self.subgroups)[usable],
            design.total_weights[usable],
        )
        totals = np.bincount(codes, weights, 1 if self.subgroups is None else len(self.subgroups))
        if not totals.all():
            raise ValueError(
                "The step takes every row of a subgroup beyond the values that "
                "the model can take. Use a smaller one, or a pair of values (start, end)."
            )
        return codes, weights / totals[codes]

    def _average(
        self, samples: Samples, scenario: Scenario, limit: Scenario, bar: Progress
    ) -> Floats:
        """Return (quantile, subgroup, cutpoint, sample), over the rows that `limit` can use."""
        usable = limit.usable_rows(samples.design)
        codes, shares = self._shares(samples.design, usable)
        X = scenario.rows(samples.design, usable, population=self.population)
        examples, pattern = distinct_rows([codes, *X.T])
        X, shares = samples.scaled(X[examples]), np.bincount(pattern, shares).astype(float)
        edges = np.searchsorted(codes[examples], np.arange(1, codes.max() + 1))

        def over(index: int, rows: Floats, weights: Floats) -> Floats:
            family, parameters = thinned(samples, index, self.draws)
            return total_over_rows(family, rows, weights, parameters, self.options.threads, bar)

        def at(index: int) -> Floats:
            parts = zip(np.split(X, edges), np.split(shares, edges), strict=True)
            return np.stack([over(index, *part) for part in parts])

        return np.stack(at_each(samples, self.indices, at))

    def _row_parts(self, posterior: Posterior, scenario: Scenario, limit: Scenario) -> Floats:
        """Return each observation's part in an average: (quantile, subgroup, cutpoint, row)."""
        design = posterior.design
        usable = limit.usable_rows(design)
        codes, shares = self._shares(design, usable)
        values = self._row_values(posterior, scenario, usable)
        found = np.zeros((len(values), codes.max() + 1, values.shape[1], len(usable)))
        for code in range(found.shape[1]):
            own = codes == code
            centred = values[..., own] - (values[..., own] @ shares[own])[..., None]
            rows = np.flatnonzero(usable)[own]
            found[:, code][..., rows] = centred / design.total_weights[rows].sum()
        return found

    def _row_values(self, posterior: Posterior, scenario: Scenario, usable: np.ndarray) -> Floats:
        """Return (quantile, cutpoint, row), at the parameters' posterior mean."""
        X = posterior.scaled(scenario.rows(posterior.design, usable, population=self.population))

        def at(index: int) -> Floats:
            family, draws = posterior.at(index)
            mean = draws.mean(axis=0, keepdims=True)
            cumulative = stack_blocks(
                lambda block: family.cumulative(X[block], mean), len(X), family.size, threads=1
            )
            return cumulative[..., 0].T

        return np.stack(at_each(posterior, self.indices, at))


def _each_side(
    comparisons: Sequence[Comparison],
    design: Design,
    compute: Callable[[Scenario, Scenario], Floats],
) -> Floats:
    """Stack (quantile, ...) results as (side, quantile, comparison, ...).

    `compute` gets a scenario, and the one that limits which rows both sides can use.
    """
    each = []
    for scenario, baseline in comparisons:
        limit = Scenario() if scenario.usable_rows(design).all() else scenario
        each.append([compute(side, limit) for side in (scenario, baseline) if side is not None])
    return np.moveaxis(np.array(each), 0, 2)
