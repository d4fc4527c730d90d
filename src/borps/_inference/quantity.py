"""An array of estimates with their uncertainty: what every table is made from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from borps._utils.arguments import interval_tails
from borps._utils.types import Floats


@dataclass(frozen=True, eq=False)
class Quantity(ABC):
    """Estimates of any shape. Arrays that describe their uncertainty have one more axis, last."""

    estimate: Floats

    @abstractmethod
    def root(self) -> Floats:
        """Return R, where R R' is the covariance. That is never held whole, and may be singular."""

    @abstractmethod
    def interval(self, level: float, *, is_probability: bool = False) -> tuple[Floats, Floats]:
        """Return the ends of a central interval."""

    @cached_property
    def sd(self) -> Floats:
        """The posterior SD, or the standard error."""
        root = self.root()
        return np.sqrt(np.einsum("...k,...k->...", root, root))

    def columns(self, level: float, *, is_probability: bool = False) -> dict[str, Floats]:
        """Return the columns that every table has."""
        lower, upper = self.interval(level, is_probability=is_probability)
        return {"estimate": self.estimate, "sd": self.sd, "lower": lower, "upper": upper}

    def excludes_zero(self, level: float) -> np.ndarray:
        """Say for each entry whether its interval does."""
        lower, upper = self.interval(level)
        return (lower > 0) | (upper < 0)


@dataclass(frozen=True, eq=False)
class Sampled(Quantity):
    """Intervals are percentiles of the samples; "weibull" is NumPy's (B + 1) alpha rule."""

    samples: Floats
    method: Literal["linear", "weibull"] = "linear"

    def root(self) -> Floats:
        count = self.samples.shape[-1]
        deviations = self.samples - self.samples.mean(axis=-1, keepdims=True)
        return deviations / (np.sqrt(count - 1) if count > 1 else np.nan)

    def interval(self, level: float, *, is_probability: bool = False) -> tuple[Floats, Floats]:
        # NumPy sorts faster than it selects, and then selects from sorted values at once.
        ordered = np.sort(self.samples)
        lower, upper = np.quantile(ordered, interval_tails(level), axis=-1, method=self.method)
        return lower, upper


@dataclass(frozen=True, eq=False)
class Wald(Quantity):
    """Intervals are the estimate plus or minus Student's t times the standard error."""

    deviations: Floats
    df: float = np.inf

    def root(self) -> Floats:
        return self.deviations

    def interval(self, level: float, *, is_probability: bool = False) -> tuple[Floats, Floats]:
        from scipy.special import stdtrit

        reach = stdtrit(self.df, interval_tails(level)[1]) * self.sd
        return self.estimate - reach, self.estimate + reach
