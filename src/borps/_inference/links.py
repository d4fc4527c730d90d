"""Scales on which a bounded quantity is nearly normal, so that a t interval suits it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from borps._utils.types import Floats

# Keeps the log-odds of 0 and 1 finite. Below it, one less a CDF is mostly rounding error.
_PADDING = 1e-12


class Link(ABC):
    """An increasing map. It is applied to every sample, before any SD is taken or pooled."""

    @abstractmethod
    def __call__(self, values: Floats) -> Floats:
        """Return values on the link's scale."""

    @abstractmethod
    def inverse(self, linked: Floats) -> Floats:
        """Return values on their own scale, and within their bounds."""

    @abstractmethod
    def derivative(self, values: Floats) -> Floats:
        """Return the link's slope at these values."""


@dataclass(frozen=True)
class Logit(Link):
    """For what lies between two bounds: a probability, a mean score or a correlation."""

    low: float = 0.0
    high: float = 1.0

    def __call__(self, values: Floats) -> Floats:
        above, below = self._distances(values)
        return np.log(above / below)

    def inverse(self, linked: Floats) -> Floats:
        from scipy.special import expit

        share = np.clip((1 + 2 * _PADDING) * expit(linked) - _PADDING, 0.0, 1.0)
        return np.asarray(self.low + (self.high - self.low) * share)

    def derivative(self, values: Floats) -> Floats:
        above, below = self._distances(values)
        return (1 / above + 1 / below) / (self.high - self.low)

    def _distances(self, values: Floats) -> tuple[Floats, Floats]:
        share = np.clip((values - self.low) / (self.high - self.low), 0.0, 1.0)
        return share + _PADDING, 1 - share + _PADDING


@dataclass(frozen=True)
class SquareRoot(Link):
    """For an SD or a share of variance. A logarithm would give those near zero a long tail."""

    high: float = np.inf

    def __call__(self, values: Floats) -> Floats:
        return np.sqrt(values)

    def inverse(self, linked: Floats) -> Floats:
        return np.minimum(np.maximum(linked, 0.0) ** 2, self.high)

    def derivative(self, values: Floats) -> Floats:
        return 0.5 / np.sqrt(values)
