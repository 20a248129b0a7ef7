"""A new memoized model: a Dirichlet-process mixture, as three steps. The data are generated.

`memoized.fit` adds batches, restarts, checkpoints, a progress bar and Ctrl-C.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, digamma, logsumexp

from hdpvi import emissions, memoized


@jax.tree_util.register_dataclass
@dataclass
class Mixture:
    """Weights by stick breaking, with u_k ~ Beta(1, gamma); q uses the first `num_clusters` of them."""

    family: emissions.Family
    gamma: float = 1.0
    num_clusters = 8

    def encode(self, rows):
        return self.family.encode(rows, history=jnp.zeros((len(rows), 0, rows.shape[1])))

    def init(self, key, rows):
        """Each row goes to the nearest of some random ones."""
        centers = jax.random.choice(key, rows, (self.num_clusters,), replace=False)
        shares = jax.nn.one_hot(((rows[:, None] - centers) ** 2).sum(2).argmin(1), self.num_clusters)
        return None, {
            "sizes": shares.sum(0),
            "features": self.family.statistics(shares, self.encode(rows)),
            "rest": 0.0,
        }

    @jax.jit
    def local_step(self, parameters, rows):
        inputs = self.encode(rows)
        logits = parameters["log_weights"] + self.family.log_likelihoods(parameters["emissions"], inputs)
        log_shares = logits - logsumexp(logits, axis=1, keepdims=True)
        shares = jnp.exp(log_shares)
        rest = self.family.log_base(rows).sum() - (shares * log_shares).sum()  # with the entropy of q(z)
        return {"sizes": shares.sum(0), "features": self.family.statistics(shares, inputs), "rest": rest}, None

    @jax.jit
    def global_step(self, parameters, total):
        """q(u_k) = Beta(1 + n_k, gamma + n_>k). At the optimum, each factor's terms collapse to its log evidence."""
        order = jnp.argsort(-total["sizes"])  # The ELBO is highest when the largest cluster has the first stick.
        sizes = total["sizes"][order]
        ones, zeros = 1 + sizes, self.gamma + sizes.sum() - sizes.cumsum()
        log_u, log_rest = digamma(ones) - digamma(ones + zeros), digamma(zeros) - digamma(ones + zeros)
        parameters = {
            "log_weights": (log_u + log_rest.cumsum() - log_rest)[jnp.argsort(order)],
            "emissions": jax.vmap(self.family.expected_weights)(total["features"]),
            "sizes": total["sizes"],
        }
        sticks = (betaln(ones, zeros) - betaln(1, self.gamma)).sum()
        return parameters, sticks + jax.vmap(self.family.log_evidence)(total["features"]).sum() + total["rest"]


def main():
    rng = np.random.default_rng(0)
    rows = 8 * np.array([[0, 0], [1, 0], [0, 1]])[rng.choice(3, 1500, p=[0.5, 0.3, 0.2])] + rng.normal(size=(1500, 2))
    model = Mixture(emissions.Gaussian.from_data(rows))
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder) / "mixture.hdpvi"
        result = memoized.fit(
            jax.random.key(0), model, rows, num_batches=3, num_restarts=2, tolerance=1e-7, checkpoint=checkpoint
        )
    print(f"ELBO {result.elbo:,.1f} after {len(result.elbo_trace)} laps; sizes {result.parameters['sizes'].round()}")
    return result


if __name__ == "__main__":
    main()
