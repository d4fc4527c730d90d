"""The rules that turn samples into intervals."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from borps._inference.design_variance import has_unequal_units, is_two_way
from borps._inference.quantity import Quantity, Sampled, Wald, normal_draws
from borps._inference.samples import Samples
from borps._utils.arguments import interval_tails
from borps._utils.types import Floats


class Rule:
    """Posterior intervals, which take the rows as given. Subclasses allow for their sampling."""

    name = "posterior"
    samples_rows = False
    is_sandwich = False
    df = np.inf  # of the covariance
    percentiles: Literal["linear", "weibull"] = "linear"

    def quantity(self, estimate: Floats, samples: Floats, extra: Floats | None = None) -> Quantity:
        """Give estimates their samples' uncertainty, and an independent one with root `extra`."""
        if extra is not None:
            samples = samples + normal_draws(extra, samples.shape[-1])
        return Sampled(estimate, samples, self.percentiles)

    def describe(self, samples: Samples) -> str:
        """Say where the intervals come from."""
        return f"{self.name} intervals from {samples.describe()}"

    def shortcoming(self, samples: Samples, level: float) -> str | None:
        """Say why these intervals are too narrow, if they are."""
        if not has_unequal_units(samples.design):
            return None
        remedy = "" if is_two_way(samples.design) else ", or take intervals from fit.bootstrap()"
        return (
            "Posterior intervals treat survey weights as numbers of observations and ignore the "
            "sampling design, so they usually understate the uncertainty. Fit with "
            f'intervals="robust"{remedy}.'
        )


class Percentiles(Rule):
    """Percentile intervals of a bootstrap, by the (B + 1) alpha rule."""

    name = "bootstrap"
    samples_rows = True
    percentiles = "weibull"

    def shortcoming(self, samples: Samples, level: float) -> str | None:
        needed = int(np.ceil(1 / interval_tails(level)[0] - 1 - 1e-9))
        if samples.count >= needed:
            return None
        return (
            f"A {100 * level:g}% interval needs at least {needed} replicates. With "
            f"{samples.count} it is their whole range, which is too narrow."
        )


@dataclass(frozen=True, eq=False)
class VarianceFormula(Rule):
    """Student's t intervals, with variance sum(multipliers * (samples - their mean) ** 2)."""

    name: str = field()
    multipliers: Floats
    df: float = field()
    samples_rows = True

    def quantity(self, estimate: Floats, samples: Floats, extra: Floats | None = None) -> Quantity:
        deviations = (samples - samples.mean(axis=-1, keepdims=True)) * np.sqrt(self.multipliers)
        if extra is not None:
            deviations = np.concatenate([deviations, extra], axis=-1)
        refits = 0 if self.is_sandwich else len(self.multipliers)
        return Wald(estimate, deviations, self.df, refits)

    def describe(self, samples: Samples) -> str:
        return f"{super().describe(samples)}, on {self.df:,.10g} degrees of freedom"

    def shortcoming(self, samples: Samples, level: float) -> str | None:
        return None


class SandwichFormula(VarianceFormula):
    """The same for small steps along a sandwich's axes, which are no refits."""

    is_sandwich = True
