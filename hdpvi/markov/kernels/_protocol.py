"""What a chain kernel is given, and what it returns."""

from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array


class Chains(NamedTuple):
    """B lanes of T steps. Sequences lie end to end in a lane, and each step of padding is a sequence of its own.

    No potential need be normalised, and any may be -inf.
    """

    log_initial: Array  # (K,)
    log_transitions: Array  # (K, K), from row to column
    log_likelihoods: Array  # (B, T, K), zero in the padding
    starts: Array  # (B, T) true where a sequence begins, and so at every lane's first step
    weights: Array  # (B, T) how much each step counts: as a rule one, and zero in the padding


class Smoothing(NamedTuple):
    """The posterior of `Chains`."""

    log_scales: Array  # (B, T) log p(x_t | the sequence's earlier steps); a sequence's sum is its log-normaliser
    marginals: Array  # (B, T, K) weights[t] p(z_t = k)
    transition_counts: Array  # (B, K, K) the sum of weights[t] p(z_t-1 = i, z_t = j) over steps that are no start


@runtime_checkable
class ChainKernel(Protocol):
    """Three pure functions of `Chains`. A kernel is a static argument of jit, so it must be hashable.

    It need not be differentiable: hdpvi derives gradients from the marginals. To change one method of a kernel,
    hand the other two to `Sequential()`.
    """

    def smooth(self, chains: Chains) -> Smoothing: ...

    def sample(self, key: Array, chains: Chains) -> Array:
        """(B, T) states drawn from the posterior over paths."""

    def best_path(self, chains: Chains) -> Array:
        """(B, T) the states of the most probable paths."""
