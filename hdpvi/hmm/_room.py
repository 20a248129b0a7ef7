"""Pad the state axis, so that a change of K does not recompile."""

import jax
import numpy as np

from hdpvi._foundation.devices import tuning
from hdpvi._foundation.devices.precision import to_host
from hdpvi.hmm._model import Posterior, Statistics


def capacity(num_states: int, num_rows: int, max_states: int | None) -> int:
    """Room for `num_states`, in a few buckets."""
    room = tuning.current().least_room(num_rows)
    while room < num_states:
        room *= 2
    return min(room, max_states or room)


def resized(statistics: Statistics, size: int) -> Statistics:
    """Host statistics cut or padded to `size` states."""
    host = jax.tree.map(lambda x: np.asarray(x, np.float64), statistics)
    size = int(size)
    extra = max(size - len(host.emissions), 0)
    counts = np.pad(host.counts, [(0, 0)] * (host.counts.ndim - 2) + [(0, extra)] * 2)
    emissions = np.pad(host.emissions, ((0, extra), (0, 0)))
    return host.replace(counts=counts[..., : size + 1, :size], emissions=emissions[:size])


def trimmed(posterior: Posterior) -> Posterior:
    """A host posterior with no spare room."""
    host = to_host(posterior)
    size = int(host.num_states)
    sticks = jax.tree.map(lambda x: x[:size], host.sticks)
    theta = host.theta[..., : size + 1, :][..., [*range(size), -1]]
    return Posterior(sticks, theta, host.emission_statistics[:size], np.int32(size), offsets=host.offsets)
