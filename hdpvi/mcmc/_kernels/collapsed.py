"""The collapsed Gibbs sampler for normalized generalized gamma mixtures (Favaro and Teh, 2013)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi import nrm
from hdpvi._foundation.checks import count, instance, is_traced
from hdpvi._foundation.devices import memory
from hdpvi._foundation.numerics.draws import uniform
from hdpvi._foundation.numerics.slice_sampling import slice_sample
from hdpvi._foundation.numerics.special import gammaln, log_rising
from hdpvi.data import Sequences
from hdpvi.emissions._internal import features_need, warn_if_unsuited
from hdpvi.markov._internal import draw_logits
from hdpvi.mcmc._kernels.base import Kernel
from hdpvi.nrm._internal import Data, DenseRows, Rows, absorb, as_rows, num_rows, of_labels, read_rows


class State(NamedTuple):
    samples: dict[str, Array]
    assignments: Array  # (N,) slots; -1 for empty or missing rows
    rng_key: Any = None
    latents: Any = None  # what the observation model hides, such as missing cells


class CollapsedGibbs(Kernel):
    """Draws each row's cluster given the auxiliary U, with the weights and the emission parameters integrated out.

    Args:
        max_clusters: the capacity. A draw in which a row found no slot for a new cluster has `capacity_exceeded` set.
        start: None for one cluster, as in Tank et al.; a result of `nrm.fit`; or (N,) labels.

    The samples are `log_joint`, which is log p(x, partition, log U), `num_clusters`, `log_u` and `capacity_exceeded`.
    The extra field `assignments` is (draws, N); `nrm.from_assignments` turns a draw into a posterior. Pass sparse
    counts as `hdpvi.Documents` if `jit_model_args` is on. Latents, such as missing cells, are drawn given a draw of
    their cluster's parameters, and `log_joint` includes them.
    """

    _start_axes = 1

    def __init__(self, model: nrm.NRMMixture, *, max_clusters: int = 255, start: Any = None) -> None:
        self._model, self.max_clusters = instance("model", model, nrm.NRMMixture), count("max_clusters", max_clusters)
        self.start = start if start is None or isinstance(start, nrm.Result) else np.asarray(start)
        if isinstance(self.start, np.ndarray) and self.start.ndim != 1:
            raise ValueError(f"start must be a result of nrm.fit or (N,) labels, got shape {self.start.shape}")

    def _prepare(self, data: Any) -> Data:
        return read_rows(self._model.family, data)

    def _start(self, data: Data, init_params: Any) -> Any:
        size = num_rows(data)
        if isinstance(data, Sequences):
            memory.check(features_need(self._model.family, data.values.shape[1], self.max_clusters, 0))
            warn_if_unsuited(self._model.family, data)
        labels = self.start if init_params is None else init_params
        if isinstance(labels, nrm.Result):
            labels = nrm.assignments(labels.model, labels.posterior, data)
        labels = np.zeros(size, np.int32) if labels is None else labels
        if labels.shape[-1:] != (size,) or labels.dtype.kind not in "iu":
            raise ValueError(f"the starting labels must be {size} integers, got {labels.dtype} {labels.shape}")
        if not is_traced(labels) and labels.max() >= self.max_clusters:
            raise ValueError(f"the starting labels must be below max_clusters={self.max_clusters}")
        return labels

    def _begin(self, key: Array, data: Data, start: Array) -> State:
        rows = as_rows(self._model.family, data, float)
        labels = jnp.where(rows.present, jnp.maximum(start, 0), -1).astype(jnp.int32)
        rows, latents = self._completed(key, rows, labels, None)
        posterior = of_labels(self._model, data, rows, labels, self.max_clusters + 1)
        log_u = self._model._log_u_mode(posterior.num_rows, posterior.num_clusters)
        return self._state(rows, posterior, labels, log_u, jnp.array(False))._replace(latents=latents)

    def _completed(self, key: Array, rows: Rows, labels: Array, latents: Any) -> tuple[Rows, Any]:
        """Draw the clusters' parameters given the last latents, and then new latents given those parameters."""
        if not isinstance(rows, DenseRows) or rows.observations.hidden is None:
            return rows, None
        family, observations = rows.family, rows.observations
        keys = jax.random.split(key, self.max_clusters + 2)
        statistics = observations.completed(family, latents).label_statistics(family, labels, self.max_clusters + 1)
        latents = observations.sample_latents(
            keys[0], family, jax.vmap(family.sample_weights)(keys[1:], statistics), labels
        )
        return rows._replace(observations=observations.completed(family, latents)), latents

    def _sweep(self, key: Array, state: State, data: Data) -> State:
        model, slots, (u_key, labels_key) = self._model, jnp.arange(self.max_clusters + 1), jax.random.split(key)
        rows = as_rows(model.family, data, float)
        rows, latents = self._completed(jax.random.fold_in(key, 2), rows, state.assignments, state.latents)
        posterior = of_labels(model, data, rows, state.assignments, len(slots))
        width = 10 + 2 / jnp.maximum(jnp.maximum(model.sigma, model.mass), 0.01)
        log_u = slice_sample(u_key, lambda log_u: self._log_u_density(posterior, log_u), state.samples["log_u"], width)

        def visit(posterior: nrm.Posterior, inputs: Any) -> tuple[nrm.Posterior, Any]:
            row, old, noise = inputs
            posterior = absorb(posterior, rows, row, (slots == old).astype(float), sign=-1)
            posterior = posterior.replace(births=jnp.where(posterior.sizes > 0.5, posterior.births, -1))
            log_urn, free = posterior._log_urn(model, log_u)
            logits = log_urn + rows.scorer(posterior.statistics)(row)
            new = draw_logits(logits, noise)
            exceeded = rows.present[row] & (new == free) & (free == self.max_clusters)
            new = jnp.where(exceeded | ~rows.present[row], old, new)
            return absorb(posterior, rows, row, (slots == new).astype(float), (slots == new) & ~posterior.active), (
                new,
                exceeded,
            )

        order = jnp.arange(len(rows.present), dtype=jnp.int32)
        posterior, (labels, exceeded) = lax.scan(
            visit, posterior, (order, state.assignments, uniform(labels_key, order.shape))
        )
        return self._state(rows, posterior, labels, log_u, exceeded.any())._replace(latents=latents)

    def _log_u_density(self, posterior: nrm.Posterior, log_u: Array) -> Array:
        """The terms of log p(partition, log U) that hold U."""
        model, log_tau = self._model, jnp.log(self._model.tau)
        growth = jax.nn.softplus(log_u - log_tau)  # log (U + tau) / tau
        ratio = jnp.where(
            model.sigma > 0, jnp.expm1(model.sigma * growth) / jnp.where(model.sigma > 0, model.sigma, 1), growth
        )
        opened = posterior.num_clusters * model._log_new_weight(log_u)
        return (
            opened
            - jnp.maximum(posterior.num_rows, 1) * jax.nn.softplus(log_tau - log_u)
            - model.mass * model.tau**model.sigma * ratio
        )

    def _state(self, rows: Rows, posterior: nrm.Posterior, labels: Array, log_u: Array, exceeded: Array) -> State:
        model = self._model
        clusters = jax.vmap(model.family.log_evidence, 1)(posterior.statistics) + log_rising(
            1 - model.sigma, jnp.maximum(posterior.sizes - 1, 0)
        )
        log_joint = (
            jnp.where(posterior.active, clusters, 0).sum() + rows.log_base.sum() + self._log_u_density(posterior, log_u)
        )
        samples = {
            "log_joint": log_joint - gammaln(jnp.maximum(posterior.num_rows, 1).astype(float)),
            "num_clusters": posterior.num_clusters.astype(jnp.int32),
            "log_u": log_u,
            "capacity_exceeded": exceeded.astype(jnp.int32),
        }
        return State(samples, labels)
