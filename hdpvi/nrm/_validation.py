"""Keeping EP from overfitting short documents.

EP scores a row with its own counts taken out, but not those of the rows that followed it into its cluster because
they share a rare word. In a short document one such word outweighs all else, so each epoch hardens the assignments
around chance coincidences: the leave-one-out score rises, and that of new documents falls. Only rows that have had no
influence can tell. So some are kept back, and an epoch that predicts them worse is undone and tried again with the
likelihood raised to a lower power.
"""

from typing import Any

import numpy as np

from hdpvi.data import Documents
from hdpvi.data._internal import BLOCK_ROWS, in_blocks
from hdpvi.nrm._rows import Data
from hdpvi.nrm._stream import Stream

SHORT = 64  # tokens in a document, on average. With more, the first pass's assignments are already hard.
EVERY = 10  # One document in this many is kept back,
MOST_HELD = 5000  # or fewer where that would be over this many.
FEWEST_DOCUMENTS = 1000  # A tenth of fewer cannot judge an epoch.
COOLING = 0.7  # multiplies the power after an epoch that is undone

Blocks = list[tuple[Any, int]]


def is_needed(blocks: list[tuple[Data, int]]) -> bool:
    """Whether the rows are many short documents."""
    lengths = np.concatenate([[], *(block._lengths for block, _ in blocks if isinstance(block, Documents))])
    return bool((lengths > 0).sum() >= FEWEST_DOCUMENTS and lengths[lengths > 0].mean() < SHORT)


def split(blocks: Blocks) -> tuple[Blocks, Blocks]:
    """The blocks with some of their documents marked as empty, and blocks of those documents alone."""
    from scipy.sparse import csr_array, vstack

    total = sum(int((block._lengths > 0).sum()) for block, _ in blocks)
    every, seen, kept, held = max(EVERY, total // MOST_HELD), 0, [], []
    for block, size in blocks:
        present = block._lengths > 0
        chosen = present & ((seen + np.cumsum(present)) % every == 0)
        seen += int(present.sum())
        kept.append((block.replace(_lengths=np.where(chosen, 0, block._lengths)), size))
        held.append(csr_array((block.counts, block.words, block.offsets), (len(block), block.vocab_size))[chosen])
    held_blocks = in_blocks([Documents.from_counts(vstack(held))], BLOCK_ROWS)
    return kept, [(block._padded(BLOCK_ROWS), len(block)) for block in held_blocks]


def judged(best: dict[str, Any] | None, stream: Stream, held: Blocks) -> dict[str, Any]:
    """After an epoch: the best state so far, to which `stream` is put back, with its score and the next power."""
    score = sum(stream.log_predictive(block) for block, _ in held)
    if best is None or score > best["score"]:
        return {"score": score, "state": stream.state(), "power": 1.0 if best is None else best["power"]}
    stream.restore(best["state"])
    return best | {"power": COOLING * best["power"]}
