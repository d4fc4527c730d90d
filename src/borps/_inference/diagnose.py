"""What to warn of after sampling: chains that have not converged, and terms left to the prior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from borps._data.table import Table
from borps._families import LaplaceFamily
from borps._inference.samples import Posterior, cutpoint_names
from borps._mcmc.chains import Schedule, sample
from borps._mcmc.diagnostics import poor_mixing, poor_transitions
from borps._runtime.blas import one_blas_thread
from borps._runtime.options import RunOptions
from borps._utils.types import Floats
from borps._warnings import ConvergenceWarning, DataWarning, Diagnostic
from borps.priors import NormalPrior

_PROBE_SCHEDULE = Schedule(draws=300, warmup=300, chains=1)  # gives an SD to about 10%
# In error SDs for one SD of the column. A slope that the data bound on one side only keeps
# about 6 of the default prior's 10; one that they bound on both sides is far below this.
PRIOR_DECIDES = 2.5
_ONE_TERM = 0.9  # a direction with this share of its square on one term is named after it


def chain_trouble(
    draws: Floats, names: Sequence[str], sample_stats: Floats | None, known: str | None = None
) -> str:
    """Describe what is wrong with chains, as (chain, draw, entry); nothing gives ""."""
    transitions = None if sample_stats is None else poor_transitions(sample_stats)
    return " and ".join(filter(None, [known, poor_mixing(draws, names), transitions]))


def convergence_warning(troubles: Sequence[str], remedy: str) -> list[Diagnostic]:
    """Return one warning for all the troubles, if there are any."""
    if not (found := "; ".join(filter(None, troubles))):
        return []
    return [(f"The chains have not converged: {found}. {remedy}", ConvergenceWarning)]


def unconverged(
    posterior: Posterior, remedy: str, known: Sequence[str | None] = ()
) -> list[Diagnostic]:
    """Check each family's identified parameters, adding to any trouble that is already `known`."""
    troubles = []
    for index, family in enumerate(posterior.families):
        identified, draws = posterior.at(index)
        names = [*map(repr, posterior.design.terms)]
        names += [f"the cutpoint {name}" for name in cutpoint_names(posterior.design)]
        for block in list(identified.blocks.values())[2:]:
            names += [f"the {block.label.format(label)}" for label in posterior.labels(block)]
        trouble = chain_trouble(
            draws.reshape(*posterior.parameters.shape[1:3], -1),
            names,
            None if posterior.sample_stats is None else posterior.sample_stats[index],
            known[index] if known else None,
        )
        where = f"at quantile {family.quantiles[0]:g}, " * family.is_one_quantile
        troubles.append(trouble and where + trouble)
    return convergence_warning(troubles, remedy)


def undecided_terms(posterior: Posterior, table: Table, options: RunOptions) -> list[Diagnostic]:
    """Find directions that the data leave unbounded, as under separation.

    The sign is a wide posterior under a weak default prior. Other priors hide it, and short
    chains or the paper's sweep may not show it, so those fits add one short default chain.
    """
    if not (terms := posterior.design.terms):
        return []
    families, draws = posterior.families, posterior.parameters
    if not posterior.family.has_weak_prior or posterior.count < _PROBE_SCHEDULE.draws:
        families = (LaplaceFamily(len(terms), table.level_weights(), 0.5, NormalPrior()),)
        quiet = replace(options, progress=False)
        draws = sample(families, table, _PROBE_SCHEDULE, quiet).parameters
    with one_blas_thread():
        covariances = [
            np.atleast_2d(np.cov(np.concatenate(each[..., family.beta]).T)) / family.unit**2
            for family, each in zip(families, draws, strict=True)
        ]
        values, vectors = max(map(np.linalg.eigh, covariances), key=lambda found: found[0][-1])
    if not (is_wide := values > PRIOR_DECIDES**2).any():
        return []
    directions = _disentangled(vectors[:, is_wide] / table.column_sd[:, None], table)
    shares = np.square(directions.T * table.column_sd)
    undecided = dict.fromkeys(
        repr(terms[share.argmax()])
        if share.max() > _ONE_TERM * share.sum()
        else posterior.design.describe_direction(direction)
        for direction, share in zip(directions.T, shares, strict=True)
    )
    message = (
        f"The prior decides the size of the effect of {', '.join(undecided)}: the data do not "
        "bound it. Usually a term separates the levels perfectly, or is nearly collinear with "
        "others. Drop or merge it, or choose a prior for it that you can defend."
    )
    return [(message, DataWarning)]


def _disentangled(directions: Floats, table: Table) -> Floats:
    """Recombine directions so that each moves its own rows; eigenvectors may mix them."""
    from scipy.linalg import qr

    moved = np.einsum("ij,jk->ik", table.X[table.first], directions)
    moved -= np.median(moved, axis=0)
    pivots = qr(moved.T, mode="r", pivoting=True)[1][: directions.shape[1]]
    return directions @ np.linalg.pinv(moved[pivots])
