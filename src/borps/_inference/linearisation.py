"""Robust intervals from one fit, by linearisation (Binder, 1983).

With A the curvature of the log posterior, J the design's covariance of the weighted scores and P
the prior's curvature, the covariance is the sandwich A^-1 (J + P) A^-1. P keeps the prior's width
for what the data say little about; elsewhere it is negligible. Directions that too few units
inform are guarded, as `collapse` explains.

The sandwich is handed on as pairs of samples a small step to each side of the posterior mean. Any
statistic of those samples then has its delta-method variance, with no derivative written.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from borps._data.table import Table
from borps._inference.collapse import Guard, floor_warning, has_clusters, thin_rows
from borps._inference.design_variance import degrees_of_freedom, design_deviations
from borps._inference.rules import VarianceFormula
from borps._inference.samples import Posterior, Samples
from borps._mcmc.warmup import Tuning, curvature_at
from borps._runtime.blas import one_blas_thread
from borps._runtime.blocks import stack_blocks
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._utils.types import Floats
from borps._warnings import DataWarning, Diagnostic

_STEP = 1e-3  # in SDs: second-order terms are then a millionth, and rounding is smaller still
_FIRST_WIDTH = 0.1  # of a marginal SD, which can be far wider than the conditional one
_ROUNDS = 6  # of measuring the curvature; two usually do
_LEAST_CURVATURE = 1e-3  # each round widens or narrows the differences at most thirtyfold
_SETTLED = (0.3, 3.0)  # within these, the differences were about one SD wide
_MOST_FORMS = 64  # draws whose forms stand for all of them
_FLATTEST = 0.7  # curvature within a form, as a share of what the draws imply
_NOTABLE_RISE = 2.0  # of a variance by the guard, from which on the user is told


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearisation(Samples):
    """Small steps along the sandwich's axes."""

    def describe(self) -> str:
        """Say what the samples are."""
        return "linearisation"

    @classmethod
    def around(cls, posterior: Posterior, parameters: Floats) -> "Linearisation":
        """Return these steps, as (family, 1, step, parameter), at error scale 1."""
        return cls(
            design=posterior.design,
            families=tuple(posterior.at(i)[0] for i in range(len(posterior.families))),
            centre=posterior.centre,
            column_sd=posterior.column_sd,
            parameters=parameters,
        )


def linearise(
    posterior: Posterior, table: Table, options: RunOptions
) -> tuple[Linearisation, VarianceFormula, list[Diagnostic]]:
    """Return the samples and the rule of robust intervals, and what to warn of."""
    table = replace(table, centre=posterior.centre, column_sd=posterior.column_sd)
    design, own = posterior.design, posterior.family.prepare(table)
    with one_blas_thread():
        thin = np.bincount(table.pattern, design.total_weights * thin_rows(posterior))
    tasks = [
        partial(_steps, posterior, index, table, own, own.rows(), thin.astype(np.float64))
        for index in range(len(posterior.families))
    ]
    steps, unguarded = np.array(run_on_threads(tasks, options.threads)).swapaxes(0, 1)
    multipliers = np.full(steps.shape[1], 1 / (2 * _STEP**2))
    rule = VarianceFormula("robust", multipliers, degrees_of_freedom(design))
    names = _raised_terms(posterior, steps, unguarded) if thin.any() else []
    diagnostics: list[Diagnostic] = [(floor_warning(design, names), DataWarning)] if names else []
    return Linearisation.around(posterior, steps[:, None]), rule, diagnostics


def _raised_terms(posterior: Posterior, steps: Floats, unguarded: Floats) -> list[str]:
    """Name the whole terms with a slope, or a contrast, whose variance the guard raised much."""
    names = []
    for term in posterior.design.whole_terms:
        for after, before in zip(steps, unguarded, strict=True):
            new, old = (
                each[:, term.columns] - each[:, term.columns].mean(0) for each in (after, before)
            )
            # The largest share of a contrast's variance that the guard supplied.
            supplied = np.linalg.pinv(new.T @ new, rcond=1e-10) @ (new.T @ new - old.T @ old)
            if np.linalg.eigvals(supplied).real.max() > 1 - 1 / _NOTABLE_RISE:
                names.append(term.name)
    return list(dict.fromkeys(names))


def _steps(
    posterior: Posterior,
    index: int,
    table: Table,
    own: Table,
    rows: kernel.Rows,
    thin: Floats,
    monitor: kernel.Monitor,
) -> list[Floats]:
    """Return one family's steps, with the guard and without. `thin` has a weight by pattern."""
    family, draws = posterior.at(index)
    target = family.target(rows, monitor)
    unconstrained = target.unconstrain(np.array(draws, order="C"))
    centre = target.unconstrain(draws.mean(axis=0, keepdims=True))[0]
    is_in = draws != 0  # a parameter that is out of a draw's form is exactly zero there
    if is_in.all():
        has_moved = np.ptp(unconstrained, axis=0) > 0
        width = np.where(has_moved, unconstrained.std(axis=0), family.rough_sd())
        factor = _whitening(target, centre, _FIRST_WIDTH * width)
    else:  # with all blocks at once there may be no curvature to whiten by, but all is smooth
        factor = np.diag(_FIRST_WIDTH * family.rough_sd())

    def around(axes: Floats) -> Floats:
        steps = _STEP * np.vstack([axes.T, -axes.T])
        return target.constrain(np.ascontiguousarray(centre + steps))

    nearby = np.asfortranarray(around(factor))

    def scores(block: slice) -> Floats:
        monitor.check()
        own_rows = table.first[block]
        X = posterior.scaled(table.X[own_rows])
        ahead, behind = np.hsplit(family.log_probability(X, table.codes[own_rows], nearby), 2)
        return (ahead - behind) / (2 * _STEP)

    by_pattern = stack_blocks(scores, len(table.first), len(nearby), threads=1)
    deviations = design_deviations(posterior.design, by_pattern[table.pattern])

    def curvature_of(weights: Floats) -> Floats:
        some = replace(own, weights=None).merged(weights)
        return curvature_at(family.target(some, monitor), Tuning(centre, factor))

    prior = curvature_of(np.eye(1, len(thin))[0] * np.finfo(np.float64).eps)
    meat = deviations.T @ deviations + _positive_part(prior)
    curvature = np.eye(len(meat)) if is_in.all() else curvature_at(target, Tuning(centre, factor))

    def steps_for(guard: Guard | None) -> Floats:
        if is_in.all():
            covariance = _sandwich(meat, curvature, guard)[0]
        else:
            scaled = unconstrained / factor.diagonal()
            covariance = _over_forms(meat, curvature, guard, scaled, is_in)
        values, vectors = np.linalg.eigh(covariance)
        return around(factor @ vectors * np.sqrt(np.maximum(values, 0.0)))

    if not thin.any():
        return [steps_for(None)] * 2
    weight = 1.0 if table.weights is None else np.average(table.weights, weights=thin)
    guard = Guard(curvature_of(thin) - prior, weight, has_clusters(posterior.design))
    return [steps_for(guard), steps_for(None)]


def _sandwich(meat: Floats, curvature: Floats, guard: Guard | None) -> tuple[Floats, Floats]:
    """Return the sandwich, and the inverse of the curvature."""
    values, vectors = np.linalg.eigh(curvature)
    root = vectors / np.sqrt(np.abs(values))
    whitened = root.T @ meat @ root
    if guard is not None:
        whitened = guard.floored(whitened, root)
    return root @ whitened @ root.T, root @ root.T


def _whitening(target: kernel.Target, centre: Floats, widths: Floats) -> Floats:
    """Return L, where L L' is the inverse of the curvature averaged over about one SD."""
    factor = np.diag(widths)
    for _ in range(_ROUNDS):
        values, vectors = np.linalg.eigh(curvature_at(target, Tuning(centre, factor)))
        values = np.clip(np.abs(values), _LEAST_CURVATURE, 1 / _LEAST_CURVATURE)
        factor = factor @ vectors / np.sqrt(values)
        if values.min() > _SETTLED[0] and values.max() < _SETTLED[1]:
            break
    return factor


def _over_forms(
    meat: Floats, curvature: Floats, guard: Guard | None, draws: Floats, is_in: np.ndarray
) -> Floats:
    """Return each form's own sandwich, averaged, plus the variation between forms."""
    spaced = np.linspace(0, len(draws) - 1, _MOST_FORMS).astype(int)
    forms, times = np.unique(is_in[spaced], axis=0, return_counts=True)
    within, bread = np.zeros((2, *meat.shape))
    posterior = np.cov(draws.T)
    # How far each parameter ranges while it is in, which bounds its variance within any form.
    while_in = np.square(draws).sum(axis=0) / np.maximum(is_in.sum(axis=0), 1)
    widest = posterior + np.diag(np.maximum(while_in - posterior.diagonal(), 0) * ~is_in.all(0))
    for form, share in zip(forms, times / _MOST_FORMS, strict=True):
        block = np.ix_(form, form)
        own_guard = None if guard is None else guard.within(block)
        sandwich, inverse = _sandwich(
            meat[block], _bounded(curvature[block], widest[block]), own_guard
        )
        within[block] += share * sandwich
        bread[block] += share * inverse
    # The posterior's covariance less that within forms, in axes that do not depend on the columns.
    values, vectors = np.linalg.eigh(posterior + bread)
    is_varying = values > 1e-12 * values.max()
    axes = vectors[:, is_varying] * np.sqrt(values[is_varying])
    whiten = vectors[:, is_varying] / np.sqrt(values[is_varying])
    return within + axes @ _positive_part(whiten.T @ (posterior - bread) @ whiten) @ axes.T


def _bounded(curvature: Floats, covariance: Floats) -> Floats:
    """Raise a curvature that implies far more variance than the draws have.

    The mean of several forms is no form's mode, and the density there can be flat in a direction.
    """
    values, vectors = np.linalg.eigh(covariance)
    if not values[0] > 1e-12 * values[-1]:  # too few draws to judge by
        return curvature
    root, inverse = vectors * np.sqrt(values), vectors / np.sqrt(values)
    values, vectors = np.linalg.eigh(root.T @ curvature @ root)
    axes = inverse @ vectors
    return np.asarray(axes * np.maximum(np.abs(values), _FLATTEST) @ axes.T)


def _positive_part(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T
