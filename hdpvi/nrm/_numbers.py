"""The numbers of clusters. One that a result has given out means the same cluster in every result that continues it.

Clusters keep their slots during a fit, so those of its start are the ones, in the start's slots, that are old enough.
"""

import jax
import numpy as np

from hdpvi.nrm._model import Posterior

Merge = list[int]  # rows seen, the number that is retired, and that of the cluster that absorbed it or else FADED
FADED = -1


def inherited(start: Posterior | None, posterior: Posterior) -> np.ndarray:
    """(C,) the number that `start` gave the cluster in each slot, or -1 if the slot is free or the cluster new."""
    births = np.asarray(posterior.births)
    if start is None:
        return np.full(len(births), -1)
    given = np.pad(start._slot_numbers, (0, len(births) - len(start.births)))
    return np.where((births >= 0) & (births < start.num_rows), given, -1)


def numbered(start: Posterior | None, posterior: Posterior) -> Posterior:
    """A host posterior in the order of its numbers. New clusters get the next ones, largest first."""
    host = jax.tree.map(lambda x: np.asarray(x)[()], posterior)
    numbers = inherited(start, host)
    waiting = np.flatnonzero(numbers < 0)
    waiting = waiting[np.argsort(np.where(host.active, -host.sizes, 1)[waiting], kind="stable")]
    numbers[waiting] = (0 if start is None else start._num_numbers) + np.arange(len(waiting))
    order = np.argsort(numbers, kind="stable")
    host = jax.tree.map(lambda x: np.take(x, order, -1) if x.ndim else x, host)
    are_places = np.array_equal(numbers[order], np.arange(len(numbers)))
    return host.replace(numbers=None if are_places else numbers[order].astype(np.int32))


def with_faded(merges: list[Merge], start: Posterior | None, posterior: Posterior) -> np.ndarray:
    """(M, 3) `merges`, and then the clusters of `start` that have gone without one."""
    before = set() if start is None else set(start._slot_numbers[start.active].tolist())
    gone = before - set(inherited(start, posterior).tolist()) - {retired for _, retired, _ in merges}
    faded = [[int(posterior.num_rows), number, FADED] for number in sorted(gone)]
    return np.array(merges + faded, np.int64).reshape(-1, 3)
