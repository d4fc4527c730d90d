"""Combine the results of several imputations by Rubin's rules."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from borps._data import Design
from borps._inference.estimates import Estimates, Influence, Statistic
from borps._inference.quantity import Quantity, Test, narrowed, quadratic_form, t_draws, t_interval
from borps._utils.types import Floats
from borps._utils.wording import listing

_SAME_TRANSFORM = 1e-8  # in SDs of the column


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

    def interval(self, level: float, *, is_probability: bool = False) -> tuple[Floats, Floats]:
        return t_interval(self.estimate, self.sd, self.df, level, is_probability)

    def columns(self, level: float, *, is_probability: bool = False) -> dict[str, Floats]:
        """Add the degrees of freedom, and the fraction of missing information."""
        fmi = 1 - (self.df + 1) / (self.df + 3) * (1 - self._missing_share)
        return super().columns(level, is_probability=is_probability) | {"df": self.df, "fmi": fmi}

    def draws(self, count: int) -> Floats:
        within = [part.root() / np.sqrt(len(self.parts)) for part in self.parts]
        return t_draws(self.estimate, [self._between(), *within], self.df, count)

    def combined(self, matrix: Floats) -> Self:
        return self.of([part.combined(matrix) for part in self.parts], self.complete_df)

    def test(self) -> Test:
        """Use D1 of Li, Raghunathan and Rubin (1991), since `between` has too low a rank."""
        from scipy.special import fdtrc

        entries, within, between = len(self.estimate), narrowed(self._within()), self._between()
        increase = sum(quadratic_form(column, within) for column in between.T) / entries
        share = np.array(increase / (1 + increase))
        df = float(self._barnard_rubin(share, entries * (len(self.parts) - 1)))
        # Hotelling's adjustment, for the part of the variance that the design estimates.
        kept = 1 - (entries - 1) * (1 - float(share)) / self.complete_df
        f = quadratic_form(self.estimate, within) / (entries * (1 + increase)) * kept
        f = f if self.complete_df >= entries else np.nan
        return Test(f, entries, float(fdtrc(entries, df * kept, f)))


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledEstimates(Estimates):
    """The estimates of several imputations. The inherited fields are the first one's."""

    members: tuple[Estimates, ...]

    @classmethod
    def of(cls, members: Sequence[Estimates]) -> Self:
        """Pool estimates that are known to match."""
        first = members[0]
        return cls(first.posterior, first.samples, first.rule, first.scale, members=tuple(members))

    @property
    def parts(self) -> tuple[Estimates, ...]:
        return self.members

    def mean(self, statistic: Statistic) -> Floats:
        return np.mean([part.mean(statistic) for part in self.parts], axis=0)

    def evaluate(
        self,
        statistic: Statistic,
        point: Statistic | None = None,
        influence: Influence | None = None,
    ) -> Quantity:
        return self.pooled([part.evaluate(statistic, point, influence) for part in self.parts])

    def pooled(self, quantities: Sequence[Quantity]) -> Quantity:
        residual_df = max(self.design.n_obs - self.family.size, 1)
        return Rubin.of(quantities, min(self.rule.df, residual_df))

    def describe_intervals(self) -> str:
        each = super().describe_intervals()
        return f"{len(self.parts)} imputations pooled by Rubin's rules, each with {each}"


def pool(members: Sequence[Estimates]) -> PooledEstimates:
    """Refuse results that do not estimate the same things, and pool the rest."""
    if len(members) < 2:
        raise ValueError(f"Pooling needs the fits of at least two imputations, not {len(members)}.")
    first = members[0]
    for number, other in enumerate(members[1:], 1):
        for what, mine, theirs in zip(_SHARED, _shared(first), _shared(other), strict=True):
            if mine != theirs:
                raise ValueError(
                    f"The {what} of fit {number} and fit 0 differ: {theirs} and {mine}. Fit the "
                    "same model in the same way to every imputation."
                )
        _check_transforms(first.design, other.design)
    return PooledEstimates.of(members)


_SHARED = ("terms", "levels", "quantiles", "models", "random effects", "intervals", "scales")


def _shared(estimates: Estimates) -> tuple[object, ...]:
    design = estimates.design
    return (
        list(design.terms),
        [list(design.levels), list(design.fitted_levels)],
        list(estimates.quantiles),
        estimates.family.name,
        design.groups and list(design.groups.terms),
        estimates.rule.name,
        estimates.scale,
    )


def _check_transforms(first: Design, other: Design) -> None:
    """Refuse terms that mean different things: the same rows must give the same columns."""
    if not first.terms:
        return
    frame = first.variables
    usable = other.can_encode(frame)
    gap = np.abs(other.encode(frame[usable])[0] - first.X[usable]).max(axis=0, initial=0)
    differs = gap > _SAME_TRANSFORM * first.X.std(axis=0)
    if names := [term.name for term in first.whole_terms if differs[list(term.columns)].any()]:
        raise ValueError(
            f"{listing(names)} means something else in each imputation, since its centre, scale "
            "or knots were learnt from the imputed values. Fix them in the formula, as in "
            "I((x - 25) / 5) or bs(x, knots=[25, 30], lower_bound=10, upper_bound=90), and leave "
            "out standardize=True."
        )
