"""One symbol a step, from a finite vocabulary."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import count, real
from hdpvi._foundation.numerics.draws import log_dirichlet
from hdpvi._foundation.numerics.special import log_rising
from hdpvi._foundation.pytrees import static
from hdpvi.emissions._family import Family, Moments, is_count
from hdpvi.emissions._spread import concrete_sequences

MAX_INFERRED_SYMBOLS = 1_000_000


class Categorical(Family, saved_as="emissions.Categorical"):
    """x in 0, ..., num_symbols - 1, with probabilities ~ Dirichlet(concentration): one number, or one per symbol."""

    num_symbols: int = static()
    concentration: Any = 0.5

    def __post_init__(self) -> None:
        self._set(num_symbols=count("num_symbols", self.num_symbols))
        self._set(concentration=real("concentration", self.concentration, above=0, ndim=1))
        if np.shape(self.concentration) not in ((), (self.num_symbols,)):
            raise ValueError(f"concentration must be one number or {self.num_symbols}, got {len(self.concentration)}")

    @classmethod
    def from_data(cls, data: Any) -> Self:
        """The vocabulary up to the largest symbol, with half a count on each and at most 50 in all.

        Args:
            data: (T,) symbols counted from 0, or a list of such sequences.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            assert emissions.Categorical.from_data(np.array([0, 2, 1, 2])).num_symbols == 3
            ```
        """
        data = concrete_sequences(data)
        values = np.nan_to_num(data.values)
        data._refuse(~is_count(values) | (values >= MAX_INFERRED_SYMBOLS), "is not a symbol: code them 0, 1, 2, ...")
        size = int(values.max()) + 1
        return cls(size, min(0.5, 50 / size))

    @property
    def support(self) -> str:  # type: ignore[override]
        return f"a symbol from 0 to {self.num_symbols - 1}"

    @property
    def num_columns(self) -> int:
        return 1

    def in_support(self, values: np.ndarray) -> np.ndarray:
        return is_count(values) & (values < self.num_symbols)

    def features(self, inputs: Array) -> Array:
        return (inputs == jnp.arange(self.num_symbols)).astype(inputs.dtype)

    def log_likelihoods(self, weights: Array, inputs: Array) -> Array:
        return weights.T[inputs[:, 0].astype(jnp.int32)]

    def statistics(self, responsibilities: Array, inputs: Array) -> Array:
        return jax.ops.segment_sum(responsibilities, inputs[:, 0].astype(jnp.int32), self.num_symbols).T

    def log_evidence(self, statistics: Array) -> Array:
        total = (self.concentration * jnp.ones(self.num_symbols)).sum()
        return log_rising(self.concentration, statistics).sum() - log_rising(total, statistics.sum())

    def predictor(self, statistics: Array) -> Array:
        return self.mean_weights(statistics)

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        return self.log_likelihoods(predictor[None], inputs)[:, 0]

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        return log_dirichlet(key, self.concentration + statistics)

    def mean_weights(self, statistics: Array) -> Array:
        return jax.nn.log_softmax(jnp.log(self.concentration + statistics))

    def parameters(self, weights: Array) -> dict[str, Array]:
        return {"probabilities": jnp.exp(weights)}

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        symbols, chances = jnp.arange(self.num_symbols), parameters["probabilities"]
        mean = (symbols * chances).sum(keepdims=True)
        variance = ((symbols - mean) ** 2 * chances).sum(keepdims=True)
        return Moments(mean, variance[None], symbols={0: chances})

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return jax.random.categorical(key, jnp.log(parameters["probabilities"]))[None]
