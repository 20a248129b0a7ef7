"""The protocol that every emission family follows."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._checks import is_traced
from hdpvi._numerics import dot, padded_dot
from hdpvi._struct import Struct
from hdpvi.data import Sequences


class Family(Struct, ABC):
    """An exponential family with its conjugate prior, whose hyperparameters are the fields.

        log p(x | weights) = weights . features(encode(x)) + log_base(x)

    A state's *statistics* are the sum of the features of its rows. With the prior they define its posterior,
    so engines only ever add and subtract them. `log_evidence` then gives all that variational inference needs:
    its gradient is E[weights], and its differences are predictive densities.

    Methods on rows take a leading axis of rows. Methods on statistics or weights take one state's vector.
    """

    factorizes: ClassVar[bool] = False
    """Whether columns are independent given the state. If so, `encode` and `log_base` get rows with some NaN."""

    support: ClassVar[str] = "a real number"
    """Completes the error message "... is not" for values that `in_support` refuses."""

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]  # A dataclass would replace an inherited one.
        super().__init_subclass__(saved_as)

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={_brief(getattr(self, field.name))}" for field in dataclasses.fields(self) if field.repr
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def num_lags(self) -> int:
        """How many earlier rows an observation is conditioned on."""
        return 0

    @property
    def num_columns(self) -> int | None:
        """The number of columns that the prior is for, or None if it suits any."""
        return None

    def in_support(self, values: np.ndarray) -> np.ndarray:
        """Which entries of a host array could be observed."""
        return np.ones(values.shape, bool)

    def _modelled(self, data: Sequences) -> Array:
        """The (N, D) values that this family models: the rows themselves, unless it is `Windowed`."""
        return data.values

    def encode(self, x: Array, history: Array) -> Array:
        """Rows (N, D) and their `history` (N, num_lags, D), latest first, as the (N, E) inputs of `features`.

        This runs once per fit, in float64 where a driver can. It is the place to centre and scale.
        """
        return x

    def log_base(self, x: Array) -> Array:
        """(N,) the part of each row's log density that does not depend on the weights."""
        return jnp.zeros(len(x), x.dtype)

    @abstractmethod
    def features(self, inputs: Array) -> Array:
        """(N, F) sufficient statistics."""

    @abstractmethod
    def log_evidence(self, statistics: Array) -> Array:
        """log E_prior[exp(weights . statistics)], the marginal likelihood less the `log_base` terms."""

    @abstractmethod
    def sample_weights(self, key: Array, statistics: Array) -> Array:
        """(F,) weights drawn from the posterior."""

    @abstractmethod
    def mean_weights(self, statistics: Array) -> Array:
        """(F,) the weights of the posterior mean parameters, which give a normalised density."""

    @abstractmethod
    def parameters(self, weights: Array) -> dict[str, Array]:
        """The weights as named parameters, in the data's units."""

    @abstractmethod
    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        """One (D,) row, given the (num_lags, D) rows before it."""

    def expected_weights(self, statistics: Array) -> Array:
        """(F,) E[weights] under the posterior."""
        return jax.grad(self.log_evidence)(statistics)

    def predictor(self, statistics: Array) -> Any:
        """Whatever `log_predictive` needs of one state, computed once for many rows."""
        return statistics, self.log_evidence(statistics)

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        """(N,) log density of each row, less `log_base`, with the state's parameters integrated out.

        This difference of evidences loses digits on large states in float32, so our families override it.
        """
        return jax.vmap(self.log_evidence)(predictor[0] + self.features(inputs)) - predictor[1]

    def log_likelihoods(self, weights: Array, inputs: Array) -> Array:
        """(N, K) weights . features for (K, F) weights. Override this and `statistics` if features are sparse."""
        return padded_dot(self.features(inputs), weights.T)

    def statistics(self, responsibilities: Array, inputs: Array) -> Array:
        """(K, F) features summed with (N, K) `responsibilities`."""
        return dot(responsibilities.T, self.features(inputs))

    def _block_evidence(self, statistics: Array) -> Array:
        """What a start clusters short blocks of rows by: `log_evidence`, or that of a simpler family."""
        return self.log_evidence(statistics)


def _brief(value: Any) -> str:
    """A hyperparameter to four digits, or only its shape if it has many entries."""
    if isinstance(value, float | np.floating):
        return f"{value:.4g}"
    if not isinstance(value, np.ndarray | Array) or is_traced(value):
        return repr(value)
    if value.size > 4:
        return f"<array {value.shape}>"
    return f"[{', '.join(map(_brief, value))}]" if value.ndim else _brief(value.item())


def shared_width(**hyperparameters: Any) -> int | None:
    """The number of columns that per-column hyperparameters agree on, or None if all are single numbers."""
    widths = {name: np.shape(value)[0] for name, value in hyperparameters.items() if np.ndim(value)}
    if len(set(widths.values())) > 1:
        raise ValueError(f"per-column hyperparameters differ in length: {widths}")
    return next(iter(widths.values()), None)


def split_missing(x: Array, fill: Any = 0) -> tuple[Array, Array]:
    """A 0/1 array of the entries present, and `x` with `fill` for the others."""
    present = ~jnp.isnan(x)
    return present.astype(x.dtype), jnp.where(present, x, fill)


def is_count(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.floor(values))
