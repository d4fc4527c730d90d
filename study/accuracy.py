"""Tables 1 and 2: each method's RMSE, over runs on one data set and over many data sets."""

from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

import borps
from borps import baselines
from borps._utils.types import Sampler
from study import published
from study.plan import NULL_DESIGN, Cell, Effort
from study.runner import Task, noting_warnings

METHODS = ["paper", "auto", "mAM", "QR"]
ONE, MANY = "one set", "many sets"
_KEYS = ["design", "term", "errors", "quantile"]


def tasks(effort: Effort) -> list[Task]:
    """Rerun the first data set of each cell, as the paper seems to, and fit every data set once."""
    plan = [(ONE, 0, run) for run in range(effort.runs)]
    plan += [(MANY, number, 0) for number in range(effort.datasets)]
    return [partial(_fit_all, effort, cell, *each) for cell in effort.cells for each in plan]


def _fit_all(effort: Effort, cell: Cell, protocol: str, number: int, run: int) -> pd.DataFrame:
    (data, model), q, rows = cell.data(number), cell.quantile, []
    for method in METHODS:
        settings = effort.settings(*cell, number, run, method)
        with noting_warnings() as warned:
            if method == "QR":
                table = baselines.quantreg(model, q).summary()
                error = table["estimate"].drop("intercept") - data.beta
            elif method == "mAM":
                # The paper's protocol measures the sweep's own noise too, so it gets the sweep.
                chosen: dict[str, Any] = {"sampler": "paper"} if protocol == ONE else {"chains": 2}
                result = baselines.alhamzawi(model, q, modified=True, **chosen | settings)
                error = result.summary()["estimate"] - data.ratio
            else:
                fit = model.fit(q, sampler=cast(Sampler, method), **settings)
                error = fit.coef("ratio").loc[q] - data.ratio
        unconverged = borps.ConvergenceWarning in warned
        rows += [(method, term, value, unconverged) for term, value in error.items()]
    frame = pd.DataFrame(rows, columns=["method", "term", "error", "unconverged"])
    return frame.assign(**cell._asdict(), protocol=protocol, dataset=number, run=run)


def _root_mean_square(values: pd.Series) -> float:
    return float(np.sqrt(np.mean(np.square(values.to_numpy()))))


def report(rows: pd.DataFrame, folder: Path) -> dict[str, pd.DataFrame]:
    """Set our RMSEs beside the paper's, cell by cell and pooled."""
    by_cell = rows.groupby(["protocol", *_KEYS, "method"])["error"].agg(_root_mean_square)
    ours = {name: by_cell[name].unstack("method")[METHODS] for name in (ONE, MANY)}
    theirs = published.rmse()
    theirs = theirs[theirs.index.isin(ours[ONE].index)]
    cells = pd.concat({"published": theirs, **ours}, axis=1).loc[theirs.index]
    design = cells.index.get_level_values("design")

    pooled = cells[design != NULL_DESIGN].apply(_root_mean_square).rename("pooled RMSE")
    pooled_table = pooled.rename_axis(["protocol", "method"]).map("{:.4f}".format).to_frame()
    # What the pooled figure would be if each cell had just its k-th data set.
    many = rows[(rows["protocol"] == MANY) & (rows["design"] != NULL_DESIGN)]
    by_dataset = many.groupby(["method", "dataset"])["error"].agg(_root_mean_square)
    luck = by_dataset.groupby("method").quantile([0.05, 0.5, 0.95]).unstack().loc[METHODS]
    warned = rows.groupby(["protocol", "method"])["unconverged"].mean().unstack()[METHODS]

    text = cells.map(lambda value: f"{value:.4f}" if value < 1 else f"{value:.2f}")
    text.columns = [f"{protocol}: {method}" for protocol, method in cells.columns]
    return {
        "RMSE pooled over the designs with an effect": pooled_table,
        "Percentiles of the pooled RMSE, given one data set a cell": luck.map("{:.4f}".format),
        "Fits that gave a ConvergenceWarning": warned.map("{:.0%}".format),
        "Table 1": text[design.str.startswith("single")].droplevel("term"),
        "Table 2": text[design.str.startswith("multiple")],
    }
