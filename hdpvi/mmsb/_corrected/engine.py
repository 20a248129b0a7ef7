"""The compiled steps of one degree-corrected fit, bound to its graph. Everything here runs in 64-bit mode."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.devices import tuning
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.data import Graph
from hdpvi.memoized import State
from hdpvi.memoized._internal import Engine as BaseEngine
from hdpvi.memoized._internal import Policy
from hdpvi.mmsb._corrected import overlapping, separate
from hdpvi.mmsb._corrected.model import DegreeCorrected, DegreeCorrectedPosterior
from hdpvi.mmsb._corrected.predict import best_closure
from hdpvi.mmsb._corrected.start import first_labels
from hdpvi.mmsb._corrected.terms import Data
from hdpvi.mmsb._draft import Draft
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._result import Result

STARTS = ("modularity", "random")
RESOLUTIONS = (2.0, 1.0, 4.0, 1.5)  # of each restart. Groups that are too fine are mended most easily.

# Laps go on gaining a little, so a proposal must beat a control: the current state after as many laps.
POLICY = Policy(laps_per_round=30, laps_per_trial=10, quiet_rounds=1, optimism=0.7, controlled=True)


class Engine(BaseEngine[Draft]):
    """A state's parameters are the `Factors` of `separate` or of `overlapping`. There is one batch, so no memory."""

    policy = POLICY

    def __init__(
        self,
        rng: np.random.Generator,
        model: DegreeCorrected,
        graph: Graph,
        dtype: np.dtype,
        start: str | np.ndarray,
        init_communities: int | None,
        max_communities: int,
    ) -> None:
        self.rng = rng
        self.model = model
        self.graph = graph
        self.steps = self
        self.dtype = dtype
        self.start_kind = start
        self.init_communities = init_communities
        self.max_communities = max_communities
        self.network = Network.of(graph, model.dispersion)
        self.data = Data.of(self.network, dtype)

    def start(self, restart: int) -> State:
        if isinstance(self.start_kind, np.ndarray):
            memberships = self.start_kind.astype(self.dtype, copy=False)
        else:
            labels = self._first_labels(restart)
            memberships = (labels[:, None] == np.arange(labels.max() + 1)).astype(self.dtype)
        if self.model.overlapping:
            memberships = self._draft_of(memberships, np.arange(memberships.shape[1])).spread().usage
        return self.begin(memberships)

    def _first_labels(self, restart: int) -> np.ndarray:
        most = self.init_communities or self.max_communities
        if self.start_kind == "random" or most == 1:
            return self.rng.permutation(self.graph.num_nodes) % most
        return first_labels(self.network, self.rng, RESOLUTIONS[restart], self.init_communities or 1, most)

    def begin(self, memberships: np.ndarray, alpha: float = overlapping.FIRST_ALPHA) -> State:
        """A state from (N, K) memberships."""
        spare = _room(memberships.shape[1], self.graph.num_nodes) - memberships.shape[1]
        padded = jax.device_put(np.pad(memberships.astype(self.dtype, copy=False), ((0, 0), (0, spare))))
        size = jax.device_put(np.int32(memberships.shape[1]))
        if self.model.overlapping:
            return State(
                _begin_overlapping(self.data, padded, size, jax.device_put(np.float64(alpha))), -np.inf, None, (), ()
            )
        return State(*_begin_separate(self.data, padded, size), None, (), ())

    def lap(self, state: State, clock: int = 0) -> State:
        before = state.parameters
        if self.model.overlapping:
            return State(*_lap_overlapping(self.data, before), None, (), (None,))
        for step_size in separate.STEP_SIZES:
            memberships = _step_separate(self.data, before, jax.device_put(np.float64(step_size)))
            factors, elbo = _begin_separate(self.data, memberships, before.size)
            if float(elbo) >= float(state.objective) - separate.OVERSHOOT * self.graph.num_nodes:
                break
        return State(factors, elbo, None, (), (None,))

    def num_states(self, state: State) -> int:
        return int(state.parameters.size)

    def status(self, num_states: int) -> str:
        return f"{num_states} communities"

    def draft(self, state: State, names: np.ndarray) -> Draft:
        return self._draft_of(self._memberships(state), names)

    def trial(self, state: State, draft: Draft) -> State:
        return self.begin(draft.memberships, self._alpha(state))

    def closed(self, state: State) -> State:
        """The state without what is no community, or a single community if that is as good.

        A community is some node's main one, and its nodes prefer one another. The ELBO also rewards a set of nodes that
        avoid one another, such as the leaves of a star.
        """
        while float(state.objective) > 0 and self.num_states(state) > 1:
            draft = self.draft(state, np.arange(self.num_states(state)))
            rates = _mean_rates(state)
            is_community = np.isin(draft.names, draft.labels) & (rates[draft.names] > rates[-1])
            if is_community.all():
                return state
            if is_community.sum() < 2:
                break
            for name in draft.names[~is_community]:
                draft = draft.without(name)
            state = self.lap(self.trial(state, draft))
        return self.lap(self.begin(np.ones((self.graph.num_nodes, 1))))._replace(objective=0.0)

    def result(self, state: State, trace: Sequence[float], converged: bool) -> Result:
        memberships = self._memberships(state)
        order = np.argsort(-np.bincount(memberships.argmax(1), minlength=memberships.shape[1]), kind="stable")
        rates = _mean_rates(state)
        posterior = DegreeCorrectedPosterior(
            memberships=memberships.take(order, 1),
            within=rates[order],
            between=float(rates[-1]),
            alpha=self._alpha(state),
            closure=0.0,
            links=np.asarray(self.graph.links),
            directed=self.graph.directed,
            ids=self.graph._ids,
        )
        if self.model.overlapping:
            counts = np.asarray(state.parameters.rates.shape)[[*order, -1]] - 1
            posterior = posterior.replace(
                counts=counts, weights=np.asarray(state.parameters.prior)[order] / posterior.alpha
            )
        return Result(self.model, posterior.replace(closure=best_closure(posterior)), np.array(trace), converged)

    def _memberships(self, state: State) -> np.ndarray:
        memberships = _shares(state.parameters) if self.model.overlapping else state.parameters.memberships
        return np.asarray(memberships)[:, : self.num_states(state)]

    def _alpha(self, state: State) -> float:
        return float(np.sum(np.asarray(state.parameters.prior))) if self.model.overlapping else 0.0

    def _draft_of(self, memberships: np.ndarray, names: np.ndarray) -> Draft:
        return Draft(memberships, None, names, self.network.counts)


def _mean_rates(state: State) -> np.ndarray:
    """(C + 1,) within each community, then between them."""
    return np.asarray(state.parameters.rates.shape) / np.asarray(state.parameters.rates.rate)


def _room(size: int, num_nodes: int) -> int:
    """Each room is compiled anew. So a small graph has few, and a large one has little to spare."""
    doubled = max(1 << (size - 1).bit_length(), 16)
    step = doubled if num_nodes <= tuning.current().small_graph else max(doubled // 8, 8)
    return size + -size % step


def _is_small(data: Data, *_: object) -> bool:
    return len(data.degrees) <= tuning.current().small_graph


_begin_separate = driver_jit(when=_is_small)(separate.begin)
_step_separate = driver_jit(when=_is_small)(separate.local_step)
_begin_overlapping = driver_jit(when=_is_small)(overlapping.begin)


@driver_jit(when=_is_small)
def _lap_overlapping(data: Data, factors: overlapping.Factors) -> tuple[overlapping.Factors, Array]:
    return overlapping.global_step(data, overlapping.local_step(data, factors), factors.prior, factors.size)


@driver_jit()
def _shares(factors: overlapping.Factors) -> Array:
    return factors.memberships
