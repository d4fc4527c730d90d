"""What share of its time the default sampler should give to the Gibbs sweep."""

from functools import partial
from unittest.mock import patch

import borps
from benchmarks import common
from benchmarks.common import least_ess, print_table, slopes_and_cutpoints, timed
from borps._mcmc import chains as _chains
from borps._utils.types import Sampler

_SHARES = (0.05, 0.25, 1.0)


def rate(model: borps.Model, q: float, sampler: Sampler) -> str:
    """Return the effective draws a second, without the time that a sandwich would take."""
    sample = partial(model.fit, q, sampler=sampler, intervals="posterior")
    seconds, fit = timed(partial(sample, draws=5000, threads=1, rng=0), 3)
    return f"{least_ess(slopes_and_cutpoints(fit)) / seconds:,.0f}"


def main() -> None:
    """Print the rates for HMC alone, and with more and more sweeps."""
    name, education = common.published("education")
    cases = [(name, education, 0.5), (f"{name}, q = 0.95", education, 0.95)]
    cases.append(("100 rows × 30 columns, q = 0.95", common.simulated(100, 30, 3), 0.95))
    rows = []
    for label, data, q in cases:
        model = borps.Model(*data)
        rows.append([label, rate(model, q, "collapsed")])
        for share in _SHARES:
            with patch.object(_chains, "_SWEEP_SHARE", share):
                rows[-1].append(rate(model, q, "auto"))
    print_table(["sweep time / HMC time", "0", *map(str, _SHARES)], rows)
