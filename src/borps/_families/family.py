"""What the collapsed move, the bootstrap and the predictions need to know of a posterior."""

from abc import ABC, abstractmethod
from math import lgamma

import numpy as np

from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

CUTPOINT_BOUND = 1000.0  # in error SDs


class Problem(ABC):
    """One posterior, on the centred and scaled columns of a `Table`.

    Its `parameters` are the slopes, the cutpoints, and then whatever else the model has.
    Functions of draws take them as (draws, parameters).
    """

    quantiles: tuple[float, ...]  # those that this posterior answers
    has_one_mode = False  # if it has, the chains share the search for it
    seed_key: int  # names its random streams
    unit: float  # the error's SD, in which priors are stated
    bound: float  # the cutpoints' prior is uniform on ±bound

    def __init__(self, terms: int, level_mass: Floats) -> None:
        self.terms, self.cuts = terms, len(level_mass) - 1
        self.level_mass = level_mass
        total = level_mass.sum()
        # A little mass for every level keeps these apart under any survey weights.
        padded = level_mass + 1e-6 * total
        self.cumulative_share = np.cumsum(padded)[:-1] / padded.sum()
        # The cutpoint with most data on both sides is the best known; the rest hang from it.
        self.anchor = int(np.abs(self.cumulative_share - 0.5).argmin())

    @abstractmethod
    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        """Return the log posterior on these rows."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Floats:
        """Return parameters from which one chain looks for its mode."""

    @abstractmethod
    def rough_sd(self) -> Floats:
        """Guess the posterior SD of each entry of a point, to within an order of magnitude."""

    @abstractmethod
    def log_prior_constant(self) -> float:
        """Return what must be added to the target's log density to normalise its prior."""

    @abstractmethod
    def coefficients(self, parameters: Floats) -> Floats:
        """Return slopes and cutpoints at each quantile: (quantile, draws, terms + cuts)."""

    @abstractmethod
    def cumulative(self, X: Floats, parameters: Floats) -> Floats:
        """Return P(level <= c) for scaled rows X: (rows, cuts, draws)."""

    @abstractmethod
    def log_probability(self, X: Floats, codes: Integers, parameters: Floats) -> Floats:
        """Return the log probability of each scaled row's level: (rows, draws)."""

    def sweep(
        self, rows: kernel.Rows, monitor: kernel.Monitor, parameters: Floats
    ) -> kernel.Sweep | None:
        """Return a Gibbs sweep on the same posterior, if there is one."""
        return None

    def gap_knees(self, cutpoints: Floats) -> Floats:
        """Return about one posterior SD of the gap that each cutpoint's entry sets."""
        gap_sd = np.diff(cutpoints) / np.sqrt(self.level_mass[1:-1] + 1)
        return np.insert(gap_sd, self.anchor, 1.0)

    def log_cutpoint_density(self) -> float:
        """Return the log density of ordered uniform cutpoints."""
        return lgamma(self.cuts + 1) - self.cuts * float(np.log(2 * self.bound))

    def cutpoint_distances(self, X: Floats, parameters: Floats) -> Floats:
        """Return each cutpoint less x'beta, as a new C-ordered (rows, cuts, draws)."""
        by_parameter = np.ascontiguousarray(parameters[:, : self.terms + self.cuts].T)
        eta = X @ by_parameter[: self.terms]
        return np.subtract(by_parameter[self.terms :], eta[:, None], order="C")

    def level_bounds(self, codes: Integers, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper cutpoint of each row's level, each as (rows, draws)."""
        delta = parameters[:, self.terms : self.terms + self.cuts].T
        edges = np.pad(delta, ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))
        return edges[codes], edges[codes + 1]
