"""The evidence and the predictive density of a normal-inverse-Wishart model, from determinants and distances.

Rows have `size` columns, in units where the prior's scale is the identity. The (2 pi)^(-size / 2) of each row is left
out. NumPy arguments give NumPy results, so that a search on the host compiles nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from hdpvi._foundation.numerics.special import log_rising


def log_evidence(count: Any, dof: Any, size: int, log_det_precision: Any, log_det_scale: Any) -> Any:
    """The log marginal likelihood of `count` rows.

    Args:
        dof: that of the prior.
        log_det_precision: the log determinant of the coefficients' posterior precision, less that of their prior's.
        log_det_scale: the log determinant of the posterior scale.
    """
    xp = _namespace(count, dof)
    halves = (xp.asarray(dof)[..., None] - xp.arange(size)) / 2
    gammas = _log_rising(halves, xp.asarray(count)[..., None] / 2).sum(-1)
    return gammas + (size * (count * np.log(2) - log_det_precision) - (dof + count) * log_det_scale) / 2


def predictive_constant(dof: Any, size: int) -> Any:
    """The log normaliser of Student's t, for a posterior with this `dof` whose scale has determinant one."""
    return _log_rising((dof - size + 1) / 2, size / 2) + size * np.log(2) / 2


def predictive_kernel(dof: Any, size: int, leverage: Any, distance: Any) -> Any:
    """The rest of Student's t.

    Args:
        leverage: the squared length of a row's regressors under the inverse of the coefficients' precision.
        distance: the squared length of its residual under the inverse of the scale.
    """
    xp = _namespace(leverage, distance)
    return -(size * xp.log1p(leverage) + (dof + 1) * xp.log1p(distance / (1 + leverage))) / 2


def _log_rising(base: Any, steps: Any) -> Any:
    return log_rising(base, steps) if _namespace(base, steps) is jnp else gammaln(base + steps) - gammaln(base)


def _namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
