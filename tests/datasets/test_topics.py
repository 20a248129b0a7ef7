from collections import Counter

import numpy as np
import pytest
from scipy import sparse, stats

from hdpvi.datasets import bars, document_stream, pitman_yor


def test_bars_are_rows_and_columns_on_a_baseline():
    counts, labels, topics = bars(num_documents=2000)
    images = np.full((16, 8, 8), 0.1 / 64)
    for k in range(8):
        images[k, k, :] += 0.9 / 8
        images[8 + k, :, k] += 0.9 / 8
    np.testing.assert_allclose(topics, images.reshape(16, 64))
    assert counts.format == "csr"
    assert (counts.sum(axis=1) == 50).all()
    observed = np.array([counts[labels == k].sum(axis=0) for k in range(16)])
    expected = 50 * np.bincount(labels)[:, None] * topics
    assert stats.chisquare(observed.ravel(), expected.ravel(), ddof=15).pvalue > 0.001


def test_the_urn_gives_each_partition_its_probability():
    d, s = 0.6, 0.5
    weights = {
        (0, 0, 0): (1 - d) * (2 - d),
        (0, 0, 1): (1 - d) * (s + d),
        (0, 1, 0): (s + d) * (1 - d),
        (0, 1, 1): (s + d) * (1 - d),
        (0, 1, 2): (s + d) * (s + 2 * d),
    }
    tiny = {"num_documents": 3, "vocab_size": 2, "length": 1}
    seen = Counter(tuple(pitman_yor(seed, discount=d, strength=s, **tiny).labels) for seed in range(1500))
    expected = 1500 * np.array(list(weights.values())) / ((s + 1) * (s + 2))
    assert stats.chisquare([seen[labels] for labels in weights], expected).pvalue > 0.001


def test_pitman_yor_has_a_power_law_and_follows_its_topics():
    counts, labels, topics = pitman_yor()
    sizes = np.bincount(labels)
    assert topics.shape == (len(sizes), 100)
    assert np.mean(sizes == 1) == pytest.approx(0.75, abs=0.05)  # the share of singletons tends to the discount
    np.testing.assert_allclose(counts[labels == sizes.argmax()].mean(axis=0) / 100, topics[sizes.argmax()], atol=0.003)


def test_a_stream_does_not_depend_on_its_chunks():
    few, many = (list(document_stream(num_documents=1000, vocab_size=90, length=3, chunk_size=n)) for n in (600, 70))
    assert [chunk.shape for chunk in few] == [(600, 90), (400, 90)]
    np.testing.assert_array_equal(sparse.vstack(few).toarray(), sparse.vstack(many).toarray())
    lengths = sparse.vstack(few).sum(axis=1)
    assert (lengths.mean(), lengths.var()) == pytest.approx((3, 3), rel=0.15)


@pytest.mark.parametrize(
    ("generate", "name", "value"),
    [
        (bars, "length", 0),
        (pitman_yor, "discount", 1),
        (pitman_yor, "strength", -0.75),
        (pitman_yor, "concentration", 0),
        (document_stream, "chunk_size", 0),
    ],
)
def test_bad_settings_are_named_at_once(generate, name, value):
    with pytest.raises(ValueError, match=name):
        generate(**{name: value})
