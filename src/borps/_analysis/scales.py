"""The reporting scales, and the slopes and cutpoints on them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from borps._analysis import estimands, pinned
from borps._analysis.predict import matrices_of, quantile_codes
from borps._analysis.tables import noted, ordered_product, tabulate
from borps._data import Design
from borps._inference.samples import Posterior, Replicates, Samples, cutpoint_names
from borps._inference.uncertainty.estimates import Estimates
from borps._inference.uncertainty.quantity import Exponentiated, Quantity
from borps._mcmc.diagnostics import ess_and_r_hat
from borps._runtime.run import showing_time
from borps._utils.arguments import check_choice
from borps._utils.types import Floats
from borps._warnings import UnstableRatioWarning, warn

SCALES = ("ratio", "spacing", "sigma", *pinned.SCALES, "odds_ratio")
_CLEARLY_POSITIVE = 3.0  # SDs above zero: a normal denominator then changes sign in 0.1% of draws

Part = Literal["beta", "delta"]


def check_scale(scale: str, design: Design, *, is_logistic: bool) -> str:
    """Refuse a scale that does not exist, or not for this outcome and model."""
    check_choice("scale", scale, SCALES)
    if scale == "odds_ratio" and not is_logistic:
        raise ValueError(
            'scale="odds_ratio" needs fit_joint(form="proportional"). From any other model, use '
            'effects(of="at_least", comparison="odds_ratio").'
        )
    if scale in ("spacing", *pinned.SCALES) and len(design.fitted_levels) == 2:
        raise ValueError(
            f'scale="{scale}" needs two cutpoints, so at least three levels, and this outcome has '
            'two. Use scale="sigma", which also keeps its sign.'
        )
    if scale == "outcome":
        pinned.pins(design, scale)  # for its refusal of levels that have no units
    return scale


def scale_of_fit(scale: str | None, design: Design, *, is_logistic: bool) -> str | None:
    """Check the scale that a fit is given. None leaves the choice to its family."""
    if scale is None and design.bounds is not None and len(design.fitted_levels) > 2:
        return "outcome"
    return None if scale is None else check_scale(scale, design, is_logistic=is_logistic)


def choose_scale(estimates: Estimates, scale: str | None) -> str:
    """Return the scale that the user is about to read, and warn if it is an unstable ratio."""
    chosen = estimates.scale if scale is None else scale
    check_scale(chosen, estimates.design, is_logistic=estimates.family.has_log_odds)
    if chosen == "ratio" and (unstable := unstable_quantiles(estimates)):
        warn(unstable_message(unstable, estimates.design), UnstableRatioWarning)
    if chosen == "outcome" and estimates.design.bounds is None:
        estimands.warn_of_shifted_scores(estimates.design)
    return chosen


def sign_keeping_scale(design: Design) -> str:
    """Name the scale to show beside the ratio."""
    return "spacing" if len(design.fitted_levels) > 2 else "sigma"


def signed_scale(estimates: Estimates) -> str:
    """Name the scale on which to judge whether an effect is zero."""
    in_place = {"ratio": sign_keeping_scale(estimates.design), "odds_ratio": "sigma"}
    return in_place.get(estimates.scale, estimates.scale)


def on_scale(samples: Samples, part: Part, scale: str) -> Floats:
    """Return slopes or cutpoints, sample by sample: (quantile, chain, draw, entry)."""
    if scale == "sigma":
        return getattr(samples, f"{part}_over_sigma")
    return getattr(samples, part) / _denominator(scale, samples.delta)


def _denominator(scale: str, delta: Floats) -> Floats:
    return delta[..., -1:] if scale == "ratio" else delta[..., -1:] - delta[..., :1]


def samples_last(values: Floats) -> Floats:
    """Turn (..., chain, draw, entry) into a statistic's (..., entry, sample)."""
    *leading, chains, draws, entries = values.shape
    return values.reshape(*leading, chains * draws, entries).swapaxes(-1, -2)


def _point(part: Part, scale: str, samples: Samples) -> Floats:
    """Return the estimate as one sample. As in the paper, it is a ratio of means."""
    if scale == "sigma":
        return on_scale(samples, part, scale).mean(axis=(1, 2))[..., None]
    unit = _denominator(scale, samples.delta).mean(axis=(1, 2))
    return (getattr(samples, part).mean(axis=(1, 2)) / unit)[..., None]


class OnScale:
    """A result's slopes or cutpoints on one scale, each as (quantile, entry, ...)."""

    def __init__(self, estimates: Estimates, part: Part, scale: str) -> None:
        self.estimates, self.part, self._is_odds = estimates, part, scale == "odds_ratio"
        self.scale = "sigma" if self._is_odds else scale
        self._pinned = pinned.Pinned(estimates, scale) if scale in pinned.SCALES else None

    def sampled(self, samples: Samples) -> Floats:
        """Return them sample by sample."""
        return np.exp(self._additive(samples)) if self._is_odds else self._additive(samples)

    def _additive(self, samples: Samples) -> Floats:
        if self._pinned is None:
            return samples_last(on_scale(samples, self.part, self.scale))
        if self.part == "beta":
            return self._pinned.slopes(samples)
        places = pinned.pins(samples.design, self.scale)[:, None]
        return np.tile(places, (len(samples.quantiles), 1, samples.count))

    def estimate(self) -> Floats:
        """Return the estimates alone."""
        point = partial(_point, self.part, self.scale)
        mean = self.estimates.mean(point if self._pinned is None else self._additive)
        return np.exp(mean) if self._is_odds else mean

    def quantity(self) -> Quantity:
        """Return them with their uncertainty."""
        if self._pinned is None:
            found = self.estimates.evaluate(self._additive, partial(_point, self.part, self.scale))
            return Exponentiated.of(found) if self._is_odds else found
        if self.part == "beta":
            return self._pinned.evaluate()
        return pinned.cutpoints(self.estimates, self.scale)

    def chains(self, posterior: Posterior) -> Floats:
        """Return a posterior's draws of them, as (quantile, chain, draw, entry)."""
        values = self.sampled(posterior).swapaxes(1, 2)
        return values.reshape(len(values), *posterior.parameters.shape[1:3], -1)


def evaluate(estimates: Estimates, part: Part, scale: str) -> Quantity:
    """Return slopes or cutpoints with their uncertainty: (quantile, entry)."""
    return OnScale(estimates, part, scale).quantity()


def _names(design: Design, part: Part) -> dict[str, Sequence[str]]:
    return {"term": design.terms} if part == "beta" else {"cutpoint": cutpoint_names(design)}


def point_table(estimates: Estimates, part: Part, scale: str) -> pd.DataFrame:
    """Return the estimates alone, with a row for each quantile."""
    ((kind, names),) = _names(estimates.design, part).items()
    values = OnScale(estimates, part, scale).estimate()
    index = pd.Index(estimates.quantiles, name="quantile")
    return pd.DataFrame(values, index, pd.Index(names, name=kind))


def summarise(
    estimates: Estimates, scale: str, level: float, *, part: Part = "beta", full: bool = True
) -> pd.DataFrame:
    """Return estimates with intervals; if `full`, also what suits this kind of result."""
    values = OnScale(estimates, part, scale)
    quantity = values.quantity()
    columns: dict[str, np.ndarray] = quantity.columns(level)
    if full and isinstance(estimates.parts[0].samples, Replicates):
        if part == "beta" and scale not in pinned.SCALES:  # one verdict for all of these scales
            quantity = evaluate(estimates, part, sign_keeping_scale(estimates.design))
        columns["significant"] = quantity.excludes_zero(level)
    elif full and (part == "beta" or scale not in pinned.SCALES):  # pins are not drawn
        columns |= extra_columns(estimates, values.chains)
    names = _names(estimates.design, part)
    return tabulate(columns, ordered_product(quantile=estimates.quantiles, **names))


def extra_columns(estimates: Estimates, draws: Callable[[Posterior], Floats]) -> dict[str, Floats]:
    """Return the mixing of a single fit's draws. Other results have no chains of their own."""
    posterior = estimates.only_chains
    return {} if posterior is None else mixing_columns(draws(posterior))


def mixing_columns(draws: Floats) -> dict[str, Floats]:
    """Return the bulk ESS and R-hat of draws as (quantile, chain, draw, entry)."""
    ess, r_hat = np.stack([ess_and_r_hat(each) for each in draws], axis=1)
    return {"ess": ess, "r_hat": r_hat}


def not_clearly_positive(mean: Floats, sd: Floats) -> np.ndarray:
    """Say where a ratio with this denominator is unstable."""
    return ~(mean - _CLEARLY_POSITIVE * sd > 0)


def unstable_quantiles(estimates: Estimates) -> list[float]:
    """Return the quantiles at which the ratio's denominator nears zero."""
    unstable = np.zeros(len(estimates.quantiles), dtype=bool)
    for part in estimates.parts:
        top = part.posterior.delta_over_sigma[..., -1]
        unstable |= not_clearly_positive(top.mean(axis=(1, 2)), top.std(axis=(1, 2)))
        if isinstance(part.samples, Posterior):
            continue
        top = part.samples.delta[:, 0, :, -1]
        if part.samples.family.has_free_scale:  # each chain has its own, so only signs compare
            unstable |= top.min(axis=1) <= 0
        else:
            mean = top.mean(axis=1)
            unstable |= not_clearly_positive(mean, part.interval_method.quantity(mean, top).sd)
    return [q for q, flag in zip(estimates.quantiles, unstable, strict=True) if flag]


def unstable_message(unstable: Sequence[float], design: Design) -> str:
    """Say where the ratio misleads, and what to read instead."""
    where = _name_quantiles(unstable)
    return (
        f"At {where} the ratio's denominator, the top cutpoint, is not clearly positive, so the "
        f'ratio can flip sign or explode. Use scale="{sign_keeping_scale(design)}".'
    )


# --- Find quantiles that the data do not reach.

_LEAST_SHARE = 0.01  # of the rows must have their quantile off an end level; fewer are outliers


def unreached_quantiles(estimates: Estimates, scale: str) -> list[float]:
    """Return the quantiles whose slopes on this scale are extrapolated.

    A quantile that lies in one end level for every row crosses no cutpoint, so its slopes come from
    the error's assumed tail. A pinned map is itself a guess beyond the outer cutpoints, so there it
    is enough that most rows lie beyond them.
    """
    first, is_pinned = estimates.parts[0], scale in pinned.SCALES
    if not first.design.terms or not (
        is_pinned or first.family.is_one_quantile or first.family.has_spread
    ):
        return []
    with showing_time(None, "Placing the quantiles"):
        codes = quantile_codes(first, matrices_of(first, None)[0])
    shares = first.design.total_weights / first.design.total_weights.sum()
    lowest, highest = shares @ (codes == 0), shares @ (codes == first.family.cuts)
    if is_pinned:
        is_beyond = lowest + highest > 0.5
    else:
        is_beyond = np.maximum(lowest, highest) > 1 - _LEAST_SHARE
    return [q for q, flag in zip(first.quantiles, is_beyond, strict=True) if flag]


def with_unreached_note(table: pd.DataFrame, estimates: Estimates, scale: str) -> pd.DataFrame:
    """Return a table of slopes, with a note if the data do not reach some of its quantiles."""
    return noted(table, [unreached_note(unreached_quantiles(estimates, scale), scale)])


def unreached_note(unreached: list[float], scale: str) -> str | None:
    """Say what it means for the slopes."""
    if not unreached:
        return None
    where = _name_quantiles(unreached)
    if scale in pinned.SCALES:
        return (
            f"For most rows the data do not reach {where}: it lies in an end level, so slopes "
            "there are partly extrapolated."
        )
    return (
        f"The data do not reach {where}: nearly every row's lies in the same end level, so slopes "
        "there are extrapolated from the error's assumed shape, not measured."
    )


def _name_quantiles(quantiles: Sequence[float]) -> str:
    noun = "quantile" if len(quantiles) == 1 else "quantiles"
    return f"{noun} " + ", ".join(f"{q:g}" for q in quantiles)
