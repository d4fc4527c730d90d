"""What a model remembers of each original covariate column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from borps._data.columns import Column
from borps._data.labels import Label, canonical, offenders
from borps._utils.wording import listing


@dataclass(frozen=True, eq=False)
class Variable:
    """A covariate as the user gave it, before dummies and transforms."""

    name: str
    values: Any  # floats, or codes into `levels`; None where the model matrix holds them
    levels: tuple[Label, ...] | None = None
    is_ordered: bool = False
    reference: int = 0  # the level that the others are compared with
    is_whole: bool = False  # lets whole numbers come back exactly from their z-scores

    def __post_init__(self) -> None:
        if self.values is not None:
            self.values.flags.writeable = False

    def as_pandas(self, values: object) -> Any:
        """Return numbers or codes of this variable as a float array or a Categorical."""
        if self.levels is None:
            return np.asarray(values, dtype=np.float64)
        return pd.Categorical.from_codes(values, list(self.levels), ordered=self.is_ordered)

    def conform(self, column: Column) -> Column:
        """Return a complete new column in this variable's kind and levels."""
        if self.levels is None:
            return self._conform_numbers(column)
        found = column.as_categories()
        position = {label: code for code, label in enumerate(self.levels)}
        spelling = {canonical(label): label for label in self.levels}
        seen = [x if x in position else spelling.get(canonical(x), x) for x in found.levels or ()]
        if unseen := [label for label in seen if label not in position]:
            raise unseen_level_error(self.name, unseen, self.levels)
        recode = np.array([position[label] for label in seen], dtype=np.int32)
        return Column(self.name, recode[found.values], "category", self.levels)

    def _conform_numbers(self, column: Column) -> Column:
        if column.levels is None:
            return column
        found = column.as_categories()
        if texts := [label for label in found.levels or () if isinstance(label, str)]:
            raise TypeError(
                f"{self.name!r} was numeric when the model was built, but now holds text: "
                f"{listing(offenders(texts), 4)}. Convert it with pandas.to_numeric."
            )
        return Column(self.name, np.array(found.levels, dtype=np.float64)[found.values], "float64")


def unseen_level_error(name: str, unseen: Any, levels: Any) -> ValueError:
    """Return the refusal of categories for which the model has no coefficient."""
    return ValueError(
        f"{name!r} has values that are not among the model's levels: {listing(unseen)}. "
        f"Use one of {listing(levels, 12)}, or leave those rows out."
    )
