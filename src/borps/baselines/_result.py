"""What every comparison method returns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from borps._analysis.scales import describe_draws
from borps._mcmc.diagnostics import mixing_fault
from borps._storage import format as _storage
from borps._utils.arguments import interval_tails
from borps._utils.types import Floats
from borps._warnings import Caution, ConvergenceWarning, UnstableRatioWarning, warn
from borps.baselines._criteria import RahmanModel


@dataclass(frozen=True, eq=False)
class Estimates:
    """Named estimates, with either posterior draws or standard errors."""

    names: list[str]
    estimate: Floats
    draws: Floats | None = None  # (chain, draw, name)
    standard_error: Floats | None = None
    degrees_of_freedom: float = np.inf

    @classmethod
    def of_draws(cls, names: Sequence[str], draws: Floats) -> "Estimates":
        """Estimate by the posterior mean."""
        return cls(list(names), draws.mean(axis=(0, 1)), draws)

    def table(self, level: float, kind: str) -> pd.DataFrame:
        """Return the estimates with their SDs and central intervals."""
        if self.draws is not None:
            spread = {name: row[0] for name, row in describe_draws(self.draws[None], level).items()}
        else:
            from scipy.stats import t

            sd = np.asarray(self.standard_error)
            reach = t.ppf(interval_tails(level)[1], self.degrees_of_freedom) * sd
            spread = {"sd": sd, "lower": self.estimate - reach, "upper": self.estimate + reach}
        return pd.DataFrame({"estimate": self.estimate, **spread}, pd.Index(self.names, name=kind))


def _all_draws(parts: Sequence[Estimates]) -> Floats:
    return np.dstack([part.draws for part in parts if part.draws is not None])


def unconverged(parts: Sequence[Estimates], remedy: str, fault: str | None = None) -> list[Caution]:
    """Add poor mixing in any of the draws to a fault already found."""
    names = [repr(name) for part in parts for name in part.names]
    if found := " and ".join(filter(None, [fault, mixing_fault(_all_draws(parts), names)])):
        return [(f"The chains have not converged: {found}. {remedy}", ConvergenceWarning)]
    return []


class Result:
    """One fit of a comparison method, as returned by the functions of `borps.baselines`."""

    __module__ = "borps.baselines"  # pickles name the public path, so this file may move

    def __init__(
        self,
        title: str,
        coefficients: Estimates,
        auxiliary: Estimates,
        cautions: tuple[str, ...],
        *,
        rahman: RahmanModel | None = None,
        instability: str | None = None,
    ) -> None:
        self._title, self._coefficients, self._auxiliary = title, coefficients, auxiliary
        self._cautions, self._rahman, self._instability = cautions, rahman, instability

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
        notes = [f"Warning: {note}" for note in (*self._cautions, self._instability) if note]
        return "\n".join([f"{self._title}; 95% intervals", text, *notes])

    def __getstate__(self) -> dict[str, Any]:
        return _storage.wrap(
            title=self._title,
            coefficients=asdict(self._coefficients),
            auxiliary=asdict(self._auxiliary),
            cautions=self._cautions,
            rahman=None if self._rahman is None else dict(vars(self._rahman)),
            instability=self._instability,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _storage.unwrap(state)
        self._title, self._cautions = state["title"], state["cautions"]
        self._coefficients = Estimates(**state["coefficients"])
        self._auxiliary = Estimates(**state["auxiliary"])
        self._rahman = None if state["rahman"] is None else RahmanModel(**state["rahman"])
        self._instability = state["instability"]
