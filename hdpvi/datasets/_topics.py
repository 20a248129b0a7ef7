"""Documents generated from mixtures of multinomials: each has one topic."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hdpvi._foundation.checks import real
from hdpvi.datasets._printing import summary
from hdpvi.datasets._seeding import generator

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class LabelledCounts(NamedTuple):
    """Generated documents with the topics that they were drawn from.

    Attributes:
        counts: (N, V) word counts, as a SciPy CSR array of integers.
        labels: (N,) the topic of each document, counting from 0.
        topics: (K, V) word probabilities. A row sums to 1.
    """

    counts: csr_array
    labels: np.ndarray
    topics: np.ndarray

    def __repr__(self) -> str:
        return summary(self)


def bars(seed: int = 0, *, num_documents: int = 200, length: int = 50) -> LabelledCounts:
    """Generate 8 x 8 images, as documents over 64 pixels, from 8 horizontal and then 8 vertical bars.

    The bars are equally likely. Each has 90% of its mass on its own pixels, and 10% spread over all 64.

    Args:
        seed: The same seed gives the same data.
        num_documents: N, the number of documents.
        length: The words in each document.

    Returns:
        (N, 64) sparse counts, the (N,) bar of each document, and the (16, 64) bars.

    >>> counts, labels, topics = bars()
    >>> counts.shape, topics.shape
    ((200, 64), (16, 64))
    """
    rng = generator(seed, num_documents=num_documents, length=length)
    topics = 0.9 * np.vstack([np.eye(8).repeat(8, axis=1), np.tile(np.eye(8), 8)]) / 8 + 0.1 / 64
    labels = rng.integers(len(topics), size=num_documents)
    return LabelledCounts(_write(rng, topics.cumsum(axis=1), labels, np.full(num_documents, length)), labels, topics)


def pitman_yor(
    seed: int = 0,
    *,
    num_documents: int = 10_000,
    discount: float = 0.75,
    strength: float = 1.0,
    vocab_size: int = 100,
    length: int = 100,
    concentration: float = 0.75,
) -> LabelledCounts:
    """Generate documents from a Pitman-Yor mixture, whose cluster sizes follow a power law.

    After n documents in K clusters, the next opens another with probability (strength + K discount) / (strength + n),
    or else joins one in proportion to its size less `discount`. Topics are drawn from Dirichlet(`concentration`), and
    numbered in order of first appearance.

    Args:
        seed: The same seed gives the same data.
        num_documents: N, the number of documents.
        discount: The power of N with which the number of clusters grows.
        strength: A larger one gives more clusters.
        vocab_size: V, the number of words.
        length: The words in each document.
        concentration: A smaller one puts each topic on fewer words.

    Returns:
        (N, V) sparse counts, the (N,) cluster of each document, and the (K, V) topics.

    >>> pitman_yor(num_documents=20, vocab_size=10).counts.shape
    (20, 10)
    """
    rng = generator(seed, num_documents=num_documents, vocab_size=vocab_size, length=length)
    real("discount", discount, least=0, below=1)
    if real("strength", strength) <= -discount:
        raise ValueError(f"strength must be above -discount, not {strength!r}")
    real("concentration", concentration, above=0)
    labels = _urn(rng, num_documents, discount, strength)
    topics = rng.dirichlet(np.full(vocab_size, concentration), labels.max() + 1)
    return LabelledCounts(_write(rng, topics.cumsum(axis=1), labels, np.full(num_documents, length)), labels, topics)


def document_stream(
    seed: int = 0,
    *,
    num_documents: int = 266_000,
    vocab_size: int = 7841,
    num_topics: int = 200,
    length: int = 230,
    chunk_size: int = 5000,
) -> Iterator[csr_array]:
    """Generate a corpus one CSR chunk at a time. By default it has the size of Tank, Foti and Fox's New York Times.

    Topics are drawn from Dirichlet(0.05), topic k has a share proportional to 1 / k, and lengths are Poisson with mean
    `length`. The documents do not depend on `chunk_size`.

    Args:
        seed: The same seed gives the same data.
        num_documents: N, the number of documents.
        vocab_size: V, the number of words.
        num_topics: The number of topics.
        length: The mean number of words in a document.
        chunk_size: The documents in each chunk.

    Returns:
        An iterator of (chunk_size, V) sparse counts. The last may be shorter.

    >>> [chunk.shape for chunk in document_stream(num_documents=5, vocab_size=30, chunk_size=3)]
    [(3, 30), (2, 30)]
    """
    sizes = {"num_documents": num_documents, "vocab_size": vocab_size, "num_topics": num_topics}
    rng, for_labels, for_lengths = generator(seed, **sizes, length=length, chunk_size=chunk_size).spawn(3)
    cumulative = rng.dirichlet(np.full(vocab_size, 0.05), num_topics).cumsum(axis=1)
    shares = 1 / np.arange(1, num_topics + 1)

    def chunk(size: int) -> csr_array:
        labels = for_labels.choice(num_topics, size, p=shares / shares.sum())
        return _write(rng, cumulative, labels, for_lengths.poisson(length, size))

    return (chunk(min(chunk_size, num_documents - first)) for first in range(0, num_documents, chunk_size))


def _urn(rng: np.random.Generator, size: int, discount: float, strength: float) -> np.ndarray:
    """Labels in linear time: a cluster's founder weighs 1 - discount, and each row that has joined it weighs 1."""
    labels, joined, clusters = [0], list[int](), 1
    for point in rng.random(size - 1) * (np.arange(1, size) + strength):
        if point < len(joined):
            label = joined[int(point)]
        else:
            label = min(int((point - len(joined)) / (1 - discount)), clusters)
        labels.append(label)
        if label == clusters:
            clusters += 1
        else:
            joined.append(label)
    return np.array(labels)


def _write(rng: np.random.Generator, cumulative: np.ndarray, labels: np.ndarray, lengths: np.ndarray) -> csr_array:
    """Draw each document from its row of `cumulative` probabilities, at a cost that follows the tokens."""
    from scipy.sparse import csr_array

    words = [cumulative[k, :-1].searchsorted(np.sort(rng.random(n))) for k, n in zip(labels, lengths, strict=True)]
    tokens = np.ones(lengths.sum(), np.int64), np.concatenate(words), np.append(0, lengths.cumsum())
    counts = csr_array(tokens, shape=(len(labels), cumulative.shape[1]))
    counts.sum_duplicates()
    return counts
