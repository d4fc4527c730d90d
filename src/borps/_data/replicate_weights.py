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
from borps._warnings import DataWarning, warn

_METHODS = ("jackknife", "brr", "bootstrap", "sdr")
# The factor by which a typical row's variance may differ from 1, as calibration makes it do.
_VARIANCE_TOLERANCE = 1.25
_UNCALIBRATED_TOLERANCE = 1.05
_LEAST_UNSAMPLED_SHARE = 0.05  # the strongest finite population correction that is believed
_MOST_JACKKNIFE_SQUARES = 2.5  # a row's squared changes add up to k / (k - 1), which is at most 2
_ROWS_CHECKED = 10_000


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
        The design's degrees of freedom. By default, the rank of the replicate weights over the
        rows used, less 1.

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


def warn_of_wrong_method(
    given: ReplicateWeights, replicates: Floats, weights: Floats, rank: int
) -> None:
    """Warn if the variance formula does not suit the replicates.

    Under every method, the formula gives a single row's ratio of replicate to full weight the
    variance 1, less any finite population correction.
    """
    number, step = replicates.shape[1], 1 + len(weights) // _ROWS_CHECKED
    ratios = replicates[::step] / weights[::step, None]
    ratios = ratios[np.abs(ratios - 1).max(axis=1) > 0.01]  # rows taken with certainty never vary
    if len(ratios) == 0:
        return
    scale, rscales = variance_constants(given, number)
    variance = float(np.median(scale * (np.square(ratios - 1) * rscales).sum(axis=1)))

    most = _VARIANCE_TOLERANCE
    if given.method == "bootstrap":  # three Monte Carlo errors of an average over the clusters
        most *= math.exp(3 * math.sqrt(3 / (number * rank)))
    least = 1 / most
    if given.method == "jackknife" and (np.abs(ratios - 1) < 1e-3).mean() > 0.5:
        most = _UNCALIBRATED_TOLERANCE  # calibration would have moved the other strata's weights
    has_own_constants = given.scale is not None or given.rscales is not None
    if has_own_constants and given.method in ("jackknife", "bootstrap"):
        least = _LEAST_UNSAMPLED_SHARE
    if not least <= variance <= most:
        warn(
            f"The replicate weights do not suit {given!r}: standard errors will be about "
            f"{math.sqrt(variance):.2g} times their right size. {_likely_remedy(ratios)} Check the "
            "survey's documentation.",
            DataWarning,
        )


def _likely_remedy(ratios: Floats) -> str:
    """Name the method that would give these ratios of replicate to full weight."""
    squares = float(np.median(np.square(ratios - 1).sum(axis=1)))
    swing = math.sqrt(squares / ratios.shape[1])
    leaves_rows_out = (ratios == 0).any(axis=1).mean() > 0.25
    if leaves_rows_out and squares < _MOST_JACKKNIFE_SQUARES:
        return (
            "They look like method='jackknife'. With strata it needs rscales: (k - 1) / k for a "
            f"stratum of k clusters, and about {1 / squares:.2g} here."
        )
    if not leaves_rows_out and swing < 0.95:
        return (
            f"They look like Fay's weights, which need method='brr' with fay={1 - swing:.2f}. "
            "Successive differences need method='sdr', and a mean bootstrap its own scale."
        )
    if abs(swing - 1) < 0.1:
        return "They look like method='brr' without fay, or method='bootstrap'."
    return f"They look like method='bootstrap' with scale={1 / squares:.2g} or so."
