import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy

from hdpvi import metrics


def explained(cover, other):
    """H(X) and H(X) - H(X | Y), from a table for each pair of communities."""
    total = left = 0
    for x in cover.T:
        options = [entropy(np.bincount(x, minlength=2))]
        total += options[0]
        for y in other.T:
            cells = np.bincount(2 * x + y, minlength=4) / len(x)
            terms = [-p * np.log(p) if p else 0 for p in cells]
            if terms[0] + terms[3] >= terms[1] + terms[2]:
                options.append(entropy(cells) - entropy(np.bincount(y, minlength=2)))
        left += min(options)
    return total, total - left


@given(st.integers(0, 10**6))
def test_it_agrees_with_tables(seed):
    rng = np.random.default_rng(seed)
    true = rng.random((40, 4)) < 0.3
    found = (true ^ (rng.random((40, 4)) < 0.1))[:, :3]
    (a, from_found), (b, from_true) = explained(true * 1, found * 1), explained(found * 1, true * 1)
    assert metrics.overlapping_nmi(true, found) == pytest.approx((from_found + from_true) / (2 * max(a, b)))
    assert metrics.overlapping_nmi(true, true[:, ::-1]) == pytest.approx(1)
    assert metrics.overlapping_nmi(true, np.ones((40, 1))) == pytest.approx(0)


@pytest.mark.parametrize(
    ("estimated", "message"), [([0, 1], "shape"), ([[1.0]], "2 nodes"), ([[np.nan], [1]], "finite")]
)
def test_bad_shares_are_named(estimated, message):
    with pytest.raises(ValueError, match=message):
        metrics.overlapping_nmi(np.eye(2), estimated)
