"""The format version that every pickled model and result carries."""

from typing import Any

# To change what is stored: raise this, add a migration to `unwrap`, and add a stored sample of the
# new version to the tests beside the old ones.
FORMAT = 1


def wrap(**state: Any) -> dict[str, Any]:
    """Stamp plain data with the format version."""
    return {"format": FORMAT, **state}


def unwrap(state: dict[str, Any]) -> dict[str, Any]:
    """Return stored data in the current format."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This object was saved by a newer borps, in format version {state['format']}; this "
            f"installation reads versions up to {FORMAT}. Upgrade borps to open it."
        )
    return state
