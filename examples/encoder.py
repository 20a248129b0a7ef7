"""An encoder trained by optax through the HDP-HMM's bound. The data are generated.

Three states differ in a plane that is hidden among ten louder dimensions of noise. The encoder projects onto a
plane and whitens it, so it cannot raise the bound by shrinking its output: only by finding structure in time.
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
    projection_key, start_key = jax.random.split(jax.random.key(0))
    projection, optimizer = jax.random.normal(projection_key, (12, 2)), optax.adam(0.05)

    def fit(projection):
        codes = encode(projection, x)
        return hmm.laps(MODEL, hmm.init(start_key, MODEL, codes, max_states=3, init_states=3), codes, 5)[0]

    def distance(projection):
        return metrics.hamming_distance(states, hmm.viterbi(MODEL, fit(projection), encode(projection, x)))

    @jax.jit
    def step(projection, memory, posterior):
        # At the best posterior, the bound's gradient does not depend on how that posterior moves.
        gradient = jax.grad(lambda p: -hmm.elbo(MODEL, posterior, encode(p, x)))(projection)
        change, memory = optimizer.update(gradient, memory)
        return optax.apply_updates(projection, change), memory

    before, memory = distance(projection), optimizer.init(projection)
    for _ in range(num_steps):
        projection, memory = step(projection, memory, fit(projection))
    after = distance(projection)
    print(f"Hamming distance {before:.3f} before training, {after:.3f} after")
    return before, after


if __name__ == "__main__":
    main()
