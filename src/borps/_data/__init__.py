"""The input layer: from the user's tables and formulas to checked arrays."""

from borps._data.build import design_from_arrays, design_from_formula
from borps._data.design import Design
from borps._data.groups import Groups
from borps._data.matrix import Term
from borps._data.survey import ReplicateWeights, Survey

__all__ = [
    "Design",
    "Groups",
    "ReplicateWeights",
    "Survey",
    "Term",
    "design_from_arrays",
    "design_from_formula",
]
