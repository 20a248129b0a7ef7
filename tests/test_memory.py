"""Fits that cannot fit are refused before they allocate, with the way out."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import sparse

import hdpvi
from hdpvi import emissions, hmm, mcmc, mmsb, nrm
from hdpvi._foundation.devices import memory
from hdpvi.hmm import _footprint
from tests.support import compilations

KEY = jax.random.key(0)
WIDE = np.random.default_rng(0).normal(size=(30, 600))
FAMILY = emissions.Gaussian(np.zeros(600), 1.0, 602, 1.0)
COUNTS = hmm.HDPHMM(emissions.Poisson())
REFUSED = {
    "prior": (lambda: emissions.Gaussian.from_data(WIDE), "DiagonalGaussian"),
    "lags": (lambda: emissions.AutoRegressive.from_data(WIDE[:, :100], order=9), "1,000 by 1,000"),
    "hmm": (lambda: hmm.fit(KEY, hmm.HDPHMM(FAMILY), WIDE), "DiagonalGaussian"),
    "states": (lambda: hmm.fit(KEY, COUNTS, np.ones(200_000), init_states=500), "num_batches"),
    "transitions": (lambda: hmm.fit(KEY, COUNTS, np.ones(20), init_states=5000), "fewer states"),
    "nrm": (lambda: nrm.fit(KEY, nrm.NRMMixture(FAMILY), WIDE), "DiagonalGaussian"),
    "dense": (lambda: nrm.fit(KEY, nrm.NRMMixture(COUNTS.family), sparse.eye(20_000)), "Multinomial"),
    "words": (lambda: nrm.fit(KEY, nrm.NRMMixture(emissions.Multinomial(10**6)), sparse.eye(2, 10**6)), "vocabulary"),
    "mmsb": (lambda: mmsb.fit(KEY, mmsb.HDPMMSB(), sparse.eye(50_000, k=1)), "max_communities"),
    "blocked": (lambda: mcmc.BlockedGibbs(hmm.HDPHMM(FAMILY)).init(KEY, 0, None, (WIDE,), {}), "DiagonalGaussian"),
    "collapsed": (lambda: mcmc.CollapsedGibbs(nrm.NRMMixture(FAMILY)).init(KEY, 0, None, (WIDE,), {}), "Diagonal"),
    "segment": (lambda: hdpvi.segment([np.ones(20_000)] + [np.ones(2)] * 500), "cut the longest"),
}


@pytest.mark.parametrize(("call", "way_out"), REFUSED.values(), ids=REFUSED)
def test_a_fit_past_the_stated_limit_names_the_way_out(monkeypatch, call, way_out):
    monkeypatch.setenv("HDPVI_MAX_GB", "0.2")
    with compilations() as compiled, pytest.raises(MemoryError, match=f"{way_out}.*HDPVI_MAX_GB"):
        call()
    assert len(compiled) <= 1  # that of a key


def test_a_large_vocabulary_is_not_charged_as_dense_rows():
    data = hdpvi.as_sequences(np.arange(20_000) % 2)
    needs = _footprint._needs(emissions.Categorical(20_000), data, np.float32, 32, 1, 1, True)
    assert sum(need.size for need in needs) < 0.2e9


@pytest.mark.parametrize("value", ["8GB", "0", "nan"])
def test_a_bad_limit_is_named(monkeypatch, value):
    monkeypatch.setenv("HDPVI_MAX_GB", value)
    with pytest.raises(ValueError, match="HDPVI_MAX_GB must be a positive number"):
        memory.limit()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says how much of the cap is in use")
def test_a_cap_on_the_process_is_seen():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (8 * 10**9,) * 2)
import jax, numpy as np
from hdpvi import emissions, hmm
x = np.random.default_rng(0).normal(size=(300, 1200))
hmm.fit(jax.random.key(0), hmm.HDPHMM(emissions.Gaussian.from_data(x)), x)
"""
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300).stderr
    assert errors.splitlines()[-1].startswith("MemoryError: this needs about")
