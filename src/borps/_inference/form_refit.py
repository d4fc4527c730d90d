"""Refit the flexible form on a resample, with its forms weighed afresh.

A chain that mixes over forms is too slow to run a thousand times. So a replicate is the full fit's
posterior mean, moved by as much as the resample moves the weighted mean of the forms' modes.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from borps._data.table import Table
from borps._families import Family
from borps._inference.form_search import settle, summits
from borps._inference.forms import Form, FormSpace, flexible_part
from borps._inference.resample import Resamples
from borps._inference.samples import Posterior
from borps._mcmc.refit import Means
from borps._runtime.cpu import kernel
from borps._runtime.options import RunOptions
from borps._runtime.run import run_on_threads
from borps._runtime.seeds import child_seed
from borps._utils.types import Floats

_BUDGET = 10_000  # less than a fit's, since only the move of the forms' mean is used
_OWN_MODE = 0.03  # a form with this weight climbs to its mode; the others take one Newton step


@dataclass(frozen=True, eq=False)
class ReweighedForms:
    """Refits a resample from the modes of the full fit's forms."""

    family: Family
    table: Table  # with the family's added columns
    space: tuple[Floats, Floats, float]  # the rest of a `FormSpace`, whose target cannot be sent
    forms: list[Form]
    log_weights: Floats  # less each form's peak
    shifts: tuple[Floats, Floats] | None = None  # the posterior means less the full data's `_means`
    default_replicates = 1000
    batch_size = 1

    @classmethod
    def of(cls, posterior: Posterior, table: Table, options: RunOptions) -> "ReweighedForms":
        """Find the forms again, under the fit's own odds and design effect."""
        family, draws = posterior.at(0)
        table = posterior.scaled_table(table)
        own, findings = family.prepare(table), posterior.findings

        def task(monitor: kernel.Monitor) -> "ReweighedForms":
            mean = draws.mean(axis=0, keepdims=True)
            centre = family.target(own.rows(), monitor).unconstrain(mean)[0]
            blocks = np.array([mean[0, each[0]] != 0 for each in flexible_part(family).optional])
            space, form = settle(family, table, findings["log_odds"], monitor, blocks, centre)
            space = replace(space, design_effect=findings["design_effect"])
            space, roots = summits(space, space.form(form.blocks, form.mode))
            rng = np.random.default_rng(child_seed(options.seed, 0))
            forms, weights = space.sample(roots, _BUDGET, rng)
            rest = space.log_odds, space.information, space.design_effect
            refit = cls(family, own, rest, forms, np.log(weights) - [f.peak for f in forms])
            point, coefficients = refit._means(space)
            exact = family.coefficients(draws).mean(axis=1)
            return replace(refit, shifts=(centre - point, exact - coefficients))

        return run_on_threads([task], 1)[0]

    def __call__(
        self, resamples: Resamples, seed: np.random.SeedSequence, monitor: kernel.Monitor
    ) -> list[Means]:
        assert self.shifts is not None
        (counts,) = resamples.counts
        target = self.family.target(self.table.merged(counts), monitor)
        found = self._means(FormSpace(self.family, target, *self.space))
        point, coefficients = (a + b for a, b in zip(found, self.shifts, strict=True))
        parameters, coefficients = target.constrain(point[None]), coefficients[None]
        return [Means.at_unit_scale(parameters, coefficients, 0 * coefficients)]

    def with_effort(self, effort: float) -> Self:
        return self  # it has no Monte Carlo error

    def _means(self, space: FormSpace) -> tuple[Floats, Floats]:
        """Return the weighted means of the forms' modes, and of the coefficients there."""
        modes, peaks = np.array([form.mode for form in self.forms]), np.empty(len(self.forms))
        for index, form in enumerate(self.forms):
            value, gradient = space.evaluate(form.mode)
            whitened = gradient[form.kept] @ form.factor
            modes[index, form.kept] += form.factor @ whitened
            peaks[index] = value + whitened @ whitened / 2
        is_rough = np.ones(len(peaks), dtype=bool)
        while True:
            log_weights = self.log_weights + peaks
            weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
            if not len(heavy := np.flatnonzero(is_rough & (weights >= _OWN_MODE))):
                break
            for index in heavy.tolist():
                form = self.forms[index]
                form = space.at_mode(replace(form, mode=modes[index]), form.mode)
                modes[index], peaks[index], is_rough[index] = form.mode, form.peak, False
        coefficients = self.family.coefficients(space.target.constrain(modes))
        return weights @ modes, weights @ coefficients
