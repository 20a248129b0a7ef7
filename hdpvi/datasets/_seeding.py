"""Where every generator begins."""

import numpy as np


def generator(seed: int, **sizes: int) -> np.random.Generator:
    """The random numbers for `seed`, once it and the sizes are checked."""
    for name, value in {"seed": seed, **sizes}.items():
        least = int(name != "seed")
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return np.random.default_rng(seed)
