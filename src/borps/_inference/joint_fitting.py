"""From checked data to the joint model's posterior, with its warnings."""

from dataclasses import replace

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._families import ProportionalFamily
from borps._families.joint import LEAST_LINEAR_SCALE, JointFamily
from borps._inference.diagnose import unconverged, undecided_terms
from borps._inference.fitting import sample_posterior, with_groups
from borps._inference.samples import Posterior
from borps._mcmc.chains import DEFAULT_SCHEDULE, Schedule
from borps._runtime.options import RunOptions
from borps._warnings import DataWarning, Diagnostic, emit

SCHEDULES = {
    "linear": Schedule(draws=1000, warmup=500, chains=4),
    "proportional": DEFAULT_SCHEDULE,
}
_REMEDY = (
    "Raise draws and warmup. If they still disagree, the posterior has several modes and the data "
    "cannot support this model."
)


def fit_joint(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    form: str,
    schedule: Schedule,
    options: RunOptions,
) -> Posterior:
    """Sample the joint model once, to be read at each quantile."""
    if form != "proportional":
        _refuse_without_spread(design, form)
    schedule.check_memory((len(quantiles) + 2) * (len(design.terms) + table.levels))
    kind = ProportionalFamily if form == "proportional" else JointFamily
    family = with_groups(kind(len(design.terms), table.level_weights(), quantiles), design)
    posterior = sample_posterior(design, table, [family], schedule, options)
    diagnostics = undecided_terms(posterior, table, options)
    if form == "proportional":
        diagnostics += unconverged(posterior, "Raise draws and warmup.")
    else:
        diagnostics += _unidentified(posterior) + unconverged(posterior, _REMEDY)
    return replace(posterior, sampler="joint", warnings=emit(diagnostics))


def _refuse_without_spread(design: Design, form: str) -> None:
    """Refuse data that cannot show a spread."""
    if len(design.fitted_levels) == 2:
        raise ValueError(
            f"The joint model needs at least three levels, and {design.outcome} has two, which "
            'cannot tell a shift from a change in spread. Use form="proportional", or Model.fit.'
        )
    if not design.terms:
        raise ValueError(
            f'form="{form}" needs a term: without one, nothing shows the shape of the error. '
            'Use form="proportional".'
        )


def _unidentified(posterior: Posterior) -> list[Diagnostic]:
    """Check that the data identify the error's distribution, and that its scale stays positive."""
    design = posterior.design
    diagnostics: list[Diagnostic] = []
    if len(design.fitted_levels) == 3 and all(len(np.unique(x)) == 2 for x in design.X.T):
        message = (
            "With three levels and only binary covariates the data cannot identify the error's "
            "distribution, so the prior decides how the joint model's slopes change with the "
            "quantile."
        )
        diagnostics.append((message, DataWarning))

    gamma = posterior.block("gamma")[0].mean(axis=(0, 1))
    scale = 1 + np.einsum("ij,j->i", design.X, gamma) - (posterior.centre * gamma).sum()
    if narrow := int((scale < LEAST_LINEAR_SCALE).sum()):
        culprit = np.argmin((design.X[scale.argmin()] - posterior.centre) * gamma)
        message = (
            f"The fitted scale is near zero (under {LEAST_LINEAR_SCALE} of its average) for "
            f"{narrow:,} of {len(scale):,} rows, chiefly through {design.terms[culprit]!r}. The "
            "slopes by quantile do not describe those rows. Transform that term, or look for "
            "outliers in it."
        )
        diagnostics.append((message, DataWarning))
    return diagnostics
