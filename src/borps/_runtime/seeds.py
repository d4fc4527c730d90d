"""Random streams that depend on the seed and on a key, never on the order of the work."""

import numpy as np

from borps._runtime.cpu import kernel
from borps._utils.types import Seed


def root_seed(rng: Seed) -> np.random.SeedSequence:
    """Draw fresh entropy from anything that SPEC 7 allows as `rng`."""
    if isinstance(rng, np.random.RandomState):
        return np.random.SeedSequence(rng.randint(2**32, size=4, dtype=np.uint32).tolist())
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer or a numpy.random.Generator, not {rng!r}."
        ) from None
    return np.random.SeedSequence(generator.integers(2**32, size=4).tolist())


def child_seed(parent: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """Return the spawned stream with this key, whatever else has been spawned."""
    return np.random.SeedSequence(parent.entropy, spawn_key=(*parent.spawn_key, *key))


def chain_randomness(seed: np.random.SeedSequence) -> tuple[np.random.Generator, kernel.Stream]:
    """Return independent generators for one chain's Python side and its kernel side."""
    return np.random.default_rng(child_seed(seed, 0)), kernel.Stream(child_seed(seed, 1))
