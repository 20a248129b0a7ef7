"""`BlockedGibbs` and NUTS in turn: states, plus a drug's effect that decays at an unknown rate. The data are generated.

Given the effect, the rows less the effect follow an HDP-HMM. Given the states and their parameters, the effect has an
ordinary posterior. Each kernel leaves its conditional invariant, so together they sample the whole model.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.infer.hmc import hmc

from hdpvi import emissions, hmm, mcmc

TRUE = {"height": 3.0, "half_life": 150.0}
TIMES = np.arange(1000)
WARMUP, DRAWS = 300, 300


def effect(logs):
    height, half_life = jnp.exp(logs)
    return height * 0.5 ** (TIMES / half_life)


def potential(y, means, deviations):
    """Minus the log posterior of the effect's logarithms, given each row's mean and standard deviation."""
    prior = distributions.Normal(jnp.log(jnp.array([1.0, 100.0])), 1.5)
    rows = distributions.Normal(means, deviations)
    return lambda logs: -prior.log_prob(logs).sum() - rows.log_prob(y - effect(logs)).sum()


def main():
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random(len(TIMES)) < 0.04) % 2
    y = rng.normal(4.0 * states, 0.5) + effect(np.log(list(TRUE.values())))

    gibbs = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.Gaussian.from_data(y)), max_states=6)
    start_nuts, step_nuts = hmc(potential_fn_gen=potential, algo="NUTS")

    def step(carry, _):
        chain, smooth = carry
        chain = gibbs.sample(chain, (y - effect(smooth.z),), {})
        drawn = gibbs.read_parameters(chain).emissions
        path = chain.paths[0]
        given = y, drawn["mean"][path, 0], jnp.sqrt(drawn["covariance"][path, 0, 0])
        # NUTS keeps its last energy and gradient, which were those of the old states.
        energy, gradient = jax.value_and_grad(potential(*given))(smooth.z)
        smooth = step_nuts(smooth._replace(potential_energy=energy, z_grad=gradient), model_args=given)
        return (chain, smooth), (jnp.exp(smooth.z), chain.samples["num_states"])

    logs = jnp.log(jnp.array([2.0, 100.0]))
    chain = gibbs.init(jax.random.key(0), 0, None, (y - effect(logs),), {})
    smooth = start_nuts(logs, WARMUP, model_args=(y, y.mean(), y.std()), rng_key=jax.random.key(1))
    _, (effects, sizes) = jax.lax.scan(step, (chain, smooth), length=WARMUP + DRAWS)
    means = dict(zip(TRUE, np.mean(effects[WARMUP:], 0).tolist(), strict=True))
    print(f"{np.median(sizes[WARMUP:]):.0f} states (true 2)")
    for name, value in means.items():
        print(f"{name} {value:.1f} (true {TRUE[name]})")
    return means


if __name__ == "__main__":
    main()
