"""Plots. matplotlib is imported only when one is drawn."""

from borps._output.plot.kinds import draw

__all__ = ["draw"]
