"""What the training rows say of each group, worked out for a batch of groups when first asked."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from borps._data.table import Table
from borps._families.memo import LargeMemo, Memo
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

if TYPE_CHECKING:
    from borps._families.grouped import GroupedFamily

# Groups enough to fill the kernel's blocks, yet so few that one group's prediction is quick.
_BATCH = 128
_SAME_ROW = 1e-9  # on columns of unit SD; a stored fit may have rounded its centres otherwise


class KnownGroups:
    """The posterior of each group's standardised effects u, given a family's parameters."""

    def __init__(self, family: "GroupedFamily") -> None:
        assert family.table.grouping is not None
        self.family, self.grouping = family, family.table.grouping
        self.batches = range(-(-self.grouping.count // _BATCH))
        self._effects, self._held_out = Memo(), LargeMemo()

    def log_likelihood(self, parameters: Floats) -> Floats:
        """Return each group's, with its effects integrated out: (groups, draws)."""
        at = np.array(parameters, order="C")
        return np.hstack([self._target(b).group_log_likelihood(at) for b in self.batches]).T

    def draws(self, parameters: Floats) -> Callable[[int], Floats]:
        """Return what gives a batch's u, drawn once for each sample: (draws, k, groups)."""

        def compute(batch: int) -> Floats:
            # A fixed seed makes predictions repeat, and agree with the table of effects.
            stream = kernel.Stream(np.random.SeedSequence([self.family.seed_key, batch]))
            drawn = self._target(batch).draw_effects(np.array(parameters, order="C"), stream)
            return drawn.astype(np.float32)

        return self._effects.lookup("draws", parameters, compute)

    def effect(
        self, group: int, loading: Floats, parameters: Floats
    ) -> tuple[Floats, Floats | None]:
        """Return values of loading'u, and any weights by which to average over them.

        Each of several parameter vectors gets a draw, so that intervals carry the effect's own
        uncertainty. A single vector gets the whole posterior, as nodes and weights.
        """
        batch, place = divmod(group, _BATCH)
        if len(parameters) > 1:
            return np.einsum("dj,dj->d", loading, self.draws(parameters)(batch)[..., place]), None

        def compute(batch: int) -> Floats:
            return np.dstack(self._target(batch).effect_posteriors(parameters[0]))

        nodes = self._effects.lookup("nodes", parameters, compute)(batch)[:, place]
        return nodes[:, :-1] @ loading[0], nodes[:, -1]

    def find(self, X: Floats, codes: Integers) -> Integers:
        """Return the pattern of the training table that each row repeats, or -1."""
        table, grouping, terms = self.family.table, self.grouping, self.family.terms
        centre = np.append(table.centre, np.zeros_like(grouping.centre))
        scale = np.append(table.column_sd, np.ones_like(grouping.scale))
        wanted = np.hstack([X[:, :terms], (X[:, terms:-1] - grouping.centre) / grouping.scale])
        keys = codes.astype(np.int64) * grouping.count + X[:, -1].astype(np.int64)
        starts, stops = (np.searchsorted(self._keys, keys, side) for side in ("left", "right"))
        found = np.full(len(X), -1)
        for i in np.flatnonzero((X[:, -1] >= 0) & (starts < stops)):
            rows = table.first[starts[i] : stops[i]]
            known = (np.hstack([table.X[rows], grouping.W[rows]]) - centre) / scale
            distance = np.abs(known - wanted[i]).max(axis=1)
            if distance.min() < _SAME_ROW:
                found[i] = starts[i] + distance.argmin()
        return found

    def held_out(self, patterns: Integers, parameters: Floats) -> Floats:
        """Return log P(an observation | the others of its group): (patterns, draws)."""

        def compute(batch: int) -> Floats:
            # Without one of its rows a group's posterior is wider, and needs more nodes.
            target = self._target(batch, self.family.finer_nodes())
            return target.held_out(np.array(parameters, order="C")).T.astype(np.float32, order="C")

        of_batch = self._held_out.lookup("held out", parameters, compute)
        places = zip(self._batch_of[patterns], self._place_in_batch[patterns], strict=True)
        return np.array([of_batch(batch)[place] for batch, place in places], dtype=np.float64)

    def _target(self, batch: int, nodes: int | None = None) -> kernel.IntegratedTarget:
        rows = self._table.merged(self._table.counts * (self._batch_of == batch))
        return self.family.target(rows, kernel.Monitor(), nodes)

    @cached_property
    def _table(self) -> Table:
        return self.family.prepare(self.family.table)

    @cached_property
    def _keys(self) -> Integers:
        """Level and group of each pattern as one number, by which the table is sorted."""
        table, grouping = self.family.table, self.grouping
        return (
            table.codes[table.first].astype(np.int64) * grouping.count + grouping.codes[table.first]
        )

    @cached_property
    def _batch_of(self) -> Integers:
        return self.grouping.codes[self.family.table.first] // _BATCH

    @cached_property
    def _place_in_batch(self) -> Integers:
        sizes = np.bincount(self._batch_of)
        rank = np.argsort(np.argsort(self._batch_of, kind="stable"))
        return rank - (np.cumsum(sizes) - sizes)[self._batch_of]
