"""An encoder trained by optax through the HDP-HMM's bound. The data are generated.

Three states differ in a plane that is hidden among ten louder dimensions of noise. The encoder projects onto a
plane and whitens it, so it cannot raise the bound by shrinking its output: only by finding structure in time.
The number of states is not given: `hmm.search` finds it again at every step, inside the compiled training loop.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hdpvi import emissions, hmm, metrics

MODEL = hmm.HDPHMM(emissions.Gaussian(mean=np.zeros(2), mean_precision=0.1, dof=4, scale=0.5), gamma=2, kappa=50)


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


def main(num_steps=150):
    x, states = generate()
    projection_key, search_key = jax.random.split(jax.random.key(0))
    optimizer = optax.adam(0.05)

    def loss(projection, key):
        # At the best posterior, the bound's gradient does not depend on how that posterior moves.
        posterior, elbo = hmm.search(key, MODEL, encode(projection, x), max_states=8)
        return -elbo, posterior

    def step(carry, key):
        projection, memory = carry
        gradient, posterior = jax.grad(loss, has_aux=True)(projection, key)
        change, memory = optimizer.update(gradient, memory)
        return (optax.apply_updates(projection, change), memory), (projection, posterior)

    first = jax.random.normal(projection_key, (12, 2))
    _, history = jax.lax.scan(step, (first, optimizer.init(first)), jax.random.split(search_key, num_steps))

    def distance(index):
        projection, posterior = jax.tree.map(lambda steps: steps[index], history)
        found = metrics.hamming_distance(states, hmm.viterbi(MODEL, posterior, encode(projection, x)))
        print(f"step {index}: {posterior.num_states} states, Hamming distance {found:.3f}")
        return found

    return distance(0), distance(num_steps - 1)


if __name__ == "__main__":
    main()
