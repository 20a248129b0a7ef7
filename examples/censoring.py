"""A way of observing rows of your own: a sensor that reports its limit for any value at or beyond it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from numpyro.infer import MCMC

from hdpvi import emissions, hmm, mcmc, nrm


class Censored(emissions.Wrapper):
    """Counts in one column, of which `beyond[0]` stands for any of the values in `beyond`. The latent is which."""

    family: emissions.Family
    beyond: np.ndarray

    def observe(self, data):
        rows = self.inner.observe(data)
        censored = rows.observed & (data.values[:, 0] >= self.beyond[0])
        return rows._replace(log_base=jnp.where(censored, 0, rows.log_base), hidden=censored)

    def observed_log_likelihoods(self, weights, rows):
        tails = logsumexp(self.log_densities_beyond(weights), axis=0)
        return jnp.where(rows.hidden[:, None], tails, self.log_likelihoods(weights, rows.inputs))

    def sample_latents(self, key, weights, rows, states):
        return jax.random.categorical(key, self.log_densities_beyond(weights).T[states])

    def complete(self, rows, latents=None):
        inputs, log_base = self.encode_beyond()
        chosen = jnp.zeros(len(rows.inputs), int) if latents is None else latents
        return emissions.Encoded(
            inputs=jnp.where(rows.hidden[:, None], inputs[chosen], rows.inputs),
            observed=rows.observed,
            log_base=rows.log_base + jnp.where(rows.hidden, log_base[chosen], 0),
        )

    def encode_beyond(self):
        values = jnp.asarray(self.beyond, float)[:, None]
        return self.encode(values, jnp.zeros((len(values), 0, 1))), self.log_base(values)

    def log_densities_beyond(self, weights):
        """(values, K)."""
        inputs, log_base = self.encode_beyond()
        return self.log_likelihoods(weights, inputs.astype(weights.dtype)) + log_base[:, None].astype(weights.dtype)


def main():
    """The higher of two rates, which are 2 and 14, from counts that stop at 12: by each of the three engines."""
    states = np.arange(1200) // 100 % 2
    counts = np.minimum(np.random.default_rng(0).poisson(np.array([2, 14])[states]), 12)
    key = jax.random.key(0)
    family = Censored(emissions.Poisson(1.0, 0.1), np.arange(12, 80))

    model = hmm.HDPHMM(family)
    fitted = hmm.parameters(model, hmm.fit(key, model, counts).posterior)

    sampler = MCMC(mcmc.BlockedGibbs(model, max_states=6), num_warmup=100, num_samples=200, progress_bar=False)
    sampler.run(key, counts, extra_fields=["latents"])
    drawn = np.where(counts == 12, family.beyond[sampler.get_extra_fields()["latents"]], counts)

    mixture = nrm.NRMMixture(family)
    clusters = nrm.parameters(mixture, nrm.fit(key, mixture, counts, num_epochs=10, shuffle=True).posterior)
    return {
        "as reported": counts[states == 1].mean(),
        "hmm": fitted.emissions["mean"].max(),
        "mcmc": drawn[:, states == 1].mean(),
        "nrm": clusters.emissions["mean"][clusters.sizes > 100].max(),
    }


if __name__ == "__main__":
    print(main())
