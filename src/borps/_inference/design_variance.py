"""The variance of a weighted total under the model's sampling design."""

import numpy as np

from borps._data import Design, Survey
from borps._utils.types import Floats, Integers
from borps._utils.wording import listing


def has_design(design: Design) -> bool:
    """Say whether the model has survey weights, clusters, strata or replicate weights."""
    return design.weights is not None or design.survey is not None


def has_unequal_units(design: Design) -> bool:
    """Say whether the rows are anything but independent observations of equal weight."""
    weights = design.weights
    return design.survey is not None or bool(weights is not None and np.ptp(weights) > 0)


def describe_design(design: Design) -> str:
    """Give the size of the sampling design over the rows used, if there is one."""
    if (survey := design.survey) is None:
        return ""
    if survey.replicates is not None:
        return f"{survey.replicates.shape[1]:,} {survey.method} replicate weights"
    strata = f" in {survey.n_strata:,} strata" * (survey.n_strata > 1)
    return f"{survey.n_clusters:,} clusters{strata}"


def sampling_units(design: Design, clusters: Integers | None = None) -> Survey | None:
    """Return the model's design. Without one, `clusters` or else its groups make one."""
    if clusters is None and design.groups is not None:
        clusters = design.groups.codes
    if design.survey is not None or clusters is None:
        return design.survey
    return Survey(clusters, np.zeros(clusters.max() + 1, dtype=np.int64))


def degrees_of_freedom(design: Design, clusters: Integers | None = None) -> float:
    """Return the design's degrees of freedom. Without clusters, each observation is one."""
    survey = sampling_units(design, clusters)
    return float(design.n_obs - 1 if survey is None else survey.degrees_of_freedom)


def design_deviations(design: Design, values: Floats, clusters: Integers | None = None) -> Floats:
    """Return D, where D'D is the covariance of the total of weight * count * values.

    `values` is (rows, k), for one observation of each row of the design. Clusters are taken as
    drawn with replacement within strata, and one that has no row here has the total 0.
    """
    survey, weights = sampling_units(design, clusters), design.total_weights
    counts = np.ones(len(values)) if design.counts is None else design.counts
    if survey is None:
        each = values * (weights / counts)[:, None]
        each -= counts @ each / design.n_obs
        return each * np.sqrt(counts * (design.n_obs / (design.n_obs - 1)))[:, None]
    if survey.replicates is not None:
        totals = survey.replicates.T @ (values * counts[:, None])
        return (totals - totals.mean(axis=0)) * np.sqrt(replicate_multipliers(survey))[:, None]
    assert survey.clusters is not None
    assert survey.strata is not None
    totals = totals_by(survey.clusters, values * weights[:, None], len(survey.strata))
    sizes = np.bincount(survey.strata)[:, None]
    means = totals_by(survey.strata, totals, survey.n_strata) / sizes
    return (totals - means[survey.strata]) * np.sqrt(sizes / (sizes - 1))[survey.strata]


def replicate_multipliers(survey: Survey) -> Floats:
    """Return what each replicate's squared deviation is multiplied by."""
    return np.asarray(survey.rscales) * np.asarray(survey.scale)


def refitted_replicates(survey: Survey) -> Integers:
    """Return the replicates that a bootstrap refits: those that leave some row in, as in R."""
    assert survey.replicates is not None
    if (negative := np.flatnonzero((survey.replicates < 0).any(axis=0))).size:
        names = listing(survey.replicate_names[r] for r in negative)
        raise ValueError(
            f"replicate_weights are negative in {names}, and a refit cannot use a negative weight. "
            "Read the fit's robust intervals, which use these replicates as they are."
        )
    return np.flatnonzero(survey.replicates.any(axis=0))


def totals_by(codes: Integers, values: Floats, count: int) -> Floats:
    """Add up the rows of `values` that share a code: (count, k)."""
    from scipy.sparse import csr_array

    member = csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes)))
    return np.asarray(member @ values)
