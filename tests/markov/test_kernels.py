"""A chain kernel of the user's own, wherever `method=` is taken."""

from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi import emissions, hmm, markov
from hdpvi.markov import kernels
from tests.markov.test_chains import random_chain
from tests.oracles import smooth_by_enumeration
from tests.support import levels


@dataclass(frozen=True)
class Textbook:
    """The forward recursion in log space, and its gradient. Its best path is always in the last state."""

    def smooth(self, chains):
        def lane(transitions, values, starts, weights):
            def step(message, row):
                joint = jnp.where(row[1], chains.log_initial, logsumexp(message + transitions.T, axis=1)) + row[0]
                return joint - logsumexp(joint), logsumexp(joint)

            scales = jax.lax.scan(step, jnp.zeros_like(values[0]), (values, starts))[1]
            return (scales * weights).sum(), scales

        finite = jnp.maximum(chains.log_transitions, -1e30)
        (counts, marginals), scales = jax.vmap(jax.grad(lane, (0, 1), has_aux=True), (None, 0, 0, 0))(
            finite, *chains[2:]
        )
        return kernels.Smoothing(scales, marginals, counts)

    def sample(self, key, chains):
        return kernels.Sequential().sample(key, chains)

    def best_path(self, chains):
        return jnp.full(chains.starts.shape, len(chains.log_initial) - 1)


def test_the_chain_functions_call_it():
    initial, transitions, values = random_chain(0, (6, 3))
    mask = np.array([0, 1, 1, 0, 1, 1], bool)
    out = markov.forward_backward(initial, transitions, values, mask, Textbook())
    expected = smooth_by_enumeration(initial, transitions, values[mask])
    chex.assert_trees_all_close((out[0], out[1][mask], out[2]), tuple(expected), atol=1e-5)
    slopes = jax.grad(markov.log_normalizer, 2)(initial, transitions, values, mask, Textbook())
    assert_allclose(slopes, out.marginals, atol=1e-6)
    assert_array_equal(markov.viterbi(initial, transitions, values, mask, Textbook()), np.where(mask, 2, -1))


def test_a_subclass_is_called_through_what_it_overrides():
    class Last(kernels.Sequential):
        best_path = Textbook.best_path

    assert (markov.viterbi(*random_chain(0, (6, 3)), method=Last()) == 2).all()


@pytest.mark.ci
def test_a_fit_takes_it():
    data = hdpvi.as_sequences(np.concatenate(levels()[0]), [700, 300, 150, 50])
    model = hmm.HDPHMM(emissions.Gaussian.from_data(data))
    ours, usual = (hmm.fit(jax.random.key(0), model, data, method=method) for method in (Textbook(), "auto"))
    assert ours.num_states == 3
    assert_allclose(ours.elbo, usual.elbo, rtol=1e-6)


@pytest.mark.parametrize(("method", "message"), [(kernels.Sequential, r"write Sequential\(\)"), (3, "method must be")])
def test_what_is_no_kernel_is_refused(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        markov.viterbi(*random_chain(0, (6, 3)), method=method)
