"""Posterior means for one bootstrap resample, from a short chain that starts at the full fit."""

from dataclasses import dataclass

import numpy as np

from borps._families.family import Problem
from borps._mcmc.chains import DEFAULT_SCHEDULE
from borps._mcmc.warmup import Tuning, warm_up
from borps._runtime.cpu import kernel
from borps._runtime.run import chain_randomness
from borps._utils.types import Floats

_SETTLING = 8  # moves that leave the mode
_FIRST_DRAWS = 64
_MOST_BORROWED = 512  # draws, before the resample gets a tuning of its own
_MOST_OWN = 2048
_TOLERANCE = 0.003  # Monte Carlo variance of a mean, over its posterior variance


@dataclass(frozen=True, eq=False)
class Guide:
    """A tuned chain, from which those of the resamples start."""

    problem: Problem
    tuning: Tuning
    point: Floats
    response: Floats  # d coefficients / d whitened position: (quantile, position, coefficient)

    @classmethod
    def tuned(
        cls,
        problem: Problem,
        rows: kernel.Rows,
        seed: np.random.SeedSequence,
        monitor: kernel.Monitor,
    ) -> "Guide":
        """Warm a chain up on these rows."""
        target = problem.target(rows, monitor)
        tuning, point = warm_up(problem, target, DEFAULT_SCHEDULE.warmup, *chain_randomness(seed))
        steps = np.ascontiguousarray(tuning.factor.T)
        ahead, behind = (
            problem.coefficients(target.constrain(tuning.centre + sign * steps))
            for sign in (1, -1)
        )
        return cls(problem, tuning, point, (ahead - behind) / 2)

    def refit(
        self,
        rows: kernel.Rows,
        effort: int,
        seed: np.random.SeedSequence,
        monitor: kernel.Monitor,
    ) -> tuple[Floats, Floats]:
        """Return the mean coefficients on other rows, and their Monte Carlo variances."""
        stream = kernel.Stream(seed)
        move = self.tuning.move(self.problem.target(rows, monitor), self.point)
        move.find_mode()
        kernel.run_hmc(move, stream, _SETTLING)
        mean, variance, settled = self._average(move, stream, effort, _MOST_BORROWED)
        if not settled:
            own = Guide.tuned(self.problem, rows, seed, monitor)
            move = own.tuning.move(self.problem.target(rows, monitor), own.point)
            mean, variance, _ = own._average(move, stream, effort, _MOST_OWN)
        return mean, variance

    def _average(
        self, move: kernel.SplitHMC, stream: kernel.Stream, effort: int, most: int
    ) -> tuple[Floats, Floats, bool]:
        """Double the chain until its means are precise, and say whether they became so.

        The gradient has posterior mean zero and is nearly minus the whitened position, so adding
        it to each draw leaves the mean as it is and removes most of the noise (a control variate).
        """
        size = len(self.point)
        wanted = _TOLERANCE / effort * (self.response**2).sum(axis=1)
        trace = kernel.run_hmc(move, stream, _FIRST_DRAWS * effort, trace=True)
        while True:
            draws = self.problem.coefficients(trace[:, :size])
            # The gradient's mean is not zero if the posterior presses on the cutpoints' bound.
            if np.abs(draws[..., self.problem.terms :]).max() < self.problem.bound / 2:
                draws = draws + trace[:, 2 * size :] @ self.response / self.tuning.length**2
            mean, variance = _mean_and_its_variance(draws)
            settled = move.acceptance > 0.5 and bool((variance <= wanted).all())
            if settled or len(trace) >= effort * most:
                return mean, variance, settled
            trace = np.concatenate([trace, kernel.run_hmc(move, stream, len(trace), trace=True)])


def _mean_and_its_variance(draws: Floats) -> tuple[Floats, Floats]:
    """Treat the draws along axis 1 as first-order autoregressive."""
    count = draws.shape[1]
    mean = draws.sum(axis=1) / count
    centred = draws - mean[:, None]
    square = np.einsum("qdk,qdk->qk", centred, centred) + 1e-300
    lagged = np.maximum(np.einsum("qdk,qdk->qk", centred[:, 1:], centred[:, :-1]), 0.0)
    return mean, square / count**2 * (square + lagged) / (square - lagged)
