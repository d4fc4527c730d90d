"""Estimates: a point, samples of every parameter block, and a rule that makes them intervals.

A report writes one *statistic*, a function of `Samples`, and `Estimates.evaluate` gives it its
uncertainty. That is why each table, test and plot serves every kind of result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from borps._data import Design
from borps._families import Family
from borps._inference.design_variance import degrees_of_freedom, design_deviations
from borps._inference.links import Link
from borps._inference.quantity import Linked, Quantity
from borps._inference.rules import Rule
from borps._inference.samples import Posterior, Replicates, Samples
from borps._utils.types import Floats, Integers

_STEP = 1e-2  # of each column of a root, which is itself a small part of one SD

Statistic = Callable[[Samples], Floats]  # its last axis has a value for each sample
# For an average over the rows: a root of the covariance that their sampling adds, if it counts.
RowError = Callable[["Estimates"], Floats | None]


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
        row_error: RowError | None = None,
        link: Link | None = None,
        then: Callable[[Floats], Floats] | None = None,
    ) -> Quantity:
        """Return a statistic with its uncertainty. The estimate is its mean, or `point`'s.

        An average over the rows also varies with which rows were sampled. `row_error` gives
        that variance, which is independent of the parameters' if the model's probabilities hold.
        What is reported may be a smooth function, `then`, of such averages, sample by sample.
        A bounded result names the `link` on whose scale its intervals are made.
        """
        if len(self.parts) == 1 and not self.rule.samples_rows:
            link = None  # a posterior's percentiles are the same on every scale
        plain, linked = [], []
        for part in self.parts:
            values = statistic(part.samples)
            central = values if part.samples is part.posterior else None
            if point is not None or central is None:
                central = (point or statistic)(part.posterior)
            extra = None if row_error is None else row_error(part)
            if then is not None:
                extra = None if extra is None else _delta_method(then, central, extra)
                values, central = then(values), then(central)
            estimate = central.mean(axis=-1)
            plain.append(part.rule.quantity(estimate, values, extra))
            if link is not None:
                extra = None if extra is None else extra * link.derivative(estimate)[..., None]
                linked.append(part.rule.quantity(link(central).mean(axis=-1), link(values), extra))
        pooled = self.pooled(plain)
        return (
            pooled if link is None else Linked(pooled.estimate, pooled, self.pooled(linked), link)
        )

    def sampling_root(self, values: Floats) -> Floats:
        """Return a root of the sampling covariance of weighted totals of (..., row) values."""
        flat = values.reshape(-1, values.shape[-1]).T
        deviations = design_deviations(self.design, flat, self.clusters)
        return deviations.T.reshape(*values.shape[:-1], -1)

    @property
    def sampling_df(self) -> float:
        """The degrees of freedom of `sampling_root`."""
        return degrees_of_freedom(self.design, self.clusters)

    @property
    def clusters(self) -> Integers | None:
        """Each row's unit, if a bootstrap resampled clusters or groups without a design."""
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


def _delta_method(function: Callable[[Floats], Floats], samples: Floats, root: Floats) -> Floats:
    """Return a root of a function's covariance, given its argument's samples and root."""
    centre, step = samples.mean(axis=-1, keepdims=True), _STEP * root
    return (function(centre + step) - function(centre - step)) / (2 * _STEP)
