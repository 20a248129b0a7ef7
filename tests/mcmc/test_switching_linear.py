"""The switching linear system as a user meets it. Its exactness is in `test_joint.py`."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC
from scipy import stats

import hdpvi
from hdpvi import datasets, emissions, hmm, mcmc, metrics
from hdpvi._foundation.numerics.draws import many_gamma_draws
from hdpvi.mcmc._readout import ReadoutDraw, log_density

KEY = jax.random.key(0)
X, Z = datasets.switching_dynamics(num_sequences=2, length=600)


@pytest.mark.ci
def test_glitches_and_gaps_do_not_hide_the_states(tmp_path):
    rng = np.random.default_rng(0)
    x = np.array(X)
    x[rng.random(x.shape) < 0.01] += 30
    doubted = rng.random(x.shape) < 0.05
    x[doubted] += rng.normal(0, 10, doubted.sum())
    x[rng.random(x.shape) < 0.1] = np.nan
    confidences = np.where(doubted, 0.0025, 1)
    known = np.where(np.arange(600) % 50 == 25, Z, -1)
    made = mcmc.SwitchingLinearGibbs.from_data(x, 2, confidences=confidences)
    hdpvi.save(tmp_path / "model", [made.dynamics, made.readout])
    kernel = mcmc.SwitchingLinearGibbs(*hdpvi.load(tmp_path / "model"), max_states=8, split_merges=1)
    run = MCMC(kernel, num_warmup=300, num_samples=30, progress_bar=False)
    run.run(KEY, x, confidences=confidences, known=known, extra_fields=("paths", "parameters", "trajectories"))
    path = mcmc.representative_path(run)
    assert_array_equal(path[known >= 0], known[known >= 0])
    assert metrics.hamming_distance(Z, path) < 0.08

    hdpvi.save(tmp_path / "draws", mcmc.parameters(run))
    draws = hdpvi.load(tmp_path / "draws")
    turns = np.angle(np.linalg.eigvals(draws.emissions["coefficients"][:, :3].mean(0))).max(1)
    assert_allclose(turns, [0.25, 0.25, 0], atol=0.04)
    denoised = (
        run.get_extra_fields()["trajectories"][-1] @ draws.others["loadings"][-1].T + draws.others["intercept"][-1]
    )
    assert_allclose(np.std(denoised - np.array(X)), 0.5, atol=0.05)


def test_the_density_of_the_noise_against_scipy():
    rng = np.random.default_rng(0)
    residuals, confidences, variances = rng.normal(size=(4, 2)), rng.random((4, 2)), np.array([0.5, 2])
    confidences[1, 0] = 0
    seen = confidences > 0
    scales = np.sqrt(np.broadcast_to(variances, (4, 2))[seen] / confidences[seen])
    for dof, peer in ((None, stats.norm(0, scales)), (3, stats.t(3, 0, scales))):
        value = jax.jit(log_density)(
            mcmc.Readout(np.ones((2, 1)), tail_dof=dof), ReadoutDraw(None, None, variances), residuals, confidences
        )
        assert_allclose(value, peer.logpdf(residuals[seen]).sum(), rtol=1e-5)


@pytest.mark.parametrize("shape", [1.0, 2.5])
def test_many_gamma_draws(shape):
    draws = jax.jit(many_gamma_draws, static_argnums=2)(KEY, shape, (50_000,))
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 0.01


def test_columns_and_their_confidences_are_matched_by_name():
    frame = pd.DataFrame(X[0][:, :3], columns=["a", "b", "c"])
    kernel = mcmc.SwitchingLinearGibbs.from_data(frame, 2)
    rows, confidences = kernel._data((frame[["c", "a", "b"]],), {"confidences": np.tile([3.0, 1, 2], (600, 1))})
    assert_array_equal(rows.sequences.values, frame)
    assert_array_equal(confidences[0], [1, 2, 3])


def test_bad_input_is_refused():
    build = mcmc.SwitchingLinearGibbs
    kernel = build.from_data(X, 2)
    for bad, message in (
        (lambda: build.from_data(X, 11), "num_latent=11"),
        (lambda: build.from_data(np.outer(X[0][:, 0], [1, 2]), 2), "fewer than num_latent"),
        (lambda: build.from_data(X, 2, tail_dof=0), "tail_dof"),
        (lambda: build.from_data(X, 2, confidences=np.ones((2, 600, 5))), "shaped like the data"),
        (lambda: build.from_data(X, 2, confidences=-np.ones((2, 600, 10))), "negative confidence"),
        (lambda: build(hmm.HDPHMM(emissions.Poisson()), kernel.readout), "AutoRegressive"),
        (lambda: build(kernel.dynamics, mcmc.Readout(np.ones((10, 3)))), "3 latent dimensions"),
        (lambda: kernel.init(KEY, 0, None, (X[0][:, :4],), {}), "4 columns"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            bad()
