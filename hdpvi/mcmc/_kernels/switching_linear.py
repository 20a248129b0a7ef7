"""The sticky HDP switching linear dynamical system (Fox, Sudderth, Jordan and Willsky, 2011)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import choice, count, instance, is_traced, matrix, real
from hdpvi._foundation.numerics.linalg import whitener
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Sequences, as_sequences
from hdpvi.data._internal import Labelled, places, read_sequences
from hdpvi.emissions import AutoRegressive
from hdpvi.emissions._internal import widths, working_dtype
from hdpvi.hmm import HDPHMM
from hdpvi.markov._internal import TRAJECTORY_METHODS, draw_states, residual_rows
from hdpvi.mcmc import _principal
from hdpvi.mcmc._draws import Draws
from hdpvi.mcmc._kernels.base import Kernel
from hdpvi.mcmc._kernels.blocked import BlockedGibbs
from hdpvi.mcmc._kernels.paths import State as ChainState
from hdpvi.mcmc._readout import Readout, ReadoutDraw, log_density, sample_cell_weights, sample_readout
from hdpvi.mcmc._start import check_paths
from hdpvi.mcmc._transitions import Hyperpriors

INITIAL_VARIANCE = 4.0  # of latents whose variance over all the data is about one
FIRST_SMOOTHINGS = 3


class Cells(NamedTuple):
    rows: Labelled
    confidences: Any  # (N, D), and zero in a missing cell


class Parameters(NamedTuple):
    dynamics: Any  # those of the chain on the latents
    readout: ReadoutDraw


class State(NamedTuple):
    samples: dict[str, Array]
    paths: Array  # (B, T), -1 in the padding
    trajectories: Array  # (B, T, L), zero in the padding
    log_weights: Array
    parameters: Parameters
    rng_key: Any = None


class SwitchingLinearGibbs(Kernel):
    """Each state is an autoregression of L latent dimensions, which the columns see through loadings and noise.

        x_t ~ the `AutoRegressive` family of `model`, in state z_t
        y_t = C x_t + e + noise, as `readout` says

    Noise, glitches and missing cells are then no reason to change state. With keypoints as the columns, this is the
    model of keypoint-moseq without its heading and position. A sweep is one of `BlockedGibbs` on x, then the cells'
    weights, x by `markov.sample_trajectory`, and the readout. `from_data` gives default priors.

    Args:
        model: the priors of the states and their latent dynamics.
        readout: the prior on the loadings and the noise.
        initial_covariance: of each of a sequence's first `order` latent rows, about the family's centre.
        start: "blocks" or "kmeans", on the rows' projections; or (B, T) labels.
        method: that of `markov.sample_trajectory`.

    The other arguments are those of `BlockedGibbs`, and `run` takes its `known` and `groups`.
    `run(key, data, confidences=c)` divides each cell's variance by its confidence, which is shaped like the data;
    a cell with NaN or a confidence of zero is missing. The sample `log_joint` is log p(y, x, z) given the readout and
    beta. The extra fields are `paths`, `trajectories` (B, T, L) and `parameters`, which `mcmc.parameters` reads.

    Attributes:
        dynamics, readout: the model in full. `hdpvi.save` writes both.
    """

    def __init__(
        self,
        model: HDPHMM,
        readout: Readout,
        *,
        initial_covariance: Any = INITIAL_VARIANCE,
        max_states: int = 20,
        hyperpriors: Hyperpriors | None = None,
        groups: Any = None,
        start: Any = "blocks",
        split_merges: int | None = None,
        method: str = "auto",
    ) -> None:
        family = instance("the model's family", instance("model", model, HDPHMM).family, AutoRegressive)
        self.readout = instance("readout", readout, Readout)
        size = np.shape(readout.loadings)[1]
        if family.num_columns != size:
            raise ValueError(
                f"the loadings are for {size} latent dimensions, but the family is for {family.num_columns}"
            )
        if family.constant or family.limits is not None or (not is_traced(family) and np.any(family.jitter)):
            raise ValueError(
                "latents have no limits, jitter or constant columns: "
                "use family.replace(limits=None, jitter=0, constant=())"
            )
        self.initial_covariance = matrix("initial_covariance", initial_covariance, size)
        self.method = choice("method", method, TRAJECTORY_METHODS)
        self._chain = BlockedGibbs(
            model, max_states=max_states, hyperpriors=hyperpriors, groups=groups, start=start, split_merges=split_merges
        )
        if not isinstance(self._chain.start, str | np.ndarray):
            raise TypeError("start must be 'blocks', 'kmeans' or labels: for a fit, give its hmm.viterbi paths")

    @classmethod
    def from_data(
        cls,
        data: Any,
        num_latent: int = 2,
        *,
        order: int = 1,
        confidences: Any = None,
        tail_dof: float | None = 4.0,
        kappa: float = 100.0,
        **options: Any,
    ) -> Self:
        """A kernel whose weak priors are centred on the data's principal components.

        Args:
            data: anything that `hdpvi.as_sequences` accepts. The columns should be in like units.
            num_latent: L, which is at most the number of columns.
            order: how many earlier latent rows predict each one.
            confidences: as `run` takes them. Give them there too: here they only keep doubtful cells out of the prior.
            tail_dof: the degrees of freedom of the noise, or None for Gaussian noise.
            kappa: the stickiness, as in `HDPHMM`. On long recordings it must be in the thousands to matter.
            **options: the constructor's others.

        Returns:
            The kernel.

        Example:
            ```python
            import numpy as np
            from hdpvi import mcmc

            x = np.random.default_rng(0).normal(size=(200, 5)).cumsum(0)
            assert mcmc.SwitchingLinearGibbs.from_data(x, num_latent=2).readout.loadings.shape == (5, 2)
            ```
        """
        data = as_sequences(data)
        if count("num_latent", num_latent) > data.values.shape[1] or len(data.values) < 3 + count("order", order):
            raise ValueError(f"num_latent={num_latent} needs as many columns, and order={order} needs {3 + order} rows")
        tail_dof = None if tail_dof is None else real("tail_dof", tail_dof, least=1)
        values = _principal.cleaned(data, _confidences(data, confidences), tail_dof is not None)
        readout = _principal.default_readout(values, num_latent, tail_dof)._noted(column_names=data.column_names)
        dynamics = _principal.default_dynamics(_with_values(data, _principal.projected(readout, values)), order)
        return cls(HDPHMM(dynamics, kappa=kappa), readout, **options)

    @property
    def dynamics(self) -> HDPHMM:
        return self._chain._model

    def read_parameters(self, state: State) -> Draws:
        """The parameters that a state holds, by name, as in `BlockedGibbs.read_parameters`."""
        return self._draws(state.parameters)

    def _draws(self, parameters: Parameters) -> Draws:
        return self._chain._draws(parameters.dynamics).replace(others=parameters.readout._asdict())

    def _data(self, model_args: Any, model_kwargs: Any) -> Cells:
        others = dict(model_kwargs or {})
        confidences = others.pop("confidences", None)
        rows = super()._data(model_args, others)
        data = rows.sequences
        weights = _confidences(data, confidences)
        if order := places(self.readout.column_names, data.column_names):
            data = data._arranged(self.readout.column_names)
            weights = weights[:, order]
        return Cells(rows._replace(sequences=data), weights)

    def _prepare(self, data: Any) -> Labelled:
        data = as_sequences(data)
        if data.values.shape[1] != len(self.readout.loadings):
            raise ValueError(
                f"the data have {data.values.shape[1]} columns, but the readout is for {len(self.readout.loadings)}"
            )
        return Labelled(data)

    def _with_known(self, data: Labelled, known: Any) -> Labelled:
        return self._chain._with_known(data, known)

    def _with_groups(self, data: Labelled, groups: Any) -> Labelled:
        return self._chain._with_groups(data, groups)

    def _start(self, data: Cells, init_params: Any) -> Any:
        paths = self._chain.start if init_params is None else init_params
        if isinstance(paths, str):
            return None
        check_paths(paths, data.rows.sequences, self._chain.max_states)
        return paths

    def _begin(self, key: Array, data: Cells, start: Array | None) -> State:
        prior = self.readout
        draw = ReadoutDraw(*(jnp.asarray(x, float) for x in (prior.loadings, prior.intercept, prior.noise)))
        latents = self._first_latents(jax.random.fold_in(key, 1), data, draw)
        return self._reported(self._chain._begin(key, _on_latents(data, latents), start), data, latents, draw)

    def _first_latents(self, key: Array, data: Cells, draw: ReadoutDraw) -> Array:
        """Smoothed under the prior's mean dynamics, a few times so that glitches lose their weight.

        These are means, since the noise in a draw would hide the states' dynamics from the start.
        """
        family = self.dynamics.family
        nothing = jnp.zeros(widths(family, len(self.initial_covariance)).features)
        dynamics = self._dynamics(family.mean_weights(nothing)[None], jnp.zeros(len(data.confidences), int), data)

        def smooth(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            latents = self._sample_latents(None, dynamics, data, draw, carry[1])
            residuals = draw.residuals(data.rows.sequences.values, latents)
            return latents, sample_cell_weights(
                jax.random.fold_in(key, index), self.readout, draw, residuals, data.confidences
            )

        blank = jnp.zeros((len(data.confidences), len(self.initial_covariance)))
        return jax.lax.fori_loop(0, FIRST_SMOOTHINGS, smooth, (blank, jnp.asarray(data.confidences, float)))[0]

    def _sweep(self, key: Array, state: State, data: Cells) -> State:
        chain_key, weight_key, latent_key, readout_key = jax.random.split(key, 4)
        sequences = data.rows.sequences
        latents = sequences.from_padded(state.trajectories)
        chain = ChainState(state.samples, state.paths, state.log_weights, state.parameters.dynamics, None)
        chain = self._chain._sweep(chain_key, chain, _on_latents(data, latents))

        draw = state.parameters.readout
        residuals = draw.residuals(sequences.values, latents)
        weights = sample_cell_weights(weight_key, self.readout, draw, residuals, data.confidences)
        dynamics = self._dynamics(chain.parameters.emissions.weights[:, 0], sequences.from_padded(chain.paths), data)
        latents = self._sample_latents(latent_key, dynamics, data, draw, weights)
        draw = sample_readout(readout_key, self.readout, draw, sequences.values, latents, weights)
        return self._reported(chain, data, latents, draw)

    def _dynamics(self, weights: Array, states: Array, data: Cells) -> Array:
        """Each row's `residual_rows`, from the states' (K, F) weights."""
        family: Any = self.dynamics.family
        own = jax.vmap(family.parameters)(weights)
        later = jax.vmap(residual_rows)(own["coefficients"], own["intercept"], own["covariance"])
        first = residual_rows(jnp.zeros(np.shape(family.mean)), family.center, self.initial_covariance)
        table = jnp.concatenate([later, first[None]]).astype(working_dtype(data.rows.sequences))
        return table[jnp.where(data.rows.sequences.row_step < family.order, len(later), states)]

    def _sample_latents(
        self, key: Array | None, dynamics: Array, data: Cells, draw: ReadoutDraw, weights: Array
    ) -> Array:
        observed = draw.loadings, data.rows.sequences.values - draw.intercept, draw.variances / weights
        loadings, seen, variances = (x.astype(dynamics.dtype) for x in observed)
        return draw_states(key, dynamics, loadings, seen, variances, self.method).astype(float)

    def _reported(self, chain: ChainState, data: Cells, latents: Array, draw: ReadoutDraw) -> State:
        sequences = data.rows.sequences
        family: Any = self.dynamics.family
        rows = _on_latents(data, latents)
        chain = chain._replace(paths=sequences.from_padded(chain.paths))
        chain = self._chain._reported(
            chain, rows, self._chain._observe(rows), self._chain._values(chain.samples), jnp.array(False)
        )
        root = whitener(self.initial_covariance)
        of_first = (
            jnp.log(jnp.diag(root) / np.sqrt(2 * np.pi)).sum() - (dot(latents - family.center, root.T) ** 2).sum(1) / 2
        )
        log_joint = chain.samples["log_joint"] + jnp.where(sequences.row_step < family.order, of_first, 0).sum()
        log_joint += log_density(self.readout, draw, draw.residuals(sequences.values, latents), data.confidences)
        samples = chain.samples | {"log_joint": log_joint}
        return State(
            samples, chain.paths, sequences.to_padded(latents, 0), chain.log_weights, Parameters(chain.parameters, draw)
        )


def _with_values(data: Sequences, values: Any) -> Sequences:
    return data.replace(values=values, column_names=None, max_missing=0)


def _on_latents(data: Cells, latents: Array) -> Labelled:
    sequences = data.rows.sequences
    return data.rows._replace(sequences=_with_values(sequences, latents.astype(working_dtype(sequences))))


def _confidences(data: Sequences, confidences: Any) -> Any:
    """(N, D), and zero where the cell or its confidence is missing."""
    xp = jnp if is_traced(data, confidences) else np
    if confidences is None:
        return (~xp.isnan(data.values)).astype(data.values.dtype)
    given = read_sequences(confidences)
    values = given.values
    if values.shape != data.values.shape or not (is_traced(data, given) or np.array_equal(given.lengths, data.lengths)):
        raise ValueError(
            f"confidences must be shaped like the data, {data.values.shape} in all, but are {values.shape}. "
            "Repeat a point's confidence for each of its coordinates"
        )
    if not is_traced(values):
        given._refuse(values < 0, "is a negative confidence")
        given._refuse(
            np.broadcast_to(~(values > 0).any(0), values.shape), "is in a column with no confidence above zero"
        )
    return xp.where(xp.isnan(data.values), 0, xp.nan_to_num(values)).astype(data.values.dtype)
