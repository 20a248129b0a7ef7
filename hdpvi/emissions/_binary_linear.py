"""Observations that are linear in a binary state vector."""

import dataclasses
from typing import Any, ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import real
from hdpvi.emissions._family import Family, split_missing


class BinaryLinearGaussian(Family, saved_as="emissions.BinaryLinearGaussian"):
    """x ~ Normal(weights^T (1, bits), covariance), where each state has a vector of D bits.

    Bit d is Bernoulli with a mean ~ Beta(ones, zeros), and one over each channel's variance is Gamma(noise_shape,
    noise_rate). States share these, so the family is not conjugate state by state: it is for `mcmc.BlockedGibbs`,
    `LocalTransitionGibbs`, `SemiMarkovGibbs` and `FactorialGibbs`. Rows with some NaN are handled exactly.

    Attributes:
        weights: (1 + D, channels); row 0 is the background.
        weight_scale: None keeps the weights as given. Otherwise they are sampled, from a Normal prior around the
            given ones with this standard deviation.
        full_covariance: whether the noise is correlated across channels, as it is when the sources vary in strength.
            The covariance is then InverseWishart(2 noise_shape + channels - 1, 2 noise_rate I), which leaves each
            variance the same prior.

    >>> BinaryLinearGaussian(np.ones((1 + 3, 8)), full_covariance=True).num_columns
    8
    """

    weights: Any
    weight_scale: Any = None
    noise_shape: Any = 0.1
    noise_rate: Any = 0.1
    ones: Any = 1.0
    zeros: Any = 1.0
    full_covariance: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    factorizes: ClassVar[bool] = True
    _conjugate: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._set(weights=real("weights", self.weights, ndim=2))
        if np.ndim(self.weights) != 2 or len(self.weights) < 2:
            raise ValueError(f"weights must have shape (1 + D, channels), got {np.shape(self.weights)}")
        if not isinstance(self.full_covariance, bool | np.bool_):
            raise TypeError(f"full_covariance must be True or False, got {type(self.full_covariance).__name__}")
        self._set(full_covariance=bool(self.full_covariance))
        names = ["noise_shape", "noise_rate", "ones", "zeros"] + ["weight_scale"] * (self.weight_scale is not None)
        self._set(**{name: real(name, getattr(self, name), above=0) for name in names})

    @property
    def num_columns(self) -> int:
        return np.shape(self.weights)[-1]

    def encode(self, x: Array, history: Array) -> Array:
        present, x = split_missing(x)
        return jnp.concatenate([present, present * (x - self.weights[0])], axis=1)

    def log_base(self, x: Array) -> Array:
        return -split_missing(x)[0].sum(1) * np.log(2 * np.pi) / 2

    def features(self, inputs: Array) -> Array:
        return jnp.concatenate([inputs, inputs[:, self.num_columns :] ** 2], axis=1)

    def _not_conjugate(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "BinaryLinearGaussian has no conjugate update, since its states share their parameters: use it with "
            "mcmc.BlockedGibbs, LocalTransitionGibbs, SemiMarkovGibbs or FactorialGibbs"
        )

    log_evidence = sample_weights = mean_weights = parameters = draw = _not_conjugate
