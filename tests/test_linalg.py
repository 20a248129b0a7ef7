"""The factorisations against JAX's own, and the absence of the batched LAPACK calls that can deadlock."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdpvi
from hdpvi import emissions, hmm, mcmc, nrm
from hdpvi._foundation.numerics import linalg

PAIRS = {
    "cholesky": (linalg.cholesky, jnp.linalg.cholesky),
    "inverse": (linalg.inverse, jnp.linalg.inv),
    "whitener": (linalg.whitener, lambda a: jnp.linalg.inv(jnp.linalg.cholesky(a))),
}


@pytest.mark.parametrize("size", [2, 12])
@pytest.mark.parametrize(("ours", "reference"), PAIRS.values(), ids=PAIRS)
def test_values_and_two_derivatives_agree_with_jax(x64, ours, reference, size):
    roots, direction = np.random.default_rng(0).normal(size=(2, 3, 7, size, size))

    def run(function):
        def total(roots):
            return jnp.sin(jax.vmap(jax.vmap(function))(roots @ roots.mT + np.eye(size))).sum()

        return jax.jit(lambda roots: jax.jvp(jax.value_and_grad(total), (roots,), (direction,)))(roots)

    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8, atol=1e-10), run(ours), run(reference))


def largest_batch(function, *arguments):
    """The most matrices of 30 or more columns that one LAPACK call is given in the CPU's program."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    shapes = [[*map(int, shape.split("x"))] for shape in re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf", text)]
    return max(np.prod(shape[:-2], dtype=int) for shape in shapes if shape[-1] >= 30)


def test_no_model_or_sampler_gives_lapack_a_batch_of_wide_matrices():
    key, x = jax.random.key(0), np.random.default_rng(0).normal(size=(60, 30))
    family, data = emissions.Gaussian(np.zeros(30), 1.0, 32, 1.0), hdpvi.as_sequences(x)
    mixture, model = nrm.NRMMixture(family), hmm.HDPHMM(family)

    def variational(model):
        posterior, _ = hmm.laps(model, hmm.init(key, model, data, max_states=3), data, 1)
        return hmm.elbo(model, posterior, data) + hmm.simulate(key, model, posterior, 2, num_sequences=2)[0].sum()

    def sample(kernel):
        return kernel.sample(kernel.init(key, 0, None, (data,), {}), (data,), {})

    binary = hmm.HDPHMM(emissions.BinaryLinearGaussian(x[:31], weight_scale=1.0))
    assert largest_batch(jax.vmap(jnp.linalg.cholesky), np.ones((4, 30, 30))) == 4
    assert largest_batch(variational, model) == 1
    assert largest_batch(lambda posterior: nrm.update(mixture, posterior, data), nrm.init(mixture)) == 1
    assert largest_batch(sample, mcmc.DirectAssignment(model, max_states=3)) == 1
    assert largest_batch(sample, mcmc.FactorialGibbs(binary)) == 1


def test_a_stream_of_wide_rows_ends():
    script = """
import jax, numpy as np
from hdpvi import emissions, nrm
rng = np.random.default_rng(0)
x = 3 * rng.normal(size=(3, 30))[np.arange(1000) % 3] + rng.normal(size=(1000, 30))
print(nrm.fit(jax.random.key(0), nrm.NRMMixture(emissions.Gaussian.from_data(x)), x).num_clusters)
"""
    # The limit only tells a deadlock from an end: this takes seconds.
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300).stdout == "3\n"
