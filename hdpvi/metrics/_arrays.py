"""Arguments as NumPy arrays."""

from typing import Any

import numpy as np


def numbers(name: str, value: Any) -> np.ndarray:
    """`value` as an array of booleans, integers or floats, copied only if it is none of these."""
    try:
        array = np.asarray(value)
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, with rows of one length: {error}") from None
