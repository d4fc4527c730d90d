"""Posterior means for one bootstrap resample, from a short chain that starts at the full fit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from borps._families.family import Family
from borps._mcmc.chains import DEFAULT_SCHEDULE
from borps._mcmc.groups import Reparametrisation, prepare
from borps._mcmc.warmup import Tuning, warm_up
from borps._runtime.cpu import kernel
from borps._runtime.seeds import chain_randomness
from borps._utils.types import Floats

_SETTLING = 8  # transitions that leave the mode
_EFFECTS_SETTLING = 24  # random effects start at their means, and must spread out as well
_FIRST_DRAWS = 64  # enough to estimate the Monte Carlo error, and usually to meet it
_MOST_BORROWED = 512  # draws, before the resample gets a tuning of its own
_MOST_OWN = 2048  # bounds the work on a resample that cannot settle
# Monte Carlo variance of a mean, over its posterior variance: it widens an interval by 0.15%.
_TOLERANCE = 0.003
_LEAST_ACCEPTANCE = 0.5  # below it, the full fit's tuning does not suit the resample


class Means(NamedTuple):
    """The posterior means of one family on one resample, on the sampler's columns."""

    parameters: Floats  # every block
    coefficients: Floats  # (quantile, terms + cuts)
    over_sigma: Floats  # the same, each draw over its error scale
    noise: Floats  # Monte Carlo variance of `coefficients`
    ran_away: bool = False  # a free error scale did


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A tuned chain, from which those of the resamples start."""

    family: Family
    tuning: Tuning
    position: Floats
    response: Floats  # d coefficients / d whitened position: (quantile, position, coefficient)
    parameter_response: Floats  # likewise for the parameters: (position, parameter)
    effects: Reparametrisation | None = None

    @classmethod
    def tuned(
        cls,
        family: Family,
        rows: kernel.Rows,
        seed: np.random.SeedSequence,
        monitor: kernel.Monitor,
    ) -> "WarmStart":
        """Warm a chain up on these rows."""
        rng, stream = chain_randomness(seed)
        target, mode, effects = prepare(family, rows, monitor, rng)
        tuning, position = warm_up(family, target, DEFAULT_SCHEDULE.warmup, rng, stream, mode)
        steps = np.ascontiguousarray(tuning.factor.T)
        ahead, behind = (target.constrain(tuning.centre + sign * steps) for sign in (1, -1))
        response = (family.coefficients(ahead) - family.coefficients(behind)) / 2
        return cls(family, tuning, position, response, (ahead - behind) / 2, effects)

    def refit(
        self,
        rows: kernel.Rows,
        effort: int,
        seed: np.random.SeedSequence,
        monitor: kernel.Monitor,
    ) -> Means:
        """Return the posterior means on other rows."""
        stream = kernel.Stream(seed)
        if self.effects is None:
            chain = self.tuning.chain(self.family.target(rows, monitor), self.position)
            chain.find_mode()
        else:
            chain = self.effects.chain(self.tuning, rows, monitor)
        kernel.run_hmc(chain, stream, _SETTLING if self.effects is None else _EFFECTS_SETTLING)
        means, settled = self._average(chain, stream, effort, _MOST_BORROWED)
        if not settled:
            own = WarmStart.tuned(self.family, rows, seed, monitor)
            chain = own.tuning.chain((own.effects or own.family).target(rows, monitor), own.position)
            kernel.run_hmc(chain, stream, 0 if own.effects is None else _EFFECTS_SETTLING)
            means, _ = own._average(chain, stream, effort, _MOST_OWN)
        return means

    def _average(
        self, chain: kernel.SplitHMC, stream: kernel.Stream, effort: int, most: int
    ) -> tuple[Means, bool]:
        """Double the chain until its means are precise, and say whether they became so.

        The gradient has posterior mean zero and is nearly minus the whitened position, so adding
        it to each draw leaves the mean as it is and removes most of the noise (a control variate).
        """
        size = len(self.position)
        wanted = _TOLERANCE / effort * (self.response**2).sum(axis=1)
        trace = kernel.run_hmc(chain, stream, _FIRST_DRAWS * min(effort, 8), trace=True)
        while True:
            draws = self.family.coefficients(trace[:, :size])
            parameters, gradients = trace[:, :size].mean(axis=0), trace[:, 2 * size :]
            # The gradient's mean is not zero if the posterior presses on the cutpoints' bound.
            if np.abs(draws[..., self.family.terms :]).max() < self.family.bound / 2:
                draws = draws + gradients @ self.response / self.tuning.length**2
                parameters += gradients.mean(0) @ self.parameter_response / self.tuning.length**2
            mean, variance = _mean_and_its_variance(draws)
            settled = chain.acceptance > _LEAST_ACCEPTANCE and bool((variance <= wanted).all())
            if settled or len(trace) >= effort * most:
                return Means(parameters, mean, mean, variance), settled
            trace = np.concatenate([trace, kernel.run_hmc(chain, stream, len(trace), trace=True)])


def _mean_and_its_variance(draws: Floats) -> tuple[Floats, Floats]:
    """Treat the draws along axis 1 as first-order autoregressive."""
    count = draws.shape[1]
    mean = draws.sum(axis=1) / count
    centred = draws - mean[:, None]
    square = np.einsum("qdk,qdk->qk", centred, centred) + 1e-300
    lagged = np.maximum(np.einsum("qdk,qdk->qk", centred[:, 1:], centred[:, :-1]), 0.0)
    return mean, square / count**2 * (square + lagged) / (square - lagged)
