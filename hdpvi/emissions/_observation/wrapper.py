"""How any family is observed, and the base of the observation models that go around another."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import instance
from hdpvi.data import Sequences
from hdpvi.data._internal import end_to_end
from hdpvi.emissions._delegating import Delegating
from hdpvi.emissions._family import Family, Moments, is_conjugate
from hdpvi.emissions._observation.gaps import Gaps
from hdpvi.emissions._observation.model import Encoded, ObservationModel, Part
from hdpvi.emissions._observation.whole_rows import WholeRows
from hdpvi.emissions._real import JointlyGaussian

Layer = TypeVar("Layer", bound="Wrapper")


def observation_model(family: Family) -> ObservationModel:
    """The way in which the rows of `family` are observed."""
    if isinstance(family, ObservationModel):
        return family
    return Gaps(family) if isinstance(family, JointlyGaussian) else WholeRows(family)


def wrappable(name: str, family: Any) -> Family:
    """Check a family that is to go inside an observation model."""
    if not is_conjugate(instance(name, family, Family)):
        raise TypeError(
            f"a {type(family).__name__} cannot go inside another family: its states share their parameters, "
            "so a state has no posterior of its own"
        )
    return family


class Wrapper(Delegating, ObservationModel):
    """An observation model around another, which a subclass holds in a field named `family`.

    Every method passes the work on to `inner`, so a subclass overrides only those that it changes. As a rule these
    are `observe`, `observed_log_likelihoods`, `sample_latents` and `complete`. `examples/censoring.py` has all four.

    >>> class Doubled(Wrapper):
    ...     family: Family
    ...     def observe(self, data): return self.inner.observe(data.replace(values=2 * data.values))
    >>> from hdpvi.emissions import Poisson
    >>> Doubled(Poisson()).context
    (0, 0)
    """

    @property
    def _delegate(self) -> Family:
        return self.family  # type: ignore[attr-defined]

    @property
    def inner(self) -> ObservationModel:
        """The observation model of `family`."""
        return observation_model(self._delegate)

    @property
    def factorizes(self) -> bool:  # type: ignore[override]
        return self._delegate.factorizes

    @property
    def support(self) -> str:  # type: ignore[override]
        return self._delegate.support

    @property
    def num_lags(self) -> int:
        return self._delegate.num_lags

    @property
    def num_columns(self) -> int | None:
        return self._delegate.num_columns

    @property
    def context(self) -> tuple[int, int]:
        return self.inner.context

    def in_support(self, values: np.ndarray) -> np.ndarray:
        return self._delegate.in_support(values)

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return self._delegate.draw(key, parameters, history)

    def observe(self, data: Sequences) -> Encoded:
        return self.inner.observe(data)

    def observed_log_likelihoods(self, weights: Array, rows: Encoded) -> Array:
        return self.inner.observed_log_likelihoods(weights, rows)

    def sample_latents(self, key: Array, weights: Array, rows: Encoded, states: Array) -> Any:
        return self.inner.sample_latents(key, weights, rows, states)

    def complete(self, rows: Encoded, latents: Any = None) -> Encoded:
        return self.inner.complete(rows, latents)

    def causal(self) -> ObservationModel:
        return ObservationModel.causal(self._noted(family=causal_form(self._delegate)))

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        return self._delegate._moments(parameters, unknown_inputs)

    def _shifted(self, weights: Array, mean: Array, covariance: Array) -> Array:
        return self._delegate._shifted(weights, mean, covariance)

    def _parts(self, num_columns: int) -> list[Part]:
        return self.inner._parts(num_columns)


def layer(family: Family, kind: type[Layer]) -> Layer | None:
    """The wrapper of this kind, if `family` is one or goes around one."""
    if isinstance(family, kind):
        return family
    return layer(family._delegate, kind) if isinstance(family, Wrapper) else None


def without(family: Family, kind: type[Wrapper]) -> Family:
    """`family` with its wrapper of this kind taken out."""
    if isinstance(family, kind):
        return family._delegate
    return family._noted(family=without(family._delegate, kind)) if layer(family, kind) else family  # type: ignore[attr-defined]


def refuse_around(outer: str, family: Family, *names: str) -> None:
    """For wrappers that must be the outer ones, named as they are saved."""
    while isinstance(family, Wrapper):
        if (name := family._saved_as.removeprefix("emissions.")) in names:
            advice = "use only one" if name == outer else f"write {name}({outer}(...))"
            raise TypeError(f"{name} cannot go inside {outer}: {advice}")
        family = family._delegate


def causal_form(family: Family) -> Family:
    """The family whose likelihoods never look at later rows."""
    return family.causal() if isinstance(family, ObservationModel) else family


def parts_of(family: Family, num_columns: int) -> list[Part]:
    """The conjugate families that see the data's columns as they are."""
    return observation_model(family)._parts(num_columns)


def center_of(family: Family) -> Any:
    """(D,) the row that autoregressions begin from, and zero for other columns."""
    center = np.zeros(family.num_columns or 1)
    for part, columns, _ in parts_of(family, len(center)):
        if part.num_lags:
            center = center + getattr(part, "center", np.zeros(len(columns))) @ np.eye(len(center))[columns]
    return center


class Widths(NamedTuple):
    """How many numbers a family has for each row."""

    inputs: int
    features: int


def widths(family: Family, num_columns: int) -> Widths:
    """Trace the family on one row of this many columns. Nothing is computed."""

    def run(family: Family, values: Array) -> tuple[Array, Array]:
        inputs = observation_model(family).observe(end_to_end(values, np.array([1]))).inputs
        return inputs, family.features(inputs)

    inputs, features = jax.eval_shape(run, family, jax.ShapeDtypeStruct((1, num_columns), jnp.float32))
    return Widths(inputs.shape[1], features.shape[1])
