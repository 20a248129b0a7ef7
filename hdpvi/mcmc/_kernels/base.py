"""What every sampler shares as a numpyro kernel."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from hdpvi._foundation.checks import random_key
from hdpvi._foundation.pytrees import Struct


class Kernel(MCMCKernel):
    """A subclass gives `_prepare`, and a pure `_begin` and `_sweep` for one chain.

    A kernel is a pytree whose integers, flags, strings and `method` are static. So kernels of equal sizes share
    compiled code whatever their hyperparameters. Its state is a NamedTuple with the fields `samples` and `rng_key`.
    """

    model = None  # To numpyro and ArviZ this is a model function, which these kernels do not have.
    _sample_fn = NotImplemented  # numpyro runs `init` again on resuming if this is None.
    _start_axes = 2  # of one chain's `init_params`

    def __init_subclass__(cls) -> None:
        def flatten(self: Kernel) -> tuple[list[Any], tuple[Any, ...]]:
            fixed = {name: x for name, x in vars(self).items() if isinstance(x, int | str) or name == "method"}
            leaves = {name: value for name, value in vars(self).items() if name not in fixed}
            return list(leaves.values()), (tuple(leaves), tuple(fixed.items()))

        def unflatten(layout: tuple[Any, ...], leaves: Iterable[Any]) -> Kernel:
            self = object.__new__(cls)
            self.__dict__ = dict(zip(layout[0], leaves, strict=True)) | dict(layout[1])
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @property
    def sample_field(self) -> str:
        return "samples"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("samples",)

    def init(self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> Any:
        """The first state, for one key or a batch of them."""
        data = self._data(model_args, model_kwargs)
        key, is_fit = random_key(rng_key), isinstance(init_params, Struct)
        own_start = None if is_fit or init_params is None else self._one_per_chain(init_params, key.shape)
        start = self._start(data, init_params if is_fit else own_start)
        return self._checked_start(_begin(self, key, data, own_start, start), data)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        """One sweep, of one chain or a batch of them."""
        return _sweep(self, state, self._data(model_args, model_kwargs))

    def get_diagnostics_str(self, state: Any) -> str:
        samples = state.samples
        counts = (f"{int(value)} {name[4:]}" for name, value in samples.items() if name.startswith("num_"))
        full = ", CAPACITY EXCEEDED" if samples.get("capacity_exceeded", 0) else ""
        return ", ".join([*counts, f"log joint {float(samples['log_joint']):,.1f}"]) + full

    def _data(self, model_args: Any, model_kwargs: Any) -> Any:
        others = dict(model_kwargs or {})
        known = others.pop("known", None)
        groups = others.pop("groups", None)
        given = [*model_args, *([others.pop("data")] if "data" in others else [])]
        if len(given) != 1 or others:
            raise TypeError(
                f"call run(key, data): {type(self).__name__} takes one argument, not {len(given)} and {list(others)}"
            )
        data = self._prepare(given[0])
        return self._with_groups(data if known is None else self._with_known(data, known), groups)

    def _with_groups(self, data: Any, groups: Any) -> Any:
        """The prepared data with the labels of `run(key, data, groups=labels)`, which may be None."""
        if groups is not None:
            raise TypeError(f"{type(self).__name__} cannot take groups: BlockedGibbs does")
        return data

    def _with_known(self, data: Any, known: Any) -> Any:
        """The prepared data with the labels of `run(key, data, known=labels)`."""
        raise TypeError(f"{type(self).__name__} cannot take known labels: they are for samplers over paths of states")

    def _one_per_chain(self, init_params: Any, chains: tuple[int, ...]) -> Any:
        labels = init_params if hasattr(init_params, "shape") else np.asarray(init_params)
        labels = labels[0] if not chains and labels.shape[: -self._start_axes] == (1,) else labels
        if labels.ndim < self._start_axes or labels.shape[: -self._start_axes] != chains:
            raise ValueError(
                f"init_params must have shape (chains, ...) with {self._start_axes} more axes for each chain's labels; "
                f"here {chains[0] if chains else 1} chain(s) got {labels.shape}"
            )
        return labels

    def _start(self, data: Any, init_params: Any) -> Any:
        """What all chains start from, worked out before jit."""
        return None

    def _checked_start(self, state: Any, data: Any) -> Any:
        return state

    @abstractmethod
    def _prepare(self, data: Any) -> Any:
        """The user's data as a checked pytree."""

    @abstractmethod
    def _begin(self, key: Array, data: Any, start: Any) -> Any: ...

    @abstractmethod
    def _sweep(self, key: Array, state: Any, data: Any) -> Any: ...


@jax.jit
def _begin(kernel: Kernel, key: Array, data: Any, own_start: Any, shared_start: Any) -> Any:
    def begin(key: Array, own_start: Any) -> Any:
        key, next_key = jax.random.split(key)
        state = kernel._begin(key, data, shared_start if own_start is None else own_start)
        return _strong(state)._replace(rng_key=next_key)

    data = jax.lax.optimization_barrier(data)
    return (jax.vmap(begin) if key.ndim else begin)(key, own_start)


@jax.jit
def _sweep(kernel: Kernel, state: Any, data: Any) -> Any:
    def sweep(state: Any) -> Any:
        key, next_key = jax.random.split(random_key(state.rng_key))
        typed = jax.dtypes.issubdtype(state.rng_key.dtype, jax.dtypes.prng_key)
        return _strong(kernel._sweep(key, state, data))._replace(
            rng_key=next_key if typed else jax.random.key_data(next_key)
        )

    # numpyro makes the data a constant of its loop. The barrier keeps the compiler from evaluating on it.
    data = jax.lax.optimization_barrier(data)
    return (jax.vmap(sweep) if random_key(state.rng_key).ndim else sweep)(state)


def _strong(state: Any) -> Any:
    """With no weak types, so that a loop over sweeps is traced once."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state._replace(rng_key=None))
