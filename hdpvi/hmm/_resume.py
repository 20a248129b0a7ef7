"""Statistics to start a fit from an earlier one."""

import jax
import numpy as np

from hdpvi._foundation.devices.precision import precisely, to_host
from hdpvi.data import Sequences
from hdpvi.emissions import Family
from hdpvi.emissions._internal import observe
from hdpvi.hmm._decode import elbo, viterbi
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._result import Result


def resume(model: HDPHMM, result: Result, data: Sequences, keep_earlier: bool) -> tuple[Statistics, Statistics | None]:
    """A guess at the statistics of `data`, and those of the earlier data if they are to be kept."""
    if not _same(model.family, result.model.family):
        if keep_earlier:
            raise ValueError("keep_earlier needs the earlier fit's emission prior: pass result.model as the model")
        labels = viterbi(result.model, result.posterior, data)[data._sequence, data._step]
        return to_host(_of_labels(model.family, data, labels, result.num_states)), None
    statistics = Statistics(precisely(_counts, result.posterior, result.model), result.posterior.emission_statistics)
    if not keep_earlier:
        return statistics, None
    # What the ELBO has beyond these statistics is the entropy and the base measure of the earlier data.
    constant = result.elbo - elbo(result.model, result.posterior, statistics)
    return jax.tree.map(np.zeros_like, statistics), statistics.replace(entropy=constant)


def _same(a: Family, b: Family) -> bool:
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1 and jax.tree.all(jax.tree.map(np.array_equal, a, b))


_counts = jax.jit(Posterior._counts)


@jax.jit(static_argnums=3)
def _of_labels(family: Family, data: Sequences, labels: jax.Array, size: int) -> Statistics:
    observations = observe(family, data, float)
    observations = observations.without(observations.strays)
    return Statistics(observations.label_counts(labels, size), observations.label_statistics(family, labels, size))
