"""What the estimators share."""

from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax import Array
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data


class Estimator(ClusterMixin, BaseEstimator):
    random_state: int | np.random.RandomState | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _key(self) -> Array:
        """A whole number gives the key that it gives the command's --seed."""
        if isinstance(self.random_state, Integral):
            return jax.random.key(int(self.random_state))
        return jax.random.key(check_random_state(self.random_state).randint(np.iinfo(np.int32).max))

    def _rows(self, X: Any, *, reset: bool = False) -> Any:
        """X as scikit-learn checks it: against the fitted columns, unless they are to be `reset`."""
        if not reset:
            check_is_fitted(self)
        sparse = "csr" if self.__sklearn_tags__().input_tags.sparse else False
        return validate_data(self, X, reset=reset, accept_sparse=sparse, dtype=float, ensure_all_finite="allow-nan")
