"""Pictures. matplotlib is imported only when one is drawn."""

from borps._output.plot.coefficients import Curves, plot_coefficients
from borps._output.plot.kinds import check_kind
from borps._output.plot.levels import plot_probabilities, plot_shares
from borps._output.plot.traces import plot_traces

__all__ = [
    "Curves",
    "check_kind",
    "plot_coefficients",
    "plot_probabilities",
    "plot_shares",
    "plot_traces",
]
