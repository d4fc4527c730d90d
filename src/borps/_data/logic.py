"""Let a formula use &, | and ~ on boolean columns, which reach it as the numbers 0 and 1."""

from typing import Any

import numpy as np
import pandas as pd


def formula_columns(code: str, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the columns as some code is to see them."""
    has_logic = any(operator in code for operator in "&|~")
    return {
        name: _Logical(column) if has_logic and column.dtype.kind == "f" else column
        for name, column in frame.items()
    }


class _Logical(pd.Series):
    """A column that is booleans to &, | and ~, and numbers to + and -.

    Plain booleans would not do: pandas takes their + for "or", and refuses their -.
    """

    def __and__(self, other: Any) -> pd.Series:
        return _Logical(_truth(self) & _truth(other), self.index)

    def __or__(self, other: Any) -> pd.Series:
        return _Logical(_truth(self) | _truth(other), self.index)

    def __invert__(self) -> pd.Series:
        return _Logical(~_truth(self), self.index)

    def __rand__(self, other: Any) -> pd.Series:
        return other & pd.Series(self) if _has_own_logic(other) else self & other

    def __ror__(self, other: Any) -> pd.Series:
        return other | pd.Series(self) if _has_own_logic(other) else self | other

    def __add__(self, other: Any) -> pd.Series:
        return pd.Series(self, dtype=np.float64) + other

    def __radd__(self, other: Any) -> pd.Series:
        return other + pd.Series(self, dtype=np.float64)

    def __sub__(self, other: Any) -> pd.Series:
        return pd.Series(self, dtype=np.float64) - other

    def __rsub__(self, other: Any) -> pd.Series:
        return other - pd.Series(self, dtype=np.float64)

    def __neg__(self) -> pd.Series:
        return -pd.Series(self, dtype=np.float64)


def _has_own_logic(left: object) -> bool:
    """Say whether pandas gives a meaning to this left operand with numbers, as in (x > 0) & a."""
    return isinstance(left, pd.Series) and left.dtype.kind != "f"


def _truth(operand: Any) -> Any:
    values = np.asarray(operand)
    if not ((values == 0) | (values == 1)).all():
        name = getattr(operand, "name", None)
        raise ValueError(
            f"&, | and ~ need True or False, but {repr(name) if name else 'an operand'} has other "
            "values. Put each comparison in brackets, as in (age > 60) & smoker"
        )
    return values.astype(bool)
