"""A model of blocks carried over to rows, and fitted and decoded there. Everything here runs in 64-bit mode."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from hdpvi import hmm
from hdpvi.auto._segment.candidates import Candidate, compact
from hdpvi.auto._segment.chains import States, engine_for, group_means, model_for, padded
from hdpvi.auto._segment.settings import Settings
from hdpvi.auto._segment.spaces import Space
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled
from hdpvi.emissions import Windowed, Windows
from hdpvi.hmm._internal import Engine, TooCoarse, bound_to, resized
from hdpvi.memoized import State

MOST_LAPS = 30
TOLERANCE = 1e-3  # nats per block: laps have converged when one gains less
MOST_SHARPENINGS = 6
STRETCH = 8  # blocks whose residuals are averaged, in the search for a state that the sample missed


class Fitted(NamedTuple):
    result: hmm.Result
    labels: np.ndarray  # (N,)
    probabilities: np.ndarray  # (N, K)


class Rows(NamedTuple):
    """The rows of some data in the coordinates of a space whose noise is white."""

    windows: Windows
    length: int  # rows that count as one observation
    features: Sequences  # padded
    num_rows: int

    @classmethod
    def of(cls, space: Space, data: Sequences, settings: Settings) -> "Rows":
        widened = np.eye(space.points.shape[1], settings.num_axes)
        windows = space.windows.projected(widened).smoothed(space.length)
        return cls(windows, space.length, padded(windows(data)), len(data.values))

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.features.values)[: self.num_rows]

    def along(self, axes: np.ndarray) -> "Rows":
        """In the coordinates values @ axes, for a square matrix that acts on the leading ones."""
        whole = np.eye(self.windows.num_features, dtype=np.float32)
        whole[: len(axes), : len(axes)] = axes
        features = self.features.replace(values=self.features.values @ whole)
        return self._replace(windows=self.windows.projected(whole), features=features)


def carried_over(candidate: Candidate, data: Sequences, settings: Settings) -> tuple[Rows, States]:
    """A candidate's rows and states, with any further noise that shows between its blocks.

    The coordinates were chosen to make the blocks' noise small. Stretches that straddle two blocks had no say.
    """
    space, labels, means = candidate.space, candidate.labels, candidate.states.means
    rows = Rows.of(space.along(candidate.whiten), data, settings)
    inside = np.flatnonzero((np.diff(labels) == 0) & (np.diff(space.runs) == 0)) + 1
    residuals = np.nan_to_num(rows.values[space.first_rows[inside], : means.shape[1]] - means[labels[inside]])
    variances, axes = np.linalg.eigh(residuals.T @ residuals / max(len(residuals), 1))
    whiten = axes / np.sqrt(np.maximum(variances, 1))
    return rows.along(whiten), candidate.states._replace(means=means @ whiten)


def fit(rows: Rows, states: States) -> Fitted:
    """Laps from these states. Those that end up unused are dropped, and the rest are numbered by size."""
    model, guess = _start(rows, states)
    while True:
        fitted, statistics = _laps(rows, model, guess, None)
        sizes = np.bincount(fitted.labels, minlength=len(guess.emissions))
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        if np.array_equal(order, np.arange(len(sizes))):
            return fitted
        guess = hmm.Statistics(statistics.counts[np.r_[0, order + 1]][:, order], statistics.emissions[order])


def fit_beyond(rows: Rows, states: States, sampled: np.ndarray, most: int, settings: Settings) -> Fitted:
    """`fit`, with a new state for each stretch that is explained far worse than any of the `sampled` rows are.

    The sample may hold too little of a state to have shown it. So a stretch is also tried if it lies about as far
    from its state as the closest two states lie apart. It is kept if the ELBO rises and all stay about that far apart.
    """
    fitted, length = fit(rows, states), STRETCH * rows.length
    seen = np.unique(sampled // length).clip(0, rows.num_rows // length - 1)
    values = np.nan_to_num(rows.values[:: rows.length, : states.means.shape[1]])
    while fitted.result.num_states < most:
        labels = compact(fitted.labels[:: rows.length])
        states = States.of(values, np.zeros(len(values), int), labels)
        # Laps have drawn some state towards the one that was missed, so its mean is taken from the sample.
        inside, size = sampled // rows.length, len(states.means)
        known = np.bincount(labels[inside], minlength=size)[:, None] >= STRETCH
        means = np.where(known, group_means(values[inside], labels[inside], size), states.means)
        residuals = (values - means[labels]) * ~np.isnan(rows.values[:: rows.length, :1])
        errors = residuals[: rows.num_rows // length * STRETCH].reshape(-1, STRETCH, values.shape[1]).mean(1)
        worst = (misfits := (errors**2).sum(1)).argmax()
        is_unseen = misfits[worst] > settings.missed_ratio * misfits[seen].max() + 1 / STRETCH
        least_distance = settings.missed_share * _closest(states.means)
        if not is_unseen and misfits[worst] <= least_distance:
            break
        again = fit(rows, states._replace(means=means).added(values[STRETCH * worst :][:STRETCH].mean(0), STRETCH))
        if again.result.num_states <= fitted.result.num_states:
            break
        is_distinct = _closest(group_means(values, compact(again.labels[:: rows.length]))) > least_distance
        if not (is_unseen or (is_distinct and again.result.elbo > fitted.result.elbo)):
            break
        fitted = again
    return fitted


def _closest(means: np.ndarray) -> float:
    """The least squared distance between two of them."""
    return float(pdist(means, "sqeuclidean").min(initial=np.inf))


def fit_all(rows: Rows, states: States) -> Fitted:
    """The same, at a temperature that is low enough for every state to be used, if one is."""
    for _ in range(MOST_SHARPENINGS):
        if (fitted := fit(rows, states)).result.num_states == len(states.means):
            return fitted
        rows, states = rows.along(2 * np.eye(states.means.shape[1])), states._replace(means=2 * states.means)
    return _laps(rows, *_start(rows, states), None)[0]


def fit_known(rows: Rows, states: States, known: np.ndarray) -> Fitted:
    """Laps in which the rows with a `known` state keep it, and the states keep their numbers."""
    known = np.pad(known, (0, len(rows.features.values) - len(known)), constant_values=-1)
    return _laps(rows, *_start(rows, states), known)[0]


def decode(result: hmm.Result, data: Sequences, marginal: bool = False) -> np.ndarray:
    """What `hmm.viterbi` or `hmm.marginals` gives for each row, on padded data so that a new length seldom compiles."""
    family = result.model.family
    assert isinstance(family, Windowed)
    features = padded(family.windows(data))
    steps, parameters = bound_to(result.model.replace(family=family.family), result.posterior, features)
    return (steps.marginals if marginal else steps.viterbi)(parameters, steps.batches[0])[: len(data.values)]


def _start(rows: Rows, states: States) -> tuple[hmm.HDPHMM, hmm.Statistics]:
    """The prior is worth about half a transition between each pair of states, so new data may take a new order."""
    width = rows.windows.num_features
    return model_for(states, rows.length, width, len(states.means) / 2), states.guess(rows.length, width)


def _laps(
    rows: Rows, model: hmm.HDPHMM, guess: hmm.Statistics, known: np.ndarray | None
) -> tuple[Fitted, hmm.Statistics]:
    threshold = TOLERANCE * rows.num_rows / rows.length
    data = Labelled(rows.features, known)
    try:
        engine = engine_for(model, data, guess)
        state, trace, converged = _settled(engine, guess, threshold)
    except TooCoarse:
        engine = engine_for(model, data, guess, np.float64)
        state, trace, converged = _settled(engine, guess, threshold)
    size, batch = len(guess.emissions), engine.batches[0]
    result = engine.result(state, trace, converged)
    result = result.replace(model=model.replace(family=Windowed(rows.windows, model.family)))
    labels = engine.steps.viterbi(state.parameters, batch)[: rows.num_rows]
    probabilities = engine.steps.marginals(state.parameters, batch)[: rows.num_rows, :size]
    return Fitted(result, labels, probabilities), resized(state.total, size)


def _settled(engine: Engine, guess: hmm.Statistics, threshold: float) -> tuple[State, list[float], bool]:
    """The last state, the ELBO after each lap, and whether the last changed it by no more than `threshold`."""
    state, trace, converged = engine.begin(guess), list[float](), False
    while len(trace) < MOST_LAPS and not converged:
        state = engine.lap(state)
        trace.append(float(state.objective))
        converged = len(trace) > 1 and abs(trace[-1] - trace[-2]) <= threshold
    return state, [*trace[:-1], engine.closing_elbo(state)], converged
