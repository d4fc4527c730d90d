"""Import an optional library, or say how to install it."""

import importlib
from typing import Any

# Module: the name to install it by, and our extra that brings it.
_EXTRAS = {
    "arviz": ("arviz", "arviz"),
    "matplotlib": ("matplotlib", "plot"),
    "sklearn": ("scikit-learn", "sklearn"),
    "statsmodels": ("statsmodels", "baselines"),
}


def require(module: str, purpose: str) -> Any:
    """Return a module of an optional library, which `purpose` needs."""
    library = module.partition(".")[0]
    try:
        importlib.import_module(library)
    except ModuleNotFoundError as error:
        if error.name != library:  # it is there but broken, which installing would not mend
            raise
        name, extra = _EXTRAS[library]
        raise ModuleNotFoundError(
            f"{purpose} needs {name}. Install it with: pip install {name} "
            f'(or, in a checkout of borps: pip install ".[{extra}]").',
            name=library,
        ) from None
    return importlib.import_module(module)
