"""Rows of counts over a vocabulary."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import count, real
from hdpvi._foundation.numerics.draws import log_dirichlet
from hdpvi._foundation.numerics.special import gammaln, log_rising
from hdpvi._foundation.pytrees import static
from hdpvi.data import Sequences
from hdpvi.data._internal import names_of
from hdpvi.emissions._family import Family, Moments, is_count


class Multinomial(Family, saved_as="emissions.Multinomial"):
    """Word counts, given their total, with probabilities ~ Dirichlet(concentration): one number, or one per word.

    The streaming engine and its sampler read documents sparsely, at a cost that follows their non-zero counts.
    Totals are not modelled, so a simulated row has `simulated_length` tokens.
    """

    vocab_size: int = static()
    concentration: Any = 0.1
    simulated_length: int = static(default=100)

    support: ClassVar[str] = "a count (0, 1, 2, ...)"

    def __post_init__(self) -> None:
        self._set(**{name: count(name, getattr(self, name)) for name in ("vocab_size", "simulated_length")})
        self._set(concentration=real("concentration", self.concentration, above=0, ndim=1))
        if np.shape(self.concentration) not in ((), (self.vocab_size,)):
            raise ValueError(f"concentration must be one number or {self.vocab_size}, got {len(self.concentration)}")

    @classmethod
    def from_data(cls, data: Any) -> Self:
        """The default concentration over the data's columns.

        Args:
            data: (N, V) word counts.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        Example:
            ```python
            import numpy as np
            from hdpvi import emissions

            assert emissions.Multinomial.from_data(np.array([[0, 2, 1], [3, 0, 0]])).vocab_size == 3
            ```
        """
        first = data[0] if isinstance(data, list | tuple) and data and not np.isscalar(data[0]) else data
        if hasattr(first, "vocab_size"):
            return cls(first.vocab_size)
        shape = np.shape(first.values if isinstance(first, Sequences) else first)
        if not shape or not shape[-1]:
            raise ValueError(
                f"data must be counts with a column for each word, which this {type(data).__name__} does not show: "
                "use Multinomial(vocab_size)"
            )
        return cls(shape[-1], column_names=names_of(data))

    @property
    def num_columns(self) -> int:
        return self.vocab_size

    @property
    def _prior(self) -> Array:
        """The pseudocounts of the words, then their total."""
        words = self.concentration * jnp.ones(self.vocab_size)
        return jnp.append(words, words.sum())

    def in_support(self, values: np.ndarray) -> np.ndarray:
        return is_count(values)

    def encode(self, x: Array, history: Array) -> Array:
        return jnp.column_stack([x, x.sum(1)])

    def log_base(self, x: Array) -> Array:
        return gammaln(x.sum(1) + 1) - gammaln(x + 1).sum(1)

    def features(self, inputs: Array) -> Array:
        return inputs

    def log_evidence(self, statistics: Array) -> Array:
        return self.log_predictive(self._prior, statistics[None])[0]

    def predictor(self, statistics: Array) -> Array:
        return self._prior + statistics

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        terms = log_rising(predictor, inputs)
        return terms[:, :-1].sum(1) - terms[:, -1]

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        return jnp.append(log_dirichlet(key, self.predictor(statistics)[:-1]), 0)

    def mean_weights(self, statistics: Array) -> Array:
        return jnp.append(jax.nn.log_softmax(jnp.log(self.predictor(statistics)[:-1])), 0)

    def parameters(self, weights: Array) -> dict[str, Array]:
        return {"probabilities": jnp.exp(weights[:-1])}

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        shares = parameters["probabilities"]
        covariance = jnp.diag(shares) - jnp.outer(shares, shares)
        return Moments(self.simulated_length * shares, self.simulated_length * covariance)

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        words = jax.random.choice(key, self.vocab_size, (self.simulated_length,), p=parameters["probabilities"])
        return jnp.bincount(words, length=self.vocab_size)
