"""Where a fit starts: blocks of steps merged by marginal likelihood, or Stephenson's k-means."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from optax.assignment import hungarian_algorithm

from hdpvi import hdp
from hdpvi._foundation.checks import check_sizes, choice, count, instance, is_traced, random_key
from hdpvi._foundation.numerics.clustering import agglomerate, kmeans
from hdpvi.data import Sequences
from hdpvi.data._internal import Labelled, group_names, labelled, numbered
from hdpvi.emissions import Family, Offset
from hdpvi.emissions._internal import Observations, checked, layer, observe, working_dtype
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._offsets import first_offsets, signatures_of
from hdpvi.hmm._steps import update

STARTS = ("blocks", "kmeans")
BLOCK_LENGTH = 20  # rows: enough to tell states apart, and shorter than most visits
MAX_BLOCKS = 256  # Merging them costs their square.
MANY_FEATURES = 1000


def init(
    key: Array,
    model: HDPHMM,
    data: Any,
    *,
    known: Any = None,
    groups: Any = None,
    max_states: int = 20,
    init_states: int | None = None,
    start: str = "blocks",
) -> Posterior:
    """A first posterior, with room for `max_states` states.

    Args:
        key: a JAX random key.
        model: the emission family and the priors.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
        known: (B, T) labels of some steps, with -1 elsewhere. Label k becomes state k, and is always active.
        groups: (B,) a label for each sequence. Each group gets transitions of its own.
        max_states: C, which fixes the shapes of the arrays.
        init_states: how many are active. By default "blocks" merges for as long as the marginal likelihood
            rises, and "kmeans" uses them all.
        start: "blocks" or "kmeans".

    Returns:
        A posterior for `laps`, or for `local_step` and `global_step`.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        posterior = hmm.init(jax.random.key(0), model, x, max_states=10)
        assert posterior.theta.shape == (11, 11)
        ```
    """
    data = checked(instance("model", model, HDPHMM).family, data)
    check_sizes("states", count("max_states", max_states), init_states)
    start = choice("start", start, STARTS)
    names = None if groups is None else group_names(groups)
    rows = labelled(data, known, None if names is None else numbered(groups, names))
    if not is_traced(rows.known) and rows.num_known > max_states:
        raise ValueError(
            f"known has labels up to {rows.num_known - 1}, so max_states must be at least {rows.num_known}"
        )
    posterior = _init(random_key(key), model, rows, working_dtype(data), max_states, init_states, start)
    return posterior._noted(column_names=data.column_names, groups=names)


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _init(
    key: Array, model: HDPHMM, data: Labelled, dtype: Any, capacity: int, init_states: int | None, start: str
) -> Posterior:
    model, data = lax.stop_gradient((model, data))
    offsets = None
    if offset := layer(model.family, Offset):
        offsets = first_offsets(signatures_of(model.family, data.sequences))
        data = data._replace(sequences=offset._subtracted(data.sequences, offsets.means))
    observations = observe(model.family, data.sequences, dtype, data.known)
    statistics, num_states = guess(key, model.family, data.sequences, observations, capacity, init_states, start)
    if data.known is not None:
        statistics, num_states = with_known(model.family, observations, statistics, num_states, data.known.max() + 1)
    counts = shared_out(statistics.counts, data.groups.count if data.groups else 0)
    statistics = statistics.replace(counts=counts, offsets=offsets)
    return update(model, Posterior(hdp.Sticks(*jnp.zeros((2, capacity))), None, None, num_states), statistics)


def shared_out(counts: Any, num_groups: int) -> Any:
    """Pooled counts in equal parts for the groups, if there are any."""
    return counts * np.full((num_groups, 1, 1), 1 / num_groups, np.float32) if num_groups else counts


def guess(
    key: Array,
    family: Family,
    data: Sequences,
    observations: Observations,
    capacity: int,
    init_states: int | None,
    start: str,
) -> tuple[Statistics, Array]:
    """Statistics to start from, and the number of states in them."""
    observations = observations.completed(family)._replace(inputs=observations.inputs.astype(float))
    if start == "blocks":
        return _from_blocks(key, family, data, observations, capacity, init_states)
    labels = kmeans(key, jnp.asarray(data.values, float), observations.observed, init_states or capacity)
    statistics = Statistics(
        observations.label_counts(labels, capacity), observations.label_statistics(family, labels, capacity)
    )
    return statistics, jnp.int32(init_states or capacity)


def with_known(
    family: Family, observations: Observations, found: Statistics, num_found: Array, num_known: Array
) -> tuple[Statistics, Array]:
    """A start whose first states are those of the known labels, followed by the `found` states least like them.

    Each known state takes the place of the found state that it gains most evidence by joining.
    """
    assert observations.known is not None
    slots = jnp.arange(len(found.emissions))
    known = observations.completed(family).label_statistics(family, observations.known, len(slots))
    evidence = jax.vmap(family.log_evidence)
    gains = (
        lax.map(lambda own: evidence(own + found.emissions), known)
        - evidence(known)[:, None]
        - evidence(found.emissions)
    )
    gains = jnp.nan_to_num(gains, posinf=0, neginf=0)
    real = (slots < num_known)[:, None] & (slots < num_found)
    labels, partners = hungarian_algorithm(jnp.where(real, -gains, 2 * jnp.abs(gains).max() + 1))
    replaced = jnp.zeros(len(slots), bool).at[partners].set(real[labels, partners])

    rest = jnp.roll(jnp.argsort(replaced | (slots >= num_found)), num_known)
    num_states = jnp.maximum(num_known, num_found).astype(jnp.int32)
    active = slots < num_states
    sizes = jnp.where(slots < num_known, (observations.known[:, None] == slots).sum(0), found.counts.sum(0)[rest])
    emissions = jnp.where((slots < num_known)[:, None], known, found.emissions[rest])
    return Statistics(_sticky_counts(sizes, active), emissions * active[:, None]), num_states


def _sticky_counts(sizes: Array, active: Array) -> Array:
    """Give every transition a count, since the first local step would hardly use one that had none."""
    return (jnp.append(True, active)[:, None] & active) * (1 + sizes * jnp.eye(len(sizes) + 1, len(sizes), -1))


def full_block_rows(init_states: int | None) -> int:
    """With at least this many rows, padding them does not change the start."""
    return BLOCK_LENGTH * max(init_states or 0, BLOCK_LENGTH)


def _blocks(key: Array, data: Sequences, num_blocks: int, length: int) -> Array:
    """(blocks, length) rows or -1: a block from each of equal stretches of the data, at a random place in it."""
    offset_key, place_key = jax.random.split(key)
    num_rows = jnp.sum(data.lengths)
    stride = jnp.maximum(length, num_rows.astype(float) / num_blocks)
    places = jax.random.uniform(place_key, (num_blocks,), jnp.float32)
    first = (jnp.arange(num_blocks) * stride + places * (stride - length)).astype(jnp.int32)
    first -= jax.random.randint(offset_key, (), 0, length, jnp.int32)
    rows = first[:, None] + jnp.arange(length)
    sequence = data.row_sequence[jnp.clip(rows, 0, num_rows - 1)]
    usable = (rows >= 0) & (rows < num_rows) & (sequence == sequence[:, length // 2, None])
    return jnp.where(usable, rows, -1)


def _from_blocks(
    key: Array, family: Family, data: Sequences, observations: Observations, capacity: int, init_states: int | None
) -> tuple[Statistics, Array]:
    """Cluster evenly spread blocks. Their number is bounded, so the cost does not grow with the data."""
    padded_rows = len(observations.observed)
    length = max(1, min(BLOCK_LENGTH, padded_rows // max(init_states or 0, BLOCK_LENGTH)))
    affordable = MAX_BLOCKS if observations.num_features(family) <= MANY_FEATURES else MAX_BLOCKS // 4
    num_blocks = min(math.ceil(padded_rows / length) + 1, max(affordable, 2 * (init_states or 0)))
    rows = _blocks(key, data, num_blocks, length)

    sizes = (observations.observed[rows] & (rows >= 0)).sum(1).astype(float)
    blocks = jax.vmap(lambda rows: observations.gather(family, rows, jnp.ones((length, 1)))[0])(rows)
    emissions, sizes = agglomerate(family._block_evidence, blocks, sizes, init_states or 1, init_states or capacity)
    padding = max(0, capacity - num_blocks)
    emissions = jnp.pad(emissions, ((0, padding), (0, 0)))[:capacity]
    sizes = jnp.pad(sizes, (0, padding))[:capacity]

    num_states = jnp.int32(init_states or jnp.maximum((sizes > 0).sum(), 1))
    return Statistics(_sticky_counts(sizes, jnp.arange(capacity) < num_states), emissions), num_states
