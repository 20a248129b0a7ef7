"""Every sampler over paths names its parameters. `test_joint.py` holds their values against the prior."""

import jax
import numpy as np
import pytest

from hdpvi import emissions, hmm, mcmc

X = np.random.default_rng(0).normal(size=(12, 2))
MODEL = hmm.HDPHMM(emissions.Gaussian([0, 0], 1, 4, 1))
BINARY = hmm.HDPHMM(emissions.BinaryLinearGaussian(np.ones((2, 2))))


@pytest.mark.parametrize(
    ("kernel", "name", "shape"),
    [
        (mcmc.Beam(MODEL, max_states=3, split_merges=0), "covariance", (3, 2, 2)),
        (mcmc.BlockedGibbs(MODEL, max_states=3, mixture=mcmc.Mixture(max_components=4)), "mean", (3, 4, 2)),
        (mcmc.SemiMarkovGibbs(MODEL, max_states=3, max_duration=5), "durations", (3, 6)),
        (mcmc.BlockedGibbs(BINARY, max_states=3), "bits", (3, 1)),
    ],
)
def test_their_names_and_shapes(kernel, name, shape):
    start = np.zeros((1, 12), int)
    draws = jax.eval_shape(lambda key: kernel.read_parameters(kernel.init(key, 0, start, (X,), {})), jax.random.key(0))
    assert draws.transitions.shape == (3, 3)
    assert (draws.emissions | draws.others)[name].shape == shape
