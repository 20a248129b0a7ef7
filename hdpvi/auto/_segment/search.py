"""The method from end to end: spaces, their candidates, the choice, and the fit of rows. It runs in 64-bit mode."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array

from hdpvi._foundation.printing import counted
from hdpvi.auto._segment import rows as _rows
from hdpvi.auto._segment import taught as _taught
from hdpvi.auto._segment.candidates import MOST_STATES, Candidate, candidates, imposed
from hdpvi.auto._segment.choice import Wish, chosen
from hdpvi.auto._segment.known import Known, spread
from hdpvi.auto._segment.result import Segmentation
from hdpvi.auto._segment.rows import Fitted
from hdpvi.auto._segment.settings import Settings
from hdpvi.auto._segment.spaces import Space, spaces
from hdpvi.data import Sequences
from hdpvi.data._internal import Timeline, shown
from hdpvi.memoized._internal import generator
from hdpvi.metrics import hamming_distance

MOST_NAMED = 5  # columns in a sentence
LEAST_DISTANCE = 0.05  # the share of rows in which two results at one scale must differ
MOST_MISSED = 4  # states that are added to a candidate's


@dataclass
class Search:
    key: Array
    data: Sequences
    columns: tuple[str, ...] | None
    wish: Wish
    settings: Settings
    show: Callable[[str], None]  # reports progress
    timeline: Timeline | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        return generator(self.key)

    def untaught(self) -> Segmentation:
        answer, others = self._chosen()
        found = self._result(answer.space, self.fitted(answer))
        alternatives = [self._result(other.space, self.fitted(other)) for other in others]
        kept: list[Segmentation] = []
        for other in alternatives:
            if other.num_states > 1 and all(_differ(other, each, self.settings) for each in (found, *kept)):
                kept.append(other)
        return found.replace(alternatives=tuple(sorted(kept, key=lambda each: each.duration)))

    def taught(self, known: Known) -> Segmentation:
        found = self.fitted(self._chosen()[0]).labels
        labels = spread(known.rows, found, self.data)
        self.show("learning from the known labels")
        lesson = _taught.best_lesson(
            self.rng, spaces(self.key, self.data, self.settings, labels >= 0), labels, self.settings
        )
        used = len(np.unique(known.rows[known.rows >= 0]))
        most = self.wish.num_states or self.wish.max_states or len(found)
        new = range((self.wish.num_states or used) - used, most - used + 1)
        fitted, modes = _taught.fit(lesson, self.data, known.rows, found, new, self.settings)
        probabilities = _taught.calibrated(
            _taught.by_label(fitted.probabilities, modes), known.rows < 0, lesson.accuracy
        )
        taught = self._result(
            lesson.space, Fitted(fitted.result, probabilities.argmax(1).astype(np.int32), probabilities)
        )
        return taught.replace(
            names=known.names,
            modes=modes,
            _accuracy=float(lesson.accuracy),
            description=f"{taught.description} It is right on {lesson.accuracy:.0%} of known rows that are held out.",
        )

    def paths(self) -> list[list[Candidate]]:
        """Each space's candidates."""
        paths = []
        for space in spaces(self.key, self.data, self.settings):
            self.show(f"trying blocks of {counted(space.length, 'row')}")
            paths.append(candidates(self.rng, space, self.settings, self.wish.num_states))
        return paths

    def _chosen(self) -> tuple[Candidate, list[Candidate]]:
        wanted = self.wish.num_states
        answer, others = chosen([] if 1 in (wanted, self.wish.max_states) else self.paths(), self.wish, self.settings)
        if answer is None:
            answer = imposed(self.rng, next(spaces(self.key, self.data, self.settings)), self.settings, wanted or 1)
        if wanted and answer.num_states < wanted:
            kinds = counted(answer.num_states, "kind")
            raise ValueError(f"num_states is {wanted}, but only {kinds} of row can be told apart")
        return answer, others

    def fitted(self, candidate: Candidate) -> Fitted:
        self.show(f"fitting {counted(candidate.num_states, 'state')} to the rows")
        rows, states = _rows.carried_over(candidate, self.data, self.settings)
        if self.wish.num_states:
            return _rows.fit_all(rows, states)
        if candidate.space.num_blocks <= self.settings.most_blocks:
            return _rows.fit(rows, states)
        most = min(self.wish.max_states or MOST_STATES, candidate.num_states + MOST_MISSED)
        return _rows.fit_beyond(rows, states, candidate.space.first_rows, most, self.settings)

    def _result(self, space: Space, fitted: Fitted) -> Segmentation:
        result = fitted.result.replace(posterior=fitted.result.posterior.replace(column_names=self.columns))
        num_visits = np.count_nonzero((np.diff(fitted.labels, prepend=-1) != 0) | (self.data.row_step == 0))
        return Segmentation(
            result,
            self.data.to_padded(fitted.labels, -1),
            self.data.to_padded(fitted.probabilities, 0),
            _describe(space, self.columns) if result.num_states > 1 else "No model with more passed the checks.",
            round(len(fitted.labels) / num_visits),
            self.data.values,
            self.columns,
            _timeline=self.timeline,
        )


def _differ(one: Segmentation, other: Segmentation, settings: Settings) -> bool:
    """Whether they still differ materially, now that they are fitted to the rows."""
    if abs(np.log(one.duration / other.duration)) > np.log(settings.distinct_ratio):
        return True
    return bool(hamming_distance(one.labels, other.labels) > LEAST_DISTANCE)


def _describe(space: Space, columns: tuple[str, ...] | None) -> str:
    """What was chosen, in a sentence or two."""
    text = "Rows are compared by their levels"
    if space.shapes:
        text += f" and the shape of the signal over {space.windows.width:,} rows"
    if space.length > 1:
        text += f"; {space.length:,} rows count as one observation"
    if drifting := space.drifting:
        listed = ", ".join(shown(column, columns) for column in drifting[:MOST_NAMED])
        more = f" and {len(drifting) - MOST_NAMED} more" * (len(drifting) > MOST_NAMED)
        text += f". Levels that change gradually are left out: column{'s' * (len(drifting) > 1)} {listed}{more}"
    return f"{text}."
