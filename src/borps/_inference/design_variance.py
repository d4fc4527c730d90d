"""The variance of a weighted total under the model's sampling design."""

import numpy as np

from borps._data import Design
from borps._utils.types import Floats, Integers


def has_design(design: Design) -> bool:
    """Say whether the model has survey weights, clusters, strata or replicate weights."""
    return design.weights is not None or design.survey is not None


def degrees_of_freedom(design: Design) -> float:
    """Return the design's degrees of freedom. Without clusters, each observation is one."""
    return float(design.n_obs - 1 if design.survey is None else design.survey.degrees_of_freedom)


def design_deviations(design: Design, values: Floats) -> Floats:
    """Return D, where D'D is the covariance of the total of weight * count * values.

    `values` is (rows, k), for one observation of each row of the design. Clusters are taken as
    drawn with replacement within strata, and one that has no row here has the total 0.
    """
    survey, weights = design.survey, design.mass
    if survey is None:
        counts = np.ones(len(values)) if design.counts is None else design.counts
        each = values * (weights / counts)[:, None]
        each -= counts @ each / design.n_obs
        return each * np.sqrt(counts * (design.n_obs / (design.n_obs - 1)))[:, None]
    if survey.replicates is not None:
        assert survey.scale is not None and survey.rscales is not None
        counts = np.ones(len(values)) if design.counts is None else design.counts
        totals = survey.replicates.T @ (values * counts[:, None])
        return (totals - totals.mean(axis=0)) * np.sqrt(survey.scale * survey.rscales)[:, None]
    assert survey.clusters is not None and survey.strata is not None
    totals = totals_by(survey.clusters, values * weights[:, None], survey.n_clusters)
    sizes = np.bincount(survey.strata)[:, None]
    means = totals_by(survey.strata, totals, survey.n_strata) / sizes
    return (totals - means[survey.strata]) * np.sqrt(sizes / (sizes - 1))[survey.strata]


def totals_by(codes: Integers, values: Floats, count: int) -> Floats:
    """Add up the rows of `values` that share a code: (count, k)."""
    from scipy.sparse import csr_array

    member = csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes)))
    return np.asarray(member @ values)
