"""Sample the flexible form: a search finds the probable submodels, and chains jump among them.

These are steps 3 and 4 of "Weighing the submodels" in docs/joint.md.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from borps._data import Design
from borps._data.table import Table
from borps._families import Family
from borps._families.family import TargetMaker
from borps._inference.diagnose import chain_trouble
from borps._inference.flexible.search import addition_names, search
from borps._inference.flexible.submodels import Submodel, flexible_part, spread_tests
from borps._inference.samples import Findings, Posterior, cutpoint_names
from borps._mcmc.chains import kept_draws
from borps._mcmc.diagnostics import transitions_of
from borps._mcmc.schedule import Chain, Schedule, run_until_converged
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads, showing_time
from borps._runtime.seeds import chain_randomness, child_seed
from borps._utils.types import Floats

# The number of sampled submodels times the number of components. With this many, a term's
# probability has a Monte Carlo error of about 0.02.
_BUDGET = 60_000
# Components this probable stay free while a term is tested, so that the term cannot stand in for
# them. It is a rule of thumb.
_PLAUSIBLE = 0.05
_SEARCH_KEY = 1  # the key of the search's random stream; the chains have the family's key, 0


@dataclass(frozen=True, eq=False)
class Mixture:
    """The submodels that chains visit, with how often each is proposed."""

    family: Family
    rows: kernel.Rows
    whole: TargetMaker  # makes the posterior with every component in, as a chain samples it
    submodels: list[Submodel]
    chances: Floats
    findings: Findings

    def run_chain(
        self, schedule: Schedule, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> Chain:
        """Return one chain's kept draws, with their statistics."""
        rng, stream = chain_randomness(seed)
        origin = np.zeros(self.family.size)
        kept = np.zeros((len(self.submodels), len(origin)))
        for row, submodel in zip(kept, self.submodels, strict=True):
            row[submodel.kept] = 1.0
        target = kernel.SubmodelMixture(
            self.whole(self.rows, monitor),
            centres=[submodel.mode for submodel in self.submodels],
            kept=kept,
            factors=[submodel.factor for submodel in self.submodels],
            peaks=[submodel.peak for submodel in self.submodels],
            chances=self.chances,
            current=rng.choice(len(self.submodels), p=self.chances),
        )
        # Chains should start apart. But the posterior can fall much faster than its Gaussian, so
        # the start moves in towards the mode until its density is not far below the Gaussian's.
        starts = np.outer([1.5, 1.0, 0.5, 0.25, 0.0], rng.standard_normal(len(origin)))
        values = target.evaluate(starts)[0]
        start = starts[np.argmax(values >= values[-1] - np.square(starts).sum(axis=1))]
        chain = kernel.SplitHMC(target, start, origin, None)
        kernel.run_hmc(chain, stream, schedule.warmup, adapt=True)
        return kept_draws(chain, stream, schedule, schedule.warmup)


def find_mixture(
    design: Design, table: Table, quantiles: tuple[float, ...], options: RunOptions
) -> Mixture:
    """Search, and keep the additions that some sampled submodel has."""

    def task(monitor: kernel.Monitor) -> Mixture:
        found = search(design, table, quantiles, monitor, options.threads)
        space, rng = found.space, np.random.default_rng(child_seed(options.seed, _SEARCH_KEY))
        submodels, weights = space.sample(found.optima, _BUDGET, rng)
        best = found.optima[0]
        plausible = weights @ [each.components for each in submodels] >= _PLAUSIBLE
        generous = space.fit(plausible, best.mode, best.gradient)
        tests = spread_tests(space, generous, design, found.deviations)
        if space.design_effect > 1:  # the draws within a submodel are not deflated
            whole = replace(space, design_effect=1.0)
            submodels = space.targets.map(
                lambda one: whole.fit(one.components, one.mode), submodels
            )

        inner = flexible_part(space.family)
        is_used = np.any([each.components for each in submodels], axis=0)
        is_used |= ~inner.in_location
        used = list(compress(inner.additions, is_used[inner.in_location]))
        family = space.family.with_inner(inner.with_additions(used))
        stays = space.is_kept(is_used)
        place = np.cumsum(stays) - 1
        submodels = [
            replace(each, mode=each.mode[stays], kept=place[each.kept]) for each in submodels
        ]
        findings: Findings = {
            "spread_tests": tests,
            "design_effect": space.design_effect,
            "log_odds": space.log_odds[is_used],
        }
        # Random effects need a step along every parameter, those that the best submodel lacks too.
        best, steps = submodels[weights.argmax()], np.diag(family.rough_sd())
        steps[np.ix_(best.kept, best.kept)] = best.factor
        rows = family.prepare(table).rows()
        maker = family.chain_target(rows, monitor, best.mode, steps)
        return Mixture(family, rows, maker, submodels, weights, findings)

    with showing_time(options.progress, "Searching for submodels"):
        return run_on_threads([task], 1)[0]


def sample_mixture(
    mixture: Mixture, design: Design, table: Table, schedule: Schedule, options: RunOptions
) -> tuple[Posterior, list[str]]:
    """Run the chains. Return the posterior, and a message for any failure to converge."""
    posterior_of = partial(
        Posterior,
        design=design,
        families=(mixture.family,),
        centre=table.centre,
        column_sd=table.column_sd,
        sampler="joint",
        prior=None,
        warmup=schedule.warmup,
    )

    def check(_: int, parameters: Floats, stats: Floats) -> str:
        return mixing_trouble(posterior_of(parameters=parameters[None], sample_stats=stats[None]))

    draws = run_until_converged([(0, mixture.run_chain)], schedule, options, check)
    inner = flexible_part(mixture.family)
    firsts = [places[0] for places in inner.optional]
    probabilities = (draws.parameters[..., firsts] != 0).mean(axis=(0, 1, 2))
    findings: Findings = {
        "additions": addition_names(inner, probabilities > 0.5),
        "transitions": transitions_of(draws.sample_stats),
        "lengths": draws.lengths,
    }
    posterior = posterior_of(
        parameters=draws.parameters,
        sample_stats=draws.sample_stats,
        findings=mixture.findings | findings,
        has_converged=not any(draws.troubles),
    )
    return posterior, draws.troubles


def mixing_trouble(posterior: Posterior) -> str:
    """Return a message if the chains have not converged, and otherwise an empty string.

    Only what is reported is judged. A component that is zero in nearly every draw would fail any
    diagnostic without affecting a result.
    """
    family, (draws,) = flexible_part(posterior.family), posterior.parameters
    design, terms = posterior.design, [repr(term) for term in posterior.design.terms]
    beta, gamma, kappa = (draws[..., each] for each in (family.beta, family.gamma, family.kappa))
    changes = (gamma != 0) | (kappa != 0)
    varies = changes.any(axis=(0, 1)) & ~changes.all(axis=(0, 1))
    # The slopes two error units to each side of the median are about those at 0.1 and 0.9.
    values = [beta, beta - 2 * gamma + kappa, beta + 2 * gamma + kappa]
    names = [term + tail for tail in ("", " in the lower tail", " in the upper") for term in terms]
    values += [changes[..., varies], draws[..., family.delta]]
    names += [f"the change of {term}" for term, flag in zip(terms, varies, strict=True) if flag]
    names += [f"the cutpoint {name}" for name in cutpoint_names(design)]
    for name, block in posterior.family.blocks.items():
        if name == "tail_power" or name not in family.blocks:
            values.append(draws[..., block.slice])
            names += [f"the {block.label.format(label)}" for label in posterior.labels(block)]
    assert posterior.sample_stats is not None
    return chain_trouble(np.concatenate(values, axis=-1), names, posterior.sample_stats[0])
