"""Estimates: a point, samples of every parameter block, and a rule that makes them intervals.

A report writes one *statistic*, a function of `Samples`, and `Estimates.evaluate` gives it its
uncertainty. That is why each table, test and plot serves every kind of result.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from borps._data import Design
from borps._families import Family
from borps._inference.quantity import Quantity, Sampled
from borps._inference.samples import Posterior, Samples
from borps._utils.arguments import interval_tails
from borps._utils.types import Floats

Statistic = Callable[[Samples], Floats]  # its last axis has a value for each sample


class Rule:
    """Posterior intervals. Subclasses make them otherwise."""

    name = "posterior"

    def quantity(self, estimate: Floats, samples: Floats) -> Quantity:
        """Give estimates the uncertainty that their samples show."""
        return Sampled(estimate, samples)

    def shortcoming(self, samples: Samples, level: float) -> str | None:
        """Say why these intervals are too narrow, if they are."""
        weights = samples.design.weights
        if weights is None or np.ptp(weights) == 0:
            return None
        return (
            "Posterior intervals treat survey weights as numbers of observations and ignore the "
            "sampling design, so they usually understate the uncertainty. Take intervals from "
            "fit.bootstrap()."
        )


class Percentiles(Rule):
    """Percentile intervals of a bootstrap, by the (B + 1) alpha rule."""

    name = "bootstrap"

    def quantity(self, estimate: Floats, samples: Floats) -> Quantity:
        return Sampled(estimate, samples, "weibull")

    def shortcoming(self, samples: Samples, level: float) -> str | None:
        needed = int(np.ceil(1 / interval_tails(level)[0] - 1 - 1e-9))
        if samples.count >= needed:
            return None
        return (
            f"A {100 * level:g}% interval needs at least {needed} replicates. With "
            f"{samples.count} it is their whole range, which is too narrow."
        )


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

    def evaluate(self, statistic: Statistic, point: Statistic | None = None) -> Quantity:
        """Return a statistic with its uncertainty. The estimate is its mean, or `point`'s."""
        values = statistic(self.samples)
        if point is None and self.samples is self.posterior:
            return self.rule.quantity(values.mean(axis=-1), values)
        return self.rule.quantity(self.mean(point or statistic), values)

    def describe_intervals(self) -> str:
        """Say where the intervals come from."""
        return f"{self.rule.name} intervals from {self.samples.describe()}"

    def shortcoming(self, level: float) -> str | None:
        """Say why intervals of this level are too narrow, if they are."""
        return self.rule.shortcoming(self.samples, level)
