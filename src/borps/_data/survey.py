"""The sampling design: clusters within strata, or replicate weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from borps._data.clusters import code_labels
from borps._data.columns import Column
from borps._data.replicate_weights import ReplicateWeights, variance_constants
from borps._data.rows import RowSelection, check_amounts
from borps._utils.types import Floats, Integers
from borps._utils.wording import counted, listing
from borps._warnings import DataWarning, warn

# Below this, a standard error is itself uncertain by over a quarter: 1 / sqrt(2 df).
_FEW_DEGREES_OF_FREEDOM = 8
# Over all rows and replicates, full weights average to the weights within far less than this.
_MOST_SCALE_MISMATCH = 1.5


@dataclass(frozen=True, eq=False)
class Survey:
    """A sampling design. It has either `clusters` and `strata`, or `replicates`.

    Attributes
    ----------
    degrees_of_freedom : float
        Clusters minus strata, or those of the replicates.
    clusters : ndarray of shape (n,) or None
        Each kept row's cluster, as a position in `strata`.
    strata : ndarray of shape (n_clusters,) or None
        The stratum of every cluster of the whole design, even of one that has no kept row.
    replicates : ndarray of shape (n, R) or None
        Full weights, on the scale of the design's weights.
    method, scale, rscales
        Of the replicates: variance = scale * sum(rscales * (estimates - centre) ** 2).
    """

    degrees_of_freedom: float
    clusters: Integers | None = None
    strata: Integers | None = None
    replicates: Floats | None = None
    method: str | None = None
    scale: float | None = None
    rscales: Floats | None = None

    def __post_init__(self) -> None:
        for array in (self.clusters, self.strata, self.replicates, self.rscales):
            if array is not None:
                array.flags.writeable = False

    @property
    def n_clusters(self) -> int:
        """The number of clusters in the whole design; 0 with replicate weights."""
        return 0 if self.strata is None else len(self.strata)

    @property
    def n_strata(self) -> int:
        """The number of strata: 1 if none were given, and 0 with replicate weights."""
        return 0 if self.strata is None else int(self.strata.max()) + 1


def clustered_survey(clusters: Column | None, strata: Column | None, rows: RowSelection) -> Survey:
    """Nest the clusters within the strata. Without clusters, each input row is one."""
    n_input = len(rows.input_index)
    kept = np.arange(n_input) if rows.kept is None else rows.kept
    is_labelled = np.ones(n_input, dtype=bool)
    for role, column in (("clusters", clusters), ("strata", strata)):
        if column is not None:
            is_labelled &= ~column.is_missing()
            if absent := int(column.take(kept).is_missing().sum()):
                raise ValueError(
                    f"{column.described_as(role)} is missing in {counted(absent, 'row')}. Give "
                    "every row a label, or leave those rows out with subset=."
                )
    labelled = np.flatnonzero(is_labelled)
    unit = labelled if clusters is None else code_labels(clusters.take(labelled)).values
    stratum = None if strata is None else code_labels(strata.take(labelled))
    nested = unit if stratum is None else stratum.values.astype(np.int64) * n_input + unit
    distinct, codes = np.unique(nested, return_inverse=True)
    cluster_strata = (distinct // n_input).astype(np.int64)
    lonely = np.flatnonzero(np.bincount(cluster_strata) == 1)
    if stratum is not None and stratum.levels and lonely.size:
        raise ValueError(
            f"The stratum {listing(stratum.levels[code] for code in lonely)} of {stratum.name!r} "
            f"has a single {'row' if clusters is None else 'cluster'}, so its variance cannot be "
            "estimated. Merge it with a similar stratum. If you filtered the data, pass all of "
            "the rows, and choose among them with subset=."
        )
    codes = codes[np.searchsorted(labelled, kept)].astype(np.int64)
    used = np.unique(codes)
    if len(used) == 1:
        raise ValueError("The rows used lie in a single cluster; a variance needs at least two.")
    degrees_of_freedom = len(distinct) - int(cluster_strata.max()) - 1
    # A small domain is informed only by the clusters that it reaches.
    _warn_of_few(min(degrees_of_freedom, len(used) - 1))
    return Survey(degrees_of_freedom, codes, cluster_strata)


def replicated_survey(
    given: ReplicateWeights, columns: Sequence[Column], weights: Column, rows: RowSelection
) -> Survey:
    """Check replicate weights against the full sample's, and put them on the same scale."""
    assert rows.weights is not None
    replicates = np.empty((len(rows), len(columns)))
    for r, column in enumerate(column.take(rows.kept) for column in columns):
        check_amounts(column, "replicate_weights")
        if not np.isfinite(column.values).all() or not column.values.any():
            raise ValueError(
                f"{column.described_as('replicate_weights')} must be finite in every row used, "
                "and positive in some. A row that a replicate leaves out has the weight 0."
            )
        replicates[:, r] = column.values
    full = weights.take(rows.kept).values.astype(np.float64)
    _check_full_weights(replicates.mean(axis=1), full)
    replicates *= rows.weights.max() / full.max()
    scale, rscales = variance_constants(given, len(columns))
    degrees_of_freedom = float(given.df or len(columns) - 1)
    _warn_of_few(degrees_of_freedom)
    return Survey(degrees_of_freedom, None, None, replicates, given.method, scale, rscales)


def _check_full_weights(average: Floats, full: Floats) -> None:
    """Over the replicates, a row's full weights average to its weight; multipliers, to 1."""
    if np.abs(average - 1).sum() < np.abs(average - full).sum() / 2 and np.ptp(full) > 0:
        raise ValueError(
            "replicate_weights average about 1 in each row, whatever its weight, so they look "
            "like multipliers. Multiply each column by the weights."
        )
    ratio = average.sum() / full.sum()
    if not 1 / _MOST_SCALE_MISMATCH < ratio < _MOST_SCALE_MISMATCH:
        raise ValueError(
            f"replicate_weights are on average {ratio:.3g} times the weights. They must be full "
            "weights on the same scale: if they are multipliers, multiply them by the weights."
        )


def _warn_of_few(degrees_of_freedom: float) -> None:
    if degrees_of_freedom < _FEW_DEGREES_OF_FREEDOM:
        warn(
            f"The design has few degrees of freedom for the rows used ({degrees_of_freedom:g}), "
            "so its standard errors are rough, and intervals may miss more often than they claim.",
            DataWarning,
        )
