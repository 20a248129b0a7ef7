"""Bach's chorales, from the corpus that comes with music21."""

from typing import Any, NamedTuple

import numpy as np

from hdpvi._foundation.checks import count
from hdpvi.datasets._printing import summary


class Chorales(NamedTuple):
    """Pieces as sequences of symbols, the chord that each symbol stands for, and the pieces' file names."""

    sequences: list[np.ndarray]  # each a vector of rows of `chords`
    chords: np.ndarray  # (V, 4) MIDI pitches from soprano to bass, with 0 for a rest
    names: list[str]

    def __repr__(self) -> str:
        return summary(self)


def bach_chorales(limit: int | None = None) -> Chorales:
    """The four-voice pieces in music21's Bach folder that its key analysis finds major, transposed to C.

    Each onset in any voice starts a new chord. Parsing all of them takes a minute or two.

    Args:
        limit: The most pieces to return; by default all.

    Returns:
        A (T,) array of symbols for each piece, the chord of each symbol, and the pieces' names.

    Example:
        ```python
        from hdpvi import datasets

        sequences, chords, names = datasets.bach_chorales(limit=2)  # needs the music extra
        assert len(sequences) == len(names) == 2
        ```
    """
    limit = None if limit is None else count("limit", limit)
    try:
        from music21 import corpus
    except ImportError:
        raise ImportError("bach_chorales needs music21: install hdpvi with its music extra") from None

    pieces: dict[str, np.ndarray] = {}
    for path in sorted(corpus.getComposer("bach")):
        score: Any = corpus.parse(path)
        if len(score.parts) == 4 and (key := score.analyze("key")).mode == "major":
            pieces[path.name] = _chords(score, -((key.tonic.pitchClass + 5) % 12 - 5))
        if len(pieces) == limit:
            break
    chords, codes = np.unique(np.concatenate(list(pieces.values())), axis=0, return_inverse=True)
    return Chorales(
        np.split(codes.ravel(), np.cumsum([len(piece) for piece in pieces.values()])[:-1]), chords, list(pieces)
    )


def _chords(score: Any, shift: int) -> np.ndarray:
    """(T, 4) the pitch that each voice holds at every onset of any voice."""
    voices = [
        np.array(
            [
                (note.offset, note.pitches[-1].midi + shift if note.pitches else 0)
                for note in part.flatten().notesAndRests
            ],
            float,
        )
        for part in score.parts
    ]
    onsets = np.unique(np.concatenate([voice[:, 0] for voice in voices]))
    chords = np.column_stack([voice[np.searchsorted(voice[:, 0], onsets, "right") - 1, 1] for voice in voices]).astype(
        int
    )
    return chords[chords.any(1)]
