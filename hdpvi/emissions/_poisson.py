"""Independent columns of counts."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from hdpvi._foundation.checks import real
from hdpvi._foundation.numerics.draws import log_gamma_draw
from hdpvi._foundation.numerics.special import log_rising
from hdpvi.emissions._checks import check_support
from hdpvi.emissions._family import Family, Moments, is_count, shared_width, split_missing
from hdpvi.emissions._spread import concrete_sequences


class Poisson(Family, saved_as="emissions.Poisson"):
    """Each column is Poisson with a mean ~ Gamma(shape, rate). Each field is one number or one per column."""

    shape: Any = 1.0
    rate: Any = 1.0

    factorizes: ClassVar[bool] = True
    support: ClassVar[str] = "a count (0, 1, 2, ...)"

    def __post_init__(self) -> None:
        self._set(shape=real("shape", self.shape, above=0, ndim=1), rate=real("rate", self.rate, above=0, ndim=1))
        shared_width(self)

    @classmethod
    def from_data(cls, data: Any) -> Self:
        """An exponential prior with each column's overall mean.

        Args:
            data: (T, D) counts, or a list of such sequences.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            assert emissions.Poisson.from_data(np.array([[0, 7], [2, 5], [1, 9]])).num_columns == 2
            ```
        """
        data = concrete_sequences(data)
        check_support(cls(), data)
        rate = (data.values >= 0).sum(0) / (np.nansum(data.values, axis=0, dtype=np.float64) + 0.5)
        return cls(1.0, rate, column_names=data.column_names)

    @property
    def num_columns(self) -> int | None:
        return shared_width(self)

    def in_support(self, values: np.ndarray) -> np.ndarray:
        return is_count(values)

    def encode(self, x: Array, history: Array) -> Array:
        return jnp.concatenate(split_missing(x), axis=1)

    def log_base(self, x: Array) -> Array:
        return -gammaln(split_missing(x)[1] + 1).sum(1)

    def features(self, inputs: Array) -> Array:
        return inputs

    def log_evidence(self, statistics: Array) -> Array:
        count, total = statistics.reshape(2, -1)
        terms = log_rising(self.shape, total) - self.shape * jnp.log1p(count / self.rate)
        return (terms - total * jnp.log(self.rate + count)).sum()

    def predictor(self, statistics: Array) -> Any:
        count, total = statistics.reshape(2, -1)
        return self.shape + total, self.rate + count

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        (shape, rate), (present, x) = predictor, jnp.split(inputs, 2, axis=1)
        return (log_rising(shape, x) - present * shape * jnp.log1p(1 / rate) - x * jnp.log1p(rate)).sum(1)

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        count, total = statistics.reshape(2, -1)
        return _weights(log_gamma_draw(key, self.shape + total) - jnp.log(self.rate + count))

    def mean_weights(self, statistics: Array) -> Array:
        count, total = statistics.reshape(2, -1)
        return _weights(jnp.log((self.shape + total) / (self.rate + count)))

    def parameters(self, weights: Array) -> dict[str, Array]:
        return {"mean": -weights.reshape(2, -1)[0]}

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        return Moments(parameters["mean"], jnp.diag(parameters["mean"]))

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return jax.random.poisson(key, parameters["mean"])


def _weights(log_mean: Array) -> Array:
    return jnp.concatenate([-jnp.exp(log_mean), log_mean])
