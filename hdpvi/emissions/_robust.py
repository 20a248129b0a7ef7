"""Any family, with a share of its rows allowed to be outliers."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import instance, real
from hdpvi.data import Sequences
from hdpvi.emissions._binary_linear import BinaryLinearGaussian
from hdpvi.emissions._family import Family, Moments
from hdpvi.emissions._observations import Observations, Outliers
from hdpvi.emissions._wrapper import Wrapper

REACH = 7  # rows to either side. A run of unusual rows that is longer than this sets its own level.


class Robust(Wrapper, saved_as="emissions.Robust"):
    """A row comes from its state or, with probability `share`, is an outlier, whose value says nothing.

        likelihood(x_t | state k) = (1 - share) p(x_t | parameters_k) + share c_t

    An outlier has the density c_t whatever its value, so the wildest weighs no more than a mild one. That is the
    improper component of Coretto and Hennig (2016). Here c_t is the median density of the 15 rows around t under the
    prior predictive of `family`, so a stretch of unusual rows is still a state, and only scattered ones are outliers.
    Likelihoods and ELBOs can therefore be compared only between fits with the same `Robust` family.

    Variational fits weigh each row by the probability that it is no outlier, and the samplers draw whether it is.
    `hmm.parameters` and `hmm.simulate` describe the other rows. It is whole rows that are left out, not single cells.
    The default share is enough for Cauchy noise. One that is too large costs little; one too small leaves extra states.

    >>> from hdpvi.emissions import Poisson
    >>> Robust(Poisson(), share=0.2)
    Robust(family=Poisson(shape=1, rate=1), share=0.2)
    """

    family: Family
    share: Any = 0.3
    # Whether the rows that set c_t end at t, as they must for filtering.
    _trailing: bool = dataclasses.field(default=False, kw_only=True, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if isinstance(instance("family", self.family, Family), Robust | BinaryLinearGaussian):
            raise TypeError(f"a {type(self.family).__name__} family cannot be made Robust")
        self._set(share=real("share", self.share, above=0, below=1), column_names=self.family.column_names)

    @property
    def _inner(self) -> Family:
        return self.family

    @property
    def factorizes(self) -> bool:  # type: ignore[override]
        return self.family.factorizes

    @property
    def support(self) -> str:  # type: ignore[override]
        return self.family.support

    @property
    def num_lags(self) -> int:
        return self.family.num_lags

    @property
    def num_columns(self) -> int | None:
        return self.family.num_columns

    def in_support(self, values: np.ndarray) -> np.ndarray:
        return self.family.in_support(values)

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        return self.family._moments(parameters, unknown_inputs)

    def _symbols(self, parameters: dict[str, Array]) -> dict[int, Array]:
        return self.family._symbols(parameters)

    @property
    def _memory(self) -> int:
        return self.family._memory + 2 * REACH

    def _causal(self) -> Family:
        return self._noted(_trailing=True, family=self.family._causal())

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return self.family.draw(key, parameters, history)

    def _modelled(self, data: Sequences) -> Array:
        return self.family._modelled(data)

    def _parts(self, num_columns: int) -> list[tuple[Family, list[int]]]:
        return self.family._parts(num_columns)

    def _with_outliers(self, rows: Observations, data: Sequences) -> Observations:
        nothing = jnp.zeros(rows.num_features(self), rows.inputs.dtype)
        log_prior_predictive = self.log_predictive(self.predictor(nothing), rows.inputs) + rows.log_base
        log_level = _running_median(log_prior_predictive, rows.observed, data, REACH * self._trailing)
        log_base = jnp.where(rows.observed, rows.log_base + jnp.log1p(-self.share), 0)
        log_outlier = jnp.where(rows.observed, jnp.log(self.share) + log_level - log_base, 0)
        stray = rows.observed & (log_prior_predictive < log_level + jnp.log(self.share))
        return rows._replace(log_base=log_base, outliers=Outliers(log_outlier, stray))


def _running_median(values: Array, observed: Array, data: Sequences, lag: int) -> Array:
    """(N,) the lower median of the observed values within `REACH` rows of the row `lag` before, in its sequence."""
    offsets = jnp.arange(-REACH, REACH + 1) - lag
    rows = jnp.clip(jnp.arange(len(values))[:, None] + offsets, 0, len(values) - 1)
    steps = data._step[:, None] + offsets
    usable = (steps >= 0) & (steps < jnp.asarray(data.lengths)[data._sequence, None]) & observed[rows]
    rising = jnp.sort(jnp.where(usable, values[rows], jnp.inf), axis=1)
    middle = jnp.take_along_axis(rising, jnp.maximum(usable.sum(1, keepdims=True) - 1, 0) // 2, axis=1)[:, 0]
    return jnp.where(observed, middle, 0)
