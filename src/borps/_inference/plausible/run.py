"""Draw the sets of plausible values, regress each one, and combine them: see docs/plausible.md."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from borps._data import Design
from borps._data.table import Table
from borps._inference.plausible import covariance
from borps._inference.plausible.estimator import PlausibleSlopes, Slopes, between_root
from borps._inference.plausible.reach import is_beyond, reach_note, reach_of
from borps._inference.plausible.regression import Regression, Regressors
from borps._inference.plausible.values import Imputer, Observations, pinned_scales
from borps._inference.samples import Posterior
from borps._inference.slopes.maps import SCALES
from borps._inference.uncertainty.collapse import floor_warning, raised_terms, thin_rows
from borps._inference.uncertainty.design_variance import has_unequal_units
from borps._inference.uncertainty.estimates import FitEstimates
from borps._inference.uncertainty.quantity import lengths, symmetric_root
from borps._inference.uncertainty.robust import root_of
from borps._runtime.blas import one_blas_thread
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import Progress, run_on_threads
from borps._utils.arguments import check_count, check_memory
from borps._utils.types import Floats
from borps._utils.wording import listing, name_quantiles
from borps._warnings import ConvergenceWarning, DataWarning, Diagnostic, emit

# The Monte Carlo variance of a mean of M sets is fmi / (M + 1) of its whole variance. So with 100,
# the Monte Carlo error is under a tenth of the SD, even if all of the information is missing.
SETS = 100
# The sandwich hardly differs between sets, and the larger they are the less it does. As a rule of
# thumb it is averaged over as many sets as hold this many values, but over about 2 to 10.
_SANDWICH_VALUES = 200_000
_SETS_IN_A_TASK = 5
_MOST_CONDITION = 1e7  # scaled columns with a larger condition number are refused as collinear


def check_design(design: Design, scale: str | None) -> None:
    """Refuse a model or a scale that has no plausible values."""
    if design.groups is not None:
        raise ValueError(
            "Plausible values do not work with random effects. For population-average slopes, "
            f"declare {design.groups.name} as clusters= instead. For slopes within groups, use "
            "Model.fit_joint."
        )
    if len(design.fitted_levels) == 2:
        raise ValueError(
            f"Plausible values need at least three levels, and {design.outcome} has two, which say "
            'nothing of how values spread within them. Use fit_joint(form="proportional").'
        )
    if scale is not None and scale not in SCALES:
        raise ValueError(
            f'Plausible values have scale="normal" or scale="outcome", not {scale!r}. The other '
            "scales belong to a model's own parameters: read them from fit_joint."
        )


def check_regression(design: Design, table: Table, imputations: int | None) -> int:
    """Refuse, before any sampling, a regression that cannot be run. Return the number of sets."""
    if not design.terms:
        raise ValueError(
            "fit_plausible estimates slopes, and the model has no terms. For the levels' shares, "
            'use fit_joint(form="proportional").'
        )
    with one_blas_thread():
        scaled = (table.X - table.centre) / table.column_sd
        lengths = np.linalg.svd(scaled * np.sqrt(design.total_weights)[:, None], compute_uv=False)
    if design.n_obs < len(design.terms) + 2 or lengths[0] > _MOST_CONDITION * lengths[-1]:
        raise ValueError(
            "fit_plausible has no prior on its slopes, so it needs columns that are not collinear, "
            "and more observations than columns. Drop some terms, or use Model.fit with a prior."
        )
    count = check_count("imputations", imputations, SETS, 2)
    check_memory(f"{count:,} imputations", 100 * count * len(design.terms), "Ask for fewer.")
    # A design's covariance comes from the sets too, and from few it would be mostly noise.
    return max(count, SETS) if has_unequal_units(design) else count


def with_plausible_slopes(
    flexible: FitEstimates, table: Table, count: int, options: RunOptions
) -> FitEstimates:
    """Return the flexible form's estimates, with the slopes of `count` sets of plausible values."""
    posterior, design = flexible.posterior, flexible.design
    observations, scales = Observations.of(design, table.pattern), pinned_scales(design)
    imputer = Imputer(posterior, observations, count, options.seed)
    with one_blas_thread():
        regressors = Regressors(posterior, observations)
        pilots, reach = imputer.draw(range(1), scales, kernel.Monitor())[:, 0], reach_of(imputer)
        diagnostics = _few_observations(regressors, flexible.quantiles)
    if unreached := np.compress(is_beyond(flexible.quantiles, reach), flexible.quantiles).tolist():
        diagnostics.append((reach_note(unreached, reach), DataWarning))

    start = partial(Regression.from_pilot, regressors, flexible.quantiles)
    regressions = run_on_threads([partial(start, pilot) for pilot in pilots], options.threads)
    runs = _Runs(imputer, dict(zip(scales, regressions, strict=True)))
    batches = [range(count)[m : m + _SETS_IN_A_TASK] for m in range(0, count, _SETS_IN_A_TASK)]
    with Progress(options.progress, count, "Regressing") as bar:
        tasks = [partial(runs.regress, numbers) for numbers in batches]
        run_on_threads(tasks, options.threads, bar, [len(numbers) for numbers in batches])
        tasks_ = [partial(runs.combine, each, posterior) for each in scales]
        slopes, raised = zip(*run_on_threads(tasks_, options.threads), strict=True)

    if names := list(dict.fromkeys(name for each in raised for name in each)):
        diagnostics.append((floor_warning(design, names), DataWarning))
    diagnostics += runs.failures()
    warnings = emit([each for each in diagnostics if each[0] not in posterior.warnings])
    estimator = PlausibleSlopes(
        dict(zip(scales, slopes, strict=True)), options.seed, reach, warnings
    )
    return replace(flexible, estimators=(estimator,))


class _Runs:
    """The regressions of every set on each scale. Threads fill in the sets that they are given."""

    def __init__(self, imputer: Imputer, regressions: dict[str, Regression]) -> None:
        self.imputer, self.regressions = imputer, regressions
        self.quantiles, shape = regressions["normal"].quantiles, regressions["normal"].start.shape
        self.coefficients = {scale: np.empty((imputer.count, *shape)) for scale in regressions}
        self.has_converged = np.ones((imputer.count, shape[0]), dtype=bool)
        sets = min(max(_SANDWICH_VALUES // len(imputer.observations), 2), 10)
        # Even and odd sets reach the outcome's units by different maps. An odd step takes in both.
        self.in_sandwich = range(0, imputer.count, (imputer.count // sets) | 1)
        self.values: dict[tuple[str, int], Floats] = {}

    def regress(self, numbers: range, monitor: kernel.Monitor) -> None:
        """Draw and regress these sets, and keep the values of only those in the sandwich."""
        drawn = self.imputer.draw(numbers, tuple(self.regressions), monitor)
        for (scale, regression), sets in zip(self.regressions.items(), drawn, strict=True):
            for number, values in zip(numbers, sets, strict=True):
                self.coefficients[scale][number], has_converged = regression.solve(values, monitor)
                self.has_converged[number] &= has_converged
                if number in self.in_sandwich:
                    self.values[scale, number] = values.copy()

    def combine(
        self, scale: str, posterior: Posterior, monitor: kernel.Monitor
    ) -> tuple[Slopes, list[str]]:
        """Return the slopes on a scale, and the terms whose variance the guard raised much."""
        regression, coefficients = self.regressions[scale], self.coefficients[scale]
        design, values = posterior.design, [self.values[scale, m] for m in self.in_sandwich]
        sandwich = covariance.Sandwich(
            regression, values, coefficients[list(self.in_sandwich)], scale == "normal"
        )
        is_complex = has_unequal_units(design)
        influences = np.zeros((len(design.X), *regression.start.shape)) if is_complex else None
        between = between_root(coefficients.reshape(len(coefficients), -1).T)
        rubin = sandwich.covariance(monitor, influences) + between @ between.T
        total = unguarded = rubin
        if influences is not None:
            through = covariance.influence_through_imputer(self.imputer, coefficients)
            influences += through.reshape(influences.shape)
            is_thin = thin_rows(posterior, None)
            total, unguarded = covariance.under_design(design, rubin, influences, is_thin)

        shape = len(self.quantiles), len(design.terms)
        to_slopes = np.kron(np.eye(shape[0]), regression.regressors.to_slopes)
        missing = np.square(lengths(to_slopes @ between) / lengths(to_slopes @ root_of(rubin)))
        slopes = Slopes(
            np.ascontiguousarray(
                (coefficients @ regression.regressors.to_slopes.T).transpose(1, 2, 0)
            ),
            symmetric_root((to_slopes @ root_of(total)).reshape(*shape, -1)),
            missing.reshape(shape),
        )
        each = [(own, total, unguarded) for own in np.split(to_slopes, shape[0])]
        return slopes, raised_terms(design, each) if is_complex else []

    def failures(self) -> list[Diagnostic]:
        """Warn of regressions that did not converge."""
        if self.has_converged.all():
            return []
        failed = np.compress(~self.has_converged.all(axis=0), self.quantiles).tolist()
        sets = np.count_nonzero(~self.has_converged.all(axis=1))
        message = (
            f"The quantile regression did not converge at {name_quantiles(failed)}, in {sets:,} of "
            f"{self.imputer.count:,} sets of values. Do not use the slopes there. Look for extreme "
            "weights or covariates."
        )
        return [(message, ConvergenceWarning)]


def _few_observations(regressors: Regressors, quantiles: tuple[float, ...]) -> list[Diagnostic]:
    """Warn if, of the observations that inform a slope, under one is expected beyond a quantile."""
    tails = np.minimum(quantiles, np.subtract(1, quantiles))
    is_few = np.outer(tails, regressors.effective_observations()) < 1
    if not is_few.any():
        return []
    terms = np.compress(is_few.any(axis=0), regressors.design.terms).tolist()
    where = name_quantiles(np.compress(is_few.any(axis=1), quantiles).tolist())
    message = (
        f"Too few observations inform {listing(terms)} to place {where}: fewer than one is "
        "expected beyond it. Those slopes are biased, and their intervals are too narrow. Merge "
        "rare categories, or use quantiles nearer to the median."
    )
    return [(message, DataWarning)]


def values_table(
    posterior: Posterior, table: Table, count: int, scale: str, seed: np.random.SeedSequence
) -> pd.DataFrame:
    """Return the sets as columns, in the data's order. A row's label repeats by its count."""
    design = posterior.design
    size = f"{count:,} plausible values for each of {design.n_obs:,} observations"
    check_memory(size, (2 * count + 50) * design.n_obs, "Ask for fewer.")
    observations = Observations.of(design, table.pattern, is_complete=True)
    imputer, order = (
        Imputer(posterior, observations, count, seed),
        np.argsort(observations.rows, kind="stable"),
    )
    values = np.empty((count, len(observations)))
    with one_blas_thread():
        for start in range(0, count, _SETS_IN_A_TASK):
            own = slice(start, start + _SETS_IN_A_TASK)
            values[own] = imputer.draw(range(count)[own], (scale,), kernel.Monitor())[0][:, order]
    index = design.index[observations.rows[order]]
    return pd.DataFrame(values.T, index, pd.RangeIndex(count, name="draw"), copy=False)
