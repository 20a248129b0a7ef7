"""Transitions that a covariate drives, with one of them forbidden, fitted by optax. The data are generated.

An animal rests, forages or flees. A threat makes it likelier to flee, and it never goes straight from fleeing to rest.
The same (T, K, K) array can go to `mcmc.HiddenMarkov` inside a numpyro model.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

from hdpvi import markov

REST, FORAGE, FLEE = range(3)
ALLOWED = np.ones((3, 3), bool)
ALLOWED[FLEE, REST] = False
LOG_INITIAL = np.log(np.full(3, 1 / 3))
TRUE = {"logits": 3 * np.eye(3), "effect": np.array([0.0, 1.5]), "speeds": np.array([0.0, 2.0, 5.0])}


def log_transitions(parameters, threat):
    """(T, K, K): those of step t lead into it. The effects are on each target, relative to rest."""
    logits = parameters["logits"] + threat[:, None, None] * jnp.append(0, parameters["effect"])
    return jax.nn.log_softmax(jnp.where(ALLOWED, logits, -jnp.inf))


def main():
    rng = np.random.default_rng(0)
    threat = rng.normal(size=3000)
    states = markov.sample_path(jax.random.key(0), LOG_INITIAL, log_transitions(TRUE, threat), np.zeros((3000, 3)))
    speed = rng.normal(TRUE["speeds"][states], 1)

    def loss(parameters):
        likelihoods = norm.logpdf(speed[:, None], parameters["speeds"])
        return -markov.log_normalizer(LOG_INITIAL, log_transitions(parameters, threat), likelihoods)

    optimizer = optax.adam(0.1)

    def step(carry, _):
        parameters, state = carry
        updates, state = optimizer.update(jax.grad(loss)(parameters), state)
        return (optax.apply_updates(parameters, updates), state), None

    first = {"logits": jnp.eye(3), "effect": jnp.zeros(2), "speeds": jnp.array([-1.0, 1.0, 4.0])}
    (fitted, _), _ = jax.lax.scan(step, (first, optimizer.init(first)), length=150)
    print(f"effect of a threat on foraging and fleeing {np.round(fitted['effect'], 2)} (true {TRUE['effect']})")
    return fitted


if __name__ == "__main__":
    main()
