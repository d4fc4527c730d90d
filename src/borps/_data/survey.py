"""The sampling design: clusters within strata, two-way clusters, or replicate weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from borps._data.clusters import code_labels, distinct_labels, outer_factors
from borps._data.columns import Column
from borps._data.replicate_weights import ReplicateWeights, variance_constants, warn_of_wrong_method
from borps._data.rows import RowSelection, check_numbers
from borps._runtime.blas import one_blas_thread
from borps._utils.types import Floats, Integers
from borps._utils.wording import counted, listing
from borps._warnings import DataWarning, warn

# Below this, a standard error is itself uncertain by over a quarter: 1 / sqrt(2 df).
_FEW_DEGREES_OF_FREEDOM = 8
# Over all rows and replicates, full weights average to the weights within far less than this.
_MOST_SCALE_MISMATCH = 1.5
_RANK_TOLERANCE = 1e-5  # of a replicate's length, as in R's survey; less is taken for rounding


@dataclass(frozen=True, eq=False)
class Survey:
    """A sampling design. It has either `clusters` and `strata`, or `replicates`.

    Attributes
    ----------
    clusters : ndarray of shape (n,) or None
        Each kept row's cluster, as a position in `strata`.
    strata : ndarray of shape (n_clusters,) or None
        The stratum of each cluster. Every stratum has kept rows, but a cluster may have none.
    crossed : ndarray of shape (n,) or None
        For two-way clusters: each kept row's code on the factor with more labels. `clusters` is
        then the factor with fewer, which sets the degrees of freedom, and there is one stratum.
    cluster_names : tuple of str
        The columns behind `clusters` and any `crossed`, if several were given.
    replicates : ndarray of shape (n, R) or None
        Full weights, on the scale of the design's weights.
    method, scale, rscales
        Of the replicates: variance = scale * sum(rscales * (estimates - centre) ** 2).
    given_df : float or None
        The degrees of freedom, if the user gave them.
    replicate_names : tuple of str
        The replicates' columns, if they are known.
    """

    clusters: Integers | None = None
    strata: Integers | None = None
    crossed: Integers | None = None
    cluster_names: tuple[str, ...] = ()
    replicates: Floats | None = None
    method: str | None = None
    scale: float | None = None
    rscales: Floats | None = None
    given_df: float | None = None
    replicate_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for array in (self.clusters, self.strata, self.crossed, self.replicates, self.rscales):
            if array is not None:
                array.flags.writeable = False

    @classmethod
    def of_clusters(cls, clusters: Integers, strata: Integers) -> Self:
        """Leave out the strata that have no kept row, since they add nothing to any variance."""
        stays = np.isin(strata, strata[clusters])
        position = np.cumsum(stays, dtype=np.int64) - 1
        return cls(position[clusters], np.unique(strata[stays], return_inverse=True)[1])

    @property
    def factors(self) -> list[Integers]:
        """Each kept row's cluster, for each way of clustering: none, one or two."""
        return [codes for codes in (self.clusters, self.crossed) if codes is not None]

    @property
    def n_clusters(self) -> int:
        """The number of clusters that have kept rows; 0 with replicate weights."""
        return 0 if self.clusters is None else int(np.count_nonzero(np.bincount(self.clusters)))

    @property
    def n_strata(self) -> int:
        """The number of strata: 1 if none were given, and 0 with replicate weights."""
        return 0 if self.strata is None else int(self.strata.max()) + 1

    @cached_property
    def counted_df(self) -> int:
        """Clusters less strata, or the replicates' rank less 1, over the kept rows. It can be 0."""
        if self.replicates is None:
            return self.n_clusters - self.n_strata
        return _rank(self.replicates) - 1

    @property
    def degrees_of_freedom(self) -> float:
        """What every interval and test uses: the user's number, or the count with a floor of 1."""
        return float(self.given_df or max(self.counted_df, 1))


def _rank(replicates: Floats) -> int:
    with one_blas_thread():
        products = replicates.T @ replicates
        lengths = np.sqrt(products.diagonal())
        lengths[lengths == 0] = 1.0
        squares = np.linalg.eigvalsh(products / np.outer(lengths, lengths))
    return int(np.count_nonzero(squares > _RANK_TOLERANCE**2))


def clustered_survey(
    clusters: Sequence[Column], strata: Sequence[Column], rows: RowSelection
) -> Survey:
    """Return one-way or two-way clusters. A column that is nested in another adds nothing to it."""
    for role, columns in [("clusters", clusters), ("strata", strata)]:
        for column in columns:
            if absent := int(column.take(rows.kept).is_missing().sum()):
                raise ValueError(
                    f"{column.described_as(role)} is missing in {counted(absent, 'row')}. Give "
                    "every row a label, or leave those rows out with subset=."
                )
    if len(clusters) < 2:
        survey = _one_way(clusters[0] if clusters else None, strata, rows)
    else:
        factors = [distinct_labels(column.take(rows.kept)).values for column in clusters]
        outer = [clusters[position] for position in outer_factors(factors)]
        survey = _two_way(outer, strata, rows) if outer[1:] else _one_way(outer[0], strata, rows)
        survey = replace(survey, cluster_names=tuple(column.name for column in outer))
    _warn_of_few(survey)
    return survey


def _two_way(clusters: Sequence[Column], strata: Sequence[Column], rows: RowSelection) -> Survey:
    """Cross two columns, the coarser first. Only the labels of the rows used count."""
    names = listing(column.name for column in clusters)
    if len(clusters) > 2:
        raise ValueError(
            f"clusters can cross two columns, but none of {names} is nested in another. Keep "
            "two, and make the one with the fewest labels an ordinary term."
        )
    if strata:
        raise ValueError(
            f"strata cannot be combined with two-way clusters, and {names} are crossed. Leave the "
            "strata out. If one column's labels start again within the other's, give only the "
            "outer one."
        )
    fewer, more = (code_labels(c.take(rows.kept)).values.astype(np.int64) for c in clusters)
    return Survey(fewer, np.zeros(fewer.max() + 1, dtype=np.int64), crossed=more)


def _one_way(clusters: Column | None, strata: Sequence[Column], rows: RowSelection) -> Survey:
    """Nest the clusters within the combinations of `strata`. Without clusters, each row is one."""
    n_input = len(rows.input_index)
    kept = np.arange(n_input) if rows.kept is None else rows.kept
    is_labelled = np.ones(n_input, dtype=bool)
    for column in [clusters, *strata]:
        if column is not None:
            is_labelled &= ~column.is_missing()
    labelled = np.flatnonzero(is_labelled)
    unit = labelled if clusters is None else code_labels(clusters.take(labelled)).values
    layers = [code_labels(column.take(labelled)) for column in strata]
    stratum = np.zeros(len(labelled), dtype=np.int64)
    for layer in layers:
        stratum = np.unique(stratum * n_input + layer.values, return_inverse=True)[1]
    distinct, codes = np.unique(stratum * n_input + unit, return_inverse=True)
    cluster_strata, used = distinct // n_input, np.searchsorted(labelled, kept)

    lonely = np.intersect1d(np.flatnonzero(np.bincount(cluster_strata) == 1), stratum[used])
    if layers and lonely.size:
        examples = np.unique(stratum, return_index=True)[1][lonely]
        raise ValueError(
            f"The stratum {listing(_stratum_label(layers, row) for row in examples)} of "
            f"{listing(layer.name for layer in layers)} has a single "
            f"{'row' if clusters is None else 'cluster'}, so its variance cannot be estimated. "
            "Merge it with a similar stratum. If you filtered the data, pass all of the rows, and "
            "choose among them with subset=."
        )
    survey = Survey.of_clusters(codes[used], cluster_strata)
    if survey.n_clusters == 1:
        raise ValueError("The rows used lie in a single cluster; a variance needs at least two.")
    return survey


def _stratum_label(layers: Sequence[Column], row: int) -> object:
    labels = tuple((layer.levels or ())[layer.values[row]] for layer in layers)
    return labels[0] if len(labels) == 1 else labels


def replicated_survey(
    given: ReplicateWeights, columns: Sequence[Column], weights: Column, rows: RowSelection
) -> Survey:
    """Check replicate weights against the full sample's, and put them on the same scale."""
    assert rows.weights is not None
    replicates = np.empty((len(rows), len(columns)))
    for r, column in enumerate(columns):
        check_numbers(column, "replicate_weights")  # calibration can make some negative
        replicates[:, r] = column.take(rows.kept).values
        if not np.isfinite(replicates[:, r]).all():
            raise ValueError(
                f"{column.described_as('replicate_weights')} must be finite in every row used. "
                "A row that a replicate leaves out has the weight 0."
            )
        if not (column.values > 0).any():
            raise ValueError(
                f"{column.described_as('replicate_weights')} is positive in no row. If you "
                "filtered the data, pass all of the rows, and choose among them with subset=."
            )
    full = weights.take(rows.kept).values.astype(np.float64)
    _check_full_weights(replicates.mean(axis=1), full)
    replicates *= rows.weights.max() / full.max()
    scale, rscales = variance_constants(given, len(columns))
    survey = Survey(
        replicates=replicates,
        method=given.method,
        scale=scale,
        rscales=rscales,
        given_df=None if given.df is None else float(given.df),
        replicate_names=tuple(column.name for column in columns),
    )
    warn_of_wrong_method(given, replicates, rows.weights, survey.counted_df + 1)
    _warn_of_few(survey)
    return survey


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


def _warn_of_few(survey: Survey) -> None:
    if survey.counted_df == 0 and survey.given_df is None:
        warn(
            "The design has too few degrees of freedom for the rows used (0): no stratum has them "
            "in two clusters. Intervals use 1, but even the standard errors may be far too small. "
            "Widen the subset, or merge strata.",
            DataWarning,
        )
    elif (df := survey.degrees_of_freedom) < _FEW_DEGREES_OF_FREEDOM:
        message = (
            f"The design has few degrees of freedom for the rows used ({df:g}), so its standard "
            "errors are rough, and intervals may miss more often than they claim."
        )
        if survey.crossed is not None:
            fewer, more = survey.cluster_names
            message += (
                f" {fewer!r} was read as crossed with {more!r}. If the labels of one start again "
                "within the other, give only the outer one."
            )
        warn(message, DataWarning)
