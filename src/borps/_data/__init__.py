"""The input layer: from the user's tables and formulas to checked arrays."""

from borps._data.build import design_from_arrays, design_from_formula
from borps._data.design import Design

__all__ = ["Design", "design_from_arrays", "design_from_formula"]
