"""Robust intervals from one fit, by linearisation (Binder, 1983).

With A the curvature of the log posterior, J the design's covariance of the weighted scores and P
the prior's curvature, the covariance is the sandwich A^-1 (J + P) A^-1. P keeps the prior's width
for what the data say little about; elsewhere it is negligible.

The sandwich is handed on as pairs of samples a small step to each side of the posterior mean. Any
statistic of those samples then has its delta-method variance, with no derivative written.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from borps._data.table import Table
from borps._inference.design_variance import degrees_of_freedom, design_deviations
from borps._inference.rules import VarianceFormula
from borps._inference.samples import Posterior, Samples
from borps._mcmc.warmup import Tuning, curvature_at
from borps._runtime.blocks import stack_blocks
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._utils.types import Floats
from borps._utils.wording import listing
from borps._warnings import DataWarning, Diagnostic

_STEP = 1e-3  # in SDs: second-order terms are then a millionth, and rounding is smaller still
_FIRST_WIDTH = 0.1  # of a marginal SD, which can be far wider than the conditional one
_ROUNDS = 6  # of measuring the curvature; two usually do
_LEAST_CURVATURE = 1e-3  # each round widens or narrows the differences at most thirtyfold
_SETTLED = (0.3, 3.0)  # within these, the differences were about one SD wide
_MOST_FORMS = 64  # draws whose forms stand for all of them
_COLLAPSED = 0.5  # a standard error under this share of the posterior SD is suspect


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
) -> tuple[Linearisation, VarianceFormula]:
    """Return the samples and the rule of robust intervals."""
    table = replace(table, centre=posterior.centre, column_sd=posterior.column_sd)
    own = posterior.family.prepare(table)
    tasks = [
        partial(_steps, posterior, index, table, own, own.rows())
        for index in range(len(posterior.families))
    ]
    steps = np.array(run_on_threads(tasks, options.threads))
    multipliers = np.full(steps.shape[1], 1 / (2 * _STEP**2))
    rule = VarianceFormula("robust", multipliers, degrees_of_freedom(posterior.design))
    return Linearisation.around(posterior, steps[:, None]), rule


def _steps(
    posterior: Posterior,
    index: int,
    table: Table,
    own: Table,
    rows: kernel.Rows,
    monitor: kernel.Monitor,
) -> Floats:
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
    weightless = own.merged(np.eye(1, len(own.counts))[0] * np.finfo(np.float64).eps)
    prior = curvature_at(family.target(weightless, monitor), Tuning(centre, factor))
    covariance = deviations.T @ deviations + _positive_part(prior)  # if whitened, A = I
    if not is_in.all():
        curvature = curvature_at(target, Tuning(centre, factor))
        covariance = _over_forms(covariance, curvature, unconstrained / factor.diagonal(), is_in)
    values, vectors = np.linalg.eigh(covariance)
    return around(factor @ vectors * np.sqrt(np.maximum(values, 0.0)))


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


def _over_forms(meat: Floats, curvature: Floats, draws: Floats, is_in: np.ndarray) -> Floats:
    """Return each form's own sandwich, averaged, plus the variation between forms."""
    spaced = np.linspace(0, len(draws) - 1, _MOST_FORMS).astype(int)
    forms, times = np.unique(is_in[spaced], axis=0, return_counts=True)
    within, bread = np.zeros((2, *meat.shape))
    for form, share in zip(forms, times / _MOST_FORMS, strict=True):
        block = np.ix_(form, form)
        values, vectors = np.linalg.eigh(curvature[block])
        inverse = vectors / np.abs(values) @ vectors.T
        within[block] += share * inverse @ meat[block] @ inverse
        bread[block] += share * inverse
    # The posterior's covariance less that within forms, in axes that do not depend on the columns.
    posterior = np.cov(draws.T)
    values, vectors = np.linalg.eigh(posterior + bread)
    is_varying = values > 1e-12 * values.max()
    axes = vectors[:, is_varying] * np.sqrt(values[is_varying])
    whiten = vectors[:, is_varying] / np.sqrt(values[is_varying])
    return within + axes @ _positive_part(whiten.T @ (posterior - bread) @ whiten) @ axes.T


def _positive_part(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T


def collapsed_terms(
    posterior: Posterior, samples: Samples, rule: VarianceFormula
) -> list[Diagnostic]:
    """Warn of slopes whose sandwich is too small to be true, as when few clusters inform them."""
    from scipy.special import chdtri

    steps = samples.beta_over_sigma[:, 0].swapaxes(1, 2)
    robust = rule.quantity(steps.mean(axis=-1), steps).sd
    # With few degrees of freedom a sound standard error, too, is sometimes small.
    least = min(_COLLAPSED, np.sqrt(chdtri(rule.df, 0.999) / rule.df))
    is_small = (robust < least * posterior.beta_over_sigma.std(axis=(1, 2))).any(axis=0)
    if not is_small.any():
        return []
    names = [term for term, flag in zip(posterior.design.terms, is_small, strict=True) if flag]
    message = (
        f"The robust standard error of {listing(names)} is under half of its posterior SD. That "
        "usually means that only a few rows or clusters inform it, and its interval is then too "
        'narrow. Merge rare categories, or compare with intervals="posterior".'
    )
    return [(message, DataWarning)]
