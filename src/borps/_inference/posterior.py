"""The draws of one fit, with what is needed to read them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from borps import priors
from borps._data import Design
from borps._families.family import Problem
from borps._families.joint import JointProblem
from borps._families.laplace import LaplaceProblem
from borps._utils.types import Floats
from borps.priors import NormalPrior, PaperPrior


def make_problems(
    sampler: str,
    prior: priors._AnyPrior | None,
    quantiles: tuple[float, ...],
    terms: int,
    level_mass: Floats,
) -> list[Problem]:
    """Return the posteriors that a fit samples."""
    if sampler == "joint":
        return [JointProblem(terms, level_mass, quantiles)]
    # The paper's draws are read at sigma = 1, through the likelihood alone.
    proper = NormalPrior() if prior is None or isinstance(prior, PaperPrior) else prior
    return [LaplaceProblem(terms, level_mass, q, proper) for q in quantiles]


def to_user_units(coefficients: Floats, centre: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Split (..., terms + cuts) into slopes and cutpoints for the columns as given."""
    beta = coefficients[..., : len(scale)] / scale
    return beta, coefficients[..., len(scale) :] + (beta * centre).sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws as they were sampled, on columns less `centre` and over `scale`."""

    design: Design
    quantiles: tuple[float, ...]
    sampler: str  # "auto", "collapsed", "paper" or "joint"
    prior: priors._AnyPrior | None
    warmup: int
    centre: Floats
    scale: Floats
    level_mass: Floats
    parameters: Floats  # (problem, chain, draw, parameter)
    free_sigma: Floats | None = None  # (quantile, chain, draw), for "paper"
    cautions: tuple[str, ...] = ()  # the warnings that the fit gave

    @cached_property
    def problems(self) -> list[Problem]:
        """The posteriors behind the first axis of `parameters`."""
        terms = len(self.scale)
        return make_problems(self.sampler, self.prior, self.quantiles, terms, self.level_mass)

    def coefficients(self) -> Floats:
        """Return slopes and cutpoints on the scaled columns: (quantile, chain, draw, both)."""
        _, chains, draws, size = self.parameters.shape
        each = [
            problem.coefficients(sampled.reshape(-1, size))
            for problem, sampled in zip(self.problems, self.parameters, strict=True)
        ]
        return np.concatenate(each).reshape(len(self.quantiles), chains, draws, -1)

    @cached_property
    def _in_user_units(self) -> tuple[Floats, Floats]:
        beta, delta = to_user_units(self.coefficients(), self.centre, self.scale)
        beta.flags.writeable = delta.flags.writeable = False
        return beta, delta

    @property
    def beta(self) -> Floats:
        """Slopes: (quantile, chain, draw, term)."""
        return self._in_user_units[0]

    @property
    def delta(self) -> Floats:
        """Cutpoints: (quantile, chain, draw, cutpoint)."""
        return self._in_user_units[1]

    @property
    def sigma(self) -> Floats:
        """Error scales: (quantile, chain, draw)."""
        shape = (len(self.quantiles), *self.parameters.shape[1:3])
        return np.broadcast_to(1.0 if self.free_sigma is None else self.free_sigma, shape)

    def spread(self) -> Floats:
        """Return the joint model's gamma, for one unit of each term: (chain, draw, term)."""
        return self.parameters[0, ..., -2 - len(self.scale) : -2] / self.scale

    def scaled(self, X: Floats) -> Floats:
        """Return rows in the units that `Problem` methods take."""
        return (X - self.centre) / self.scale

    def at(self, index: int) -> tuple[Problem, Floats]:
        """Return the problem for one quantile, and its draws at sigma = 1, chain after chain."""
        which = index if len(self.problems) == len(self.quantiles) else 0
        draws = self.parameters[which]
        if self.free_sigma is not None:
            draws = draws / self.free_sigma[index, :, :, None]
        return self.problems[which], draws.reshape(-1, draws.shape[-1])

    def to_state(self) -> dict[str, Any]:
        """Return everything but the design as plain data."""
        state = {name: getattr(self, name) for name in _STORED}
        return state | {"prior": None if self.prior is None else priors._to_state(self.prior)}

    @classmethod
    def from_state(cls, design: Design, state: dict[str, Any]) -> "Posterior":
        """Invert `to_state`."""
        prior = None if state["prior"] is None else priors._from_state(state["prior"])
        return cls(design=design, prior=prior, **{name: state[name] for name in _STORED})


_STORED = (
    "quantiles",
    "sampler",
    "warmup",
    "centre",
    "scale",
    "level_mass",
    "parameters",
    "free_sigma",
    "cautions",
)
