"""Fits in threads leave the process's warnings alone, and a forked process never hangs."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from hdpvi import memoized
from hdpvi.memoized._internal import uninterrupted
from tests.memoized.test_fit import KEY, Means, X


def test_a_fit_never_swaps_the_warning_filters(monkeypatch):
    """Two threads within `catch_warnings` at once can leave either one's filters in force for good."""
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.setattr(warnings, "catch_warnings", None)
        with uninterrupted():
            elbos = set(pool.map(lambda _: memoized.fit(KEY, Means(4), X).elbo, range(4)))
    assert elbos == {memoized.fit(KEY, Means(4), X).elbo}


def test_one_threads_inner_fit_does_not_change_anothers_ctrl_c():
    def interrupt(result):
        raise KeyboardInterrupt

    def fit():
        return memoized.fit(KEY, Means(4), X, callback=interrupt)

    results = []
    with uninterrupted():
        with pytest.raises(KeyboardInterrupt):
            fit()
        thread = threading.Thread(target=lambda: results.append(fit()))
        with pytest.warns(UserWarning, match="interrupted"):  # noqa: PT031
            thread.start()
            thread.join()
    assert len(results[0].elbo_trace) == 1


FORKS = """
import multiprocessing, numpy as np, hdpvi
def smooth(n=2): return hdpvi.markov.viterbi(np.zeros(n), np.zeros((n, n)), np.eye(n)).tolist()
def segment(): return hdpvi.segment(np.arange(99.0))
def read(): return len(hdpvi.as_sequences(np.ones(3)))
def in_child(job):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try: print(pool.apply_async(job).get(120))
        except RuntimeError as error: print(error)
in_child(smooth)
smooth(3)
for job in smooth, segment, read: in_child(job)
"""


@pytest.mark.ci
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_fork_works_before_jax_has_run_and_says_to_spawn_after():
    run = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True, timeout=500)
    before, *after, reading = run.stdout.splitlines()
    assert (before, reading) == ("[0, 1]", "1")
    assert ["spawn" in line for line in after] == [True, True]
