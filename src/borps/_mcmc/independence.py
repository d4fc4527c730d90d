"""Decide whether a chain may trade HMC for independent proposals, which need no gradient."""

import numpy as np

from borps._mcmc.approximation import Tuning
from borps._mcmc.warmup import scattered_start
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

TRIAL_DRAWS = 64
# Proposals from the mode have nothing to adapt, and the trial has already forgotten the start. So
# a warm-up no longer than any of the defaults ends with it. A longer one is run in full.
_LONGEST_CUT_SHORT = 500
# From the mode, proposals pay from an acceptance of about 0.75. This allows for the trial's error.
_LEAST_ACCEPTANCE_AT_MODE = 0.88
_ROWS_EACH = 100  # times parameters^1.5; with fewer rows that trial seldom succeeds
_LEAST_WARMUP = 100  # a shorter one does not measure how far the posterior is from normal
# Proposals for each draw, and what they need to be as precise as HMC, in the tails too: the least
# acceptance, the longest trajectory and the fewest steps. A long trajectory marks one skewed
# direction, in whose tail proposals would stick; many parameters only lower the acceptance.
_RULES = ((1, 0.92, 1.03, 1.0), (2, 0.85, 1.03, 1.0), (2, 0.68, 1.01, 1.5))


def from_mode(
    target: kernel.Target,
    rows: kernel.Rows,
    mode: Tuning,
    rng: np.random.Generator,
    stream: kernel.Stream,
    warmup: int,
) -> tuple[Floats, int] | None:
    """Try the Gaussian at the mode. If it serves, return the position and length of the warm-up."""
    if warmup < TRIAL_DRAWS or rows.groups or rows.size < _ROWS_EACH * target.size**1.5:
        return None
    chain = mode.chain(target, scattered_start(target, mode, rng))
    kernel.run_hmc(chain, stream, TRIAL_DRAWS, independent=1)
    if chain.acceptance < _LEAST_ACCEPTANCE_AT_MODE:
        return None
    if warmup <= _LONGEST_CUT_SHORT:
        return chain.position, TRIAL_DRAWS
    kernel.run_hmc(chain, stream, warmup - TRIAL_DRAWS, independent=1)
    return chain.position, warmup


def after_warm_up(
    target: kernel.Target, tuning: Tuning, position: Floats, warmup: int, stream: kernel.Stream
) -> int:
    """Try the adapted Gaussian. Return how many proposals a draw needs, or 0 to stay with HMC."""
    rules = [
        (proposals, least)
        for proposals, least, longest, fewest in _RULES
        if tuning.length <= longest and tuning.steps >= fewest
    ]
    if warmup < _LEAST_WARMUP or not rules:
        return 0
    chain = tuning.chain(target, position)
    kernel.run_hmc(chain, stream, TRIAL_DRAWS, independent=1)
    return next((proposals for proposals, least in rules if chain.acceptance >= least), 0)
