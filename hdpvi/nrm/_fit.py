"""`fit`, and Tank, Foti and Fox's search for its hyperparameters."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from hdpvi._foundation.checks import instance, random_key
from hdpvi._foundation.devices.precision import is_eager
from hdpvi.data._internal import is_table, read_sequences
from hdpvi.memoized._internal import Monitor, uninterrupted
from hdpvi.nrm._driver import MERGE_THRESHOLD, Options, drive
from hdpvi.nrm._model import NRMMixture, Posterior
from hdpvi.nrm._predict import log_predictive
from hdpvi.nrm._result import Result


def fit(
    key: Array,
    model: NRMMixture,
    data: Any,
    *,
    num_epochs: int = 1,
    start: Result | Posterior | None = None,
    shuffle: bool = False,
    merge_threshold: float | None = MERGE_THRESHOLD,
    half_life: float | None = None,
    validate: bool = True,
    checkpoint: Any = None,
    callback: Callable[[Result], None] | None = None,
    progress: bool | None = None,
) -> Result:
    """Cluster rows as they arrive, making room for new clusters as needed.

    Ctrl-C returns the fit so far, with a warning.

    Args:
        key: used only to `shuffle`.
        model: the mixture and its priors.
        data: an array, a sparse matrix, or an iterator of chunks of either.
        num_epochs: one is ADF, whose memory follows the clusters and not the rows. More are EP, which keeps the
            rows and their soft assignments.
        start: an earlier result or posterior, whose stream `data` continues. Its clusters keep their numbers.
        shuffle: whether to visit the rows of an array or matrix in a random order.
        merge_threshold: after each epoch, a cluster joins a larger one that explains its rows at least this well,
            relative to itself, if they are more probably one than two. None gives no merges.
        half_life: for a stream that drifts, the number of later rows after which a row counts half. A cluster that
            fades below the model's threshold is removed. It needs one epoch.
        validate: whether EP on a thousand or more documents, of under 64 tokens on average, keeps a tenth of them
            back until the end. An epoch that predicts those worse is undone, and later ones are tempered.
        checkpoint: a path or a `hdpvi.Checkpoint`. Repeating the call resumes from it, to the same result.
            The stream is read again from its beginning, and what was seen is skipped.
        callback: called after each block of about a thousand rows, with the result so far. The numbers of the
            clusters that this call opened are provisional in it.
        progress: whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        The posterior over the clusters, with their number as the stream went on. Print it for a summary.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        result = nrm.fit(jax.random.key(0), model, counts)
        print(result)
        ```
    """
    if not is_eager(key, model, data):
        raise TypeError("fit loops in Python and cannot be traced: use nrm.init and nrm.update")
    key, model = random_key(key), instance("model", model, NRMMixture)
    options = Options.checked(num_epochs, merge_threshold, half_life, validate)
    if start is not None and not isinstance(start, Result):
        instance("start", start, Posterior)
    monitor = Monitor(progress, callback, checkpoint, "row")
    return drive(model, _shuffled(key, data) if shuffle else data, options, monitor, start)


def _shuffled(key: Array, data: Any) -> Any:
    if not hasattr(data, "shape"):
        raise TypeError("only an array or a sparse matrix can be shuffled, not a stream")
    order = np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(data.shape[0])
    if is_table(data):  # It keeps its columns' names.
        rows = read_sequences(data)
        return rows.replace(values=rows.values[order])
    return (data.tocsr() if hasattr(data, "tocsr") else np.asarray(data))[order]


def tune(
    key: Array,
    model: NRMMixture,
    rows: Any,
    *,
    masses: Sequence[float] = (1, 10, 100, 1000),
    taus: Sequence[float] = (0.1, 1, 10, 100, 1000),
) -> NRMMixture:
    """The model with the mass and tau under which ADF on four fifths of `rows` best predicts the other fifth.

    Args:
        key: a JAX random key.
        model: the mixture and its priors.
        rows: (N, D) a first slice of the stream, as an array or a sparse matrix. Tank, Foti and Fox take 5 to 10%.
        masses: the values of `mass` to try.
        taus: those of `tau`.

    Returns:
        A copy of the model with the best pair.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, nrm

        counts, labels, _ = datasets.bars()  # 200 documents over 64 words
        model = nrm.NRMMixture(emissions.Multinomial(64, concentration=0.5))
        tuned = nrm.tune(jax.random.key(0), model, counts, masses=(1, 10))
        assert tuned.mass in (1, 10)
        ```
    """
    rows = _shuffled(random_key(key), rows)
    held_out = rows.shape[0] // 5
    if not held_out:
        raise ValueError(f"tune needs at least 5 rows, got {rows.shape[0]}")

    def score(candidate: NRMMixture) -> float:
        result = fit(key, candidate, rows[held_out:], merge_threshold=None, progress=False)
        return log_predictive(candidate, result.posterior, rows[:held_out]).sum()

    taus = taus if instance("model", model, NRMMixture).sigma else [model.tau]
    with uninterrupted():  # A part of a fit must not be scored.
        return max((model.replace(mass=mass, tau=tau) for mass in masses for tau in taus), key=score)
