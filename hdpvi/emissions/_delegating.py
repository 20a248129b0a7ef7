"""The base of families that leave the mathematics of a state to another."""

from abc import abstractmethod
from typing import Any

from jax import Array

from hdpvi.emissions._family import Family, Plain


class Delegating(Family):
    """Its statistics and weights are those of an inner family."""

    @property
    @abstractmethod
    def _delegate(self) -> Family: ...

    def encode(self, x: Array, history: Array) -> Array:
        return self._delegate.encode(x, history)

    def log_base(self, x: Array) -> Array:
        return self._delegate.log_base(x)

    def features(self, inputs: Array) -> Array:
        return self._delegate.features(inputs)

    def log_evidence(self, statistics: Array) -> Array:
        return self._delegate.log_evidence(statistics)

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        return self._delegate.sample_weights(key, statistics)

    def mean_weights(self, statistics: Array) -> Array:
        return self._delegate.mean_weights(statistics)

    def expected_weights(self, statistics: Array) -> Array:
        return self._delegate.expected_weights(statistics)

    def predictor(self, statistics: Array) -> Any:
        return self._delegate.predictor(statistics)

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        return self._delegate.log_predictive(predictor, inputs)

    def log_likelihoods(self, weights: Array, inputs: Array) -> Array:
        return self._delegate.log_likelihoods(weights, inputs)

    def statistics(self, responsibilities: Array, inputs: Array) -> Array:
        return self._delegate.statistics(responsibilities, inputs)

    def parameters(self, weights: Array) -> dict[str, Array]:
        return self._delegate.parameters(weights)

    def _plain_inputs(self, inputs: Array) -> Plain | None:
        return self._delegate._plain_inputs(inputs)

    def _block_evidence(self, statistics: Array) -> Array:
        return self._delegate._block_evidence(statistics)
