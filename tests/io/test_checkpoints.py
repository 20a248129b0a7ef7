"""Checkpoints that a released version wrote still resume. Each is of a call in `FITS`, stopped part of the way."""

import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi import emissions, hmm, metrics, mmsb, nrm

KEY = jax.random.key(0)
COUNTS = (np.arange(2500) * 7919 % 5 + np.arange(2500) // 50 % 3 * 12).reshape(-1, 1)
LINKS = [(a, b) for a in range(24) for b in range(a) if a // 8 == b // 8 and (a + b) % 5]
FAMILY = emissions.Poisson(1.0, 0.1)
FITS = {
    "hmm": lambda **options: hmm.fit(KEY, hmm.HDPHMM(FAMILY), COUNTS[:300], max_states=5, **options),
    "mmsb": lambda **options: mmsb.fit(KEY, mmsb.HDPMMSB(), LINKS, max_communities=3, **options),
    "nrm": lambda **options: nrm.fit(KEY, nrm.NRMMixture(FAMILY), COUNTS, **options),
}


@pytest.mark.parametrize("name", FITS)
def test_a_released_checkpoint_resumes(tmp_path, name):
    saved, reports = Path(__file__).parent / "saved" / f"format-1-{name}.checkpoint", ([], [])
    resumed = FITS[name](checkpoint=shutil.copy(saved, tmp_path), callback=reports[0].append)
    unbroken = FITS[name](callback=reports[1].append)
    # Compare where each begins. How many laps follow depends on rounding, and so on the CPU.
    begun = [len(first.cluster_trace if name == "nrm" else first.elbo_trace) for first, *_ in reports]
    assert begun[0] > begun[1] == 1
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-2, atol=1e-2), resumed.posterior, unbroken.posterior)


ROWS = np.sin(np.arange(5000.0) ** 2).reshape(-1, 2) + np.arange(2500)[:, None] // 50 % 3 * 5
DEFAULTS = {"hmm": (hmm.fit, hmm.HDPHMM, hmm.viterbi, 300), "nrm": (nrm.fit, nrm.NRMMixture, nrm.assignments, 2500)}


@pytest.mark.parametrize("name", DEFAULTS)
def test_it_resumes_with_its_own_prior_where_the_default_has_changed(tmp_path, name):
    """The files are of these calls too. Their rows are rounded, so that every machine's sine gives the same."""
    fit, kind, label, size = DEFAULTS[name]
    x = ROWS[:size].round(3)
    path = shutil.copy(Path(__file__).parent / "saved" / f"format-1-{name}-default-prior.checkpoint", tmp_path)
    held, model = hdpvi.load(path)["result"].model, kind(emissions.Gaussian.from_data(x))
    assert held.family.dof != model.family.dof
    with pytest.raises(ValueError, match="another key, model, data or options"):
        fit(KEY, model, x + 1, checkpoint=path)
    result = fit(KEY, model, x, checkpoint=path)
    jax.tree.map(assert_array_equal, result.model, held)
    assert_array_equal(label(model, result.posterior, x), label(held, result.posterior, x))
    assert metrics.many_to_one_distance(np.arange(size) // 50 % 3, label(model, result.posterior, x)) < 0.01


@pytest.mark.parametrize("name", DEFAULTS)
def test_that_prior_is_known_once_a_later_release_has_saved_it_again(tmp_path, name):
    fit, kind, _, size = DEFAULTS[name]
    x = ROWS[:size].round(3)
    content = hdpvi.load(Path(__file__).parent / "saved" / f"format-1-{name}-default-prior.checkpoint")
    hdpvi.save(tmp_path / "again", content)
    result = fit(KEY, kind(emissions.Gaussian.from_data(x)), x, checkpoint=tmp_path / "again")
    jax.tree.map(assert_array_equal, result.model, content["result"].model)


def test_in_doubt_a_prior_of_format_1_is_used_with_a_warning():
    result = hdpvi.load(Path(__file__).parent / "saved" / "format-1-hmm-default-prior.checkpoint")["result"]
    x = ROWS[:300].round(3)
    with pytest.warns(UserWarning, match="saved by hdpvi 0.1"):
        labels = hmm.viterbi(hmm.HDPHMM(emissions.Gaussian.from_data(x[:200])), result.posterior, x)
    assert_array_equal(labels, hmm.viterbi(result.model, result.posterior, x))


HOLED = np.where((np.arange(300) % 7 == 0)[:, None] & [True, False], np.nan, ROWS[:300].round(3))
ROBUST = hmm.HDPHMM(emissions.Robust(emissions.Gaussian([5, 5], 0.05, 4, 1.0)))
LATER_FITS = {
    "hmm-known": lambda **options: hmm.fit(
        KEY, ROBUST, ROWS[:300].round(3), known=np.r_[2, np.full(299, -1)], **options
    ),
    "hmm-partial-rows": lambda **options: hmm.fit(KEY, ROBUST, HOLED, **options),
    "mmsb": lambda **options: mmsb.fit(KEY, mmsb.DegreeCorrected(overlapping=True), LINKS, **options),
    "nrm": lambda **options: nrm.fit(KEY, nrm.NRMMixture(ROBUST.family.family), ROWS.round(3), num_epochs=3, **options),
}


@pytest.mark.ci
@pytest.mark.parametrize("name", LATER_FITS)
def test_a_checkpoint_of_format_2_resumes(tmp_path, name):
    """That release left the partial rows out under `Robust`, so its ELBO was higher than any that they now allow."""
    saved = Path(__file__).parent / "saved" / f"format-2-{name}.checkpoint"
    resumed, unbroken = LATER_FITS[name](checkpoint=shutil.copy(saved, tmp_path)), LATER_FITS[name]()
    if name == "nrm":
        assert_allclose(resumed.posterior.sizes, unbroken.posterior.sizes, atol=0.1)
    else:
        assert_allclose(resumed.elbo, unbroken.elbo, rtol=5e-3)


def test_resuming_removes_what_a_killed_writer_left_and_nothing_else(tmp_path):
    path, other = (tmp_path / f"{'long' * 20}[{index}]" for index in range(2))
    script = "import os, sys, hdpvi._foundation.files.atomic as a\nwith a.atomic_writer(sys.argv[1]): os._exit(1)"
    subprocess.run([sys.executable, "-c", script, other])
    others = set(tmp_path.iterdir())
    subprocess.run([sys.executable, "-c", script, path])
    assert len(list(tmp_path.iterdir())) == 2
    FITS["nrm"](checkpoint=hdpvi.Checkpoint(path, seconds=0))
    assert set(tmp_path.iterdir()) == others | {path}
