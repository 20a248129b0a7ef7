"""An emission family of your own: waiting times, with a Gamma prior on each state's rate."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from hdpvi.emissions import Family


class Exponential(Family):
    """log p(x | rate) = log(rate) * 1 - rate * x, so the features are (1, x) and the weights (log rate, -rate)."""

    shape: float = 1.0
    rate: float = 1.0

    num_columns = 1
    support = "a positive number"

    def in_support(self, values):
        return values > 0

    def features(self, inputs):
        return jnp.column_stack([jnp.ones_like(inputs), inputs])

    def log_evidence(self, statistics):
        shape, rate = self.shape + statistics[0], self.rate + statistics[1]
        return gammaln(shape) - shape * jnp.log(rate) - gammaln(self.shape) + self.shape * jnp.log(self.rate)

    def sample_weights(self, key, statistics):
        log_rate = jax.random.loggamma(key, self.shape + statistics[0]) - jnp.log(self.rate + statistics[1])
        return jnp.array([log_rate, -jnp.exp(log_rate)])

    def mean_weights(self, statistics):
        rate = (self.shape + statistics[0]) / (self.rate + statistics[1])
        return jnp.array([jnp.log(rate), -rate])

    def parameters(self, weights):
        return {"rate": -weights[1]}

    def draw(self, key, parameters, history):
        return jax.random.exponential(key, (1,)) / parameters["rate"]
