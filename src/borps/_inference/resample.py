"""Draw bootstrap resamples, as a count for each pattern of identical rows."""

from dataclasses import dataclass

import numpy as np

from borps._data.table import Table
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

_LOST_VARIANCE = 1e-7  # of a combination of columns, relative to the full data


@dataclass(frozen=True, eq=False)
class Resample:
    """One resample, and what had to be put back into it."""

    counts: Integers
    rows: kernel.Rows
    lost_levels: frozenset[int]
    lost_terms: frozenset[int]


class Resampler:
    """Resamples observations or clusters with replacement.

    A resample that misses a level has fewer cutpoints, and one in which a term does not vary has
    no slope for it. One missing observation (or its cluster) is then put back, chosen at random:
    unlike drawing again, that always ends.
    """

    def __init__(self, table: Table, clusters: Integers | None, counts: Integers | None) -> None:
        self.table, self.clusters, self.row_counts = table, clusters, counts
        rows = table.merged(table.counts)
        values, vectors = np.linalg.eigh(_moments(rows, float(table.counts.sum()))[1])
        self.whitener = vectors / np.sqrt(np.maximum(values, 1e-7))

    def draw(self, rng: np.random.Generator) -> Resample:
        """Return a resample in which every level occurs and every term varies."""
        table = self.table
        if self.clusters is None:
            total = table.counts.sum()
            counts = rng.multinomial(total, table.counts / total)
        else:
            size = int(self.clusters.max()) + 1
            counts = self._cluster_counts(rng.multinomial(size, np.full(size, 1 / size)))

        codes = table.codes[table.first]
        lost_levels = np.flatnonzero(np.bincount(codes, counts, table.levels) == 0).tolist()
        for level in lost_levels:
            if not counts[codes == level].any():
                counts += self._one_of(codes == level, rng)

        lost_terms = set()
        rows = table.merged(counts)
        for _ in table.column_sd:
            mean, covariance = _moments(rows, float(counts.sum()))
            values, vectors = np.linalg.eigh(self.whitener.T @ covariance @ self.whitener)
            if values[0] > _LOST_VARIANCE:
                break
            direction = self.whitener @ vectors[:, 0]
            scaled = (table.X[table.first] - table.centre) / table.column_sd
            distance = np.abs((scaled - mean) @ direction)
            missing = (counts == 0) & (distance > 1e-2 * distance.max())
            if not missing.any():
                break
            lost_terms.add(int(np.abs(direction).argmax()))
            counts += self._one_of(missing, rng)
            rows = table.merged(counts)
        return Resample(counts, rows, frozenset(lost_levels), frozenset(lost_terms))

    def _cluster_counts(self, times_drawn: Integers) -> Integers:
        each_row = times_drawn[self.clusters] * (1 if self.row_counts is None else self.row_counts)
        return np.bincount(self.table.pattern, each_row, len(self.table.first)).astype(np.int64)

    def _one_of(self, eligible: np.ndarray, rng: np.random.Generator) -> Integers:
        """Return the counts of one random observation, or cluster, from the eligible patterns."""
        if self.clusters is None:
            chance = self.table.counts * eligible
            return rng.multinomial(1, chance / chance.sum())
        chosen = rng.choice(np.unique(self.clusters[eligible[self.table.pattern]]))
        return self._cluster_counts(np.bincount([chosen], minlength=self.clusters.max() + 1))


def _moments(rows: kernel.Rows, total_weight: float) -> tuple[Floats, Floats]:
    sums, products = rows.moments()
    mean = sums / total_weight
    return mean, products / total_weight - np.outer(mean, mean)
