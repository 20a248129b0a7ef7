"""The sticky HDP-HMM of a plan, fitted and decoded row by row. Everything here runs in 64-bit mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdpvi import hdp, hmm
from hdpvi._foundation.devices import tuning
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import to_host
from hdpvi.auto._segment import known as _known
from hdpvi.auto._segment import steps as _steps
from hdpvi.auto._segment import visits as _visits
from hdpvi.auto._segment.known import Known
from hdpvi.auto._segment.plan import Plan
from hdpvi.data import Sequences
from hdpvi.data._internal import pad, runs_of
from hdpvi.emissions import SharedGaussian, Windowed, Windows
from hdpvi.hmm._internal import Chain, resized, trimmed

MOST_LAPS = 30
TOLERANCE = 1e-3  # nats per block: laps have converged when one gains less
LIKENESS = 0.4  # of the plan's penalty. States closer than this are merged; all were further apart in blocks.
SHORTEST_PADDING, LONGEST_PADDING = 4096, 65536  # steps


class Fitted(NamedTuple):
    result: hmm.Result
    labels: np.ndarray  # (B, T)
    probabilities: np.ndarray  # (B, T, K)
    temperature: float  # rows that count as one observation


def fit(
    plan: Plan, data: Sequences, known: Known | None, max_states: int | None, report: Callable[[int, float], None]
) -> Fitted:
    """From the plan's states. With `known` labels, the regimes that those give are the start of a second fit."""
    features = _features(plan.windows, padded(data))
    fitted = _settled(plan, data, features, None, report)
    if known is None:
        return fitted
    first = _known.spread(known, fitted.labels[data.row_sequence, data.row_step], data)
    values = np.asarray(features.values)[: len(first)]
    counted = (first >= 0) & ~np.isnan(values[:, 0])
    size = max(first.max() + 1, known.num_states)
    sizes = np.bincount(first[counted], minlength=size)
    sums = np.column_stack([np.bincount(first[counted], column, size) for column in values[counted].T])
    plan = plan._replace(means=sums / np.maximum(sizes, 1)[:, None], shares=(sizes + 1) / (sizes + 1).sum())
    rows = np.pad(known.rows, (0, len(features.values) - len(first)), constant_values=-1)
    return _settled(plan, data, features, max_states, report, rows)


def _settled(
    plan: Plan,
    data: Sequences,
    features: Sequences,
    max_states: int | None,
    report: Callable[[int, float], None],
    known: np.ndarray | None = None,
) -> Fitted:
    """Laps. States that end up unused, or too alike, are dropped or merged, and laps go on."""
    model, statistics = _start(plan, len(data.values))
    variance = _variance(plan)
    rows, threshold = _steps.encode(model.family, features, known), TOLERANCE * np.sum(data.lengths) / plan.block
    while True:
        posterior, chain, statistics, trace, converged = _laps(model, statistics, rows, threshold, report)
        labels = data.to_padded(_steps.viterbi(chain, rows), -1)
        groups = _regrouped(
            plan, labels, _means(statistics, variance), 0 if known is None else known.max() + 1, max_states
        )
        if np.array_equal(groups, np.eye(len(groups))):
            break
        sources = np.pad(groups, (1, 0))
        sources[0, 0] = 1
        statistics = hmm.Statistics(sources @ statistics.counts @ groups.T, groups @ statistics.emissions)
    probabilities = data.to_padded(_steps.marginals(chain, rows)[:, : len(groups)], 0)
    whole = model.replace(family=Windowed(plan.windows, model.family))
    result = hmm.Result(whole, trimmed(posterior), np.array(trace), converged)
    return Fitted(result, labels, probabilities, _temperature(plan, features, statistics, variance))


def decode(result: hmm.Result, data: Sequences) -> np.ndarray:
    """`hmm.viterbi`, on padded data so that a new length seldom compiles."""
    family = result.model.family
    assert isinstance(family, Windowed)
    rows = _steps.encode(family.family, _features(family.windows, padded(data)))
    chain = _steps.chain_of(result.model.replace(family=family.family), result.posterior)
    return data.to_padded(_steps.viterbi(chain, rows), -1)


def padded(data: Sequences) -> Sequences:
    """The data with missing rows that no sequence holds, up to one of a few lengths. There is at least one."""
    steps, lanes = data.lanes.shape
    room = SHORTEST_PADDING if lanes == 1 else SHORTEST_PADDING // 16
    while room <= steps:
        room = 4 * room if room < LONGEST_PADDING else room + LONGEST_PADDING
    return pad(data, np.array([room, lanes]), len(data))


def _variance(plan: Plan) -> float:
    """That of the emissions, which tempers the likelihood.

    A change of state costs the chain about log(visit x K) nats. At this variance, they are the plan's change penalty.
    """
    return plan.change_penalty / (2 * np.log(max(plan.visit, 2) * len(plan.means)))


def _start(plan: Plan, num_rows: int) -> tuple[hmm.HDPHMM, hmm.Statistics]:
    """The model, and a guess at its statistics.

    With alpha = K, the prior is worth about one transition between each pair of states, so a new recording may visit
    them in a new order.
    """
    (num_states, size), visit, variance = plan.means.shape, plan.visit, _variance(plan)
    spread = (plan.means**2).sum(1).mean() + variance / visit
    family = SharedGaussian(np.zeros(size), variance / spread, variance)
    model = hmm.HDPHMM(family, alpha=num_states, kappa=num_states * visit, gamma=num_states)
    sizes = plan.shares * num_rows
    counts = np.vstack([plan.shares, np.diag(sizes) + np.outer(sizes / visit, plan.shares)])
    return model, hmm.Statistics(counts, sizes[:, None] * np.c_[np.ones(num_states), plan.means / np.sqrt(variance)])


class _Laps(NamedTuple):
    posterior: hmm.Posterior
    chain: Chain
    statistics: hmm.Statistics  # of the posterior's best q(z), with no spare room
    trace: list[float]  # the ELBO after each lap
    converged: bool


def _laps(
    model: hmm.HDPHMM, guess: hmm.Statistics, rows: _steps.Rows, threshold: float, report: Callable[[int, float], None]
) -> _Laps:
    """Until one gains no more than `threshold`. There is room for as many states as there are features."""
    num_states, room = len(guess.emissions), rows.observations.inputs.shape[1]
    sticks, statistics, trace = hdp.Sticks(*np.zeros((2, room))), resized(guess, room), list[float]()
    converged = False
    while len(trace) < MOST_LAPS and not converged:
        posterior, chain, global_terms = _steps.global_step(model, sticks, num_states, statistics)
        statistics, local_terms = _steps.local_step(chain, rows)
        sticks, statistics = to_host(posterior.sticks), resized(statistics, room)
        trace.append(float(global_terms) + float(local_terms))
        converged = len(trace) > 1 and bool(trace[-1] - trace[-2] <= threshold)
        report(num_states, trace[-1])
    return _Laps(posterior, chain, resized(statistics, num_states), trace, converged)


def _regrouped(plan: Plan, labels: np.ndarray, means: np.ndarray, num_known: int, most: int | None) -> np.ndarray:
    """(new K, K) which states make up each new one, by the plan's rule. Unused ones go, unless known."""
    _, starts, stops, states = runs_of(labels)
    lengths, num_states = (stops - starts).astype(float), len(means)
    sizes, squares = np.bincount(states, lengths, num_states), np.bincount(states, lengths**2, num_states)
    used = np.flatnonzero((sizes > 0) | (np.arange(num_states) < num_known))
    sizes = np.maximum(sizes, 1)
    # Rows whose windows straddle a change look like neither side, so they are no evidence of a state.
    visits = np.maximum(squares[used] / sizes[used] - (plan.windows.width - 1), 1e-3)
    merged = _visits.merge(
        means[used], sizes[used], visits, lambda _: LIKENESS * plan.state_penalty, most or np.inf, num_known
    )
    if len(used) == num_states == merged.max() + 1:
        return np.eye(num_states)
    groups = np.zeros((merged.max() + 1, num_states))
    groups[merged, used] = 1
    return groups


def _means(statistics: hmm.Statistics, variance: float) -> np.ndarray:
    counts, sums = np.split(statistics.emissions, [1], axis=1)
    return np.sqrt(variance) * sums / np.maximum(counts, 1e-9)


def _temperature(plan: Plan, features: Sequences, statistics: hmm.Statistics, variance: float) -> float:
    """The model's variance over that of the rows within a state, along the axes that are in use."""
    sizes, axes = statistics.emissions[:, 0], plan.windows.projection.any(0).sum()
    within = np.nansum(np.square(features.values), dtype=float) - sizes @ (_means(statistics, variance) ** 2).sum(1)
    return float(variance * axes * sizes.sum() / within) if within > 0 else 1.0


def _few_features(windows: Windows, data: Sequences) -> bool:
    return len(data.values) * len(windows.mean) <= tuning.BRIEF_CELLS


@driver_jit(when=lambda windows, data: len(data.values) <= LONGEST_PADDING, brief=_few_features)
def _features(windows: Windows, data: Sequences) -> Sequences:
    return windows(data)
