"""The sum of v v^T over the rows of each label. `native/products.h` is the other side of this call."""

import math
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.devices import tuning
from hdpvi.markov.kernels._library import PRODUCTS, library


def label_products(inputs: Array, labels: Array, size: int, in_jax: Callable[[], Array]) -> Array:
    """(size, F) upper triangles for (N, E) `inputs`, without the rows whose label is out of range.

    `in_jax` gives the same where the native kernel cannot.
    """
    num_rows, width = inputs.shape
    num_features = width * (width + 1) // 2
    if not library().vector_bytes or num_features > tuning.MOST_FUSED_FEATURES:
        return in_jax()
    chex.assert_shape(labels, (num_rows,))
    chex.assert_equal(inputs.dtype in (np.float32, np.float64), True)
    tasks = min(math.ceil(num_rows / (size * tuning.LABELLED_ROWS_IN_TASK)), tuning.MOST_NATIVE_TASKS)
    call = jax.ffi.ffi_call(
        PRODUCTS,
        jax.ShapeDtypeStruct((tasks, size, num_features), jax.dtypes.canonicalize_dtype(float)),
        vmap_method="sequential",
    )
    return lax.platform_dependent(cpu=lambda: call(inputs, labels.astype(jnp.int32)).sum(0), default=in_jax)
