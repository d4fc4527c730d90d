"""Compare the slopes of two results from separate samples."""

import numpy as np
import pandas as pd

from borps._analysis import scales
from borps._analysis.caveats import Caveats
from borps._analysis.tables import noted, ordered_product, tabulate, warn_of_intervals
from borps._inference.uncertainty.estimates import Estimates
from borps._warnings import DataWarning, warn

_OWN_UNITS = {
    "normal": "Each result is in its own population's SDs, so a difference may be one of spread.",
    "other": "Each result is in its own model's unit, so a difference may be one of error SD.",
}
_REMEDY = 'For one unit, use scale="outcome", or fit one model with an interaction.'


def check_comparable(a: Estimates, b: Estimates, scale: str) -> None:
    """Refuse slopes that are in different units."""
    if a.design.standardize != b.design.standardize:
        raise ValueError(
            "Only one of the two models has standardize=True, so their slopes are in different "
            "units. Build both alike."
        )
    if len(a.design.fitted_levels) != len(b.design.fitted_levels) and scale in ("ratio", "spacing"):
        raise ValueError(
            "The two outcomes have different numbers of levels, so their cutpoints are different "
            "units for a slope. Compare fits of one outcome."
        )
    if a.family.error_distribution != b.family.error_distribution and scale == "sigma":
        raise ValueError(
            f"{a.family.name} and {b.family.name} have different error distributions, so their "
            '"sigma" scales are different units. Compare them with scale="normal".'
        )
    if scale == "outcome" and a.design.units.name != b.design.units.name:
        raise ValueError(
            f"One result is in {a.design.units.name}, and the other in {b.design.units.name}. Give "
            "both models bounds in the same unit."
        )


def difference(
    first: Estimates, second: Estimates, scale: str | None, level: float
) -> pd.DataFrame:
    """Return the second's slopes less the first's, at the quantiles and terms that they share."""
    if scale is None and first.scale != second.scale:
        raise ValueError(
            f"The results are on the scales {first.scale!r} and {second.scale!r}. Name one, with "
            "scale=."
        )
    scale = scale or first.scale
    if scale == "odds_ratio":
        raise ValueError('Odds ratios are compared by their logarithms. Use scale="sigma".')
    check_comparable(first, second, scale)
    quantiles = [q for q in first.quantiles if q in second.quantiles]
    terms = [term for term in first.design.terms if term in second.design.terms]
    if not (quantiles and terms):
        raise ValueError(f"The two results share no {'term' if quantiles else 'quantile'}.")
    index, tables, notes = ordered_product(quantile=quantiles, term=terms), [], []
    for name, each in {"first": first, "second": second}.items():
        scales.choose_scale(each, scale)
        tables.append(scales.summarise(each, scale, level, full=False).loc[index])
        warn_of_intervals(each, level)
        notes += [
            f"In the {name} result: {note}"
            for note in Caveats(each, scale).at(quantiles).of_slopes()
        ]
    cautions = _cautions(first, second, scale)
    for caution in cautions:
        warn(caution, DataWarning)

    # Each side keeps the shape of its own interval (Zou and Donner, 2008).
    a, b = tables
    estimate = b["estimate"] - a["estimate"]
    columns = {
        "estimate": estimate,
        "sd": np.hypot(a["sd"], b["sd"]),
        "lower": estimate - np.hypot(b["estimate"] - b["lower"], a["upper"] - a["estimate"]),
        "upper": estimate + np.hypot(b["upper"] - b["estimate"], a["estimate"] - a["lower"]),
    }
    return noted(
        tabulate({name: np.asarray(each) for name, each in columns.items()}, index),
        notes + cautions,
    )


def _cautions(first: Estimates, second: Estimates, scale: str) -> list[str]:
    a, b, found = first.design, second.design, []
    if scale != "outcome":
        found.append(f"{_OWN_UNITS['normal' if scale == 'normal' else 'other']} {_REMEDY}")
    if a.standardize:
        found.append("Each result's terms are in its own sample's SDs. Leave out standardize=True.")
    if np.array_equal(a.answers, b.answers) or a.fingerprint == b.fingerprint:
        found.append(
            "The two results seem to be of the same rows. Their errors are then related, and these "
            "intervals, which are for separate samples, do not hold."
        )
    return found
