"""The pure functions give one answer however they are run, and new values trace nothing anew."""

import chex
import jax
import numpy as np

import hdpvi
from hdpvi import emissions, hmm, markov
from tests.markov.test_chains import random_chain
from tests.oracles import smooth_by_enumeration
from tests.support import levels, posterior_of


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_forward_backward(self):
        chain = random_chain(0, (6, 3))
        out = self.variant(markov.forward_backward)(*map(np.float32, chain))
        chex.assert_trees_all_close(tuple(out), tuple(smooth_by_enumeration(*chain)), atol=1e-5)


def test_a_filter_under_jit_is_traced_once_and_equals_the_direct_call():
    x, z = map(np.array, levels())
    model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
    posterior = posterior_of(model, x, z)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(model, posterior, data, state):
        return hmm.filter(model, posterior, data, state)

    whole = hmm.filter(model, posterior, x[0, :30])
    state = jax.tree.map(jax.numpy.asarray, hmm.filter(model, posterior, x[0, :10]).state)
    for start in (10, 20):
        out = step(model.replace(gamma=float(start)), posterior, hdpvi.as_sequences(x[0, start : start + 10]), state)
        chex.assert_trees_all_close(out.log_predictive, whole.log_predictive[:, start : start + 10], atol=1e-3)
        state = out.state
