import numpy as np
import pytest

from bench import report
from hdpvi import markov


@pytest.mark.ci
def test_the_checks_pass_a_sound_kernel_and_fail_a_wrong_one(monkeypatch):
    rng = np.random.default_rng(0)
    chain = [rng.standard_normal(shape, np.float32) for shape in ((3,), (3, 3), (2, 100, 3))]
    monkeypatch.setattr(report, "METHODS", ["auto"])
    assert all(row["passes"] for row in report.checks(chain))

    def transposing(function):
        def wrong(*arguments, method):
            *first, transitions, values = arguments
            return function(*first, transitions.T if method == "auto" else transitions, values, method=method)

        return wrong

    for name in ("forward_backward", "viterbi", "sample_path"):
        monkeypatch.setattr(markov, name, transposing(getattr(markov, name)))
    assert not any(row["passes"] for row in report.checks(chain))
