"""Checkpoints that a released version wrote still resume. Each is of a call in `FITS`, stopped part of the way."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdpvi import emissions, hmm, mmsb, nrm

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
