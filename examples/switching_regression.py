"""NUTS on a regression whose coefficients switch, with the states summed out. The data are generated."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

from hdpvi import mcmc

SLOPES, NOISE = np.array([-1.0, 2.0]), 0.5


def model(x, y=None):
    log_initial, log_transitions = mcmc.sticky_hdp("chain", 2, alpha=2.0, gamma=4.0, kappa=20.0)
    ordered = distributions.TransformedDistribution(
        distributions.Normal(0, 2).expand([2]).to_event(1), distributions.transforms.OrderedTransform()
    )
    slopes = numpyro.sample("slopes", ordered)
    noise = numpyro.sample("noise", distributions.HalfNormal(1))
    by_state = distributions.Normal(x[:, None] * slopes, noise)
    numpyro.sample("y", mcmc.HiddenMarkov(log_initial, log_transitions, by_state), obs=y)


def main():
    rng = np.random.default_rng(0)
    x, states = rng.normal(size=400), np.cumsum(rng.random(400) < 0.04) % 2
    run = MCMC(NUTS(model), num_warmup=200, num_samples=200, progress_bar=False)
    run.run(jax.random.key(0), jnp.asarray(x), rng.normal(SLOPES[states] * x, NOISE))
    means = {name: np.mean(run.get_samples()[name], 0) for name in ("slopes", "noise", "chain_transitions")}
    print(f"slopes {means['slopes'].round(2)} (true {SLOPES}), noise {means['noise']:.2f} (true {NOISE})")
    print(f"probability of staying {np.diag(means['chain_transitions']).round(3)} (true 0.96)")
    return means


if __name__ == "__main__":
    main()
