"""Any family, with a share of its rows allowed to be outliers."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import real
from hdpvi._foundation.numerics.draws import uniform
from hdpvi.data import Sequences
from hdpvi.emissions._family import Family
from hdpvi.emissions._observation.model import Encoded, ObservationModel, Part
from hdpvi.emissions._observation.wrapper import Wrapper, causal_form, center_of, widths, wrappable

REACH = 7  # rows to either side. A run of unusual rows that is longer than this sets its own level.


class Outliers(NamedTuple):
    """What is hidden about each row."""

    inner: Any  # what the model inside hides
    log_density: Array  # of the row being an outlier, with its values, less `log_base`
    suspect: Array  # whether it is one even under the prior predictive. A start leaves those out.


class Robust(Wrapper, saved_as="emissions.Robust"):
    """A row comes from its state or, with probability `share`, is an outlier, whose value says nothing.

        likelihood(x_t | state k) = (1 - share) p(x_t | parameters_k) + share c_t

    An outlier has the density c_t whatever its value, so the wildest weighs no more than a mild one. That is the
    improper component of Coretto and Hennig (2016). Here c_t is the median density of the 15 rows around t under the
    prior predictive of `family`, so a stretch of unusual rows is still a state, and only scattered ones are outliers.
    Likelihoods and ELBOs can therefore be compared only between fits with the same `Robust` family.

    Variational fits weigh each row by the probability that it is no outlier, and the samplers draw whether it is.
    `hmm.parameters` and `hmm.simulate` describe the other rows. It is whole rows that are left out; for single
    sensors, put a `Robust` family for each inside a `Product`.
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
        wrappable("family", self.family)
        self._set(share=real("share", self.share, above=0, below=1), column_names=self.family.column_names)

    @property
    def context(self) -> tuple[int, int]:
        before, after = self.inner.context
        return (before + 2 * REACH, after) if self._trailing else (before + REACH, after + REACH)

    def causal(self) -> ObservationModel:
        return self._noted(_trailing=True, family=causal_form(self.family))

    def observe(self, data: Sequences) -> Encoded:
        rows = self.inner.observe(data)
        log_prior_predictive, unseen = (
            self._with_missing_cells(data) if data.max_missing else (self._log_prior_predictive(rows), 0)
        )
        log_level = unseen + _running_median(log_prior_predictive - unseen, rows.observed, data, REACH * self._trailing)
        log_base = jnp.where(rows.observed, rows.log_base + jnp.log1p(-self.share), 0)
        log_outlier = jnp.where(rows.observed, jnp.log(self.share) + log_level - log_base, 0)
        suspect = rows.observed & (log_prior_predictive < log_level + jnp.log(self.share))
        return rows._replace(log_base=log_base, hidden=Outliers(rows.hidden, log_outlier, suspect))

    def observed_log_likelihoods(self, weights: Array, rows: Encoded) -> Array:
        values = self.inner.observed_log_likelihoods(weights, _inner_rows(rows))
        return jnp.logaddexp(values, rows.hidden.log_density[:, None])

    def sample_latents(self, key: Array, weights: Array, rows: Encoded, states: Array) -> tuple[Array, Any]:
        """Which rows are outliers, and the latents that the model inside would have if they were not."""
        own_key, inner_key = jax.random.split(key)
        own = self.inner.observed_log_likelihoods(weights, _inner_rows(rows))[jnp.arange(len(states)), states]
        outliers = uniform(own_key, own.shape) < jax.nn.sigmoid(rows.hidden.log_density - own)
        return outliers, self.inner.sample_latents(inner_key, weights, _inner_rows(rows), states)

    def complete(self, rows: Encoded, latents: tuple[Array, Any] | None = None) -> Encoded:
        """An outlier is then unobserved, and has its whole density in `log_base`."""
        outliers, inner_latents = (rows.hidden.suspect, None) if latents is None else latents
        outliers &= rows.observed
        inliers = self.inner.complete(_inner_rows(rows), inner_latents)
        log_base = jnp.where(outliers, rows.log_base + rows.hidden.log_density, inliers.log_base)
        return inliers._replace(observed=inliers.observed & ~outliers, log_base=log_base)

    def _parts(self, num_columns: int) -> list[Part]:
        return [part._replace(robust=True) for part in super()._parts(num_columns)]

    def _log_prior_predictive(self, rows: Encoded) -> Array:
        nothing = jnp.zeros(jax.eval_shape(self.features, rows.inputs).shape[1], rows.inputs.dtype)
        return self.inner.observed_log_predictive(nothing, rows) + rows.log_base

    def _with_missing_cells(self, data: Sequences) -> tuple[Array, Any]:
        """Each row's log prior predictive density, and how its missing cells would change that of one typical row.

        Rows with different cells have densities in different units, and can share a median only without that change.
        """
        width = data.values.shape[1]
        typical = jnp.zeros(width)
        modelled = np.zeros(width, bool)
        for part, columns, _ in self._parts(width):
            parameters = part.parameters(part.mean_weights(jnp.zeros(widths(part, len(columns)).features)))
            history = jnp.zeros((part.num_lags, len(columns))) + center_of(part)
            typical = typical.at[np.array(columns)].set(part.draw(jax.random.key(0), parameters, history).astype(float))
            modelled[columns] = True
        whole = jnp.broadcast_to(typical, data.values.shape)
        variants = jnp.stack([data.values, jnp.where(jnp.isnan(data.values) & modelled, jnp.nan, whole), whole])
        own, partial, full = jax.lax.map(
            lambda x: self._log_prior_predictive(self.inner.observe(data.replace(values=x))), variants
        )
        return own, partial - full


def _inner_rows(rows: Encoded) -> Encoded:
    return rows._replace(hidden=rows.hidden.inner)


def _running_median(values: Array, observed: Array, data: Sequences, lag: int) -> Array:
    """(N,) the lower median of the observed values within `REACH` rows of the row `lag` before, in its sequence."""
    offsets = jnp.arange(-REACH, REACH + 1) - lag
    rows = jnp.clip(jnp.arange(len(values))[:, None] + offsets, 0, len(values) - 1)
    steps = data.row_step[:, None] + offsets
    usable = (steps >= 0) & (steps < jnp.asarray(data.lengths)[data.row_sequence, None]) & observed[rows]
    rising = jnp.sort(jnp.where(usable, values[rows], jnp.inf), axis=1)
    middle = jnp.take_along_axis(rising, jnp.maximum(usable.sum(1, keepdims=True) - 1, 0) // 2, axis=1)[:, 0]
    return jnp.where(observed, middle, 0)
