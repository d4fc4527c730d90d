"""Printed fits, as text and as HTML for notebooks."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from borps._analysis import scales as _scales
from borps._data import Design
from borps._inference import bootstrap as _bootstrap
from borps._inference.posterior import Posterior

_WIDTH = 100
_LEVEL = 0.95
_MARK = "!"
_MEANINGS = {
    "ratio": "ratio = slope / top cutpoint",
    "spacing": "spacing = slope / (top - bottom cutpoint), which keeps its sign",
    "sigma": "sigma = slope / error scale, which keeps its sign",
}
_TAIL_BIAS = (
    "BORPS slopes are biased away from the median: to compare quantiles, see Model.fit_joint."
)
_USE_BOOTSTRAP = (
    "With survey weights these posterior intervals ignore the sampling design. "
    "Take intervals from fit.bootstrap()."
)


@dataclass(frozen=True)
class Report:
    """Lines above, a table of text with two columns of labels, and notes below."""

    heading: list[str]
    columns: list[tuple[str, list[str]]]
    notes: list[str]

    def text(self) -> str:
        """Lay the report out for a terminal."""
        padded = []
        for position, (name, cells) in enumerate(self.columns):
            width = max(map(len, [name, *cells]))
            align = str.ljust if position < 2 else str.rjust
            padded.append([align(cell, width) for cell in [name, "-" * width, *cells]])
        table = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        return "\n".join([*map(_wrap, self.heading), "", *table, "", *map(_wrap, self.notes)])

    def html(self) -> str:
        """Lay the report out for a notebook, with all of the user's text escaped."""

        def row(tag: str, cells: tuple[str, ...]) -> str:
            sides = ["left", "left"] + ["right"] * (len(cells) - 2)
            items = [
                f'<{tag} style="text-align:{side};white-space:nowrap">{escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            ]
            return f"<tr>{''.join(items)}</tr>"

        names, cells = zip(*self.columns, strict=True)
        body = "".join(row("td", line) for line in zip(*cells, strict=True))
        title, *heading = map(escape, self.heading)
        # The classes keep MathJax from reading a pair of dollar signs as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{title}</strong><br>'
            f"{'<br>'.join(heading)}</p><table><thead>{row('th', names)}</thead>"
            f"<tbody>{body}</tbody></table><p>{'<br>'.join(map(escape, self.notes))}</p></div>"
        )


def _wrap(line: str) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def describe_data(design: Design) -> list[str]:
    """Return lines on the observations, and on the levels in order with their counts."""
    counts = dict(zip(design.fitted_levels, design.level_counts, strict=True))
    levels = " < ".join(f"{level} ({counts.get(level, 0):,})" for level in design.levels)
    rows = f"{design.n_obs:,} observations"
    if design.weights is not None:
        rows += ", with survey weights"
    if design.n_dropped:
        rows += f"; {design.n_dropped:,} rows with missing values dropped"
    return [rows, f"Levels: {levels}"]


def of_fit(posterior: Posterior) -> Report:
    """Report posterior estimates, on the ratio and on a scale that keeps its sign."""
    signed = _scales.sign_keeping_scale(posterior.design)
    tables = {
        "ratio": _scales.summarise(posterior, "ratio", _LEVEL, diagnose=False),
        signed: _scales.summarise(posterior, signed, _LEVEL),
    }
    last = [
        ("ess", [f"{value:.0f}" for value in tables[signed]["ess"]]),
        ("r_hat", [f"{value:.3f}" for value in tables[signed]["r_hat"]]),
    ]
    _, chains, draws, _ = posterior.parameters.shape
    method = f"posterior intervals from {chains} chain{'s' * (chains > 1)} of {draws:,} draws"
    notes = [_USE_BOOTSTRAP] if posterior.design.weights is not None else []
    if posterior.sampler == "joint":
        changing = _scales.summarise_spread(posterior, _LEVEL).query("significant").index
        names = ", ".join(changing) if len(changing) else "none"
        notes.insert(0, f"Effects that clearly change with the quantile (see .spread()): {names}.")
    unstable = _scales.unstable_quantiles(posterior)
    return _assemble(posterior, method, tables, last, unstable, notes)


def of_bootstrap(posterior: Posterior, replicates: _bootstrap.Replicates) -> Report:
    """Report the same estimates with percentile intervals."""
    scales = ["ratio", _scales.sign_keeping_scale(posterior.design)]
    tables = {scale: _bootstrap.summarise(posterior, replicates, scale, _LEVEL) for scale in scales}
    last = [("significant", ["yes" if flag else "no" for flag in tables["ratio"]["significant"]])]
    unit = "rows" if replicates.clusters is None else f"{replicates.clusters:,} clusters"
    method = f"bootstrap intervals from {replicates.beta.shape[1]:,} resamples of {unit}"
    cautions = filter(None, [*replicates.cautions, _bootstrap.too_few_message(replicates, _LEVEL)])
    unstable = _bootstrap.unstable_quantiles(posterior, replicates)
    return _assemble(posterior, method, tables, last, unstable, [f"Warning: {c}" for c in cautions])


def _assemble(
    posterior: Posterior,
    method: str,
    tables: dict[str, pd.DataFrame],
    last_columns: list[tuple[str, list[str]]],
    unstable: list[float],
    extra_notes: list[str],
) -> Report:
    design = posterior.design
    rows, levels = describe_data(design)
    name = "joint model" if posterior.sampler == "joint" else f'sampler "{posterior.sampler}"'
    heading = [
        f"Bayesian ordinal quantile regression ({name}): {design.formula or design.outcome}",
        f"{rows}; {method}",
        levels,
        f"A positive effect means higher levels of {design.outcome}. Effects are for one "
        f"{'standard deviation' if design.standardize else 'unit'} of each term.",
    ]
    pairs = list(tables["ratio"].index)
    columns = [
        ("quantile", [f"{q:g}" if term == design.terms[0] else "" for q, term in pairs]),
        ("term", [term for _, term in pairs]),
    ]
    for scale, table in tables.items():
        estimates, intervals = zip(*map(_figures, table.itertuples()), strict=True)
        if scale == "ratio" and unstable:
            marks = [_MARK if q in unstable else " " for q, _ in pairs]
            estimates = tuple(f"{text} {mark}" for text, mark in zip(estimates, marks, strict=True))
        columns += [(scale, list(estimates)), (f"{_LEVEL:.0%} interval", list(intervals))]

    notes = ["; ".join(_MEANINGS[scale] for scale in tables) + "."]
    if unstable:
        notes.append(f"{_MARK} {_scales.unstable_message(unstable, design)}")
    if posterior.sampler != "joint" and len(posterior.quantiles) > 1:
        notes.append(_TAIL_BIAS)
    notes += [f"Warning: {caution}" for caution in posterior.cautions] + extra_notes
    return Report(heading, columns + last_columns, notes)


def _figures(row: pd.Series) -> tuple[str, str]:
    """Write an estimate and its interval to the second digit of the interval's half-width."""
    values = [row.estimate, row.lower, row.upper]
    half_width = (row.upper - row.lower) / 2
    places = 1 - int(np.floor(np.log10(half_width))) if 0 < half_width < np.inf else 3
    style = f".{max(places, 0)}f" if -5 <= places <= 7 else ".2e"
    estimate, lower, upper = (format(value, style) for value in values)
    return estimate, f"[{lower}, {upper}]"
