"""A check that an emission family's methods agree with one another."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import instance
from hdpvi._foundation.devices.precision import call_in_float64
from hdpvi.data import Sequences
from hdpvi.emissions._checks import checked
from hdpvi.emissions._family import Family
from hdpvi.emissions._observations import observe

DRAWS = 20_000


def check_family(family: Family, data: Any) -> None:
    """Raise a ValueError that names each method of `family` that disagrees with the rest, on a few rows of `data`.

    Identities are held to rounding. Draws of weights and of rows are held to five standard errors.

    Args:
        family: the family to check, such as one of your own.
        data: (T, D) rows, or anything else that `hdpvi.as_sequences` accepts.

    Example:
        ```python
        import numpy as np
        from hdpvi import emissions

        counts = np.random.default_rng(0).poisson(3, size=(20, 2))
        emissions.check_family(emissions.Poisson(), counts)  # silent if all is well
        ```
    """
    identities, zero_means = call_in_float64(_measure, instance("family", family, Family), checked(family, data))
    problems = [
        name for name, (a, b) in identities.items() if a.shape != b.shape or not np.allclose(a, b, rtol=1e-6, atol=1e-7)
    ]
    problems += [
        name for name, x in zero_means.items() if not (np.abs(x.mean(0)) <= 5 * x.std(0) / np.sqrt(len(x)) + 1e-7).all()
    ]
    if problems:
        raise ValueError(f"{type(family).__name__} fails these checks: " + "; ".join(problems))


@jax.jit
def _measure(family: Family, data: Sequences) -> tuple[dict[str, tuple[Array, Array]], dict[str, Array]]:
    rows = observe(family, data, float)
    features, (weights_key, rows_key) = family.features(rows.inputs), jax.random.split(jax.random.key(0))
    statistics = rows.observed @ features
    evidence, expected, mean = (
        family.log_evidence(statistics),
        family.expected_weights(statistics),
        family.mean_weights(statistics),
    )
    shares, both = (
        jnp.stack([rows.observed, rows.observed * jnp.linspace(0, 1, len(features))], 1),
        jnp.stack([expected, mean]),
    )
    drawn = jax.vmap(family.sample_weights, (0, None))(jax.random.split(weights_key, DRAWS), statistics)

    history = jnp.nan_to_num(data.values[: family.num_lags]).astype(float)
    simulated = jax.vmap(family.draw, (0, None, None))(
        jax.random.split(rows_key, DRAWS), family.parameters(mean), history
    ).astype(float)
    new = family.encode(simulated, jnp.broadcast_to(history, (DRAWS, *history.shape)))
    # Under a normalised density the score has mean zero, in whatever direction the weights are moved.
    directions = jax.vmap(lambda change: jax.jvp(family.mean_weights, (statistics,), (change,))[1])(features[-20:])
    # Importance sampling of a predictive density, with a twentieth of a row so that the weights stay even.
    slight = features[rows.observed.argmax()] / 20

    identities = {
        "log_evidence of no rows is zero": (family.log_evidence(0 * statistics), jnp.zeros(())),
        "expected_weights is the gradient of log_evidence": (expected, jax.grad(family.log_evidence)(statistics)),
        "log_likelihoods is features times weights": (family.log_likelihoods(both, rows.inputs), features @ both.T),
        "statistics sums features": (family.statistics(shares, rows.inputs), shares.T @ features),
        "log_predictive is a difference of log_evidence": (
            family.log_predictive(family.predictor(statistics), rows.inputs),
            jax.vmap(family.log_evidence)(statistics + features) - evidence,
        ),
        "log_base is one finite number per row": (0 * family.log_base(simulated), jnp.zeros(DRAWS)),
    }
    return identities, {
        "sample_weights has the mean expected_weights": (drawn - expected) @ features[-20:].T,
        "sample_weights agrees with log_evidence": jnp.expm1(
            drawn @ slight + evidence - family.log_evidence(statistics + slight)
        ),
        "draw follows the density of mean_weights": family.log_likelihoods(directions, new),
    }
