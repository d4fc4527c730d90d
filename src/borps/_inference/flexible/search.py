"""Search for the submodels that the data support.

These are steps 1 and 2 of "Weighing the submodels" in docs/joint.md. An *addition* is a curve or an
interaction that the formula lacks.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._families import Family, FlexibleFamily, with_groups
from borps._families.flexible import Addition
from borps._inference.flexible.candidates import Candidates
from borps._inference.flexible.submodels import (
    Submodel,
    SubmodelSpace,
    deflated,
    flexible_part,
    score_deviations,
)
from borps._inference.flexible.targets import Targets
from borps._inference.uncertainty.design_variance import has_unequal_units
from borps._runtime.cpu import kernel
from borps._utils.types import Floats

# Each kind of component's prior odds, and the most that all components of the kind may have
# together. With many terms, submodels would otherwise fill with noise. They were tuned on the
# designs of study/spread.py, to balance false findings against the error of the slopes.
_ODDS = {
    "spread": (1.2, 7.0),
    "bend": (0.1, 1.0),
    "curve": (0.3, 1.8),
    "finer curve": (0.1, 0.6),
    "product": (0.2, 2.0),
    "index curve": (0.05, 0.05),
}
# The rest are rules of thumb.
_SCREENED_COLUMNS = 40  # each screen adds about this many columns
_MOST_SCREENS = 4
# A later screen leads to a new search only if its best candidate has this normal deviate, which the
# best of thousands of null candidates seldom reaches.
_WORTH_A_SEARCH = 4.0
_NEGLIGIBLE = 7.0  # a second optimum is dropped if its log weight is this far below the best
_NODE_DRAWS = 50  # draws from the plainest submodel's Gaussian, at which the quadrature is checked


@dataclass(frozen=True, eq=False)
class Search:
    """Where a search ended."""

    space: SubmodelSpace
    optima: list[Submodel]  # submodels that no single change improves, the best first
    deviations: Floats | None  # from `score_deviations`, if there is a sampling design


def search(
    design: Design,
    table: Table,
    quantiles: tuple[float, ...],
    monitor: kernel.Monitor,
    threads: int = 1,
) -> Search:
    """Screen the additions, climb to the best submodel, and screen again given that submodel.

    `table` holds the rows of `design` as the kernel takes them. `quantiles` are only passed on to
    the family, and do not affect the search.
    """
    candidates = Candidates(design, table, monitor)
    inner = FlexibleFamily(
        len(design.terms),
        table.level_weights(),
        quantiles,
        whole_terms=[term.columns for term in design.whole_terms],
        correlation=candidates.correlation,
    )
    family = with_groups(inner, design)
    space, best = find_mode(family, table, _prior_log_odds(inner, candidates), monitor)
    if design.groups is not None:
        space = space.measured_at(best.mode)
        best = space.fit(best.components, best.mode)
        points = np.tile(best.mode, (_NODE_DRAWS, 1))
        noise = np.random.default_rng(0).standard_normal((_NODE_DRAWS, len(best.kept)))
        points[:, best.kept] += noise @ best.factor.T
        family = family.with_enough_nodes(table.rows(), space.target.constrain(points), monitor)
    candidates.add_index(best.mode[inner.beta])
    found = None
    for _ in range(_MOST_SCREENS):
        present = flexible_part(space.family).additions
        new = _screen(candidates, space, best, table, present, monitor)
        if found is not None and not (new and new[0][0] > _WORTH_A_SEARCH):
            break
        family = family.with_inner(inner.with_additions(present + [each for _, each in new]))
        log_odds = _prior_log_odds(flexible_part(family), candidates)
        zeros = np.zeros(family.size - len(best.mode))
        start = np.insert(best.mode, flexible_part(space.family).size, zeros)
        components = np.append(best.components, np.zeros(len(new), dtype=bool))
        space, best = find_mode(family, table, log_odds, monitor, components, start, threads)
        found = _best_submodels(space, best, design, table)
        space, best = found.space, found.optima[0]
    assert found is not None
    return found


def find_mode(
    family: Family,
    table: Table,
    log_odds: Floats,
    monitor: kernel.Monitor,
    components: np.ndarray | None = None,
    start: Floats | None = None,
    threads: int = 1,
) -> tuple[SubmodelSpace, Submodel]:
    """Return a family's space of submodels, and one submodel at its mode.

    `log_odds` and `components` have an entry for each optional component, and `start` is an
    unconstrained point near that submodel's mode. Without those two, the submodel is the one with
    no optional components.
    """
    targets = Targets(family, family.prepare(table).rows(), monitor, threads)
    space = SubmodelSpace(family, targets, log_odds, np.diag(family.rough_sd() ** -2))
    if components is None or start is None:
        return space, space.fit(np.zeros(len(log_odds), dtype=bool), space.origin)
    space = space.measured_at(start)
    return space, space.fit(components, start)


def local_optima(space: SubmodelSpace, submodel: Submodel) -> tuple[SubmodelSpace, list[Submodel]]:
    """Return the space as measured at the best submodel, and one or two local optima.

    A curve can stand in for a spread, and a spread for a curve. So one climb adds curves and
    interactions first, and another adds spreads and bends first. Both start with no optional
    components, from the mode of `submodel`.
    """
    in_location = flexible_part(space.family).in_location
    plain = space.fit(np.zeros_like(submodel.components), submodel.mode, submodel.gradient)
    ends = [
        space.greedy_search(space.greedy_search(plain, first))
        for first in (in_location, ~in_location)
    ]
    other, best = sorted(ends, key=lambda end: end.log_weight)
    space, best = space.measured_at(best.mode).greedy_search_remeasured(best)
    other = space.greedy_search(space.fit(other.components, other.mode))
    if (other.components == best.components).all():
        return space, [best]
    optima = sorted([best, other], key=lambda each: -each.log_weight)
    return space, [each for each in optima if each.log_weight > optima[0].log_weight - _NEGLIGIBLE]


def _best_submodels(
    space: SubmodelSpace, submodel: Submodel, design: Design, table: Table
) -> Search:
    """Find the local optima, after deflating the evidence if there is a sampling design."""
    # Random effects already allow for their groups, and their rows have no gradients of their own.
    if not has_unequal_units(design) or design.groups is not None:
        return Search(*local_optima(space, submodel), None)
    prior_log_odds = space.log_odds
    for _ in range(2):  # a component that is wrongly out distorts the design effects
        deviations = score_deviations(space, submodel, design, table)
        space = deflated(space, submodel, prior_log_odds, deviations, design)
        space, optima = local_optima(space, space.fit(submodel.components, submodel.mode))
        if (optima[0].components == submodel.components).all():
            break
        submodel = optima[0]
    return Search(space, optima, deviations)


def _screen(
    candidates: Candidates,
    space: SubmodelSpace,
    submodel: Submodel,
    table: Table,
    present: list[Addition],
    monitor: kernel.Monitor,
) -> list[tuple[float, Addition]]:
    """Return the most promising candidates that are not yet present, with their deviates."""
    target = space.family.target(space.family.prepare(table).merged(table.counts), monitor)
    scores = target.row_scores(target.constrain(submodel.mode[None])[0]) / space.design_effect**0.5
    names = {each.name for each in present}
    ranked = [pair for pair in candidates.ranked(scores) if pair[1].name not in names]
    widths = np.cumsum([each.size for _, each in ranked])
    return ranked[: np.searchsorted(widths, _SCREENED_COLUMNS) + 1]


def _prior_log_odds(family: FlexibleFamily, candidates: Candidates) -> Floats:
    terms = len(family.whole_terms)
    rivals = dict.fromkeys(["spread", "bend"], terms) | {"product": len(candidates.pairs)}
    rivals |= dict.fromkeys(["curve", "finer curve"], len(candidates.curves)) | {"index curve": 1}
    kinds = ["spread"] * terms + ["bend"] * terms + [each.kind for each in family.additions]
    return np.log([min(_ODDS[kind][0], _ODDS[kind][1] / rivals[kind]) for kind in kinds])


def addition_names(family: FlexibleFamily, components: np.ndarray) -> list[str]:
    """Name the additions among these components, and of a term's two splines the finer."""
    chosen = compress(family.additions, components[family.in_location])
    ordered = sorted(
        chosen, key=lambda each: (each.features.second, each.features.first, each.kind)
    )
    return [*{(each.features.first, each.features.second): each.name for each in ordered}.values()]
