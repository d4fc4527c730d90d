"""Choose the kernel build for this processor."""

import importlib
import os
from typing import TYPE_CHECKING

MODULES = {"baseline": "_gibbs", "avx2": "_gibbs_avx2", "avx512": "_gibbs_avx512"}
SUPPORTED = tuple(MODULES)[: importlib.import_module("borps._gibbs").cpu_level() + 1]


def choose_build(requested: str, supported: tuple[str, ...]) -> str:
    """Return the requested build, or the widest one if the request is empty."""
    name = requested.strip().lower() or supported[-1]
    if name not in supported:
        problem = "this CPU cannot run that build" if name in MODULES else "there is no such build"
        raise ImportError(
            f"BORPS_CPU is {requested!r}, but {problem}. "
            f"Unset it, or choose from: {', '.join(supported)}."
        )
    return name


BUILD = choose_build(os.environ.get("BORPS_CPU", ""), SUPPORTED)

if TYPE_CHECKING:
    from borps import _gibbs as kernel
else:
    kernel = importlib.import_module(f"borps.{MODULES[BUILD]}")

__all__ = ["BUILD", "MODULES", "SUPPORTED", "choose_build", "kernel"]
