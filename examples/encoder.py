"""An encoder trained by optax through the HDP-HMM's bound. The data are generated.

Three states differ in a plane that is hidden among ten louder dimensions of noise. The encoder projects onto a
plane and whitens it, so it cannot raise the bound by shrinking its output: only by finding structure in time.

The number of states is not given. A random encoder shows no structure, and a model of one state has no gradient, so
training begins with spare states. Then `hmm.search` finds the number at every step, inside the compiled loop.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hdpvi import emissions, hmm, metrics

MODEL = hmm.HDPHMM(emissions.Gaussian(mean=np.zeros(2), mean_precision=0.1, dof=4, scale=0.5), gamma=2, kappa=50)
MAX_STATES = 6


def generate(seed=0):
    rng = np.random.default_rng(seed)
    states = rng.integers(3, size=(8, 10)).repeat(25, axis=1)
    hidden = rng.normal(size=(8, 250, 12)) * np.r_[1, 1, [3] * 10]
    hidden[..., :2] += np.array([[0, 0], [4, 0], [0, 4]])[states]
    return hidden @ np.linalg.qr(rng.normal(size=(12, 12)))[0], states


def encode(projection, x):
    codes = (x - x.mean((0, 1))) @ projection
    root = jnp.linalg.cholesky(jnp.cov(codes.reshape(-1, 2).T))
    return codes @ jnp.linalg.inv(root).T


def with_spare_states(key, codes):
    start = hmm.init(key, MODEL, codes, max_states=MAX_STATES, init_states=MAX_STATES)
    # At the best posterior, the bound's gradient does not depend on how that posterior moves.
    posterior = hmm.laps(MODEL, start, jax.lax.stop_gradient(codes), 5)[0]
    return posterior, hmm.elbo(MODEL, posterior, codes)


def with_search(key, codes):
    return hmm.search(key, MODEL, codes, max_states=MAX_STATES)


def train(key, fit, projection, x, num_steps):
    """The projection and the posterior at each step."""
    optimizer = optax.adam(0.05)

    def loss(projection, key):
        posterior, elbo = fit(key, encode(projection, x))
        return -elbo, posterior

    def step(carry, key):
        projection, memory = carry
        gradient, posterior = jax.grad(loss, has_aux=True)(projection, key)
        change, memory = optimizer.update(gradient, memory)
        return (optax.apply_updates(projection, change), memory), (projection, posterior)

    return jax.lax.scan(step, (projection, optimizer.init(projection)), jax.random.split(key, num_steps))[1]


def main(seed=0):
    x, states = generate()
    projection_key, first_key, second_key = jax.random.split(jax.random.key(seed), 3)
    first = train(first_key, with_spare_states, jax.random.normal(projection_key, (12, 2)), x, 120)
    second = train(second_key, with_search, first[0][-1], x, 30)

    def distance(when, history, index):
        projection, posterior = jax.tree.map(lambda steps: steps[index], history)
        found = metrics.hamming_distance(states, hmm.viterbi(MODEL, posterior, encode(projection, x)))
        print(f"{when} training: {posterior.num_states} states, Hamming distance {found:.3f}")
        return found

    return distance("before", first, 0), distance("after", second, -1)


if __name__ == "__main__":
    main()
