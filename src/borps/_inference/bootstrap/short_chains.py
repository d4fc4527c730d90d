"""Posterior means for bootstrap resamples, each from a short chain that starts at the full fit.

Control variates remove most of the noise. What is left decides the chain's length.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import ceil
from typing import NamedTuple, Self

import numpy as np

from borps._families import Family
from borps._families.family import TargetMaker
from borps._mcmc.approximation import Preconditioner, approximate_at_mode
from borps._mcmc.schedule import DEFAULT_SCHEDULE
from borps._mcmc.warmup import warm_up
from borps._runtime.cpu import kernel
from borps._runtime.seeds import chain_randomness
from borps._utils.types import Floats, Integers

# Monte Carlo variance of a mean, over its posterior variance: it widens an interval by 0.4%.
_TOLERANCE = 0.008
_TRIAL_DRAWS = 256  # on the full data, to measure the noise of one draw
_BATCHES = 4  # of a chain; the noise is estimated from their means, and averaged over resamples
_FEWEST_DRAWS = 12  # with 8, the error on small weighted data was twice the plan
# Quadratic control variates are learnt once, from this many draws for each, where chains would
# otherwise be long and the parameters are few enough. They fit a resample less well than the data.
# Gain: 2.6 times on the linear form's bootstrap of the health data. The linear ones gain 12.
_DRAWS_FOR_A_CONTROL, _WORTH_LEARNING, _MOST_CONTROLS, _MISFIT = 12, 24, 500, 2.0
_EFFECTS_SETTLING = 24  # random effects start at their means, and must spread out as well
_MOST_PLANNED = 256
_MOST_DRAWS = 1024  # bounds the work on a resample that cannot settle
# Lengths are planned, since stopping when a chain looks precise would bias a skewed mean. Only a
# chain that is this many times noisier than planned goes on.
_OUTLYING = 20
_LEAST_ACCEPTANCE = 0.4  # below it, the full fit's preconditioner does not suit the resample


class Means(NamedTuple):
    """One family's posterior means on the sampler's columns. Each first axis is the resample."""

    parameters: Floats  # every block
    coefficients: Floats  # (resample, quantile, terms + cuts)
    over_sigma: Floats  # the same, each draw over its error scale
    noise: Floats  # Monte Carlo variance of `coefficients`
    parameter_noise: Floats  # and of `parameters`
    ran_away: np.ndarray  # whether a free error scale did

    @classmethod
    def at_unit_scale(
        cls, parameters: Floats, coefficients: Floats, noise: Floats, parameter_noise: Floats
    ) -> Self:
        """Return the means of a family whose error scale is fixed."""
        ran_away = np.zeros(len(noise), dtype=bool)
        return cls(parameters, coefficients, coefficients, noise, parameter_noise, ran_away)

    @classmethod
    def joined(cls, parts: Iterable["Means"]) -> Self:
        """Put batches of resamples end to end."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A tuned chain, from which those of the resamples start."""

    family: Family
    preconditioner: Preconditioner
    position: Floats
    response: Floats  # d reported values / d whitened position, over the trajectory's length^2
    variance: Floats  # of the reported values, in the posterior
    mode: Preconditioner
    make_target: TargetMaker
    has_groups: bool
    control_coefficients: Floats | None = None  # of the learnt control variates
    draws: int = 0  # that meet the tolerance

    @classmethod
    def tuned(
        cls,
        family: Family,
        rows: kernel.Rows,
        seed: np.random.SeedSequence,
        monitor: kernel.Monitor,
        *,
        is_shared: bool = True,
    ) -> Self:
        """Warm a chain up on these rows, and plan its length. A shared one repays more work."""
        rng, stream = chain_randomness(seed)
        mode = approximate_at_mode(family, family.target(rows, monitor), rng)
        make_target = family.chain_target(rows, monitor, mode.centre, mode.factor)
        target, has_groups = make_target(rows, monitor), rows.groups > 0
        preconditioner, position = warm_up(target, mode, DEFAULT_SCHEDULE.warmup, rng, stream)
        trace = kernel.run_hmc(
            preconditioner.chain(target, position), stream, _TRIAL_DRAWS, trace=True
        )
        variance = _reported(family, trace[:, : family.size]).var(axis=0) + 1e-300
        response = _response(family, target, preconditioner)
        start = cls(
            family, preconditioner, position, response, variance, mode, make_target, has_groups
        )
        start, count = start._planned(start._values(trace)), count_controls(family.size)
        if not is_shared or has_groups or start.draws < _WORTH_LEARNING or count > _MOST_CONTROLS:
            return start
        chain = start._at_mode(rows, monitor)
        trace = kernel.run_hmc(chain, stream, _DRAWS_FOR_A_CONTROL * count, trace=True)
        values, variates = start._values(trace), controls(*np.hsplit(trace, 3)[1:])
        control_coefficients = best_coefficients(values, variates)
        start = replace(
            start,
            control_coefficients=control_coefficients,
            variance=_reported(family, trace[:, : family.size]).var(axis=0) + 1e-300,
        )
        return start._planned(np.sqrt(_MISFIT) * (values + variates @ control_coefficients))

    def _planned(self, values: Floats) -> Self:
        needed = self._noise_ratio(autoregressive_noise(values)) * len(values) / _TOLERANCE
        return replace(self, draws=int(np.clip(needed, _FEWEST_DRAWS, _MOST_PLANNED)))

    def _at_mode(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.SplitHMC:
        """Return a chain at the mode of these rows."""
        target = self.family.target(rows, monitor)
        if not self.has_groups:
            chain = self.preconditioner.chain(target, self.position)
            chain.find_mode()
            return chain
        # The chain keeps the effects, so its preconditioner moves as far as the mode without them
        # has.
        search = self.mode.chain(target, self.mode.centre)
        search.find_mode()
        moved = replace(
            self.preconditioner,
            centre=self.preconditioner.centre + search.position - self.mode.centre,
        )
        return moved.chain(self.make_target(rows, monitor), search.position)

    def refit_batch(
        self,
        source: kernel.Rows,
        scratch: kernel.Rows,
        weights: Floats,
        multiple: float,
        stream: kernel.Stream,
        first: int,
        monitor: kernel.Monitor,
    ) -> tuple[Means, np.ndarray]:
        """Run the planned chains of `refit`, and mark those for which it would do more."""
        chain = self.preconditioner.chain(self.family.target(scratch, monitor), self.position)
        traces, acceptance = kernel.run_refits(
            chain, source, weights, stream, first, *self._lengths(multiple)
        )
        is_inside = self._is_inside(traces)
        means, is_precise = self._summarise(traces, multiple, is_inside=True)
        return means, ~(is_precise & is_inside & (acceptance > _LEAST_ACCEPTANCE))

    def refit(
        self,
        rows: kernel.Rows,
        multiple: float,
        seed: np.random.SeedSequence,
        stream: kernel.Stream,
        monitor: kernel.Monitor,
    ) -> Means:
        """Return the posterior means on other rows, from a chain `multiple` times the usual."""
        means = self._run(self._at_mode(rows, monitor), stream, multiple, may_give_up=True)
        if means is None:
            own = WarmStart.tuned(self.family, rows, seed, monitor, is_shared=False)
            target = own.make_target(rows, monitor)
            means = own._run(own.preconditioner.chain(target, own.position), stream, multiple)
        assert means is not None
        return means

    def _run(
        self,
        chain: kernel.SplitHMC,
        stream: kernel.Stream,
        multiple: float,
        may_give_up: bool = False,
    ) -> Means | None:
        settling, count = self._lengths(multiple)
        trace = kernel.run_hmc(chain, stream, settling + count, trace=True)[settling:]
        while True:
            means, is_precise = self._summarise(trace[None], multiple, bool(self._is_inside(trace)))
            if is_precise[0] and chain.acceptance > _LEAST_ACCEPTANCE:
                return means
            if may_give_up and len(trace) >= multiple * max(4 * self.draws, _MOST_PLANNED):
                return None
            if len(trace) >= multiple * _MOST_DRAWS:
                return means
            trace = np.concatenate([trace, kernel.run_hmc(chain, stream, len(trace), trace=True)])

    def _lengths(self, multiple: float) -> tuple[int, int]:
        """Return the transitions that leave the mode, and those that are kept."""
        settling = 2 + self.draws // 12  # more if they correlate
        if self.has_groups:
            settling += _EFFECTS_SETTLING
        return settling, _BATCHES * ceil(multiple * self.draws / _BATCHES)

    def _summarise(
        self, traces: Floats, multiple: float, is_inside: bool
    ) -> tuple[Means, np.ndarray]:
        """Return the means of (resample, draw, entry), and whether each is precise enough."""
        count, length, width = traces.shape
        values = self._values(traces.reshape(-1, width), is_inside).reshape(count, length, -1)
        mean, noise = batch_noise(values, _BATCHES)
        size, shape = self.family.size, (count, len(self.family.quantiles), -1)
        means = Means.at_unit_scale(
            mean[:, :size],
            mean[:, size:].reshape(shape),
            noise[:, size:].reshape(shape),
            noise[:, :size],
        )
        return means, self._noise_ratio(noise) <= _OUTLYING * _TOLERANCE / multiple

    def _is_inside(self, trace: Floats) -> np.ndarray:
        """Whether a chain is clear of the cutpoints' bound, so that its gradient has mean 0."""
        return np.abs(trace[..., self.family.delta]).max(axis=(-2, -1)) < self.family.bound / 2

    def _values(self, trace: Floats, is_inside: bool | None = None) -> Floats:
        """Return the reported values of each draw, with the control variates added."""
        size = self.family.size
        values = _reported(self.family, trace[:, :size])
        if self._is_inside(trace) if is_inside is None else is_inside:
            values += trace[:, 2 * size :] @ self.response
            if self.control_coefficients is not None:
                values += (
                    controls(trace[:, size : 2 * size], trace[:, 2 * size :])
                    @ self.control_coefficients
                )
        return values

    def _noise_ratio(self, noise: Floats) -> Floats:
        """Return the worst share of the posterior variance, over the slopes and spreads."""
        return (noise * self._watched).max(axis=-1)

    @cached_property
    def _watched(self) -> Floats:
        family, is_watched = self.family, np.zeros(len(self.variance))
        is_watched[family.size :].reshape(len(family.quantiles), -1)[:, family.beta] = 1
        for block in family.blocks.values():
            is_watched[block.slice] = block.dimension == "term"
        return is_watched / self.variance


def _reported(family: Family, parameters: Floats) -> Floats:
    """Return the parameters, and after them the coefficients at each quantile in turn."""
    return np.concatenate([parameters, *family.coefficients(parameters)], axis=1)


def _response(family: Family, target: kernel.Target, preconditioner: Preconditioner) -> Floats:
    steps = np.concatenate([preconditioner.factor.T, -preconditioner.factor.T])
    ahead, behind = np.split(
        _reported(family, target.constrain(np.ascontiguousarray(preconditioner.centre + steps))), 2
    )
    return (ahead - behind) / (2 * preconditioner.length**2)


# --- Zero-variance control variates (Mira, Solgi and Imparato, 2013), and the noise that is left.
#
# With y the whitened position and g the gradient there, g and y_j g_k + y_k g_j + 2 [j = k] have
# posterior mean zero. Adding multiples of them to each draw leaves a mean as it is, whatever the
# multiples are. Good ones cancel the linear and the quadratic part of its noise.

_RIDGE = 20.0  # pseudo-draws; it steadies a regression with hundreds of columns


@cache
def _pairs(size: int) -> tuple[Integers, ...]:
    return np.triu_indices(size)


def count_controls(size: int) -> int:
    """Return the number of linear and quadratic control variates."""
    return size * (size + 3) // 2


def controls(positions: Floats, gradients: Floats) -> Floats:
    """Return the linear and the quadratic control variates: (draw, control)."""
    j, k = _pairs(positions.shape[1])
    quadratic = positions[:, j] * gradients[:, k] + positions[:, k] * gradients[:, j] + 2 * (j == k)
    return np.concatenate([gradients, quadratic], axis=1)


def best_coefficients(values: Floats, variates: Floats) -> Floats:
    """Return what to multiply the control variates by, to add them to (draw, value)."""
    centred = variates - variates.mean(axis=0)
    gram = centred.T @ centred + _RIDGE * np.eye(centred.shape[1])
    return -np.linalg.solve(gram, centred.T @ values)


def autoregressive_noise(values: Floats) -> Floats:
    """Return the variance of each column's mean. It is steady, but misses slow excursions."""
    count, centred = len(values), values - values.mean(axis=0)
    square = np.einsum("dk,dk->k", centred, centred) + 1e-300
    lagged = np.maximum(np.einsum("dk,dk->k", centred[1:], centred[:-1]), 0.0)
    return square / (count * (count - 1)) * (square + lagged) / (square - lagged)


def batch_noise(values: Floats, batches: int) -> tuple[Floats, Floats]:
    """Return the means of (chain, draw, column), and their rough but nearly unbiased variances."""
    chains, length, size = values.shape
    means = values.reshape(chains, batches, -1, size).sum(axis=2) * (batches / length)
    mean = means.sum(axis=1) / batches
    means -= mean[:, None]
    return mean, np.einsum("cbk,cbk->ck", means, means) / (batches * (batches - 1))
