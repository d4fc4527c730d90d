"""Combine the results of several imputations by Rubin's rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from borps._inference.estimates import Estimates, FitEstimates
from borps._inference.quantity import (
    Quantity,
    Test,
    narrowed,
    quadratic_form,
    t_draws,
    t_interval,
    wald_test,
)
from borps._utils.types import Floats


@dataclass(frozen=True, eq=False)
class Rubin(Quantity):
    """The mean of m estimates, with variance within + (1 + 1/m) between (Rubin, 1987)."""

    parts: Sequence[Quantity]
    complete_df: float  # those of one imputed data set

    @classmethod
    def of(cls, parts: Sequence[Quantity], complete_df: float) -> Self:
        """Pool the same quantity from each imputation."""
        return cls(np.mean([part.estimate for part in parts], axis=0), parts, complete_df)

    def _within(self) -> Floats:
        return np.concatenate([part.root() for part in self.parts], -1) / np.sqrt(len(self.parts))

    def _between(self) -> Floats:
        m = len(self.parts)
        deviations = np.stack([part.estimate - self.estimate for part in self.parts], axis=-1)
        return deviations * np.sqrt((1 + 1 / m) / (m - 1))

    def root(self) -> Floats:
        return np.concatenate([self._within(), self._between()], axis=-1)

    @cached_property
    def _missing_share(self) -> Floats:
        between = np.square(self._between()).sum(axis=-1)
        return between / np.maximum(self.sd**2, np.finfo(np.float64).tiny)

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's (1999) degrees of freedom."""
        return self._barnard_rubin(self._missing_share, len(self.parts) - 1)

    def _barnard_rubin(self, missing_share: Floats, between_df: float) -> Floats:
        complete = self.complete_df
        observed = (complete + 1) / (complete + 3) * complete * (1 - missing_share)
        return 1 / (missing_share**2 / between_df + 1 / np.maximum(observed, 1e-3))

    def interval(self, level: float) -> tuple[Floats, Floats]:
        return t_interval(self.estimate, self.sd, self.df, level)

    def columns(self, level: float) -> dict[str, Floats]:
        """Add the degrees of freedom, and the fraction of missing information."""
        fmi = 1 - (self.df + 1) / (self.df + 3) * (1 - self._missing_share)
        return super().columns(level) | {"df": self.df, "fmi": fmi}

    def draws(self, count: int) -> Floats:
        within = [part.root() / np.sqrt(len(self.parts)) for part in self.parts]
        return t_draws(self.estimate, [self._between(), *within], self.df, count)

    def combined(self, matrix: Floats) -> Self:
        return self.of([part.combined(matrix) for part in self.parts], self.complete_df)

    def test(self) -> Test:
        """Use D1 of Li, Raghunathan and Rubin (1991), since `between` has too low a rank.

        D1 takes the covariance within imputations as known. Under a design that makes it too
        bold when little is missing, so it never claims more than the complete-data test would.
        """
        from scipy.special import fdtrc

        entries, within, between = len(self.estimate), narrowed(self._within()), self._between()
        increase = sum(quadratic_form(column, within) for column in between.T) / entries
        chi_squared = quadratic_form(self.estimate, within)
        f = chi_squared / (entries * (1 + increase))
        d1 = Test(f, entries, float(fdtrc(entries, self._test_df(entries, increase), f)))
        complete = wald_test(chi_squared, entries, min(part.covariance_df for part in self.parts))
        return d1 if d1.p_value >= complete.p_value else complete

    def _test_df(self, entries: int, increase: float) -> float:
        """Return Reiter's (2007) degrees of freedom, given the relative increase in variance.

        Where his expansion does not exist they are Barnard and Rubin's. So they are for a single
        entry, whose test must agree with its interval.
        """
        t, complete = entries * (len(self.parts) - 1), self.complete_df
        observed = (complete + 1) / (complete + 3) * complete
        a = increase * t / (t - 2) if t > 4 else np.inf
        c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
        if entries == 1 or not c2 > 0:
            return float(self._barnard_rubin(np.array(increase / (1 + increase)), t))
        terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
        terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
        return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))


@dataclass(frozen=True, eq=False)
class PooledEstimates(Estimates):
    """The estimates of several imputations, which are known to match."""

    members: tuple[FitEstimates, ...]

    @property
    def parts(self) -> tuple[FitEstimates, ...]:
        return self.members

    def pooled(self, quantities: Sequence[Quantity]) -> Quantity:
        each = [
            min(part.rule.df, max(part.design.n_obs - part.family.size, 1)) for part in self.parts
        ]
        return Rubin.of(quantities, min(each))

    def describe_intervals(self) -> str:
        each = super().describe_intervals()
        return f"{len(self.parts)} imputations pooled by Rubin's rules, each with {each}"
