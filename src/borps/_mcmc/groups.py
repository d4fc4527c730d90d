"""Sample with the random effects kept, and check the quadrature that integrates them out.

A pass over the rows for every node makes the integrated target slow to sample, above all with
random slopes. So it finds the mode, and chains run on a `ConditionalTarget`, which is exact.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from borps._families import Family
from borps._families.grouped import GroupedFamily, gauss_hermite
from borps._mcmc.warmup import Tuning, approximate_at_mode
from borps._runtime.cpu import kernel
from borps._utils.types import Floats, Integers, State

_STEP = 0.5  # posterior SDs, for differences: above the quadrature's noise, within the support
_CHECKED_DRAWS = 6
# In the whole log-likelihood. With more groups an error that they share moves estimates less.
_TOLERANCE, _TOLERANCE_FOR_A_GROUP = 0.05, 0.005
_WORTH_A_WARNING = 5  # tolerances: the finest rule is better than its distance from the last one
_MOST_NODE_VALUES = 5e7  # groups times nodes, which a target holds in memory


@dataclass(frozen=True, eq=False)
class Reparametrisation:
    """Coordinates for each group's effects, found at the mode. They serve resamples too."""

    family: GroupedFamily
    mode: Tuning
    origins: Integers  # of the groups
    reference: Floats
    gaussians: dict[str, Floats]  # the kernel's keywords, with an entry for each group

    @classmethod
    def at_mode(
        cls, family: GroupedFamily, rows: kernel.Rows, monitor: kernel.Monitor, mode: Tuning
    ) -> Self:
        """Find them for these rows."""
        target = family.target(rows, monitor)
        reference = target.constrain(mode.centre[None])[0][: family.inner.size]
        return cls(family, mode, rows.origins, reference, _linearise(family, target, mode))

    def target(self, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.Target:
        """Return the target that a chain should run on."""
        if not rows.single_copies:  # a stratified resample: a fraction of a group has no effects
            return self.family.target(rows, monitor)
        which = np.searchsorted(self.origins, rows.origins)
        keywords: State = {name: values[which] for name, values in self.gaussians.items()}
        keywords |= self.family.target_keywords(rows, monitor)
        return kernel.ConditionalTarget(reference=self.reference, **keywords)

    def chain(self, tuning: Tuning, rows: kernel.Rows, monitor: kernel.Monitor) -> kernel.SplitHMC:
        """Return a chain on a resample, with the tuning moved as far as the mode has."""
        search = self.mode.chain(self.family.target(rows, monitor), self.mode.centre)
        search.find_mode()
        moved = replace(tuning, centre=tuning.centre + search.position - self.mode.centre)
        return moved.chain(self.target(rows, monitor), search.position)


def prepare(
    family: Family,
    rows: kernel.Rows,
    monitor: kernel.Monitor,
    rng: np.random.Generator,
    mode: Tuning | None = None,
) -> tuple[kernel.Target, Tuning, Reparametrisation | None]:
    """Return the target for a chain on any family, its mode, and any effects' coordinates."""
    target = family.target(rows, monitor)
    mode = mode or approximate_at_mode(family, target, rng)
    if not isinstance(family, GroupedFamily):
        return target, mode, None
    effects = Reparametrisation.at_mode(family, rows, monitor, mode)
    return effects.target(rows, monitor), mode, effects


def _linearise(
    family: GroupedFamily, target: kernel.IntegratedTarget, mode: Tuning
) -> dict[str, Floats]:
    """Return the Gaussian likelihood for each group that gives its effects' moments at the mode."""
    own, k = slice(family.inner.size), family.covariance.k
    reference = target.constrain(mode.centre[None])[0]
    u, shares = target.effect_posteriors(reference)
    mean = np.einsum("ng,ngi->gi", shares, u)
    covariance = np.einsum("ng,ngi,ngj->gij", shares, u - mean, u - mean)
    values, vectors = np.linalg.eigh(covariance)
    precision = vectors / np.clip(values, 1e-14, 1.0)[:, None] @ vectors.swapaxes(1, 2)

    steps = _STEP * np.ascontiguousarray(mode.factor.T)
    moves, shifts = np.zeros((family.size, own.stop)), np.zeros((family.size, mean.size))
    for j, step in enumerate(steps):
        ends = target.constrain(mode.centre + np.stack([step, -step]))
        ends[:, family.between] = reference[family.between]
        ahead, behind = (np.einsum("ngi,ng->gi", *target.effect_posteriors(end)) for end in ends)
        if np.isfinite(ahead + behind).all():
            moves[j], shifts[j] = (ends[0] - ends[1])[own], (ahead - behind).ravel()
    sizes = np.abs(moves).max(axis=0) + 1e-300
    response = (np.linalg.pinv(moves / sizes) @ shifts).T.reshape(-1, k, own.stop) / sizes

    inverse = np.linalg.inv(family.covariance.factor(reference[family.between]))
    return {
        "linear": inverse.T @ precision @ mean[..., None],
        "response": inverse.T @ precision @ response,
        "curvature": inverse.T @ (precision - np.eye(k)) @ inverse,
    }


def choose_nodes(
    family: GroupedFamily, rows: kernel.Rows, draws: Floats, monitor: kernel.Monitor
) -> GroupedFamily:
    """Add nodes until more change nothing. The family records any error that is left.

    The draws that are tried run from the smallest total SD to nearly the largest.
    """
    k = family.covariance.k
    order = np.argsort(draws[:, family.between][:, :k].sum(axis=1))
    tried = draws[order[(np.linspace(0.02, 0.98, _CHECKED_DRAWS) * len(order)).astype(int)]]
    tolerance = max(_TOLERANCE, _TOLERANCE_FOR_A_GROUP * np.sqrt(family.groups))
    values = family.target(rows, monitor).log_likelihood(tried)
    while (nodes := family.finer_nodes()) > family.nodes:
        if len(gauss_hermite(nodes, k)[1]) * family.groups > _MOST_NODE_VALUES:
            break
        finer = family.target(rows, monitor, nodes).log_likelihood(tried)
        if (error := float(np.sqrt(np.mean((finer - values) ** 2)))) <= tolerance:
            return family.with_nodes(family.nodes, 0.0)
        family, values = (
            family.with_nodes(nodes, error * (error > _WORTH_A_WARNING * tolerance)),
            finer,
        )
    return family
