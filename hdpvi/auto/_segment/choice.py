"""Which candidate is the answer, and which others are worth a look."""

from typing import NamedTuple

import numpy as np

from hdpvi.auto._segment.candidates import Candidate
from hdpvi.auto._segment.settings import Settings

MOST_ALTERNATIVES = 3
TINY = 1e-3


class Wish(NamedTuple):
    """What the caller has asked for."""

    duration: float | None = None
    num_states: int | None = None
    max_states: int | None = None


class Rated(NamedTuple):
    sound: bool  # whether it passes the check against a signal with no regimes
    score: float
    candidate: Candidate


def chosen(paths: list[list[Candidate]], wish: Wish, settings: Settings) -> tuple[Candidate | None, list[Candidate]]:
    """The answer, which is None for a single state, and its alternatives from fine to coarse.

    Args:
        paths: for each space, its candidates with ever fewer states.
    """
    rows_have_states = any(c.gain > 0 for path in paths for c in path if c.space.length == 1 and not c.space.shapes)
    offered: list[Rated] = []
    for path in paths:
        for rated in _offers(path, rows_have_states, wish, settings):
            most = min(rated.candidate.num_states, wish.max_states or rated.candidate.num_states)
            if capped := [each for each in path if each.num_states <= most]:
                offered += _adapted(rated._replace(candidate=capped[0]), path, wish, settings)
    best = max(offered, key=_merit, default=None)
    answer = best.candidate if best and best.sound else None
    return answer, _alternatives(answer, offered, settings)


def _offers(path: list[Candidate], rows_have_states: bool, wish: Wish, settings: Settings) -> list[Rated]:
    """The candidate with the most states that are all distinct, by the standard of each check that applies."""
    greatest = max((each.separation for each in path), default=0.0)
    path = [each for each in path if each.num_changes]
    distinct = [each for each in path if each.separation > _least_separation(each.num_states, greatest, settings)]
    if not distinct and (wish.num_states or wish.duration):
        distinct = path[-1:]
    apart = [each for each in path if each.separation > settings.least_separation and not each.space.shapes]
    apart = [each for each in apart if each.gain > 0 and 2 * each.num_states >= apart[0].num_states] or apart
    offers = [_clear(each, settings) for each in distinct[:1]]
    return offers + [_predictive(each, rows_have_states, settings) for each in apart[:1]]


def _adapted(offer: Rated, path: list[Candidate], wish: Wish, settings: Settings) -> list[Rated]:
    """The candidates of an offer's space that suit a stated number of states or duration. They inherit its score."""
    if not (wish.num_states or wish.duration):
        return [offer]
    suited, size = [], offer.candidate.num_states
    for each in path:
        score = offer.score + settings.sound_bonus * offer.sound
        if wish.num_states == each.num_states:
            score += settings.stated_power * np.log(np.clip(each.separation, 1, settings.separation))
        elif not wish.num_states and each.num_states <= size and each.num_changes:
            score -= np.log(size / each.num_states)
        else:
            continue
        if wish.duration:
            excess = max(abs(np.log(each.visit / wish.duration)) - np.log(settings.duration_ratio), 0)
            score -= (excess / settings.duration_spread) ** 2 / 2
        suited.append(
            Rated(offer.sound or bool(wish.num_states) or each.separation > settings.least_separation, score, each)
        )
    return suited


def _merit(rated: Rated) -> tuple[bool, float]:
    return rated.sound, rated.score


def _least_separation(num_states: int, greatest: float, settings: Settings) -> float:
    """Chance seldom gives many states that are all far apart, so the bar falls as their number grows."""
    bar = settings.separation * (num_states - 1) ** -settings.separation_power
    return float(max(bar, settings.relative_separation * greatest))


def _clear(candidate: Candidate, settings: Settings) -> Rated:
    """Rated by how few and how clear its changes are, and by how well its states mix within recordings."""
    space = candidate.space
    changes = candidate.num_changes * space.num_blocks / len(candidate.labels)
    terms = np.log(np.maximum([candidate.contrast, candidate.entropy, candidate.num_states, changes], TINY))
    score = float(terms @ [1, settings.entropy_power, settings.states_power, -settings.changes_power])
    if not space.shapes:
        score += settings.level_bonus - np.log(space.length)
    # A level can wander, and the tail of any feature looks like a rare state, so those need more contrast.
    plain = space.shapes and candidate.entropy > settings.rare_entropy
    return Rated(candidate.contrast > (settings.shape_contrast if plain else settings.level_contrast), score, candidate)


def _predictive(candidate: Candidate, rows_have_states: bool, settings: Settings) -> Rated:
    """Rated by how much better than an autoregression it predicts the levels."""
    length = candidate.space.length
    terms = np.log([max(candidate.gain / len(candidate.labels), TINY), length])
    score = settings.prediction_bonus + terms @ [settings.gain_power, -settings.length_power]
    lasting = candidate.visit > settings.lasting_visit * length
    return Rated(candidate.gain > 0 and (rows_have_states or lasting), score, candidate)


def _alternatives(answer: Candidate | None, offered: list[Rated], settings: Settings) -> list[Candidate]:
    """The best rated that differ materially from the answer and from each other."""
    taken = [answer] if answer else []
    others: list[Candidate] = []
    for *_, candidate in sorted(offered, key=_merit, reverse=True):
        ratios = [(candidate.visit / other.visit, candidate.num_states / other.num_states) for other in taken + others]
        if all(np.hypot(*np.log(pair)) > np.log(settings.distinct_ratio) for pair in ratios):
            others.append(candidate)
    return sorted(others[:MOST_ALTERNATIVES], key=lambda candidate: candidate.visit)
