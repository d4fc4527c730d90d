"""One likelihood and its parameters in each file. Importing a family registers its tag."""

from borps._families.family import Covariates, Family, IndependentFamily, ParameterBlock
from borps._families.flexible import FlexibleFamily
from borps._families.joint import JointFamily
from borps._families.laplace import LaplaceFamily, PaperFamily
from borps._families.proportional import ProportionalFamily
from borps._families.random_effects import GroupedFamily, with_groups

__all__ = [
    "Covariates",
    "Family",
    "FlexibleFamily",
    "GroupedFamily",
    "IndependentFamily",
    "JointFamily",
    "LaplaceFamily",
    "PaperFamily",
    "ParameterBlock",
    "ProportionalFamily",
    "with_groups",
]
