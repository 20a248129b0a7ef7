"""Independent binary columns."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import real
from hdpvi._foundation.numerics.draws import log_dirichlet
from hdpvi._foundation.numerics.special import log_rising
from hdpvi.emissions._checks import check_support
from hdpvi.emissions._family import Family, Moments, shared_width, split_missing
from hdpvi.emissions._spread import concrete_sequences


class Bernoulli(Family, saved_as="emissions.Bernoulli"):
    """Each column is 1 with a probability ~ Beta(ones, zeros). Each field is one number or one per column."""

    ones: Any = 0.5
    zeros: Any = 0.5

    factorizes: ClassVar[bool] = True
    support: ClassVar[str] = "0 or 1"

    def __post_init__(self) -> None:
        self._set(ones=real("ones", self.ones, above=0, ndim=1), zeros=real("zeros", self.zeros, above=0, ndim=1))
        shared_width(self)

    @classmethod
    def from_data(cls, data: Any) -> Self:
        """A prior worth one observation, at each column's overall rate.

        Args:
            data: (T, D) zeros and ones, or a list of such sequences.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            assert emissions.Bernoulli.from_data(np.array([[0, 1], [1, 1], [0, 0]])).num_columns == 2
            ```
        """
        data = concrete_sequences(data)
        check_support(cls(), data)
        rate = ((data.values == 1).sum(0) + 1) / ((data.values >= 0).sum(0) + 2)
        return cls(rate, 1 - rate, column_names=data.column_names)

    @property
    def num_columns(self) -> int | None:
        return shared_width(self)

    def in_support(self, values: np.ndarray) -> np.ndarray:
        return (values == 0) | (values == 1)

    def encode(self, x: Array, history: Array) -> Array:
        present, x = split_missing(x)
        return jnp.concatenate([x, present - x], axis=1)

    def features(self, inputs: Array) -> Array:
        return inputs

    def log_evidence(self, statistics: Array) -> Array:
        ones, zeros = statistics.reshape(2, -1)
        terms = log_rising(self.ones, ones) + log_rising(self.zeros, zeros)
        return (terms - log_rising(self.ones + self.zeros, ones + zeros)).sum()

    def predictor(self, statistics: Array) -> Array:
        return self.mean_weights(statistics)

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        return self.log_likelihoods(predictor[None], inputs)[:, 0]

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        return log_dirichlet(key, self._posterior(statistics)).T.ravel()

    def mean_weights(self, statistics: Array) -> Array:
        return jax.nn.log_softmax(jnp.log(self._posterior(statistics))).T.ravel()

    def parameters(self, weights: Array) -> dict[str, Array]:
        return {"probability": jnp.exp(weights.reshape(2, -1)[0])}

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        chance = parameters["probability"]
        return Moments(chance, jnp.diag(chance * (1 - chance)))

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return jax.random.bernoulli(key, parameters["probability"]).astype(int)

    def _posterior(self, statistics: Array) -> Array:
        ones, zeros = statistics.reshape(2, -1)
        return jnp.stack([self.ones + ones, self.zeros + zeros], axis=1)
