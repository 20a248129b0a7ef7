"""The conjugate mathematics that every emission family gives. How its rows are observed is in `_observation`."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import is_traced
from hdpvi._foundation.numerics.stable import dot, padded_dot
from hdpvi._foundation.pytrees import Struct, note
from hdpvi.data._internal import Names


class Plain(NamedTuple):
    """Features in a form that a chain kernel can use within its pass."""

    inputs: Array  # (N, E)
    squared: bool  # whether the features of v are the upper triangle of v v^T, and not v itself


class Moments(NamedTuple):
    """A row given its state has the mean coefficients @ history + intercept, with the history latest first."""

    intercept: Array  # (D,)
    covariance: Array  # (D, D)
    coefficients: Array | None = None  # (D, lags D)
    symbols: dict[int, Array] | None = None  # for each column of symbols, whose mean means nothing, their probabilities


MOMENT_DRAWS = 2**14  # for a family that does not state its moments
MOST_FEATURES_PER_INPUT = 4  # for all the rows' features to be worth holding at once


class Family(Struct, ABC):
    """An exponential family with its conjugate prior, whose hyperparameters are the fields.

        log p(x | weights) = weights . features(encode(x)) + log_base(x)

    A state's *statistics* are the sum of the features of its rows. With the prior they define its posterior,
    so engines only ever add and subtract them. `log_evidence` then gives all that variational inference needs:
    its gradient is E[weights], and its differences are predictive densities.

    Methods on rows take a leading axis of rows. Methods on statistics or weights take one state's vector.

    Attributes:
        column_names: those of the table that `from_data` saw, by which other tables are matched to the prior.
    """

    column_names: Names | None = note(default=None, kw_only=True)

    factorizes: ClassVar[bool] = False
    """Whether columns are independent given the state. If so, `encode` and `log_base` get rows with some NaN."""

    support: ClassVar[str] = "a real number"
    """Completes the error message "... is not" for values that `in_support` refuses."""

    _conjugate: ClassVar[bool] = True  # It is false if states share parameters, and so have no evidence of their own.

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

    def _plain_inputs(self, inputs: Array) -> Plain | None:
        """None if the features are many, or if the family has its own way to multiply them."""
        if not inherits(self, Family, "log_likelihoods", "statistics"):
            return None
        few = jax.eval_shape(self.features, inputs).shape[1] <= MOST_FEATURES_PER_INPUT * inputs.shape[1]
        return Plain(self.features(inputs), squared=False) if few else None

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        """Of what `draw` gives, here by Monte Carlo. With `unknown_inputs`, columns that are only given vary too."""
        if self.num_lags:
            raise ValueError(f"the moments of {type(self).__name__}'s rows are not known: use hmm.simulate")
        keys = jax.random.split(jax.random.key(0), MOMENT_DRAWS)
        history = jnp.zeros((0, self.num_columns or 1))
        rows = jax.vmap(lambda key: self.draw(key, parameters, history))(keys).astype(float)
        centred = rows - rows.mean(0)
        return Moments(rows.mean(0), dot(centred.T, centred) / MOMENT_DRAWS)

    def _shifted(self, weights: Array, mean: Array, covariance: Array) -> Array:
        """The weights that give E[log p(x - b)], for a shift b of every row with these (D,) and (D, D) moments.

        A family that leaves this as it is has no columns that an `Offset` can shift.
        """
        return weights

    def _block_evidence(self, statistics: Array) -> Array:
        """What a start clusters short blocks of rows by: `log_evidence`, or that of a simpler family."""
        return self.log_evidence(statistics)


def is_conjugate(family: Family) -> bool:
    """Whether each state has a posterior and an evidence of its own."""
    return family._conjugate


def inherits(family: Family, base: type, *methods: str) -> bool:
    """Whether `family` leaves these methods as `base` has them."""
    return all(getattr(type(family), name) is getattr(base, name) for name in methods)


def _brief(value: Any) -> str:
    """A hyperparameter to four digits, or only its shape if it has many entries."""
    if isinstance(value, float | np.floating):
        return f"{value:.4g}"
    if not isinstance(value, np.ndarray | Array) or is_traced(value):
        return repr(value)
    if value.size > 4:
        return f"<array {value.shape}>"
    return f"[{', '.join(map(_brief, value))}]" if value.ndim else _brief(value.item())


def shared_width(family: Family) -> int | None:
    """The number of columns that per-column hyperparameters agree on, or None if all are single numbers."""
    shapes = {field.name: np.shape(getattr(family, field.name)) for field in dataclasses.fields(family) if field.repr}
    widths = {name: shape[0] for name, shape in shapes.items() if shape}
    if len(set(widths.values())) > 1:
        raise ValueError(f"per-column hyperparameters differ in length: {widths}")
    return next(iter(widths.values()), None)


def split_missing(x: Array, fill: Any = 0) -> tuple[Array, Array]:
    """A 0/1 array of the entries present, and `x` with `fill` for the others."""
    present = ~jnp.isnan(x)
    return present.astype(x.dtype), jnp.where(present, x, fill)


def is_count(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.floor(values))
