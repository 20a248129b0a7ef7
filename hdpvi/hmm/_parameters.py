"""A fit as an ordinary HMM: its posterior mean parameters, and data simulated from them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import count, random_key
from hdpvi._foundation.devices.precision import call_in_float64
from hdpvi._foundation.numerics.stable import dot
from hdpvi._foundation.pytrees import Struct
from hdpvi.data._internal import numbered
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import center_of, layer
from hdpvi.hmm._model import HDPHMM, Posterior, check_pair, check_ungrouped
from hdpvi.hmm._steps import Chain


class Parameters(Struct, saved_as="hmm.Parameters"):
    """Posterior means, for the K fitted states. With groups, the first four have a first axis for them.

    Attributes:
        initial: (K,) and
        transitions: (K, K), from row to column; both are renormalised over the fitted states.
        durations: (K,) the expected length of a visit, in steps.
        occupancy: (K,) the expected number of training steps in each state.
        weights: (K,) beta. What they lack of one is the mass of states not yet seen.
        emissions: the family's parameters by name, each with a first axis of states, in the data's units.
    """

    initial: Any
    transitions: Any
    durations: Any
    occupancy: Any
    weights: Any
    emissions: dict[str, Any]


def parameters(model: HDPHMM, posterior: Posterior) -> Parameters:
    """The fitted parameters in readable form.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.

    Returns:
        The (K,) start and (K, K) transition probabilities, the (K,) durations, and the family's parameters by name.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        assert hmm.parameters(model, result.posterior).emissions["mean"].shape == (result.num_states, 2)
        ```
    """
    model = check_pair(model, posterior)
    return call_in_float64(_parameters, model, posterior)


def select_group(model: HDPHMM, posterior: Posterior, group: Any) -> Posterior:
    """A posterior without groups, for `forecast`, `simulate`, or recordings of a group that was not fitted.

    Args:
        model: the model that `posterior` belongs with.
        posterior: that of a fit with `groups`.
        group: the label of the group whose transitions to keep, or None to pool the counts of them all.

    Returns:
        A posterior with the same states.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x, groups=["treated", "control"] * 4)
        treated = hmm.select_group(model, result.posterior, "treated")
        assert hmm.parameters(model, treated).transitions.ndim == 2
        ```
    """
    model = check_pair(model, posterior)
    if not posterior._num_groups:
        raise ValueError("this posterior was fitted without groups")
    if group is None:
        theta = call_in_float64(_pooled_theta, model, posterior)
    else:
        theta = posterior.theta[numbered([group], posterior.groups or tuple(range(posterior._num_groups))).numbers[0]]
    return posterior._noted(theta=theta, groups=None)


def pooled(model: HDPHMM, posterior: Posterior) -> Posterior:
    """The posterior with its groups pooled, if it has any."""
    return select_group(model, posterior, None) if posterior._num_groups else posterior


@jax.jit
def _pooled_theta(model: HDPHMM, posterior: Posterior) -> Array:
    return posterior.theta[0].at[:, :-1].add(posterior._counts(model)[1:].sum(0))


def simulate(
    key: Array, model: HDPHMM, posterior: Posterior, num_steps: int, *, num_sequences: int = 1, history: Any = None
) -> tuple[Any, Any]:
    """Observations and states drawn from the HMM that `parameters` describes.

    An autoregression continues from `history`, its (order, D) last rows in time order; by default from its centre.
    Under an `Offset` family each sequence draws a shift, which is added to all its rows.

    Args:
        key: a JAX random key.
        model: the model that `posterior` belongs with.
        posterior: that of a result, or from `init` or `laps`.
        num_steps: T, the length of each sequence.
        num_sequences: B, how many to draw.
        history: (order, D) rows for an autoregression to continue.

    Returns:
        The (B, T, D) observations and their (B, T) states.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        result = hmm.fit(jax.random.key(0), model, x)
        rows, states = hmm.simulate(jax.random.key(1), model, result.posterior, 50)
        assert rows.shape == (1, 50, 2)
        ```
    """
    model = check_pair(model, posterior)
    check_ungrouped(posterior)
    family = model.family
    shape = (family.num_lags, family.num_columns or 1)
    history = np.zeros(shape) + center_of(family) if history is None else history
    if np.shape(history) != shape:
        raise ValueError(f"history must have shape {shape}, got {np.shape(history)}")
    run = partial(_simulate, count("num_steps", num_steps), count("num_sequences", num_sequences))
    return call_in_float64(run, random_key(key), model, posterior, history)


def mean_chain(model: HDPHMM, posterior: Posterior) -> Chain:
    """log E[pi], renormalised over the active states, and the weights of the mean emission parameters."""
    active = posterior._active
    theta = jnp.where(jnp.append(True, active)[:, None] & active, posterior.theta[..., :-1], 1)
    log_rows = jax.nn.log_softmax(jnp.log(theta), where=active)
    weights = jax.vmap(model.family.mean_weights)(posterior.emission_statistics)
    return Chain(log_rows, weights, active, posterior.offsets if layer(model.family, Offset) else None)


@jax.jit
def _parameters(model: HDPHMM, posterior: Posterior) -> Parameters:
    chain = mean_chain(model, posterior)
    rows = jnp.exp(chain.log_rows)
    transitions = rows[..., 1:, :]
    return Parameters(
        initial=rows[..., 0, :],
        transitions=transitions,
        durations=1 / jnp.where(jnp.eye(len(chain.active), dtype=bool), 0, transitions).sum(-1),
        occupancy=posterior._counts(model).sum(-2),
        weights=posterior.sticks.expected_weights(posterior.num_states)[:-1],
        emissions=jax.vmap(model.family.parameters)(chain.weights),
    )


@partial(jax.jit, static_argnums=(0, 1))
def _simulate(
    num_steps: int, num_sequences: int, key: Array, model: HDPHMM, posterior: Posterior, history: Array
) -> tuple[Array, Array]:
    chain = mean_chain(model, posterior)
    run = partial(
        continue_chain, model.family, chain, log_first=chain.log_rows[0], history=jnp.asarray(history, float)[::-1]
    )
    rows, states = jax.vmap(run)(jax.random.split(key, (num_sequences, num_steps)))
    if (offset := layer(model.family, Offset)) and chain.offsets is not None:
        dof, scale = offset._variance_posterior(chain.offsets.moments)
        shifts = jnp.sqrt(scale / dof) * jax.random.normal(
            jax.random.fold_in(key, rows.size), (num_sequences, 1, len(scale))
        )
        rows += dot(shifts, offset._embedding)
    return rows, states


def continue_chain(family: Family, chain: Chain, keys: Array, log_first: Array, history: Array) -> tuple[Array, Array]:
    """A row and a state for each key, from the first state's (K,) log probabilities and the history, latest first."""
    emissions = jax.vmap(family.parameters)(chain.weights)

    def step(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        logits, history = carry
        state_key, row_key = jax.random.split(key)
        state = jax.random.categorical(state_key, logits).astype(jnp.int32)
        row = family.draw(row_key, jax.tree.map(lambda x: x[state], emissions), history)
        history = jnp.vstack([row, history[:-1]]) if len(history) else history
        return (chain.log_rows[state + 1], history), (row, state)

    return lax.scan(step, (log_first.astype(chain.log_rows.dtype), history), keys)[1]
