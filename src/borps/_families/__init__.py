"""One likelihood and its parameters in each file. Importing a family registers its tag."""

from borps._families.family import Block, Family
from borps._families.flexible import FlexibleFamily
from borps._families.joint import JointFamily
from borps._families.laplace import LaplaceFamily
from borps._families.paper import PaperFamily
from borps._families.proportional import ProportionalFamily

__all__ = [
    "Block",
    "Family",
    "FlexibleFamily",
    "JointFamily",
    "LaplaceFamily",
    "PaperFamily",
    "ProportionalFamily",
]
