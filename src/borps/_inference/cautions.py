"""What to warn of after a fit."""

from dataclasses import replace

import numpy as np

from borps._analysis.scales import cutpoint_names
from borps._data import Design
from borps._data.table import Table
from borps._families.joint import LEAST_LINEAR_SCALE
from borps._families.laplace import LaplaceProblem
from borps._inference.posterior import Posterior
from borps._mcmc.chains import Runner, Schedule, sample
from borps._mcmc.diagnostics import mixing_fault
from borps._warnings import Caution, ConvergenceWarning, DataWarning
from borps.priors import NormalPrior

_PROBE_SCHEDULE = Schedule(draws=300, warmup=300, chains=1)
# In error SDs for one SD of the column. A slope that the data bound on one side only keeps
# about 6 of the default prior's 10; one that they bound on both sides is far below this.
_PRIOR_DECIDES = 2.5


def _coefficient_names(design: Design) -> list[str]:
    cutpoints = [f"the cutpoint {name}" for name in cutpoint_names(design)]
    return [*map(repr, design.terms), *cutpoints]


def unconverged(posterior: Posterior, faults: list[str | None], remedy: str) -> list[Caution]:
    """Add each quantile's mixing to the faults already found, in one message."""
    names = _coefficient_names(posterior.design)
    identified = posterior.coefficients() / posterior.sigma[..., None]
    lines = []
    for q, draws, fault in zip(posterior.quantiles, identified, faults, strict=True):
        if found := " and ".join(filter(None, [fault, mixing_fault(draws, names)])):
            lines.append(f"at quantile {q:g}, {found}")
    if not lines:
        return []
    return [(f"The chains have not converged: {'; '.join(lines)}. {remedy}", ConvergenceWarning)]


def undecided_terms(posterior: Posterior, table: Table, runner: Runner) -> list[Caution]:
    """Find terms that the data leave unbounded, as under separation.

    The sign is a wide posterior under a weak default prior. Other priors hide it, and short
    chains or the paper's sweep may not show it, so those fits add one short default chain.
    """
    terms = posterior.design.terms
    problems, draws = posterior.problems, posterior.parameters
    if (
        posterior.prior not in (None, NormalPrior())
        or draws[0, ..., 0].size < _PROBE_SCHEDULE.draws
    ):
        problems = [LaplaceProblem(len(terms), posterior.level_mass, 0.5, NormalPrior())]
        quiet = replace(runner, schedule=_PROBE_SCHEDULE, progress=False)
        draws = sample(problems, table, quiet, sweep=False)
    units = np.array([[problem.unit] for problem in problems])
    spread = (draws[..., : len(terms)].std(axis=(1, 2)) / units).max(axis=0)
    undecided = [repr(term) for term, sd in zip(terms, spread, strict=True) if sd > _PRIOR_DECIDES]
    if not undecided:
        return []
    message = (
        f"The prior decides the size of the effect of {', '.join(undecided)}: the data do not "
        "bound it. Usually a term separates the levels perfectly, or is nearly collinear with "
        "others. Drop or merge it, or choose a prior for it that you can defend."
    )
    return [(message, DataWarning)]


def of_joint_fit(posterior: Posterior) -> list[Caution]:
    """Check that the data identify the joint model, and that its chains agree."""
    design, draws = posterior.design, posterior.parameters[0]
    cautions: list[Caution] = []
    if len(design.fitted_levels) == 3 and all(len(np.unique(x)) == 2 for x in design.X.T):
        message = (
            "With three levels and only binary covariates the data cannot identify the error "
            "law, so the prior decides how the joint model's slopes change with the quantile."
        )
        cautions.append((message, DataWarning))

    gamma = posterior.spread().mean(axis=(0, 1))
    scale = 1 + np.einsum("ij,j->i", design.X, gamma) - (posterior.centre * gamma).sum()
    if narrow := int((scale < LEAST_LINEAR_SCALE).sum()):
        culprit = np.argmin((design.X[scale.argmin()] - posterior.centre) * gamma)
        message = (
            f"The fitted scale is near zero (under {LEAST_LINEAR_SCALE} of its average) for "
            f"{narrow:,} of {len(scale):,} rows, chiefly through {design.terms[culprit]!r}. The "
            "slopes by quantile do not describe those rows. Transform that term, or look for "
            "outliers in it."
        )
        cautions.append((message, DataWarning))

    names = _coefficient_names(design) + [f"the spread of {term!r}" for term in design.terms]
    if fault := mixing_fault(draws, [*names, "the left tail", "the right tail"]):
        message = (
            f"The chains have not converged: {fault}. Raise draws and warmup. If they still "
            "disagree, the posterior has several modes and the data cannot support this model."
        )
        cautions.append((message, ConvergenceWarning))
    return cautions
