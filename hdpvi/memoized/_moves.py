"""Moves: proposals to change a model's states.

A proposal is a guess at new whole-data statistics. It is refined by ordinary laps, and kept only if their ELBO beats
the current one. So a poor guess costs time and never correctness.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from hdpvi.memoized._laps import State

T = TypeVar("T")

SIZES_PER_OCTAVE = 4  # A state has changed once its size has, by about a fifth.


class Draft(Protocol):
    """A model's whole-data statistics on the host, in a form that moves can edit. An edit returns a new draft."""

    @property
    def names(self) -> np.ndarray:
        """(K,) numbers that follow the states through every move."""

    @property
    def sizes(self) -> np.ndarray:
        """(K,) how much of the data each state holds."""

    def by_size(self) -> Self:
        """With the largest states first, where a stick-breaking prior expects them."""


DraftT = TypeVar("DraftT", bound=Draft)


class Proposal(NamedTuple, Generic[DraftT]):
    """One edit that a move suggests. Proposals that touch separate states are tried together.

    Attributes:
        kind: a word for it, such as "merge".
        names: of the states that it changes.
        apply: makes the edit. Other proposals may have been applied first, so it must find its states by name.
        growth: the change in the number of states.
        attempts: how often it may fail before it is no longer tried. The count starts again when its states change.
    """

    kind: str
    names: tuple[int, ...]
    apply: Callable[[DraftT], DraftT]
    growth: int = 0
    attempts: int = 1


@dataclass
class Round(Generic[DraftT]):
    """What a move sees of a fit. Once a proposal is adopted, the moves that follow get a new one.

    Attributes:
        state: the current parameters, statistics and ELBO.
        draft: the statistics, ready to edit.
        rng: for any random choice. Checkpoints hold its state, so a move that keeps none of its own resumes exactly.
        last: whether the fit ends if this round changes nothing, which is the time for costly or hopeful proposals.
        adopted: the kinds of proposal that this round has adopted so far.
        steps: the model's steps, as `memoized.fit` was given them. Those of `hmm.fit` and `mmsb.fit` have the `model`,
            and the former `log_evidence(statistics)`, for (n, F) statistics on the host.
        new_name: called with no arguments, it gives a name that no state has had.
        capped: whether a move has asked for more states than `max_states` allows.
    """

    state: State
    draft: DraftT
    rng: np.random.Generator
    last: bool
    adopted: frozenset[str]
    steps: Any = field(repr=False)
    new_name: Callable[[], int] = field(repr=False)
    _rejected: Counter[str] = field(repr=False)
    capped: bool = False
    _computed: dict[Callable[..., Any], Any] = field(default_factory=dict, repr=False)

    def once(self, compute: Callable[[Self], T]) -> T:
        """`compute(self)`, computed once for all the moves that ask."""
        if compute not in self._computed:
            self._computed[compute] = compute(self)
        return self._computed[compute]

    def failures(self, kind: str, *names: int) -> int:
        """How often a proposal of this kind for these states has failed, since any of them last changed."""
        return self._rejected[self._signature(kind, names)]

    def record_failure(self, kind: str, *names: int) -> None:
        """Count a failure that needed no trial, so that a move can skip costly work that it has done before."""
        self._rejected[self._signature(kind, names)] += 1

    def _signature(self, kind: str, names: tuple[int, ...]) -> str:
        if unknown := [name for name in names if name not in self._rough_sizes]:
            raise ValueError(f"a {kind!r} proposal names the state {unknown[0]}, which is not among draft.names")
        return kind + "".join(f" {name}:{self._rough_sizes[name]}" for name in names)

    @cached_property
    def _rough_sizes(self) -> dict[int, float]:
        return dict(zip(self.draft.names, np.round(SIZES_PER_OCTAVE * np.log2(self.draft.sizes + 1)), strict=True))


@runtime_checkable
class Move(Protocol[DraftT]):
    """A source of proposals. In each round of a fit, the moves take turns."""

    def propose(self, round: Round[DraftT]) -> Iterable[Proposal[DraftT]]:
        """Edits that are worth a few laps each, the most promising first."""


class Repeat:
    """Stands in a list of moves for these, tried again from the first for as long as any succeeds."""

    def __init__(self, *moves: Move[Any]) -> None:
        self.moves = tuple(map(_checked, moves))

    def __repr__(self) -> str:
        return f"Repeat({', '.join(type(move).__qualname__ for move in self.moves)})"


Moves = tuple[Move[Any] | Repeat, ...]
MovesOption = bool | Move[Any] | Repeat | Sequence[Move[Any] | Repeat]


def as_moves(option: MovesOption, default: Moves) -> Moves:
    """The moves that the `moves=` of a fit stands for."""
    if isinstance(option, Move | Repeat):
        option = [option]
    if isinstance(option, list | tuple):
        return tuple(move if isinstance(move, Repeat) else _checked(move) for move in option)
    if option is not None and not isinstance(option, int | np.bool_ | np.integer):
        raise TypeError(f"moves must be True, False or a list of moves, got {option!r}")
    return default if option else ()


def moves_label(option: MovesOption) -> object:
    """What a checkpoint knows the option by."""
    if not isinstance(option, Move | Repeat | list | tuple):
        return option
    return [repr(move) if isinstance(move, Repeat) else type(move).__qualname__ for move in as_moves(option, ())]


def _checked(move: Move[Any]) -> Move[Any]:
    if isinstance(move, type):
        raise TypeError(f"a move must be an object and not a class: write {move.__name__}()")
    if not isinstance(move, Move):
        raise TypeError(f"a move must have a method propose(round), got {move!r}")
    return move


def deletion(name: int) -> Proposal[Any]:
    """For a draft that has `without`."""
    return Proposal("delete", (name,), lambda draft: draft.without(name), growth=-1)


def merge(first: int, second: int) -> Proposal[Any]:
    """For a draft that has `merged`."""
    return Proposal("merge", (first, second), lambda draft: draft.merged(first, second), growth=-1)
