"""The three reporting scales, and the tables made on them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from borps._data import Design
from borps._inference.posterior import Posterior
from borps._mcmc.diagnostics import ess_and_r_hat
from borps._utils.arguments import check_choice, interval_tails
from borps._utils.types import Floats
from borps._warnings import UnstableRatioWarning, warn

SCALES = ("ratio", "spacing", "sigma")
_CLEARLY_POSITIVE = 3.0  # SDs above zero


def check_scale(scale: str, design: Design) -> None:
    """Refuse a scale that does not exist, or not for this outcome."""
    check_choice("scale", scale, SCALES)
    if scale == "spacing" and len(design.fitted_levels) == 2:
        raise ValueError(
            'scale="spacing" needs two cutpoints, so at least three levels, and this outcome has '
            'two. Use scale="sigma", which also keeps its sign.'
        )


def sign_keeping_scale(design: Design) -> str:
    """Name the scale to show beside the ratio."""
    return "spacing" if len(design.fitted_levels) > 2 else "sigma"


def cutpoint_names(design: Design) -> list[str]:
    """Name each cutpoint by the levels that it separates."""
    return [f"{low}/{high}" for low, high in pairwise(design.fitted_levels)]


def denominator(scale: str, delta: Floats) -> Floats:
    """Return the unit of the ratio or spacing scale, keeping the last axis."""
    return delta[..., -1:] if scale == "ratio" else delta[..., -1:] - delta[..., :1]


def scaled_draws(posterior: Posterior, values: Floats, scale: str) -> Floats:
    """Put slopes or cutpoints on a scale, draw by draw."""
    if scale == "sigma":
        return values / posterior.sigma[..., None]
    return values / denominator(scale, posterior.delta)


def estimate(posterior: Posterior, values: Floats, scale: str) -> Floats:
    """Return the point estimates of slopes or cutpoints: (quantile, entry)."""
    if scale == "sigma":
        return scaled_draws(posterior, values, scale).mean(axis=(1, 2))
    return values.mean(axis=(1, 2)) / denominator(scale, posterior.delta).mean(axis=(1, 2))


def not_clearly_positive(quantiles: Sequence[float], top_cutpoint: Floats) -> list[float]:
    """Return the quantiles whose ratio is unstable, given delta[C-1] as (quantile, sample)."""
    margin = top_cutpoint.mean(axis=1) - _CLEARLY_POSITIVE * top_cutpoint.std(axis=1)
    return [q for q, room in zip(quantiles, margin, strict=True) if not room > 0]


def unstable_quantiles(posterior: Posterior) -> list[float]:
    """Return the quantiles at which the posterior of the ratio's denominator nears zero."""
    top = posterior.delta[..., -1] / posterior.sigma
    return not_clearly_positive(posterior.quantiles, top.reshape(len(top), -1))


def unstable_message(unstable: Sequence[float], design: Design) -> str:
    """Say where the ratio misleads, and what to read instead."""
    where = "quantile" + "s" * (len(unstable) > 1) + " " + ", ".join(f"{q:g}" for q in unstable)
    return (
        f"At {where} the ratio's denominator, the top cutpoint, is not clearly positive, so the "
        f'ratio can flip sign or explode. Use scale="{sign_keeping_scale(design)}".'
    )


def guard_scale(scale: str, design: Design, unstable: Sequence[float]) -> None:
    """Check a scale that the user is about to read, and warn if it is an unstable ratio."""
    check_scale(scale, design)
    if scale == "ratio" and unstable:
        warn(unstable_message(unstable, design), UnstableRatioWarning)


def by_quantile(
    values: Floats, quantiles: Sequence[float], names: Sequence[str], kind: str
) -> pd.DataFrame:
    """Return (quantile, entry) values with a row for each quantile."""
    return pd.DataFrame(values, pd.Index(quantiles, name="quantile"), pd.Index(names, name=kind))


def by_quantile_and_term(
    columns: dict[str, np.ndarray], quantiles: Sequence[float], terms: Sequence[str]
) -> pd.DataFrame:
    """Return columns given as (quantile, term) with a row for each pair."""
    index = pd.MultiIndex(
        levels=[list(quantiles), list(terms)],
        codes=np.indices((len(quantiles), len(terms))).reshape(2, -1),
        names=["quantile", "term"],
    )
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def describe_draws(draws: Floats, level: float) -> dict[str, Floats]:
    """Return the SD and central interval of draws as (quantile, chain, draw, entry)."""
    lower, upper = np.quantile(draws, interval_tails(level), axis=(1, 2))
    single = draws.shape[1] * draws.shape[2] == 1
    sd = np.full_like(lower, np.nan) if single else draws.std(axis=(1, 2), ddof=1)
    return {"sd": sd, "lower": lower, "upper": upper}


def summarise(
    posterior: Posterior, scale: str, level: float, *, diagnose: bool = True
) -> pd.DataFrame:
    """Return the slopes' estimates and posterior intervals, with ESS and R-hat if wanted."""
    draws = scaled_draws(posterior, posterior.beta, scale)
    columns = {"estimate": estimate(posterior, posterior.beta, scale)}
    columns |= describe_draws(draws, level)
    if diagnose:
        columns["ess"], columns["r_hat"] = np.stack([ess_and_r_hat(each) for each in draws], axis=1)
    return by_quantile_and_term(columns, posterior.quantiles, posterior.design.terms)


def summarise_spread(posterior: Posterior, level: float) -> pd.DataFrame:
    """Return the joint model's gamma with posterior intervals."""
    draws = posterior.spread()
    columns = {"estimate": draws.mean(axis=(0, 1))}
    columns |= {name: values[0] for name, values in describe_draws(draws[None], level).items()}
    columns["ess"], columns["r_hat"] = ess_and_r_hat(draws)
    table = pd.DataFrame(columns, pd.Index(posterior.design.terms, name="term"))
    return table.assign(significant=(table["lower"] > 0) | (table["upper"] < 0))
