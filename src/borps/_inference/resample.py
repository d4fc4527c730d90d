"""Draw bootstrap resamples, as a weight for each pattern of identical rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers

_LOST_VARIANCE = 1e-7  # of a combination of columns, relative to the full data

Counts = Any  # an array of integers or of floats


@dataclass(frozen=True, eq=False)
class Resample:
    """One resample, and what had to be put back into it."""

    counts: Counts  # whole numbers, unless a survey design rescales them
    rows: kernel.Rows
    lost_levels: frozenset[int]
    lost_terms: frozenset[int]


class Resampler:
    """Resamples observations or clusters with replacement, or follows a survey's design.

    From a stratum of k clusters it draws k - 1, and scales their weights by k / (k - 1) (Rao and
    Wu, 1988). A survey's own replicate weights are taken as they are.

    A resample that misses a level has fewer cutpoints, and one in which a term does not vary has
    no slope for it. One missing observation (or its cluster) is then put back, chosen at random:
    unlike drawing again, that always ends.
    """

    def __init__(self, table: Table, design: Design, clusters: Integers | None) -> None:
        self.table, self.clusters, self.row_counts = table, clusters, design.counts
        self.strata = self.replicates = None
        if (survey := design.survey) is not None:
            self.clusters, self.strata = survey.clusters, survey.strata
            if survey.replicates is not None and design.weights is not None:
                self.replicates = survey.replicates / design.weights[:, None]
        rows = table.merged(table.counts)
        values, vectors = np.linalg.eigh(_moments(rows, float(table.counts.sum()))[1])
        self.whitener = vectors / np.sqrt(np.maximum(values, 1e-7))

    def draw(self, rng: np.random.Generator, index: int = 0) -> Resample:
        """Return a resample in which every level occurs and every term varies."""
        table, counts = self.table, self._first_counts(rng, index)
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

    def _first_counts(self, rng: np.random.Generator, index: int) -> Counts:
        if self.replicates is not None:
            return self._by_pattern(self.replicates[:, index])
        if self.clusters is None:
            total = self.table.counts.sum()
            return rng.multinomial(total, self.table.counts / total)
        if self.strata is None:
            size = int(self.clusters.max()) + 1
            return self._cluster_counts(rng.multinomial(size, np.full(size, 1 / size)))
        sizes = np.bincount(self.strata)
        picks = np.repeat(sizes.cumsum() - sizes, sizes - 1) + rng.integers(sizes.repeat(sizes - 1))
        drawn = np.argsort(self.strata, kind="stable")[picks]
        times = np.bincount(drawn, minlength=len(self.strata)) * (sizes / (sizes - 1))[self.strata]
        return self._by_pattern(times[self.clusters])

    def _by_pattern(self, multipliers: Counts) -> Floats:
        each_row = multipliers * (1 if self.row_counts is None else self.row_counts)
        return np.bincount(self.table.pattern, each_row, len(self.table.first)).astype(float)

    def _cluster_counts(self, times_drawn: Integers) -> Integers:
        return self._by_pattern(times_drawn[self.clusters]).astype(np.int64)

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
