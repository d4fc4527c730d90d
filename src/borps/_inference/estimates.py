"""Estimates: a point, samples of every parameter block, and a rule that makes them intervals.

A report writes one *statistic*, a function of `Samples`, and `Estimates.evaluate` gives it its
uncertainty. That is why each table, test and plot serves every kind of result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from borps._data import Design
from borps._families import Family
from borps._inference.design_variance import degrees_of_freedom, design_deviations
from borps._inference.quantity import Quantity
from borps._inference.rules import Rule
from borps._inference.samples import Posterior, Replicates, Samples
from borps._utils.types import Floats, Integers

Statistic = Callable[[Samples], Floats]  # its last axis has a value for each sample
# For an average over the rows: what one observation of each adds to it, as (..., row).
Influence = Callable[[Posterior], Floats]


@dataclass(frozen=True, eq=False)
class Estimates:
    """What a result holds. The posterior gives the point, and `samples` its uncertainty."""

    posterior: Posterior
    samples: Samples
    rule: Rule
    scale: str = "ratio"  # the reporting scale, where a call names none

    @property
    def design(self) -> Design:
        """The data's names and labels."""
        return self.posterior.design

    @property
    def family(self) -> Family:
        """The first family, for what all of them share."""
        return self.posterior.family

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The quantiles, in the order that the user gave."""
        return self.posterior.quantiles

    @property
    def parts(self) -> tuple["Estimates", ...]:
        """The estimates of each data set: one, unless imputations were pooled."""
        return (self,)

    def mean(self, statistic: Statistic) -> Floats:
        """Return a statistic's posterior mean."""
        return statistic(self.posterior).mean(axis=-1)

    def evaluate(
        self,
        statistic: Statistic,
        point: Statistic | None = None,
        influence: Influence | None = None,
    ) -> Quantity:
        """Return a statistic with its uncertainty. The estimate is its mean, or `point`'s.

        An average over the rows also varies with which rows were sampled. Its `influence` gives
        that variance, which is independent of the parameters' if the model's probabilities hold.
        """
        values = statistic(self.samples)
        if point is None and self.samples is self.posterior:
            return self.rule.quantity(values.mean(axis=-1), values)
        extra = None
        if influence is not None and self.rule.samples_rows:
            extra = self.sampling_root(influence(self.posterior))
        return self.rule.quantity(self.mean(point or statistic), values, extra)

    def sampling_root(self, values: Floats) -> Floats:
        """Return a root of the sampling covariance of weighted totals of (..., row) values."""
        flat = values.reshape(-1, values.shape[-1]).T
        deviations = design_deviations(self.design, flat, self._clusters)
        return deviations.T.reshape(*values.shape[:-1], -1)

    @property
    def sampling_df(self) -> float:
        """The degrees of freedom of `sampling_root`."""
        return degrees_of_freedom(self.design, self._clusters)

    @property
    def _clusters(self) -> Integers | None:
        return self.samples.clusters if isinstance(self.samples, Replicates) else None

    def pooled(self, quantities: Sequence[Quantity]) -> Quantity:
        """Return one quantity, given one for each of the `parts`."""
        return quantities[0]

    def describe_intervals(self) -> str:
        """Say where the intervals come from."""
        return self.rule.describe(self.samples)

    def shortcoming(self, level: float) -> str | None:
        """Say why intervals of this level are too narrow, if they are."""
        return self.rule.shortcoming(self.samples, level)
