"""Fit each method to one sample, and set its intervals beside the truth."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import borps
from borps._utils.types import PinnedScale
from study.designs import QUANTILES
from study.plan import SHORT
from study.runner import noting_messages

ALL = ("BORPS", "plausible values")  # the flexible form's slopes are those of plausible values
Result = borps.Fit | borps.PlausibleFit
Change = tuple[float, float]


def fits(
    model: borps.Model, quantiles: Sequence[float], rng: list[int], chosen: Collection[str] = ALL
) -> Iterator[tuple[str, Result, set[float]]]:
    """Yield each method's result in normal scores, and the quantiles that a warning names."""
    settings: dict[str, Any] = {"rng": rng, "scale": "normal", **SHORT}
    if "BORPS" in chosen:
        with noting_messages() as messages:
            fit = model.fit(quantiles, **settings)
        yield "BORPS", fit, named_quantiles(messages)
    if "plausible values" in chosen:
        with noting_messages() as messages:
            plausible = model.fit_plausible(quantiles, **settings)
        yield "plausible values", plausible, named_quantiles(messages)


def named_quantiles(messages: dict[str, type[Warning]]) -> set[float]:
    """Return the first list of quantiles in each warning about the data."""
    about_data = (
        message for message, kind in messages.items() if issubclass(kind, borps.DataWarning)
    )
    lists = (re.search(r"quantiles? (0\.\d+(, 0\.\d+)*)", message) for message in about_data)
    return {float(q) for found in lists if found for q in found[1].split(", ")}


def intervals(
    model: borps.Model,
    truths: dict[PinnedScale, np.ndarray],
    rng: list[int],
    chosen: Collection[str] = ALL,
    changes: Sequence[Change] = ((0.1, 0.9),),
) -> pd.DataFrame:
    """Return every slope and change, given each scale's true slopes as (quantile, term)."""
    rows, places = [], {q: place for place, q in enumerate(QUANTILES)}
    for method, result, warned in fits(model, list(QUANTILES), rng, chosen):
        for scale, truth in truths.items():
            with noting_messages() as messages:
                slopes = result.summary(scale).reset_index()
            is_warned = slopes["quantile"].isin(warned | named_quantiles(messages))
            tables = [slopes.assign(truth=truth.ravel(), what="slopes", warned=is_warned)]
            for start, end in changes:
                with noting_messages() as messages:
                    table = result.contrast(between=(start, end), scale=scale)
                table = table.rename_axis("term").reset_index().assign(start=start, quantile=end)
                is_named = bool({start, end} & (warned | named_quantiles(messages)))
                exact = truth[places[end]] - truth[places[start]]
                tables.append(table.assign(truth=exact, what="change", warned=is_named))
            rows.append(pd.concat(tables).assign(method=method, scale=scale))
    table = pd.concat(rows).drop(columns=["ess", "r_hat"], errors="ignore")
    return table.assign(covers=100.0 * table["truth"].between(table["lower"], table["upper"]))


def by_quantile(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Write the slopes' coverage at each quantile, and how often a warning named it."""
    means = rows.query("what == 'slopes'").groupby([*keys, "quantile"])[["covers", "warned"]].mean()
    cells = means["covers"].map("{:.0f}".format) + (100 * means["warned"]).map(" ({:.0f})".format)
    return cells.unstack()
