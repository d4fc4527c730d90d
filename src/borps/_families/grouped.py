"""Random effects around any family: z gains w'b, with one b ~ N(0, Sigma) for each group.

The parameters are the inner family's, and then those of Sigma. The effects are not among them:
the target integrates them out, and predictions find them again from the training rows.
"""

from collections.abc import Iterator
from copy import copy
from functools import cache, cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from borps._data import Design
from borps._data.table import Table, distinct_rows
from borps._families import population
from borps._families.covariance import LKJ_SHAPE, SD_PRIOR_MEAN, Covariance
from borps._families.family import Family
from borps._families.known_groups import KnownGroups
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers, State

# Nodes along each axis, by the number of effects. A fit climbs until the next rung agrees.
NODE_LADDERS = {1: (9, 15, 25, 41, 71, 121), 2: (7, 11, 17, 27, 41), 3: (5, 7, 11, 17)}
_START_SD = 0.5  # in error SDs
_TABLES: WeakKeyDictionary[Design, Table] = WeakKeyDictionary()  # families of one design share it


@cache
def gauss_hermite(nodes: int, dimensions: int) -> tuple[Floats, Floats]:
    """Return the product rule for N(0, I), without the corners whose weight is negligible."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.indices([nodes] * dimensions).reshape(dimensions, -1).T
    index = index[np.linalg.norm(points[index], axis=1) <= 1.2 * points[-1]]
    return points[index], (weights / weights.sum())[index].prod(axis=1)


class GroupedFamily(Family):
    """Each SD is exponential with mean `sd_prior_mean` error SDs. The correlations are LKJ."""

    tag = "grouped"

    def __init__(
        self,
        inner: Family,
        table: Table,
        names: tuple[str, ...],
        *,
        nodes: int | None = None,
        sd_prior_mean: float = SD_PRIOR_MEAN,
        lkj_shape: float = LKJ_SHAPE,
        quadrature_error: float = 0.0,
    ) -> None:
        assert table.grouping is not None
        super().__init__(inner.terms, inner.level_weights)
        self.inner, self.table, self.groups = inner, table, table.grouping.count
        for name, default in vars(Family).items():  # `__getattr__` never sees these
            if isinstance(default, str | int | None) and not name.startswith("_"):
                setattr(self, name, getattr(inner, name))
        self.anchor, self.size, self.blocks = inner.anchor, inner.size, dict(inner.blocks)
        self.covariance = Covariance(names, table.grouping.centre, table.grouping.scale)
        labels = self.covariance.labels()
        self.between = self.add_block(
            "group", len(labels), "group_parameter", "group {}", self.covariance.reported, labels
        )
        self.nodes = nodes or NODE_LADDERS[len(names)][0]
        self.quadrature_error = quadrature_error  # where the most nodes were too few
        self.sd_prior_mean, self.lkj_shape = sd_prior_mean, lkj_shape
        self.sd_prior = (0.0, 1 / (sd_prior_mean * inner.unit), 0.0)  # as the kernel takes it
        self.sd_scale = (
            2 * inner.unit / np.sqrt(self.groups)
        )  # about the posterior SD of a small SD

    @cached_property
    def known(self) -> KnownGroups:
        """What the training rows say of each group."""
        return KnownGroups(copy(self))  # a cycle would keep its arrays after the fit is deleted

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):  # as while unpickling
            raise AttributeError(name)
        return getattr(self.inner, name)

    @classmethod
    def around(cls, inner: Family, design: Design, **settings: Any) -> Self:
        """Give a family the design's random effects."""
        assert design.groups is not None
        if design not in _TABLES:
            _TABLES[design] = Table.from_design(design)
        return cls(inner, _TABLES[design], design.groups.terms, **settings)

    def settings(self) -> State:
        return {
            "inner": self.inner,
            "nodes": self.nodes,
            "sd_prior_mean": self.sd_prior_mean,
            "lkj_shape": self.lkj_shape,
            "quadrature_error": self.quadrature_error,
        }

    @classmethod
    def restore(cls, design: Design, level_weights: Floats, settings: State) -> Self:
        return cls.around(design=design, **settings)

    def with_nodes(self, nodes: int, error: float) -> Self:
        """Return the same model, integrated by another number of nodes along each axis."""
        other = copy(self)
        other.nodes, other.quadrature_error = nodes, error
        vars(other).pop("known", None)
        return other

    def finer_nodes(self) -> int:
        """Return the next rung of the ladder, or the top one."""
        ladder = NODE_LADDERS[self.covariance.k]
        return next((nodes for nodes in ladder if nodes > self.nodes), self.nodes)

    def prepare(self, table: Table) -> Table:
        return self.inner.prepare(table)

    def target(
        self, rows: kernel.Rows, monitor: kernel.Monitor, nodes: int | None = None
    ) -> kernel.IntegratedTarget:
        points, weights = gauss_hermite(nodes or self.nodes, self.covariance.k)
        shared = self.target_keywords(rows, monitor)
        return kernel.IntegratedTarget(nodes=points, weights=weights, **shared)

    def target_keywords(self, rows: kernel.Rows, monitor: kernel.Monitor) -> State:
        """Return what every kernel target with random effects needs."""
        return {
            "inner": self.inner.target(rows, monitor),
            "sd_scale": self.sd_scale,
            "sd_prior": self.sd_prior,
            "concentration": self.lkj_shape,
        }

    def start(self, rng: np.random.Generator) -> Floats:
        k = self.covariance.k
        between = [_START_SD * self.inner.unit] * k + [0.0] * len(self.covariance.pairs)
        return np.concatenate([self.inner.start(rng), between])

    def rough_sd(self) -> Floats:
        sd, k = self.inner.rough_sd(), self.covariance.k
        level = self.terms + self.anchor  # it moves with the groups' mean effect
        sd[level] = np.hypot(sd[level], _START_SD * self.inner.unit / np.sqrt(self.groups))
        correlations = [min(0.5, 3 / np.sqrt(self.groups))] * len(self.covariance.pairs)
        return np.concatenate([sd, [self.sd_scale / 2] * k, correlations])

    def log_prior_constant(self) -> float:
        sds = self.covariance.k * float(np.log(self.sd_prior[1]))
        correlations = self.covariance.log_lkj_constant(self.lkj_shape)
        return self.inner.log_prior_constant() + sds + correlations

    def coefficients(self, parameters: Floats) -> Floats:
        return self.inner.coefficients(parameters[:, : self.inner.size])

    @property
    def within_group(self) -> Family:
        return self.inner

    def effect_sd(self, parameters: Floats) -> Floats:
        table, factor = self.table, self.covariance.factor(parameters[:, self.between])
        assert table.grouping is not None
        W = table.grouping.W[table.first]
        moments = W.T * table.counts @ W / table.counts.sum()
        return np.sqrt(np.einsum("dik,ij,djk->d", factor, moments, factor))

    def group_log_likelihood(self, parameters: Floats) -> Floats:
        """Return each group's log-likelihood with its effects integrated out: (groups, draws)."""
        return self.known.log_likelihood(parameters)

    def cumulative(self, X: Floats, parameters: Floats) -> Floats:
        """Return P(level <= c), for a known group at a draw of its effects."""
        values = np.empty((len(X), self.cuts, len(parameters)))
        own, terms = parameters[:, : self.inner.size], X[:, : self.terms]
        for rows, group, loading in self._alike(X, parameters):
            if group < 0:
                values[rows] = population.cumulative(self.inner, terms[rows], own, _sd(loading))
                continue
            effects, weights = self.known.effect(group, loading, parameters)
            each = population.shifted(self.inner, own, effects)
            found = self.inner.cumulative(terms[rows], each)
            values[rows] = found if weights is None else found @ weights[:, None]
        return values

    def row_width(self, draws: int) -> int:
        return self.cuts * draws  # its sums are the plain ones

    def log_probability(self, X: Floats, codes: Integers, parameters: Floats) -> Floats:
        """Return log P(level): for a training row, given the other rows of its group."""
        values = np.empty((len(X), len(parameters)))
        own, terms = parameters[:, : self.inner.size], X[:, : self.terms]
        patterns = self.known.find(X, codes)
        if (trained := patterns >= 0).any():
            values[trained] = self.known.held_out(patterns[trained], parameters)
        new = np.flatnonzero(~trained)
        for some, group, loading in self._alike(X[new], parameters):
            rows = new[some]
            given = (terms[rows], codes[rows])
            if group < 0:
                values[rows] = population.log_probability(self.inner, *given, own, _sd(loading))
                continue
            effects, weights = self.known.effect(group, loading, parameters)
            each = population.shifted(self.inner, own, effects)
            found = self.inner.log_probability(*given, each)
            values[rows] = found if weights is None else np.log(np.exp(found) @ weights[:, None])
        return values

    def latent_quantile(self, X: Floats, parameters: Floats, quantile: float) -> Floats:
        """Return a known group's own quantile, or that of the whole population."""
        own, terms = parameters[:, : self.inner.size], X[:, : self.terms]
        values = self.inner.latent_quantile(terms, own, quantile)
        for rows, group, loading in self._alike(X, parameters):
            if group >= 0:
                effects, weights = self.known.effect(group, loading, parameters)
                values[rows] += effects if weights is None else effects @ weights
                continue
            for row in rows:
                values[row] = population.latent_quantile(
                    self.inner, terms[[row]], own, quantile, _sd(loading)
                )
        return values

    def _alike(self, X: Floats, parameters: Floats) -> Iterator[tuple[Integers, int, Floats]]:
        """Yield rows that share a group and w, with F'w as (draws, k): their effect is w'F u."""
        if len(X) == 0:
            return
        factor = self.covariance.user_factor(parameters[:, self.between])
        examples, kind = distinct_rows(list(X[:, self.terms :].T))
        members = np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])
        for rows, (*w, group) in zip(members, X[examples, self.terms :], strict=True):
            yield rows, int(group), np.einsum("i,dij->dj", w, factor)


def _sd(loading: Floats) -> Floats:
    return np.sqrt(np.einsum("dj,dj->d", loading, loading))
