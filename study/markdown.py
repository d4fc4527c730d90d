"""Tables as Markdown."""

import numpy as np
import pandas as pd


def table(frame: pd.DataFrame) -> str:
    """Lay out a frame of text, with its index on the left."""
    labels, flat = frame.index.nlevels, frame.reset_index()
    rule = ["---"] * labels + ["--:"] * frame.shape[1]
    lines = [list(flat.columns), rule, *flat.to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def intervals(rows: pd.DataFrame, places: int = 3) -> pd.Series:
    """Write each row's estimate, with its interval where it has one."""

    def write(row: pd.Series) -> str:
        numbers = row[["estimate", "lower", "upper"]]
        estimate, lower, upper = (f"{x:z.{places if abs(x) < 10 else 0}f}" for x in numbers)
        return f"{estimate} (none)" if np.isnan(row["lower"]) else f"{estimate} ({lower}, {upper})"

    return rows.apply(write, axis=1)


def percentages(shares: pd.DataFrame) -> pd.DataFrame:
    """Write shares in percent, and nothing where there were no cases."""
    return shares.astype(float).map(lambda x: "" if np.isnan(x) else f"{100 * x:z.1f}")
