import numpy as np
import pytest

from hdpvi.metrics import auc, average_precision, precision_recall, recall_at_precision


@pytest.mark.parametrize("levels", [1, 2, 5, 1000])
def test_scores_agree_with_their_definitions_however_many_ties(levels):
    rng = np.random.default_rng(levels)
    scores = rng.integers(levels, size=60)
    true = rng.random(60) < (scores + 0.5) / levels
    thresholds = sorted(set(scores), reverse=True)
    curve = [(true[scores >= t].mean(), (scores[true] >= t).mean(), t) for t in thresholds]
    np.testing.assert_allclose(np.transpose(precision_recall(true, scores)), curve)
    assert average_precision(true, scores) == pytest.approx(np.mean([true[scores >= s].mean() for s in scores[true]]))
    assert auc(true, scores) == pytest.approx(np.mean(np.sign(scores[true, None] - scores[~true]) + 1) / 2)
    for least in 0, 0.7, 0.95, 1:
        assert recall_at_precision(true, scores, least) == max((r for p, r, _ in curve if p >= least), default=0)


def test_infinite_scores_tie_and_precision_may_be_met_exactly():
    assert auc([1, 0, 1], [0, -np.inf, -np.inf]) == 0.75
    assert recall_at_precision([0] + [1] * 19, -np.arange(20)) == 1


@pytest.mark.parametrize(
    ("true", "scores", "message"),
    [
        ([1, 0], [1], "equally long"),
        ([0.2, 0.9], [0, 1], "booleans"),
        ([], [], "no links"),
        ([1, 1], [1, 2], "no non-links"),
        ([1, 0], [1, np.nan], "score 1 is NaN"),
        ([1, 0], ["a", "b"], "scores must be an array of numbers"),
        ([[1], [1, 0]], [1, 2], "true must be an array of numbers"),
    ],
)
def test_bad_arguments_are_named(true, scores, message):
    with pytest.raises(ValueError, match=message):
        auc(true, scores)
