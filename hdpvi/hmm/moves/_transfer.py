"""Transfers: one whole visit goes to another state.

A small state fits its own few visits so closely that laps never move one, even where another state would explain it
better. With the parameters integrated out, a visit's own pull on them is gone.
"""

from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaln

from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi.emissions import Family
from hdpvi.emissions._internal import Observations
from hdpvi.hmm._bound_steps import Steps
from hdpvi.hmm._draft import Draft
from hdpvi.hmm._model import HDPHMM
from hdpvi.hmm.moves._survey import SHORT, Sample, survey
from hdpvi.memoized import Proposal, Round

MOST_VISITS = 16  # A state with more is not held by any one of them.
CANDIDATES = 6  # states that each visit is tried in: those under which it is likeliest
LEAST_GAIN = 1.0  # nats; the screen takes each row's state as certain
LEAST_COVER = 0.8  # of a state's expected size, for a sample to stand for all of it


@dataclass(frozen=True)
class Visit:
    """Its state and its neighbours are places in the draft."""

    state: int
    length: int
    before: int  # the row of the counts that it came from
    after: int  # the state that it leaves for, or -1
    statistics: np.ndarray  # (F,)
    rest: np.ndarray  # (F,) those of the state's other visits

    def moved(self, draft: Draft, target: int) -> Draft:
        draft = draft.take(np.arange(len(draft.names)))  # a copy; transfers leave every state in its place
        counts, emissions = draft.counts[0], draft.emissions[0]
        emissions[self.state] = self.rest
        emissions[target] += self.statistics
        for state, sign in ((self.state, -1), (target, 1)):
            counts[self.before, state] += sign
            counts[state + 1, state] += sign * (self.length - 1)
            counts[state + 1, self.after] += sign * (self.after >= 0)
        np.maximum(counts, 0, out=counts)
        return draft


class Transfer:
    """Proposes to move each visit v of a small state a to the state b that gains most:

    log p(x_v | x_b) - log p(x_v | x_a without v) + the change in log p(z | beta).
    """

    def propose(self, round: Round[Draft]) -> list[Proposal[Draft]]:
        steps = round.steps
        draft = round.draft
        look = f"transfers at {float(round.state.objective):.0f}"
        departures = (draft.counts[0, 1:] * (1 - np.eye(len(draft.names)))).sum(1)
        small = np.flatnonzero((draft.sizes <= SHORT) & (departures <= MOST_VISITS) & ~draft.kept)
        scattered = steps.mesh and steps.mesh.is_multi_process  # No process sees all of a state.
        if draft._matching is not None:  # A visit's components would have to be matched with those of each state.
            return []
        if not len(small) or len(draft.names) == 1 or scattered or round.failures(look):
            return []
        round.record_failure(look)
        visits = _visits(round, small)
        if not visits:
            return []
        gains = transfer_gains(steps, draft, np.asarray(round.state.parameters.chain.weights), visits)
        order = np.argsort(-gains.max(1))
        return [_proposal(draft, visits[v], int(gains[v].argmax())) for v in order if gains[v].max() > LEAST_GAIN]


def _proposal(draft: Draft, visit: Visit, target: int) -> Proposal[Draft]:
    return Proposal("transfer", tuple(draft.names[[visit.state, target]]), lambda draft: visit.moved(draft, target))


def _visits(round: Round[Draft], states: np.ndarray) -> list[Visit]:
    """Those of the states that have several, and that a sample holds whole."""
    surveyed = round.once(survey)
    sizes = {state: len(surveyed.members.get(state, ())) for state in states}
    whole = [state for state, size in sizes.items() if 0 < LEAST_COVER * round.draft.sizes[state] <= size <= SHORT]
    samples = [surveyed.sample(state, SHORT) for state in whole]
    tiles, calls = [], []
    for tile, rows in surveyed.tiles([sample for sample in samples if 1 < sample.starts.sum() <= MOST_VISITS]):
        numbers = [slot * MOST_VISITS + np.cumsum(s.starts, dtype=np.int32) - 1 for slot, s in enumerate(tile.samples)]
        tiles.append(tile)
        calls.append(
            _statistics(round.steps.device_model.family, rows, tile.pack(numbers, -1), tile.num_slots * MOST_VISITS)
        )
    return [
        visit
        for tile, statistics in zip(tiles, jax.device_get(calls), strict=True)
        for sample, own in zip(tile.samples, np.split(statistics.astype(float), tile.num_slots), strict=False)
        for visit in _of_sample(sample, own)
    ]


def _of_sample(sample: Sample, statistics: np.ndarray) -> list[Visit]:
    starts = np.flatnonzero(sample.starts)
    stops = np.r_[starts[1:], len(sample.rows)]
    rests = (1 - np.eye(len(statistics))) @ statistics
    return [
        Visit(sample.state, stop - start, sample.before[start], sample.after[stop - 1], own, rest)
        for start, stop, own, rest in zip(starts, stops, statistics, rests, strict=False)
    ]


def transfer_gains(steps: Steps, draft: Draft, weights: np.ndarray, visits: list[Visit]) -> np.ndarray:
    """(V, K), which is -inf where it was not tried. `weights` are the states' expected ones."""
    emissions = draft.emissions.sum(0)
    size = len(emissions)
    moving = np.array([visit.statistics for visit in visits])
    rests = np.array([visit.rest for visit in visits])
    own = np.array([[visit.state] for visit in visits])
    likelihoods = np.where(own == np.arange(size), -np.inf, moving @ weights[:size].T)
    targets = np.argsort(-likelihoods, axis=1)[:, : min(CANDIDATES, size - 1)]

    joined = (emissions[targets] + moving[:, None]).reshape(targets.size, -1)
    evidence = steps.log_evidence(np.vstack([emissions, rests, rests + moving, joined]))
    alone, without, within, together = np.split(evidence, size + len(visits) * np.arange(3))
    emitted = together.reshape(targets.shape) - alone[targets] - (within - without)[:, None]
    paths = np.array([_log_path(steps.model, draft, visit) for visit in visits])
    gains = np.full(paths.shape, -np.inf)
    np.put_along_axis(gains, targets, np.nan_to_num(emitted, nan=-np.inf), axis=1)
    return gains + paths - np.take_along_axis(paths, own, axis=1)


def _log_path(model: HDPHMM, draft: Draft, visit: Visit) -> np.ndarray:
    """(K,) up to a constant, the log probability of the visit's transitions in each state, given all the others."""
    states = np.arange(len(draft.names))
    own = states == visit.state
    counts = draft.counts[0] + draft.counts[1]
    leaves = visit.after >= 0

    def cell(count: np.ndarray, removed: float, pseudocount: np.ndarray | float) -> np.ndarray:
        return np.maximum(count - removed * own, 0) + pseudocount

    def rising(base: np.ndarray, n: float) -> np.ndarray:
        return gammaln(base + n) - gammaln(base)

    alpha = model.alpha if visit.before else model.start_alpha
    entering = cell(counts[visit.before], 1, alpha * draft.weights + model.kappa * (states == visit.before - 1))
    leaving = cell(
        counts[1:, visit.after], 1, model.alpha * draft.weights[visit.after] + model.kappa * (states == visit.after)
    )
    staying = cell(np.diag(counts[1:]), visit.length - 1, model.alpha * draft.weights + model.kappa)
    totals = cell(counts[1:].sum(1), visit.length - 1 + leaves, model.alpha + model.kappa)
    return (
        np.log(entering)
        + leaves * np.log(leaving)
        + rising(staying, visit.length - 1)
        - rising(totals, visit.length - 1 + leaves)
    )


@driver_jit("num_visits")
def _statistics(family: Family, rows: Observations, visits: chex.Array, num_visits: int) -> Array:
    """(num_visits, F), from the (W, R) number of each row's visit."""
    flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), rows).completed(family)
    return flat.gather(family, jnp.arange(visits.size), visits.reshape(-1, 1) == jnp.arange(num_visits))
