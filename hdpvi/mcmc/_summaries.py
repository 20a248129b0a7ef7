"""A run's parameters, and summaries that do not depend on how each draw numbers its states.

Each takes the finished `numpyro.infer.MCMC`, pools its chains, and warns if draws exceeded the kernel's capacity.
"""

import itertools
import warnings
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from hdpvi._foundation.checks import count, instance
from hdpvi.data._internal import labelled, numbered
from hdpvi.emissions._internal import checked
from hdpvi.mcmc._draws import Draws
from hdpvi.mcmc._kernels.paths import PathKernel
from hdpvi.mcmc._kernels.switching_linear import SwitchingLinearGibbs

MAX_COMPARED_STEPS = 20_000


def change_probabilities(run: MCMC) -> np.ndarray:
    """The probability that each step's state differs from the one before.

    Args:
        run: finished, with the extra field `paths`.

    Returns:
        (B, T) probabilities: zero at the first step of a sequence, and in the padding.

    Example:
        ```python
        import jax
        from numpyro.infer import MCMC
        from hdpvi import datasets, emissions, hmm, mcmc

        x = datasets.toy(num_sequences=2, length=100).sequences
        kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Gaussian.from_data(x)), split_merges=0)
        run = MCMC(kernel, num_warmup=10, num_samples=10)
        run.run(jax.random.key(0), x, extra_fields=("paths",))
        assert mcmc.change_probabilities(run).shape == (2, 100)
        ```
    """
    paths = _field(run, "paths")
    changes = sum((draw[:, 1:] != draw[:, :-1]) & (draw[:, 1:] >= 0) for draw in paths)
    return np.pad(changes / len(paths), ((0, 0), (1, 0)))


def representative_path(run: MCMC, max_draws: int = 50) -> np.ndarray:
    """The draw with the least mean Hamming distance to the others.

    Args:
        run: finished, with the extra field `paths`.
        max_draws: how many evenly spaced draws to compare. The cost is its square.

    Returns:
        (B, T) states, and -1 in the padding.

    Example:
        ```python
        import jax
        from numpyro.infer import MCMC
        from hdpvi import datasets, emissions, hmm, mcmc

        x = datasets.toy(num_sequences=2, length=100).sequences
        kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Gaussian.from_data(x)), split_merges=0)
        run = MCMC(kernel, num_warmup=10, num_samples=10)
        run.run(jax.random.key(0), x, extra_fields=("paths",))
        assert mcmc.representative_path(run).shape == (2, 100)
        ```
    """
    paths = _thinned(_field(run, "paths"), max_draws)
    steps = paths[:, paths[0] >= 0].astype(np.int64)
    steps, size = steps[:, :: steps.shape[1] // MAX_COMPARED_STEPS + 1], int(steps.max()) + 1
    agreement = np.zeros(len(paths))
    for a, b in itertools.combinations(range(len(paths)), 2):
        overlap = np.bincount(steps[a] * size + steps[b], minlength=size * size).reshape(size, size)
        agreement[[a, b]] += overlap[linear_sum_assignment(overlap, maximize=True)].sum()
    return paths[agreement.argmax()]


def num_states_posterior(run: MCMC, min_share: float = 0.0) -> dict[int, float]:
    """The posterior over the number of states in use.

    Args:
        run: finished; with the extra field `paths` if `min_share` is given.
        min_share: count only the states that hold this share of the steps.

    Returns:
        Each number that was drawn, with its share of the draws.

    Example:
        ```python
        import jax
        from numpyro.infer import MCMC
        from hdpvi import datasets, emissions, hmm, mcmc

        x = datasets.toy(num_sequences=2, length=100).sequences
        kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Gaussian.from_data(x)), split_merges=0)
        run = MCMC(kernel, num_warmup=10, num_samples=10)
        run.run(jax.random.key(0), x)
        print(mcmc.num_states_posterior(run))
        ```
    """
    if not 0 <= min_share < 1:
        raise ValueError(f"min_share must be at least 0 and below 1, got {min_share}")
    if min_share:
        sizes = (np.bincount(draw[draw >= 0]) for draw in _field(run, "paths"))
        numbers = np.array([(size >= min_share * size.sum()).sum() for size in sizes])
    else:
        if "num_states" not in (samples := _samples(run)):
            raise TypeError(f"{type(run.sampler).__name__} does not sample a number of states")
        numbers = np.asarray(samples["num_states"])
    return {int(number): float((numbers == number).mean()) for number in np.unique(numbers)}


def log_predictive(run: MCMC, data: Any, max_draws: int = 200, *, groups: Any = None) -> np.ndarray:
    """The log probability of held-out sequences: log mean_s p(sequence | parameters of draw s).

    Args:
        run: finished, with the extra field `parameters`.
        data: the held-out sequences, as anything that `hdpvi.as_sequences` accepts.
        max_draws: how many evenly spaced draws to average over.
        groups: after a run with groups, each sequence's group as its place among the sorted labels.

    Returns:
        (B,) nats, one for each sequence.

    Example:
        ```python
        import jax
        from numpyro.infer import MCMC
        from hdpvi import datasets, emissions, hmm, mcmc

        x = datasets.toy(num_sequences=2, length=100).sequences
        kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Gaussian.from_data(x)), split_merges=0)
        run = MCMC(kernel, num_warmup=10, num_samples=10)
        run.run(jax.random.key(0), x, extra_fields=("parameters",))
        assert mcmc.log_predictive(run, datasets.toy(1, num_sequences=3, length=50).sequences).shape == (3,)
        ```
    """
    kernel = _path_kernel(run)
    if isinstance(kernel, SwitchingLinearGibbs):
        raise TypeError("a switching linear system's likelihood has no closed form, so it has no log_predictive")
    draws = jax.tree.map(lambda x: _thinned(x, max_draws), _field(run, "parameters"))
    if (draws.log_rows.ndim == 4) != (groups is not None):
        raise ValueError("give groups if, and only if, the run had them")
    groups = None if groups is None else numbered(groups, tuple(range(draws.log_rows.shape[1])))
    values = np.asarray(
        _log_likelihoods(kernel, draws, labelled(checked(kernel._model.family, data), None, groups)), float
    )
    return logsumexp(values, axis=0) - np.log(len(values))


def parameters(run: MCMC) -> Draws:
    """The drawn parameters by name, in the data's units. `hdpvi.save` writes them.

    Args:
        run: finished, with the extra field `parameters`.

    Returns:
        NumPy arrays with a first axis of draws, one chain after another.

    Example:
        ```python
        import jax
        from numpyro.infer import MCMC
        from hdpvi import datasets, emissions, hmm, mcmc

        x = datasets.toy(num_sequences=2, length=100).sequences
        kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Gaussian.from_data(x)), split_merges=0)
        run = MCMC(kernel, num_warmup=10, num_samples=10)
        run.run(jax.random.key(0), x, extra_fields=("parameters",))
        assert mcmc.parameters(run).emissions["mean"].shape == (10, 20, 2)
        ```
    """
    return jax.device_get(_by_name(_path_kernel(run), _field(run, "parameters")))


@jax.jit
def _by_name(kernel: Any, parameters: Any) -> Draws:
    return jax.lax.map(kernel._draws, parameters)


@jax.jit
def _log_likelihoods(kernel: Any, parameters: Any, data: Any) -> jax.Array:
    return jax.lax.map(lambda draw: kernel._log_likelihoods(draw, data), parameters)


def _path_kernel(run: MCMC) -> PathKernel | SwitchingLinearGibbs:
    kernel = instance("run", run, MCMC).sampler
    if not isinstance(kernel, PathKernel | SwitchingLinearGibbs):
        raise TypeError(f"this summary is for samplers over paths of states, which {type(kernel).__name__} is not")
    return kernel


def _samples(run: MCMC) -> dict[str, Any]:
    if instance("run", run, MCMC).last_state is None:
        raise ValueError("this MCMC has no draws yet: call its run method first")
    samples = run.get_samples()
    if share := np.mean(np.asarray(samples.get("capacity_exceeded", 0))):
        warnings.warn(
            f"{share:.1%} of the draws exceeded the kernel's capacity and are not exact: raise it", stacklevel=3
        )
    return samples


def _field(run: MCMC, name: str) -> Any:
    _samples(run)
    if name not in run.get_extra_fields():
        raise ValueError(f"this summary needs run(..., extra_fields=({name!r},))")
    return jax.tree.map(np.asarray, run.get_extra_fields()[name])


def _thinned(draws: np.ndarray, most: int) -> np.ndarray:
    return draws[np.linspace(0, len(draws) - 1, min(count("max_draws", most), len(draws))).round().astype(int)]
