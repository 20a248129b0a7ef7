"""Pieces of numpyro models: a hidden Markov chain with its states summed out, and the sticky HDP prior."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import distributions

from hdpvi import markov
from hdpvi._foundation.checks import count, real


class HiddenMarkov(distributions.Distribution):
    """A sequence of T observations, each from the distribution of a hidden Markov state.

    Args:
        log_initial: (K,), and
        log_transitions: (K, K), both normalised; -inf forbids a transition. Or (..., T, K, K), where those of step t
            lead into it. Either differs by sequence as a `markov.PerSequence`, of shape (..., K) or (..., K, K).
        observations: a distribution whose batch shape is (..., T, K): one per step and state. Leading axes are
            independent sequences. Use `.expand` if it is the same at every step.
        mask: (..., T), false at padding. A step whose value has a NaN is there, but unobserved.

    >>> normals = distributions.Normal(jnp.array([0.0, 5.0])).expand((3, 2))
    >>> HiddenMarkov(jnp.log(jnp.full(2, 0.5)), jnp.log(jnp.eye(2)), normals).event_shape
    (3,)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("log_initial", "log_transitions", "observations", "steps_mask")

    def __init__(
        self, log_initial: Any, log_transitions: Any, observations: distributions.Distribution, mask: Any = None
    ) -> None:
        shape = observations.batch_shape
        initial_batch, initial_shape = _batch_and_rest(log_initial, 1)
        transitions_batch, transitions_shape = _batch_and_rest(log_transitions, 2)
        by_step = transitions_shape[:-2]
        sizes_agree = initial_shape == shape[-1:] and transitions_shape[-2:] == shape[-1:] * 2
        if len(shape) < 2 or not sizes_agree or by_step[-1:] not in ((), shape[-2:-1], (shape[-2] - 1,)):
            raise ValueError(
                f"observations need batch shape (..., T, K), got {shape}, with log_initial (K,) and log_transitions "
                f"(K, K) or (..., T, K, K), got {initial_shape} and {transitions_shape}. "
                "Wrap potentials that differ by sequence in markov.PerSequence"
            )
        self.log_initial, self.log_transitions, self.observations = log_initial, log_transitions, observations
        self.steps_mask = jnp.ones(shape[-2], bool) if mask is None else jnp.asarray(mask, bool)
        batch_shape = jnp.broadcast_shapes(
            shape[:-2], self.steps_mask.shape[:-1], by_step[:-1], initial_batch, transitions_batch
        )
        super().__init__(batch_shape, shape[-2:-1] + observations.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        """That of the observations or, if its bounds are arrays and so may differ by state, all real numbers."""
        support = self.observations.support
        if any(jnp.size(bound) > 1 for bound in jax.tree.leaves(support)):
            return distributions.constraints.independent(distributions.constraints.real, self.event_dim)
        return distributions.constraints.independent(support, 1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self._on_chain(markov.log_normalizer, value)

    def marginals(self, value: Any) -> Array:
        """(..., T, K) the posterior probability of each state."""
        return self._on_chain(lambda *chain: markov.forward_backward(*chain).marginals, value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        states_key, values_key = jax.random.split(key)
        shape, size, event_dim = (
            (*sample_shape, *self.batch_shape, self.event_shape[0]),
            self.observations.batch_shape[-1],
            self.observations.event_dim,
        )
        mask = jnp.broadcast_to(self.steps_mask, shape).reshape(-1, shape[-1])
        states = markov.sample_path(states_key, *self._potentials(shape[:-1]), jnp.zeros((*mask.shape, size)), mask)
        values = self.observations.expand((*shape, size)).sample(values_key)
        index = jnp.maximum(states, 0).reshape(shape + (1,) * (1 + event_dim))
        return jnp.take_along_axis(values, index, len(shape)).squeeze(len(shape))

    def _checked(self, value: Any) -> Array:
        value = jnp.asarray(value)
        split = value.ndim - self.event_dim
        batch = zip(value.shape[:split][::-1], self.batch_shape[::-1], strict=False)
        fits = split >= 0 and value.shape[split + 1 :] == self.event_shape[1:]
        fits = fits and self.event_shape[0] in (1, value.shape[split])  # One step's distribution serves for any number.
        if not fits or any(1 not in (a, b) and a != b for a, b in batch):
            raise ValueError(
                f"value must have shape {self.batch_shape + self.event_shape}, with any more axes in front, "
                f"got {value.shape}"
            )
        return value

    def _log_likelihoods(self, value: Array) -> Array:
        """(..., T, K): zero at a step with no observation, and -inf for a state whose support lacks the value."""
        event = tuple(range(-self.observations.event_dim, 0))
        value = jnp.expand_dims(value, -1 - len(event))
        missing = jnp.isnan(value).any(event) | ~self.steps_mask[..., None]
        support = self.observations.support
        inside = support.check(value)
        inside = inside.all(tuple(range(support.event_dim - len(event), 0)))
        usable = jnp.broadcast_to(inside & ~missing, jnp.broadcast_shapes(missing.shape, self.observations.batch_shape))
        # A value that each state allows stands in for the rest, so that no NaN reaches a gradient.
        each = jnp.broadcast_to(value, usable.shape + self.observations.event_shape)
        value = jnp.where(jnp.expand_dims(usable, event), value, jax.lax.stop_gradient(support.feasible_like(each)))
        if _is_categorical(self.observations):
            value = value.astype(int)  # A NaN makes the symbols floats, which cannot be looked up.
        return jnp.where(usable, self.observations.log_prob(value), jnp.where(missing, 0, -jnp.inf))

    def _potentials(self, batch: tuple[int, ...]) -> tuple[Any, Any]:
        """For sequences of this shape, flattened."""

        def flattened(x: Any, own_axes: int) -> Any:
            if isinstance(x, markov.PerSequence):
                return markov.PerSequence(flattened(x.values, own_axes))
            each = jnp.shape(x)[-own_axes:]
            return jnp.broadcast_to(x, batch + each).reshape(-1, *each)

        initial = self.log_initial
        transitions = self.log_transitions
        if isinstance(initial, markov.PerSequence):
            initial = flattened(initial, 1)
        if isinstance(transitions, markov.PerSequence):
            transitions = flattened(transitions, 2)
        elif jnp.ndim(transitions) > 3:
            transitions = flattened(transitions, 3)
        return initial, transitions

    def _on_chain(self, algorithm: Any, value: Any) -> Array:
        values = self._log_likelihoods(self._checked(value))
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(values.shape, (*self.batch_shape, 1, 1)))
        mask = jnp.broadcast_to(self.steps_mask, values.shape[:-1]).reshape(-1, values.shape[-2])
        result = algorithm(*self._potentials(values.shape[:-2]), values.reshape(-1, *values.shape[-2:]), mask)
        return result.reshape(values.shape[:-2] + result.shape[1:])


def _batch_and_rest(potentials: Any, own_axes: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape of the sequences that the potentials differ by, and the rest of their shape."""
    if not isinstance(potentials, markov.PerSequence):
        return (), jnp.shape(potentials)
    shape = jnp.shape(potentials.values)
    return shape[:-own_axes], shape[-own_axes:]


def _is_categorical(distribution: Any) -> bool:
    if isinstance(distribution, distributions.ExpandedDistribution | distributions.Independent):
        return _is_categorical(distribution.base_dist)
    return isinstance(distribution, distributions.CategoricalProbs | distributions.CategoricalLogits)


def sticky_hdp(
    name: str, num_states: int, *, alpha: Any = 0.5, start_alpha: Any = 5.0, gamma: Any = 10.0, kappa: Any = 100.0
) -> tuple[Array, Array]:
    """Inside a numpyro model: draw (log_initial, log_transitions) from the weak limit of the sticky HDP prior.

    The hyperparameters may themselves be sampled. The deterministic sites `<name>_weights` (beta), `<name>_initial`
    and `<name>_transitions` record probabilities. Each Dirichlet is built from Gamma(a + 1) and exponential draws,
    which NUTS can explore even where a is tiny.

    Args:
        name: the prefix of the sites.
        num_states: K, at which the prior is truncated.
        alpha: how closely each state's transitions follow the shared weights.
        start_alpha: the same for the first step.
        gamma: how many states the shared weights spread over.
        kappa: the extra weight on staying.

    Returns:
        (K,) and (K, K) log probabilities, as `HiddenMarkov` takes them.

    Example:
        ```python
        from numpyro import handlers
        from hdpvi import mcmc

        with handlers.seed(rng_seed=0):
            log_initial, log_transitions = mcmc.sticky_hdp("chain", 5)
        assert log_transitions.shape == (5, 5)
        ```
    """

    def log_dirichlet(site: str, shapes: Array) -> Array:
        boosted = numpyro.sample(f"{name}_{site}_gammas", distributions.Gamma(shapes + 1).to_event(shapes.ndim))
        shrink = numpyro.sample(
            f"{name}_{site}_exponentials", distributions.Exponential(jnp.ones(shapes.shape)).to_event(shapes.ndim)
        )
        return jax.nn.log_softmax(jnp.log(boosted) - shrink / jnp.maximum(shapes, 1e-12))

    size, kappa = count("num_states", num_states), real("kappa", kappa, least=0)
    alpha, start_alpha, gamma = (
        real(*item, above=0) for item in (("alpha", alpha), ("start_alpha", start_alpha), ("gamma", gamma))
    )
    weights = numpyro.deterministic(f"{name}_weights", jnp.exp(log_dirichlet("top", jnp.full(size, gamma / size))))
    log_rows = log_dirichlet("rows", jnp.vstack([start_alpha * weights, alpha * weights + kappa * jnp.eye(size)]))
    numpyro.deterministic(f"{name}_initial", jnp.exp(log_rows[0]))
    numpyro.deterministic(f"{name}_transitions", jnp.exp(log_rows[1:]))
    return log_rows[0], log_rows[1:]
