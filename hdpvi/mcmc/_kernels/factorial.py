"""The binary factorial HMM (Ghahramani and Jordan, 1997)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import instance, real
from hdpvi._foundation.numerics.draws import log_dirichlet
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Sequences, as_sequences
from hdpvi.emissions import BinaryLinearGaussian
from hdpvi.emissions._internal import Observations, checked, observe
from hdpvi.markov._internal import Method, Potentials, by_row, check_method, sample_states
from hdpvi.mcmc._channels import AnyChannels, Residuals, broad_channels, channel_means, log_likelihood
from hdpvi.mcmc._kernels.base import Kernel


class State(NamedTuple):
    samples: dict[str, Array]
    features: Array  # (B, T, D), -1 in the padding
    log_rows: Array  # (D, 3, 2) each bit's start distribution, then its transitions from 0 and from 1
    channels: AnyChannels
    rng_key: Any = None


class FactorialGibbs(Kernel):
    """Each bit is its own two-state Markov chain. Random pairs of chains are drawn whole, given the others.

    Args:
        family: the emissions, or a model that has them.
        concentration: of the symmetric Beta prior on each start and transition probability.
        method: as for `BlockedGibbs`.

    The samples are `log_joint` and `mean_active`, the bits that are on per step. The extra field `features` is
    (draws, B, T, D). All bits start off, or as `init_params` gives them.
    """

    _start_axes = 3

    def __init__(self, family: Any, *, concentration: float = 1.0, method: Method = "auto") -> None:
        self.family = instance("family", getattr(family, "family", family), BinaryLinearGaussian)
        self.concentration = real("concentration", concentration, above=0)
        self.method = check_method(method)

    def _prepare(self, data: Any) -> Sequences:
        return checked(self.family, as_sequences(data))

    def _start(self, data: Sequences, init_params: Any) -> Any:
        shape = (len(data), data.max_length, len(self.family.weights) - 1)
        if init_params is not None and np.shape(init_params)[-3:] != shape:
            raise ValueError(f"the starting features must have shape {shape}, got {np.shape(init_params)}")
        return np.zeros(shape, np.int8)

    def _begin(self, key: Array, data: Sequences, start: Array) -> State:
        observations, bits = (
            observe(self.family, data, jnp.result_type(float)),
            (data.from_padded(start) > 0).astype(jnp.int32),
        )
        log_rows = jnp.full((bits.shape[1], 3, 2), -np.log(2), float)
        return self._state(data, observations, bits, log_rows, broad_channels(self.family, observations))

    def _sweep(self, key: Array, state: State, data: Sequences) -> State:
        rows_key, order_key, paths_key, cells_key, channels_key = jax.random.split(key, 5)
        family, bits = self.family, data.from_padded(state.features).astype(jnp.int32)
        observations, width = observe(family, data, jnp.result_type(float)), bits.shape[1]
        lanes = observations.lanes(data.lanes)
        log_rows = log_dirichlet(rows_key, self.concentration + self._counts(observations, bits))
        weights = state.channels.weights
        settings = np.array([[0], [1]] if width == 1 else [[0, 0], [0, 1], [1, 0], [1, 1]], np.int32)

        def update(bits: Array, inputs: Any) -> tuple[Array, None]:
            key, group = inputs
            shifts = dot(settings.astype(weights.dtype), weights[1 + group])
            others = self._residuals(observations, state.channels, bits.at[:, group].set(0))
            values = state.channels.log_likelihoods(others, shifts)
            joint: Any = sum(
                log_rows[bit][np.r_[0, own + 1]][:, own] for bit, own in zip(group, settings.T, strict=True)
            )
            drawn = sample_states(key, Potentials(joint[0], joint[1:]), lanes, lambda rows: values[rows], self.method)
            return bits.at[:, group].set(jnp.asarray(settings)[by_row(drawn, lanes, len(bits))]), None

        groups = jnp.resize(jax.random.permutation(order_key, width), ((width + 1) // 2, settings.shape[1]))
        bits = lax.scan(update, bits, (jax.random.split(paths_key, len(groups)), groups))[0]
        residuals = state.channels.completed(cells_key, self._residuals(observations, state.channels, bits))
        channels = state.channels.sample(channels_key, family, bits, residuals)
        return self._state(data, observations, bits, log_rows, channels)

    def _residuals(self, observations: Observations, channels: AnyChannels, bits: Array) -> Residuals:
        return Residuals.of(observations, channel_means(self.family, channels, bits))

    def _counts(self, observations: Observations, bits: Array) -> Array:
        return jax.vmap(lambda labels: observations.label_counts(labels, 2), 1)(bits)

    def _state(
        self, data: Sequences, observations: Observations, bits: Array, log_rows: Array, channels: AnyChannels
    ) -> State:
        fit = log_likelihood(channels, self._residuals(observations, channels, bits))
        fit += observations.log_base.sum()
        samples = {
            "log_joint": fit + (self._counts(observations, bits) * log_rows).sum(),
            "mean_active": bits.sum(1).mean(dtype=float),
        }
        return State(samples, data.to_padded(bits.astype(jnp.int8), -1), log_rows, channels)
