"""Whether each term's effect changes with the quantile."""

import pandas as pd

from borps._analysis.scales import extra_columns, samples_last
from borps._analysis.tables import tabulate
from borps._inference.estimates import Estimates


def has_spread(estimates: Estimates) -> bool:
    """Say whether the model lets effects change with the quantile."""
    return "gamma" in estimates.family.blocks


def spread(estimates: Estimates, level: float) -> pd.DataFrame:
    """Return gamma with intervals, and a verdict for each term."""
    if not has_spread(estimates):
        raise ValueError(
            f"{estimates.family.name} has no spread: that needs one model for all quantiles in "
            "which effects may change. Use Model.fit_joint."
        )
    gamma = estimates.evaluate(lambda samples: samples_last(samples.block("gamma")[0]))
    columns = gamma.columns(level)
    columns |= extra_columns(estimates, lambda posterior: posterior.block("gamma"))
    columns["significant"] = gamma.excludes_zero(level)
    return tabulate(columns, pd.Index(estimates.design.terms, name="term"))


def notes(estimates: Estimates, level: float) -> list[str]:
    """Return what a printed result says of the spread."""
    if not has_spread(estimates) or not getattr(estimates.samples, "has_all_blocks", True):
        return []
    changing = spread(estimates, level).query("significant").index
    names = ", ".join(changing) if len(changing) else "none"
    return [f"Effects that clearly change with the quantile (see .spread()): {names}."]


def doubt(estimates: Estimates) -> str | None:
    """Return a plot's reminder that the fit's check of its form failed, if it did."""
    return estimates.posterior.findings.get("doubt")
