"""Replicate weights as a survey publishes them, with the constants of their variance formula."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from borps._data.columns import Column
from borps._data.frames import Frame, read_frame
from borps._utils.types import Floats, Vector
from borps._utils.wording import listing

_METHODS = ("jackknife", "brr", "bootstrap", "sdr")


@dataclass(frozen=True, eq=False, repr=False)
class ReplicateWeights:
    """A survey's replicate weights, and how they were made.

    Parameters
    ----------
    weights : data frame, array of shape (n, R), or list of str
        A column of full weights for each replicate, on the scale of the model's `weights`. With
        a formula, the names of those columns will do.
    method : {"jackknife", "brr", "bootstrap", "sdr"}
        The jackknife, balanced repeated replication, the bootstrap, or successive differences.
    fay : float, optional
        Fay's factor for ``"brr"``, from 0 up to but not including 1.
    scale : float, optional
        The overall multiplier of the variance, in place of the method's own.
    rscales : float or array_like of shape (R,), optional
        A multiplier for each replicate; 1 by default. A stratified jackknife needs (k - 1) / k
        for a replicate that leaves out one of its stratum's k clusters.
    df : float, optional
        The design's degrees of freedom; R - 1 by default.

    Notes
    -----
    The variance of an estimate is ``scale * sum(rscales * (replicates - centre) ** 2)``, as in
    R's ``survey::svrepdesign``. By default `scale` is

    - (R - 1) / R for the jackknife, or 1 when `rscales` is given;
    - 1 / (R (1 - fay)²) for balanced repeated replication;
    - 1 / (R - 1) for the bootstrap;
    - 4 / R for successive differences.

    References
    ----------
    Wolter, K. M. (2007). *Introduction to Variance Estimation*, 2nd edition. Springer.

    Examples
    --------
    >>> import borps
    >>> borps.ReplicateWeights([f"w{r}" for r in range(1, 81)], "brr", fay=0.5)
    ReplicateWeights(method='brr', fay=0.5)
    """

    __module__ = "borps"

    weights: Vector
    method: str
    _: KW_ONLY
    fay: float | None = None
    scale: float | None = None
    rscales: ArrayLike | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in _METHODS:
            raise ValueError(f"method must be one of {listing(_METHODS)}, not {self.method!r}.")
        if self.fay is not None:
            if self.method != "brr" or self.scale is not None:
                raise ValueError("fay sets the scale of method='brr'. Give it only so, alone.")
            if not isinstance(self.fay, numbers.Real) or not 0 <= float(self.fay) < 1:
                raise ValueError(f"fay must be at least 0 and below 1, not {self.fay!r}.")
        for name, value in (("scale", self.scale), ("df", self.df)):
            is_positive = isinstance(value, numbers.Real) and 0 < float(value) < math.inf
            if value is not None and not is_positive:
                raise ValueError(f"{name} must be a positive number, not {value!r}.")

    def __repr__(self) -> str:
        settings = {"method": self.method, "fay": self.fay, "scale": self.scale, "df": self.df}
        given = [f"{name}={value!r}" for name, value in settings.items() if value is not None]
        return f"ReplicateWeights({', '.join(given)})"


def named_columns(replicates: ReplicateWeights) -> list[str]:
    """Return the names that stand for the weights, or none if they are a table."""
    given = replicates.weights
    if isinstance(given, str):
        return [given]
    is_flat = isinstance(given, Sequence) or getattr(given, "ndim", 0) == 1
    return list(map(str, given)) if is_flat and all(isinstance(n, str) for n in given) else []


def replicate_columns(replicates: ReplicateWeights, data: Frame | None) -> list[Column]:
    """Read a column for each replicate."""
    names = named_columns(replicates)
    if names and data is None:
        raise TypeError(
            "ReplicateWeights can name columns only with a formula. Pass the columns themselves."
        )
    frame = data if names and data else read_frame(replicates.weights, "replicate_weights")
    columns = [frame.column(name) for name in names or frame.names]
    if len(columns) < 2:
        raise ValueError("replicate_weights needs a column for each of two or more replicates.")
    return columns


def variance_constants(replicates: ReplicateWeights, number: int) -> tuple[float, Floats]:
    """Return the overall multiplier of the variance, and each replicate's own."""
    default = {
        "jackknife": (number - 1) / number if replicates.rscales is None else 1.0,
        "brr": 1 / (number * (1 - (replicates.fay or 0.0)) ** 2),
        "bootstrap": 1 / (number - 1),
        "sdr": 4 / number,
    }[replicates.method]
    rscales = np.asarray(1.0 if replicates.rscales is None else replicates.rscales, np.float64)
    is_valid = np.isfinite(rscales).all() and (rscales >= 0).all() and rscales.any()
    if rscales.shape not in {(), (1,), (number,)} or not is_valid:
        raise ValueError(
            f"rscales must be one positive number, or one for each of the {number} replicates."
        )
    return float(replicates.scale or default), np.full(number, rscales)
