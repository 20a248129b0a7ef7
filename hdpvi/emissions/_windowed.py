"""A family for the features of windows, in place of the rows themselves."""

from typing import Any, ClassVar

from jax import Array

from hdpvi._checks import instance
from hdpvi.data import Sequences
from hdpvi.emissions._family import Family
from hdpvi.emissions._windows import Windows


class Windowed(Family, saved_as="emissions.Windowed"):
    """`family` models `windows(data)`, so that a fit takes and decodes raw rows.

    Likelihoods, the ELBO and the parameters are those of the features. Rows cannot be recovered from their features,
    so this family cannot simulate. Neighbouring windows overlap, so `family` should be tempered.
    """

    windows: Windows
    family: Family

    factorizes: ClassVar[bool] = True  # in that it takes rows with some NaN

    def __post_init__(self) -> None:
        num_features = instance("windows", self.windows, Windows).num_features
        if instance("family", self.family, Family).num_columns not in (None, num_features):
            raise ValueError(f"the windows give {num_features} features, but family is for {self.family.num_columns}")
        if self.family.num_lags or isinstance(self.family, Windowed):
            raise ValueError("family must model each row's features alone, with no lags or windows of its own")

    @property
    def num_columns(self) -> int:
        return self.windows.num_columns

    def _modelled(self, data: Sequences) -> Array:
        return self.windows(data).values

    def encode(self, x: Array, history: Array) -> Array:
        return self.family.encode(x, history)

    def log_base(self, x: Array) -> Array:
        return self.family.log_base(x)

    def features(self, inputs: Array) -> Array:
        return self.family.features(inputs)

    def log_evidence(self, statistics: Array) -> Array:
        return self.family.log_evidence(statistics)

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        return self.family.sample_weights(key, statistics)

    def mean_weights(self, statistics: Array) -> Array:
        return self.family.mean_weights(statistics)

    def expected_weights(self, statistics: Array) -> Array:
        return self.family.expected_weights(statistics)

    def predictor(self, statistics: Array) -> Any:
        return self.family.predictor(statistics)

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        return self.family.log_predictive(predictor, inputs)

    def log_likelihoods(self, weights: Array, inputs: Array) -> Array:
        return self.family.log_likelihoods(weights, inputs)

    def statistics(self, responsibilities: Array, inputs: Array) -> Array:
        return self.family.statistics(responsibilities, inputs)

    def parameters(self, weights: Array) -> dict[str, Array]:
        return self.family.parameters(weights)

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        raise ValueError("a Windowed family describes rows and cannot draw them: to simulate, fit a family of the rows")

    def _block_evidence(self, statistics: Array) -> Array:
        return self.family._block_evidence(statistics)
