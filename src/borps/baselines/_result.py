"""What every comparison method returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from borps._inference.diagnose import chain_trouble
from borps._inference.uncertainty.quantity import Quantity, SampleQuantity, Wald
from borps._storage.format import unwrap, wrap
from borps._utils.types import Floats, State
from borps._warnings import UnstableRatioWarning, warn
from borps.baselines._criteria import RahmanModel

# The keys of the stored state, in the order of each class's fields.
_PARAMETER_KEYS = ("names", "estimate", "draws", "standard_error", "degrees_of_freedom")
_RAHMAN_KEYS = ("model", "quantile", "mean", "variance", "seed", "cutpoints", "sigma_prior")


@dataclass(frozen=True, eq=False)
class Parameters:
    """Named estimates, with either posterior draws or standard errors."""

    names: list[str]
    estimate: Floats
    draws: Floats | None = None  # (chain, draw, name)
    standard_error: Floats | None = None
    degrees_of_freedom: float = np.inf

    @classmethod
    def of_draws(cls, names: Sequence[str], draws: Floats) -> "Parameters":
        """Estimate by the posterior mean."""
        return cls(list(names), draws.mean(axis=(0, 1)), draws)

    def table(self, level: float, kind: str) -> pd.DataFrame:
        """Return the estimates with their SDs and central intervals."""
        return pd.DataFrame(self._quantity().columns(level), pd.Index(self.names, name=kind))

    def p_values(self) -> list[float]:
        """Test each one against zero."""
        return [
            self._quantity().combined(row[None]).test().p_value for row in np.eye(len(self.names))
        ]

    def _quantity(self) -> Quantity:
        if self.draws is not None:
            return SampleQuantity(self.estimate, np.concatenate(self.draws).T)
        errors = np.asarray(self.standard_error)[:, None]  # enough for intervals, one at a time
        return Wald(self.estimate, errors, self.degrees_of_freedom)


def _all_draws(parts: Sequence[Parameters]) -> Floats:
    return np.dstack([part.draws for part in parts if part.draws is not None])


def trouble_in(
    parts: Sequence[Parameters], sample_stats: Floats | None = None, known: str | None = None
) -> str:
    """Add poor mixing in any of the draws to trouble that is already `known`."""
    names = [repr(name) for part in parts for name in part.names]
    return chain_trouble(_all_draws(parts), names, sample_stats, known)


class Result:
    """One fit of a comparison method, as returned by the functions of `borps.baselines`."""

    __module__ = "borps.baselines"  # pickles name the public path, so this file may move

    def __init__(
        self,
        title: str,
        coefficients: Parameters,
        auxiliary: Parameters,
        warnings: tuple[str, ...],
        *,
        rahman: RahmanModel | None = None,
        instability: str | None = None,
        sampling: str | None = None,
    ) -> None:
        self._sampling = sampling
        self._title, self._coefficients, self._auxiliary = title, coefficients, auxiliary
        self._warnings, self._rahman, self._instability = warnings, rahman, instability

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients, on the method's own scale.

        Parameters
        ----------
        level : float, default 0.95
            Probability of the central posterior interval, or the confidence level.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, after "intercept" where the method has one, with columns estimate,
            sd, lower and upper.

        Warns
        -----
        UnstableRatioWarning
            If the estimates are ratios whose denominator is not clearly positive.
        """
        if self._instability:
            warn(self._instability, UnstableRatioWarning)
        return self._coefficients.table(level, "term")

    def auxiliary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the method's other parameters: log gaps, sigma, cutpoints or the penalty.

        Parameters
        ----------
        level : float, default 0.95
            As for `summary`.

        Returns
        -------
        pandas.DataFrame
            Indexed by parameter, with the columns of `summary`. It is empty for `quantreg`.
        """
        return self._auxiliary.table(level, "parameter")

    def criteria(self) -> pd.DataFrame:
        """Return the DIC and the log marginal likelihood of `rahman_or1` or `rahman_or2`.

        Returns
        -------
        pandas.DataFrame
            One row, for the quantile, with columns named as in `borps.Fit.criteria`: dic (lower
            is better), p_dic, log_marginal_likelihood (higher is better) and log_marginal_mcse.

        Warns
        -----
        ConvergenceWarning
            If the importance sampling behind the marginal likelihood cannot be trusted.
        """
        if self._rahman is None:
            raise ValueError(
                "Among the comparison methods only rahman_or1 and rahman_or2 have criteria. "
                "Use one of them, or Fit.criteria."
            )
        draws = _all_draws([self._coefficients, self._auxiliary])
        row = self._rahman.criteria(np.concatenate(draws))
        return pd.DataFrame([row], pd.Index([self._rahman.quantile], name="quantile"))

    def __repr__(self) -> str:
        parts = [self._coefficients, self._auxiliary]
        table = pd.concat([part.table(0.95, "") for part in parts if part.names])
        text = table.rename_axis(None).to_string(float_format="{:.4g}".format)
        notes = [f"Warning: {note}" for note in (*self._warnings, self._instability) if note]
        heading = [f"{self._title}; 95% intervals"]
        if self._sampling:
            heading.append(f"Sampled by {self._sampling}.")
        return "\n".join([*heading, text, *notes])

    def __getstate__(self) -> State:
        rahman = self._rahman and {key: getattr(self._rahman, key) for key in _RAHMAN_KEYS}
        return wrap(
            "baseline",
            title=self._title,
            coefficients={key: getattr(self._coefficients, key) for key in _PARAMETER_KEYS},
            auxiliary={key: getattr(self._auxiliary, key) for key in _PARAMETER_KEYS},
            warnings=self._warnings,
            rahman=rahman,
            instability=self._instability,
            sampling=self._sampling,
        )

    def __setstate__(self, state: State) -> None:
        state = unwrap("baseline", state)
        self._title, self._warnings = state["title"], state["warnings"]
        self._coefficients, self._auxiliary = (
            Parameters(*(state[part][key] for key in _PARAMETER_KEYS))
            for part in ("coefficients", "auxiliary")
        )
        rahman = state["rahman"]
        self._rahman = rahman and RahmanModel(*(rahman[key] for key in _RAHMAN_KEYS))
        self._instability = state["instability"]
        self._sampling = state.get("sampling")  # earlier releases did not record it
