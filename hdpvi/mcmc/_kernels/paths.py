"""The sweep that the HDP-HMM's samplers share. They differ only in how they update the path."""

import warnings
from abc import abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi import emissions as families
from hdpvi import hmm
from hdpvi._foundation.checks import count, instance, is_traced
from hdpvi._foundation.devices import memory
from hdpvi._foundation.devices.memory import Need
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Sequences, as_sequences
from hdpvi.data._internal import Groups, Labelled, labelled
from hdpvi.emissions import Offset, Robust
from hdpvi.emissions._internal import (
    Observations,
    bytes_per_row,
    checked,
    features_need,
    is_conjugate,
    layer,
    observe,
    parts_of,
    too_coarse,
    warn_if_unsuited,
    working_dtype,
)
from hdpvi.hmm._internal import pooled
from hdpvi.markov._internal import (
    AnyPotentials,
    GroupPotentials,
    Lanes,
    Potentials,
    block_rows,
    by_row,
    filter_segments,
    log_normalizers,
)
from hdpvi.mcmc import _emissions, _transitions
from hdpvi.mcmc._draws import Draws
from hdpvi.mcmc._emissions import Emissions, Mixture
from hdpvi.mcmc._kernels.base import Kernel
from hdpvi.mcmc._offsets import Offsets, first_offsets, log_shift_prior, sample_offsets
from hdpvi.mcmc._split_merge import Totals, split_and_merge
from hdpvi.mcmc._start import agreeing_with_known, check_paths, check_start, first_states
from hdpvi.mcmc._transitions import Concentrations, Hyperpriors

COPIES_OF_TRANSITIONS = 16  # as counts, tables, pseudocounts and draws
MOST_SPLIT_MERGES = 6  # in a sweep on short data, where the number of states is in doubt and moves are cheap
FEWEST_SPLIT_MERGES = 1  # on long data, where they are needed only to leave a poor start
ROWS_FOR_SPLIT_MERGES = 60_000  # between those, attempts x rows


class Parameters(NamedTuple):
    """A draw of the HMM, for C slots. The last column of `log_rows` is the mass of the states beyond them."""

    log_rows: Array  # (C + 1, C + 1) the start distribution, then the transitions; or (G, C + 1, C + 1)
    emissions: Any
    log_durations: Array | None = None  # (C, max_duration + 1) in a semi-Markov model
    offsets: Offsets | None = None

    def potentials(self, dtype: Any) -> Potentials:
        return Potentials(self.log_rows[..., 0, :-1].astype(dtype), self.log_rows[..., 1:, :-1].astype(dtype))

    def potentials_by_group(self, dtype: Any, groups: Groups | None) -> AnyPotentials:
        return self.potentials(dtype) if groups is None else GroupPotentials(*self.potentials(dtype), groups.numbers)


class State(NamedTuple):
    samples: dict[str, Array]
    paths: Array  # (B, T), -1 in the padding
    log_weights: Array  # (C + 1,) log beta
    parameters: Parameters
    components: Array | None  # (N,) with mixture emissions
    rng_key: Any = None
    outliers: Array | None = None  # (N,) with a Robust family
    latents: Any = None  # what the observation model hides, such as missing cells


class Step(NamedTuple):
    """What an update of the path has to work with."""

    observations: Observations
    lanes: Lanes
    states: Array  # (N,) the current path
    values: Concentrations
    log_weights: Array
    parameters: Parameters

    @property
    def unlabelled(self) -> Array:
        """(N,) which rows are free to take any state."""
        known = self.observations.known
        return jnp.ones(len(self.states), bool) if known is None else known < 0


class PathKernel(Kernel):
    """The options of every sampler over paths, and the reading of its data and its start."""

    def __init__(self, model: hmm.HDPHMM, max_states: int, hyperpriors: Hyperpriors | None, start: Any) -> None:
        self._model = instance("model", model, hmm.HDPHMM)
        self.max_states = count("max_states", max_states)
        self.hyperpriors = Hyperpriors() if hyperpriors is None else instance("hyperpriors", hyperpriors, Hyperpriors)
        self.start = check_start(start, self.max_states)
        self.hyperpriors._check_start(model)
        if layer(model.family, Offset) and not isinstance(self, HMMKernel):
            raise TypeError(f"{type(self).__name__} cannot take an Offset family: BlockedGibbs does")

    def read_parameters(self, state: Any) -> Draws:
        """The parameters that a state of this kernel holds, by name. It is pure; `mcmc.parameters` reads a whole run.

        Args:
            state: from `init` or `sample`, for one chain. Parameters are first drawn by `sample`.

        Returns:
            One draw, with a first axis of slots where the states differ.

        Example:
            ```python
            import jax
            from hdpvi import datasets, emissions, hmm, mcmc

            x = datasets.toy(num_sequences=2, length=100).sequences
            kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Gaussian.from_data(x)), split_merges=0)
            state = kernel.sample(kernel.init(jax.random.key(0), 0, None, (x,), {}), (x,), {})
            assert kernel.read_parameters(state).emissions["mean"].shape == (20, 2)
            ```
        """
        return self._draws(state.parameters)

    def _draws(self, parameters: Any) -> Draws:
        family = self._model.family
        rows = jnp.exp(jax.nn.log_softmax(parameters.log_rows[..., :-1]))
        draws = Draws(rows[..., 0, :], rows[..., 1:, :], _emissions.by_name(family, parameters.emissions))
        if parameters.log_durations is not None:
            return draws.replace(others={"durations": jnp.exp(parameters.log_durations)})
        if parameters.offsets is None or not (offset := layer(family, Offset)):
            return draws
        shifts, variances = (dot(x, offset._embedding) for x in parameters.offsets)
        return draws.replace(others={"offsets": shifts, "spread": jnp.sqrt(variances)})

    def _prepare(self, data: Any) -> Labelled:
        return Labelled(checked(self._model.family, as_sequences(data)))

    def _with_known(self, data: Labelled, known: Any) -> Labelled:
        if is_traced(known):  # With `jit_model_args`. `init` has checked the labels themselves.
            ragged = isinstance(known, list | tuple) and len({np.shape(part) for part in known}) > 1
            known = jnp.nan_to_num(jnp.concatenate(known) if ragged else jnp.asarray(known), nan=-1)
        data = labelled(data.sequences, known)
        if not is_traced(data.known) and (largest := data.known.max()) >= self.max_states:
            raise ValueError(f"known has the label {largest}, so max_states must be above that, not {self.max_states}")
        return data

    def _start(self, rows: Labelled, init_params: Any) -> Any:
        data = rows.sequences
        paths = self.start if init_params is None else init_params
        self._check_memory(data)
        warn_if_unsuited(self._model.family, data)
        if isinstance(paths, str):
            return None
        if isinstance(paths, hmm.Result):
            paths = hmm.viterbi(paths.model, pooled(paths.model, paths.posterior), data)
        check_paths(paths, data, self.max_states)
        return paths

    def _check_memory(self, data: Sequences) -> None:
        """That of one chain's sweep."""
        family, size, (num_rows, num_columns) = self._model.family, self.max_states, data.values.shape
        itemsize = working_dtype(data).itemsize
        rows = num_rows * bytes_per_row(family, num_columns, size, itemsize)
        memory.check(
            features_need(family, num_columns, size, itemsize * min(num_rows, block_rows(size))),
            Need(rows, f"{size:,} states at each of {num_rows:,} rows", "lower max_states, or use fewer rows"),
            Need(
                COPIES_OF_TRANSITIONS * itemsize * size**2, f"the transitions among {size:,} states", "lower max_states"
            ),
        )

    def _checked_start(self, state: Any, data: Labelled) -> Any:
        if not is_conjugate(self._model.family):
            return state
        paths = state.paths.reshape(-1, *state.paths.shape[-2:])[0] if state.paths.ndim > 2 else state.paths
        if (
            working_dtype(data.sequences) == jnp.float32
            and not is_traced(coarse := _too_coarse(self, data, paths))
            and coarse
        ):
            warnings.warn(
                "some state lies too many of its own standard deviations from the prior mean for float32: "
                "turn on jax_enable_x64 and pass float64 data, or centre the prior with from_data",
                stacklevel=2,
            )
        return state

    def _observe(self, data: Labelled, offsets: Offsets | None = None) -> Observations:
        return observe(
            self._model.family, self._unshifted(data, offsets), working_dtype(data.sequences), data.known, data.groups
        )

    def _unshifted(self, data: Labelled, offsets: Offsets | None) -> Sequences:
        offset = layer(self._model.family, Offset)
        return offset._subtracted(data.sequences, offsets.shifts) if offset and offsets else data.sequences

    def _first_states(self, key: Array, data: Labelled, observations: Observations, start: Any) -> Array:
        """`start` is paths, or None to find some."""
        states = (
            self._find_states(key, data.sequences, observations._replace(groups=None))
            if start is None
            else data.sequences.from_padded(start).astype(jnp.int32)
        )
        return agreeing_with_known(states, observations.known, self.max_states)

    def _find_states(self, key: Array, data: Sequences, observations: Observations) -> Array:
        return first_states(key, self._model.family, data, observations, self.max_states, self.start)

    def _paths(self, data: Labelled, observations: Observations, states: Array) -> Array:
        """(B, T) from the (N,) states. A row that an autoregression conditions on shows its label, if it has one."""
        states = observations.fill_conditioned(states)
        if observations.known is not None:
            states = jnp.where(observations.known >= 0, observations.known, states)
        return data.sequences.to_padded(states, -1)

    def _values(self, samples: dict[str, Array]) -> Concentrations:
        """The current hyperparameters: sampled ones from the state, fixed ones from the model."""
        return Concentrations.of(self._model, {name: samples[name] for name in self.hyperpriors.sampled})

    def _samples(self, values: Concentrations, counts: Array, log_joint: Array) -> dict[str, Array]:
        sizes = {"log_joint": log_joint, "num_states": (_summed_over_groups(counts).sum(0) > 0).sum(dtype=jnp.int32)}
        return sizes | {name: getattr(values, name) for name in ("alpha", "gamma", "kappa")}

    def _log_likelihoods(self, parameters: Any, rows: Labelled) -> Array:
        """(B,) log p(sequence | parameters)."""
        if parameters.offsets is not None:
            raise TypeError(
                "under an Offset family a new recording's likelihood has no closed form: hmm.log_likelihood bounds it"
            )
        data = rows.sequences
        observations = self._observe(rows)
        values = _emissions.tabulate(self._model.family, parameters.emissions, observations, self.max_states)
        lanes = observations.lanes(data.lanes)
        potentials = parameters.potentials_by_group(values.dtype, rows.groups)
        if parameters.log_durations is None:
            totals = log_normalizers("auto", len(data), potentials, values, lanes, data.row_sequence)
        else:
            scales = filter_segments(potentials, parameters.log_durations, lanes, lambda rows: values[rows]).log_scales
            totals = jax.ops.segment_sum(by_row(scales, lanes, len(values)), data.row_sequence, len(data))
        return totals + jax.ops.segment_sum(observations.log_base, data.row_sequence, len(data))


class HMMKernel(PathKernel):
    weak_limit: ClassVar[bool] = False
    integrates_emissions: ClassVar[bool] = False  # while it updates the path

    def __init__(
        self,
        model: hmm.HDPHMM,
        max_states: int,
        hyperpriors: Hyperpriors | None,
        start: Any,
        split_merges: int | None,
        mixture: Mixture | None = None,
    ) -> None:
        super().__init__(model, max_states, hyperpriors, start)
        self.mixture = None if mixture is None else instance("mixture", mixture, Mixture)
        self.split_merges = None if split_merges is None else count("split_merges", split_merges, 0)
        if mixture and self.split_merges:
            raise ValueError("split_merges must be 0 with a mixture, whose states have no closed marginal likelihood")
        family = model.family
        if mixture and (layer(family, families.Mixture) or layer(family, Offset)):
            raise TypeError("mixture= takes no Mixture or Offset family: put emissions.Mixture in the model instead")
        if self.integrates_emissions and layer(family, Offset):
            raise TypeError(f"{type(self).__name__} cannot take an Offset family: BlockedGibbs does")
        if layer(family, Offset) and (
            layer(family, Robust) or any(part.robust for part in parts_of(family, family.num_columns or 1))
        ):
            raise TypeError(
                "a Robust family's outliers have a density that follows the rows' level, so an Offset's shift has no "
                "conjugate draw: use hmm.fit, or a Mixture for the tails"
            )

    def _attempts(self, num_rows: int) -> int:
        """The number of split-merge moves in a sweep."""
        if self.mixture or self.max_states == 1:
            return 0
        if self.split_merges is not None:
            return self.split_merges
        if layer(self._model.family, families.Mixture):  # A merge would join the components by their numbers.
            return 0
        return min(max(ROWS_FOR_SPLIT_MERGES // num_rows, FEWEST_SPLIT_MERGES), MOST_SPLIT_MERGES)

    @abstractmethod
    def _sample_path(self, key: Array, step: Step) -> tuple[Array, Array, Array]:
        """The new (N,) states, log beta, and whether the update wanted a state beyond the capacity."""

    def _sample_transitions(
        self, key: Array, values: Concentrations, log_weights: Array, counts: Array
    ) -> tuple[Concentrations, Array, Array]:
        return _transitions.sample_transitions(key, values, self.hyperpriors, log_weights, counts, self.weak_limit)

    def _begin(self, key: Array, data: Labelled, start: Array | None) -> State:
        path_key, component_key = jax.random.split(key)
        offsets = first_offsets(self._model.family, data.sequences)
        observations = self._observe(data, offsets)
        size = self.max_states
        width = self.mixture.max_components if self.mixture else 1
        states = self._first_states(
            path_key, data._replace(sequences=self._unshifted(data, offsets)), observations, start
        )
        components = None
        if self.mixture:
            components = jax.random.randint(component_key, states.shape, 0, (width + 1) // 2, jnp.int32)
        log_weights = jnp.log(jnp.append(jnp.ones(size), not self.weak_limit) / (size + (not self.weak_limit)))
        emissions = Emissions.blank(size, width, observations.num_features(self._model.family))
        latents = _emissions.first_latents(jax.random.fold_in(key, 2), self._model.family, observations, states, size)
        groups = (data.groups.count,) if data.groups else ()
        blank = Parameters(jnp.zeros((*groups, size + 1, size + 1)), emissions, offsets=offsets)
        state = State({}, states, log_weights, blank, components, latents=latents)
        return self._reported(state, data, observations, Concentrations.of(self._model), jnp.array(False))

    def _sweep(self, key: Array, state: State, data: Labelled) -> State:
        transitions_key, emissions_key, path_key, component_key, latents_key, moves_key = jax.random.split(key, 6)
        family = self._model.family
        offsets = state.parameters.offsets
        observations = self._observe(data, offsets)
        states = data.sequences.from_padded(state.paths)
        whole = observations.completed(family, state.latents)
        values, log_weights = self._values(state.samples), state.log_weights
        counts = observations.label_counts(states, self.max_states)
        statistics, sizes = _emissions.summarize(family, self.mixture, whole, states, state.components, self.max_states)
        if attempts := self._attempts(len(states)):
            # They integrate out the transitions and the emissions, so they come just before those are drawn.
            states, totals = split_and_merge(
                moves_key,
                family,
                whole,
                values,
                states,
                Totals(log_weights, _summed_over_groups(counts), statistics[:, 0]),
                weak_limit=self.weak_limit,
                attempts=attempts,
            )
            log_weights, counts, statistics = totals.log_weights, totals.counts, totals.statistics[:, None]
            if data.groups:
                counts = observations.label_counts(states, self.max_states)
        values, log_weights, log_rows = self._sample_transitions(transitions_key, values, log_weights, counts)
        emissions = _emissions.sample_emissions(emissions_key, family, self.mixture, statistics, sizes)
        parameters = Parameters(log_rows, emissions, offsets=offsets)

        # The latents are integrated out of the path's update and drawn after it, unless that update needs them fixed.
        draw_latents = partial(_emissions.sample_latents, latents_key, family, emissions, observations)
        latents = draw_latents(states) if self.integrates_emissions else None
        seen = observations.completed(family, latents) if self.integrates_emissions else observations
        step = Step(seen, observations.lanes(data.sequences.lanes), states, values, log_weights, parameters)
        states, log_weights, exceeded = self._sample_path(path_key, step)

        components = None
        if self.mixture:
            components, crowded = _emissions.sample_components(component_key, family, emissions, observations, states)
            exceeded |= crowded
        if not self.integrates_emissions:
            latents = draw_latents(states, components)
        if offsets is not None:
            whole = observations.completed(family, latents)
            weights = emissions.weights[:, 0]
            offsets = sample_offsets(
                jax.random.fold_in(key, 6), family, offsets, weights, whole, states, data.sequences
            )
            parameters = parameters._replace(offsets=offsets)
            observations = self._observe(data, offsets)
        state = State({}, states, log_weights, parameters, components, latents=latents)
        return self._reported(state, data, observations, values, exceeded)

    def _reported(
        self, state: State, data: Labelled, observations: Observations, values: Concentrations, exceeded: Array
    ) -> State:
        """The state, whose `paths` are still (N,), with its samples and padded paths."""
        family, states = self._model.family, state.paths
        whole = observations.completed(family, state.latents)
        state = state._replace(outliers=_emissions.outliers_among(observations, whole))
        counts = observations.label_counts(states, self.max_states)
        summary = _emissions.summarize(family, self.mixture, whole, states, state.components, self.max_states)
        log_joint = _emissions.log_marginal(family, self.mixture, *summary) + whole.log_base.sum()
        log_joint += log_shift_prior(family, state.parameters.offsets)
        samples = self._samples(
            values, counts, log_joint + _transitions.log_path_probability(values, state.log_weights, counts)
        )
        if self.mixture or not self.weak_limit:
            samples["capacity_exceeded"] = exceeded.astype(jnp.int32)
        return state._replace(samples=samples, paths=self._paths(data, observations, states))


def _summed_over_groups(counts: Array) -> Array:
    return counts.sum(0) if counts.ndim == 3 else counts


@jax.jit
def _too_coarse(kernel: PathKernel, data: Labelled, paths: Array) -> Array:
    family = kernel._model.family
    observations = kernel._observe(data)
    statistics, sizes = _emissions.summarize(
        family, None, observations.completed(family), data.sequences.from_padded(paths), None, kernel.max_states
    )
    return too_coarse(jnp.float32, jax.vmap(family.mean_weights)(statistics[:, 0]), statistics[:, 0], sizes[:, 0])
