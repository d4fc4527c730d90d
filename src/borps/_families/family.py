"""What the samplers, the bootstrap and the reports need to know of a model.

Conventions, for every family:

- `X` is (rows, terms), centred and scaled to unit SD as a `Table` does it. With random
  effects it goes on with the columns of W, and then each row's group, or -1 for the population.
- `parameters` is (draws, size). Named blocks divide its columns. The first two are always
  "beta", the slopes, and "delta", the cutpoints, since the kernel's `Target` expects them there.
- The kernel samples *unconstrained* parameters, in which the cutpoints' order is built in.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import lgamma
from typing import ClassVar, Self

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers, State

CUTPOINT_BOUND = 1000.0  # in error SDs: it makes the prior proper, and data never come near it
_LEAST_SHARE = 1e-6  # keeps the starting cutpoints apart under any survey weights
_FUSED_GAIN = 63  # the kernel's sums hold nothing for a row, and like about a thousand at a time
_VALUES_AT_ONCE = 2**16  # of the plain sums, which stay in cache


def unchanged(values: Floats, column_sd: Floats) -> Floats:
    """Report a block as it is sampled."""
    return values


def per_unit(values: Floats, column_sd: Floats) -> Floats:
    """Report a block for one unit of each column, in place of one SD."""
    return values / column_sd


def exponentiated(values: Floats, column_sd: Floats) -> Floats:
    """Report a block that is sampled as logarithms."""
    return np.exp(values)


@dataclass(frozen=True)
class Block:
    """A named run of parameters."""

    name: str
    slice: slice
    dimension: str | None  # "term", "cutpoint", one that `labels` fills, or None for a scalar
    label: str  # of one entry, for people; {} stands for its place along the dimension
    transform: Callable[[Floats, Floats], Floats] = unchanged  # to the units that users see
    labels: tuple[str, ...] = ()


class Family(ABC):
    """One likelihood with its prior, and the layout of its parameters."""

    tag: ClassVar[str]  # names it in stored states, so it never changes
    by_tag: ClassVar[dict[str, type["Family"]]] = {}

    name: str  # for legends
    error_distribution: str  # "sigma" scales are comparable only where this is the same
    quantiles: tuple[float, ...]  # those that it answers
    seed_key: int = 0  # names its random streams
    unit: float  # the error's SD, in which priors are stated
    bound: float  # the cutpoints' prior is uniform on ±bound
    default_scale = "ratio"  # on which results are reported
    has_log_odds = False  # whether slopes on the "sigma" scale are log odds ratios
    has_one_mode = False  # if it has, the chains share the search for it
    has_costly_gradient = False  # if so, values alone are over twice as fast, in batches
    has_weak_prior = True  # if it has, a wide posterior shows what the data leave unbounded
    is_one_quantile = False  # each quantile is then a model of its own
    repeats_quantiles = True  # whether tables that ignore the quantile have rows for each
    # Why its marginal likelihood means nothing, if that is so.
    marginal_likelihood_refusal: str | None = None

    def __init_subclass__(cls) -> None:
        if "tag" in vars(cls):
            Family.by_tag[cls.tag] = cls

    def __init__(self, terms: int, level_weights: Floats) -> None:
        self.terms, self.cuts = terms, len(level_weights) - 1
        self.level_weights = level_weights
        padded = level_weights + _LEAST_SHARE * level_weights.sum()
        self.cumulative_share = np.cumsum(padded)[:-1] / padded.sum()
        # The cutpoint with most data on both sides is the best known; the rest hang from it.
        self.anchor = int(np.abs(self.cumulative_share - 0.5).argmin())
        self.size = 0
        self.blocks: dict[str, Block] = {}
        self.beta = self.add_block("beta", terms, "term", "{}", per_unit)
        self.delta = self.add_block("delta", self.cuts, "cutpoint", "cutpoint {}")

    def add_block(
        self,
        name: str,
        length: int,
        dimension: str | None,
        label: str,
        transform: Callable[[Floats, Floats], Floats] = unchanged,
        labels: tuple[str, ...] = (),
    ) -> slice:
        """Append a block to the parameters, and return its place."""
        place = slice(self.size, self.size + length)
        self.blocks[name] = Block(name, place, dimension, label, transform, labels)
        self.size += length
        return place

    @abstractmethod
    def settings(self) -> State:
        """Return the keywords that build this family again, every constant of its model too."""

    @classmethod
    def restore(cls, design: Design, level_weights: Floats, settings: State) -> Self:
        """Invert `settings`, for a fit to this design."""
        return cls(len(design.terms), level_weights, **settings)

    def prepare(self, table: Table) -> Table:
        """Return the table whose rows `target` takes, with any columns that the family adds."""
        return table

    @abstractmethod
    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        """Return the log posterior on these rows."""

    def sweep(
        self, rows: kernel.Rows, monitor: kernel.Monitor, parameters: Floats
    ) -> kernel.Sweep | None:
        """Return a Gibbs sweep on the same posterior, if there is one."""
        return None

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Floats:
        """Return parameters from which one chain looks for its mode."""

    @abstractmethod
    def rough_sd(self) -> Floats:
        """Guess each unconstrained parameter's posterior SD, to within an order of magnitude."""

    @abstractmethod
    def log_prior_constant(self) -> float:
        """Return what must be added to the target's log density to normalise its prior."""

    @abstractmethod
    def coefficients(self, parameters: Floats) -> Floats:
        """Return slopes and cutpoints at each quantile: (quantile, draws, terms + cuts)."""

    @abstractmethod
    def cumulative(self, X: Floats, parameters: Floats) -> Floats:
        """Return P(level <= c): (rows, cuts, draws)."""

    @abstractmethod
    def log_probability(self, X: Floats, codes: Integers, parameters: Floats) -> Floats:
        """Return the log probability of each row's level: (rows, draws)."""

    @abstractmethod
    def latent_quantile(self, X: Floats, parameters: Floats, quantile: float) -> Floats:
        """Return the latent variable's quantile, on the axis of "delta": (rows, draws)."""

    def mean_cumulative(self, X: Floats, parameters: Floats) -> Floats:
        """Return the mean of `cumulative` over the draws: (rows, cuts)."""
        return self._sum_cumulative(X, parameters, None) / len(parameters)

    def total_cumulative(self, X: Floats, weights: Floats, parameters: Floats) -> Floats:
        """Return the weighted sum of `cumulative` over the rows: (cuts, draws)."""
        return self._sum_cumulative(X, parameters, weights)

    def row_width(self, draws: int) -> int:
        """Return how many numbers those two hold for each row, which sets the size of a block."""
        return 1 + draws // _FUSED_GAIN

    def _sum_cumulative(self, X: Floats, parameters: Floats, weights: Floats | None) -> Floats:
        """Sum over the draws, or with weights over the rows. A family may have a quicker way."""
        step = 1 + _VALUES_AT_ONCE // (self.cuts * len(parameters))
        blocks = [slice(start, start + step) for start in range(0, max(len(X), 1), step)]
        if weights is None:
            return np.concatenate([self.cumulative(X[b], parameters).sum(axis=2) for b in blocks])
        totals = (np.tensordot(weights[b], self.cumulative(X[b], parameters), 1) for b in blocks)
        return np.asarray(sum(totals))

    def group_log_likelihood(self, parameters: Floats) -> Floats:
        """Return (groups, draws), with the random effects integrated out."""
        raise ValueError(f"{self.name} has no random effects.")

    @property
    def within_group(self) -> "Family":
        """The model for a group whose random effects are zero. Its parameters come first."""
        return self

    def effect_sd(self, parameters: Floats) -> Floats:
        """Return the SD of the random effects' part in the latent variable, over all the rows."""
        return np.zeros(len(parameters))

    def at_unit_scale(self, parameters: Floats) -> tuple["Family", Floats]:
        """Return the same distributions as a family and parameters whose error scale is 1."""
        return self, parameters

    def softplus_scales(self, cutpoints: Floats) -> Floats:
        """Return about one posterior SD of each gap: above that, the kernel samples it linearly."""
        gap_sd = np.diff(cutpoints) / np.sqrt(self.level_weights[1:-1] + 1)
        return np.insert(gap_sd, self.anchor, 1.0)

    def log_cutpoint_density(self) -> float:
        """Return the log density of ordered uniform cutpoints."""
        return lgamma(self.cuts + 1) - self.cuts * float(np.log(2 * self.bound))

    def cutpoint_distances(self, X: Floats, parameters: Floats) -> Floats:
        """Return each cutpoint less x'beta, as a new C-ordered (rows, cuts, draws)."""
        eta = X @ parameters[:, self.beta].T
        delta = np.ascontiguousarray(parameters[:, self.delta].T)
        return np.subtract(delta, eta[:, None], order="C")

    def level_bounds(self, codes: Integers, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper cutpoint of each row's level, each as (rows, draws)."""
        delta = parameters[:, self.delta].T
        edges = np.pad(delta, ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))
        return edges[codes], edges[codes + 1]
