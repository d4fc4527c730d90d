"""Robust intervals from one fit, by linearisation (Binder, 1983), and when a fit gets them.

docs/intervals.md derives them, and defines the symbols.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._families import Family
from borps._inference.samples import Posterior, Replicates, Samples
from borps._inference.uncertainty.collapse import (
    Guard,
    collapse_warning,
    collapsed_terms,
    floor_warning,
    has_clusters,
    raised_terms,
    thin_rows,
)
from borps._inference.uncertainty.design_variance import (
    covariance_root,
    degrees_of_freedom,
    has_design,
    unit_deviations,
)
from borps._inference.uncertainty.estimates import (
    Estimates,
    FitEstimates,
    IntervalMethod,
    SandwichFormula,
    VarianceFormula,
)
from borps._inference.uncertainty.pooling import PooledEstimates
from borps._mcmc import approximation
from borps._mcmc.approximation import Preconditioner, row_scores, whitened
from borps._runtime.blas import one_blas_thread
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads, showing_time
from borps._utils.arguments import check_choice
from borps._utils.types import Floats, Integers
from borps._warnings import DataWarning, Diagnostic, emit

# --- Robust intervals from one fit, by linearisation (Binder, 1983).
#
# With A the curvature of the log posterior, J the design's covariance of the weighted scores and P
# the prior's curvature, the covariance is the sandwich A^-1 (J + P) A^-1. P keeps the prior's width
# for what the data say little about; elsewhere it is negligible. Directions that too few units
# inform get a floor from the `Guard` of collapse.py.
#
# The sandwich is handed on as pairs of samples a small step to each side of the posterior mean. Any
# statistic of those samples then has its delta-method variance, with no derivative written.

_STEP = 1e-3  # epsilon, in SDs: second-order terms are then a millionth, and rounding is smaller
# The other constants are rules of thumb.
# The first differences for the curvature span this share of each marginal SD, because the SD given
# the other parameters can be far smaller.
_FIRST_WIDTH = 0.1
_SUBMODEL_DRAWS = 64  # the submodels' probabilities are their shares among this many draws
_FLATTEST = 0.7  # a submodel's curvature is at least this share of what the draws' spread implies


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearisation(Samples):
    """Small steps along the sandwich's axes."""

    def describe(self) -> str:
        """Say what the samples are."""
        return "linearisation"

    @classmethod
    def around(cls, posterior: Posterior, parameters: Floats) -> "Linearisation":
        """Wrap `parameters`, as (family, 1, step, parameter) at error scale 1, as samples."""
        return cls(
            design=posterior.design,
            families=tuple(posterior.at(i)[0] for i in range(len(posterior.families))),
            centre=posterior.centre,
            column_sd=posterior.column_sd,
            parameters=parameters,
        )


@dataclass(frozen=True, eq=False)
class Axes:
    """Coordinates u about a point, in which the unconstrained parameters are centre + factor u."""

    target: kernel.Target
    centre: Floats
    factor: Floats

    def points(self, directions: Floats) -> Floats:
        """Return the parameters a small step along each direction, and then a step back.

        `directions` is (axis, k), usually a root of a covariance. The result is (2 k, parameter).
        """
        steps = _STEP * (self.factor @ directions).T
        return self.target.constrain(np.ascontiguousarray(self.centre + np.vstack([steps, -steps])))

    def curvature(self, target: kernel.Target) -> Floats:
        """Return minus the Hessian of a log density in these coordinates."""
        return approximation.curvature(target.evaluate, self.centre, self.factor)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """One family's covariance along some axes, with the guard and without."""

    axes: Axes
    covariance: Floats
    unguarded: Floats
    deviations: Floats  # of the scores: a row for each sampling unit, where that is asked for


class Scorer:
    """Works out the meat of a fit's sandwiches.

    Parameters
    ----------
    posterior, table
        The fit and its rows.
    clusters
        Each row's unit, where the model has no design of its own.
    """

    def __init__(
        self, posterior: Posterior, table: Table, clusters: Integers | None = None
    ) -> None:
        self.posterior, self.clusters = posterior, clusters
        self.table = posterior.scaled_table(table)
        self.prepared = posterior.family.prepare(self.table)
        self.rows = self.prepared.rows()
        with one_blas_thread():
            weights = posterior.design.total_weights * thin_rows(posterior, clusters)
        self.thin = np.bincount(table.pattern, weights).astype(np.float64)  # by pattern

    def meat(
        self, family: Family, axes: Axes, monitor: kernel.Monitor
    ) -> tuple[Floats, Floats, Guard | None]:
        """Return the scores' deviations, the meat J + P, and a guard if any unit is thin.

        All are along `axes`. The deviations are (sampling unit, axis), and the meat is square.
        """
        table, design = self.table, self.posterior.design
        scores = row_scores(family, table, axes.target, axes.centre, axes.factor, monitor)
        deviations = unit_deviations(design, scores, self.clusters)

        def curvature_of(weights: Floats) -> Floats:
            some = replace(self.prepared, weights=None).merged(weights)
            return axes.curvature(family.target(some, monitor))

        units = (
            np.arange(len(table.first))
            if design.groups is None
            else design.groups.codes[table.first]
        )
        # With one unit of negligible weight and no other, the curvature is the prior's alone.
        prior = curvature_of(np.finfo(np.float64).eps * table.counts * (units == 0))
        meat, guard = _score_covariance(design, deviations) + positive_part(prior), None
        if self.thin.any():
            weight = 1.0 if table.weights is None else np.average(table.weights, weights=self.thin)
            is_clustered = has_clusters(design, self.clusters)
            guard = Guard(curvature_of(self.thin) - prior, weight, is_clustered)
        return deviations, meat, guard

    def at_mean(self, index: int, keeps_deviations: bool, monitor: kernel.Monitor) -> Sandwich:
        """Return the sandwich at the posterior mean of the family with this index.

        `keeps_deviations` keeps the scores' deviations, which a joint sandwich needs.
        """
        family, draws = self.posterior.at(index)
        target = family.target(self.rows, monitor)
        unconstrained = target.unconstrain(np.array(draws, order="C"))
        centre = target.unconstrain(draws.mean(axis=0, keepdims=True))[0]
        is_in = draws != 0  # a parameter that is not in a draw's submodel is exactly zero there
        if is_in.all():
            has_moved = np.ptp(unconstrained, axis=0) > 0
            width = np.where(has_moved, unconstrained.std(axis=0), family.rough_sd())
            guess = Preconditioner(centre, np.diag(_FIRST_WIDTH * width))
            axes = Axes(target, centre, whitened(target, guess, finds_mode=False).factor)
            curvature = np.eye(family.size)
        else:
            # With every component in at once, the curvature need not be positive definite, so it
            # cannot set the axes. This likelihood is smooth, so short fixed steps will do.
            axes = Axes(target, centre, np.diag(_FIRST_WIDTH * family.rough_sd()))
            curvature = axes.curvature(target)
        deviations, meat, guard = self.meat(family, axes, monitor)

        def covariance(guard: Guard | None) -> Floats:
            if is_in.all():
                return sandwich(meat, curvature, guard)[0]
            return _over_submodels(
                meat, curvature, guard, unconstrained / axes.factor.diagonal(), is_in
            )

        unguarded = covariance(None)
        guarded = unguarded if guard is None else covariance(guard)
        return Sandwich(
            axes, guarded, unguarded, deviations if keeps_deviations else deviations[:0].copy()
        )


def linearise(
    posterior: Posterior, table: Table, options: RunOptions, *, across_quantiles: bool = False
) -> tuple[Linearisation, VarianceFormula, list[Diagnostic]]:
    """Return the steps along the sandwich's axes, their variance formula, and any warnings.

    With `across_quantiles`, BORPS's separate fits get their joint sandwich (docs/across.md), so
    the steps hold the covariance between quantiles too. That multiplies the number of steps by the
    number of quantiles.
    """
    design, scorer, count = posterior.design, Scorer(posterior, table), len(posterior.families)
    tasks = [partial(scorer.at_mean, index, across_quantiles) for index in range(count)]
    with showing_time(options.progress, "Linearising"):
        each = run_on_threads(tasks, options.threads)
    with one_blas_thread():
        if across_quantiles:
            whole = _score_covariance(design, np.hstack([found.deviations for found in each]))
            for found, places in zip(each, np.split(np.arange(len(whole)), count), strict=True):
                # The axes make each A the identity, so the joint sandwich is the scores' joint
                # covariance. Each quantile's block then gets what its prior and its guard add.
                added = found.covariance - _score_covariance(design, found.deviations)
                whole[np.ix_(places, places)] += added
            roots = np.split(root_of(whole), count)
        else:
            roots = [root_of(found.covariance) for found in each]
        steps = np.array([found.axes.points(root) for found, root in zip(each, roots, strict=True)])
        # The slopes are the first unconstrained parameters, so the factor's first rows give them.
        both = [(found.axes.factor, found.covariance, found.unguarded) for found in each]
        names = raised_terms(design, both) if scorer.thin.any() else []
    diagnostics: list[Diagnostic] = [(floor_warning(design, names), DataWarning)] if names else []
    return *from_steps(posterior, steps, degrees_of_freedom(design)), diagnostics


def _score_covariance(design: Design, deviations: Floats) -> Floats:
    root = covariance_root(design, deviations)
    return root.T @ root


def from_steps(
    posterior: Posterior, steps: Floats, df: float
) -> tuple[Linearisation, VarianceFormula]:
    """Return the steps as samples, with the formula that gives any statistic of them its variance.

    `steps` is (family, step, parameter), from `Axes.points`. A pair of steps moves a statistic by
    ±epsilon d, so their squares over 2 epsilon^2 add up to d^2, as the delta method requires.
    """
    interval_method = SandwichFormula("robust", np.full(steps.shape[1], 1 / (2 * _STEP**2)), df)
    return Linearisation.around(posterior, steps[:, None]), interval_method


def root_of(covariance: Floats) -> Floats:
    """Return R, where R R' is a covariance that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def sandwich(meat: Floats, curvature: Floats, guard: Guard | None) -> tuple[Floats, Floats]:
    """Return A^-1 (J + P) A^-1 and A^-1, given the meat J + P and the curvature A."""
    values, vectors = np.linalg.eigh(curvature)
    root = vectors / np.sqrt(np.abs(values))
    middle = root.T @ meat @ root
    if guard is not None:
        middle = guard.floored(middle, root)
    return root @ middle @ root.T, root @ root.T


def _over_submodels(
    meat: Floats, curvature: Floats, guard: Guard | None, draws: Floats, is_in: np.ndarray
) -> Floats:
    """Return the submodels' average sandwich, plus the covariance between submodels.

        V = sum_m pi_m A_m^-1 (J + P)_m A_m^-1 + (Omega - W)+,   W = sum_m pi_m A_m^-1,

    where Omega is the draws' covariance. See docs/intervals.md, "Over the flexible form's
    submodels".

    Parameters
    ----------
    meat, curvature : (parameter, parameter)
        J + P and A at the mean of all the draws, with every component in.
    guard
        The floor for thin directions, if any unit is thin.
    draws : (draw, parameter)
        The posterior draws, along the same axes.
    is_in : (draw, parameter)
        Whether each draw's submodel has the parameter.
    """
    spaced = np.linspace(0, len(draws) - 1, _SUBMODEL_DRAWS).astype(int)
    submodels, times = np.unique(is_in[spaced], axis=0, return_counts=True)
    within, bread = np.zeros((2, *meat.shape))
    posterior = np.cov(draws.T)
    # A parameter's mean square over the draws that have it bounds its variance in a submodel.
    while_in = np.square(draws).sum(axis=0) / np.maximum(is_in.sum(axis=0), 1)
    widest = posterior + np.diag(np.maximum(while_in - posterior.diagonal(), 0) * ~is_in.all(0))
    for submodel, share in zip(submodels, times / _SUBMODEL_DRAWS, strict=True):
        block = np.ix_(submodel, submodel)
        own_guard = None if guard is None else guard.within(block)
        own, inverse = sandwich(meat[block], _bounded(curvature[block], widest[block]), own_guard)
        within[block] += share * own
        bread[block] += share * inverse
    # The positive part of Omega - W is taken where Omega + W = I, so no column's unit affects it.
    values, vectors = np.linalg.eigh(posterior + bread)
    is_varying = values > 1e-12 * values.max()
    axes = vectors[:, is_varying] * np.sqrt(values[is_varying])
    whiten = vectors[:, is_varying] / np.sqrt(values[is_varying])
    return within + axes @ positive_part(whiten.T @ (posterior - bread) @ whiten) @ axes.T


def _bounded(curvature: Floats, covariance: Floats) -> Floats:
    """Raise a curvature that implies far more variance than the draws have.

    The mean of several submodels is the mode of none, and the density there can be flat in some
    direction. On the axes where `covariance` is I, each eigenvalue becomes at least `_FLATTEST`.
    """
    values, vectors = np.linalg.eigh(covariance)
    if not values[0] > 1e-12 * values[-1]:  # too few draws to judge by
        return curvature
    root, inverse = vectors * np.sqrt(values), vectors / np.sqrt(values)
    values, vectors = np.linalg.eigh(root.T @ curvature @ root)
    axes = inverse @ vectors
    return np.asarray(axes * np.maximum(np.abs(values), _FLATTEST) @ axes.T)


def positive_part(matrix: Floats) -> Floats:
    """Return a symmetric matrix with its negative eigenvalues set to zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T


# --- Choose a fit's intervals, and attach them to its posterior.


def choose_intervals(intervals: str | None, design: Design, *, is_published: bool = False) -> str:
    """Return "posterior" or "robust", or refuse before any sampling.

    The published method has posterior intervals, unless a sampling design rules those out.
    """
    if intervals is None:
        is_posterior = design.groups is not None or (is_published and not has_design(design))
        return "posterior" if is_posterior else "robust"
    check_choice("intervals", intervals, ("posterior", "robust"))
    if intervals == "robust" and design.groups is not None:
        raise ValueError(
            'intervals="robust" does not work with random effects. For intervals that do not rest '
            "on the model, use fit.bootstrap(), which resamples whole groups."
        )
    return intervals


def with_intervals(
    fit: FitEstimates, table: Table, intervals: str, options: RunOptions
) -> FitEstimates:
    """Give a fit, which has posterior intervals so far, the kind of intervals that was chosen."""
    if intervals == "posterior":
        return fit
    posterior = fit.posterior
    steps, interval_method, diagnostics = linearise(posterior, table, options)
    if names := collapsed_terms(FitEstimates(posterior, steps, interval_method)):
        diagnostics.append((collapse_warning(names), DataWarning))
    posterior = replace(posterior, warnings=posterior.warnings + emit(diagnostics))
    return replace(fit, posterior=posterior, samples=steps, method=interval_method)


def for_testing(estimates: Estimates, options: RunOptions) -> Estimates:
    """Give BORPS its sandwich, since tests on its posterior covariance reject too often."""
    is_working = estimates.family.is_one_quantile and estimates.design.groups is None
    if estimates.interval_method.samples_rows or not is_working:
        return estimates
    return _linearised(estimates, options, across_quantiles=False)


def across_quantiles(estimates: Estimates, options: RunOptions) -> Estimates:
    """Return estimates whose samples hold the covariance between quantiles.

    A joint form's and a bootstrap's already do. BORPS's separate fits get their joint sandwich.
    """
    first = estimates.parts[0]
    if len(first.posterior.families) == 1 or isinstance(first.samples, Replicates):
        return estimates
    return _linearised(estimates, options, across_quantiles=True)


def _linearised(estimates: Estimates, options: RunOptions, *, across_quantiles: bool) -> Estimates:
    def linearised(part: FitEstimates) -> tuple[FitEstimates, list[Diagnostic]]:
        design = part.design
        steps, interval_method, diagnostics = linearise(
            part.posterior, Table.from_design(design), options, across_quantiles=across_quantiles
        )
        if not (part.interval_method.samples_rows or has_design(design) or design.groups):
            interval_method = replace(interval_method, df=np.inf)
        return replace(part, samples=steps, method=interval_method), diagnostics

    parts, unsaid = [], []
    for part in estimates.parts:
        key = ("sandwich", across_quantiles)
        found, diagnostics = part.kept.get(key, partial(linearised, part))
        parts.append(found)
        unsaid += [each for each in diagnostics if each[0] not in part.posterior.warnings]
    emit(list(dict.fromkeys(unsaid)))
    return _joined(parts)


def with_posterior_intervals(estimates: Estimates) -> Estimates:
    """Return the same fits, with the uncertainty that their posteriors give."""
    return _joined(
        [replace(p, samples=p.posterior, method=IntervalMethod()) for p in estimates.parts]
    )


def _joined(parts: list[FitEstimates]) -> Estimates:
    return parts[0] if len(parts) == 1 else PooledEstimates(tuple(parts))
