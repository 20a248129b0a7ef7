"""Geweke's joint-distribution test, with the forward simulation written in plain NumPy.

Many chains start from exact draws of the joint distribution, then alternate a sweep with fresh data given the
path. If the sweep is right they keep that distribution. The chains are independent, so each statistic gives a
z-score against a large forward sample, with no autocorrelation to estimate.

A sweep that changes nothing keeps the distribution too. So `check_movement` holds every variable against its start.
"""

import jax
import numpy as np
from numpyro import distributions

import hdpvi
from hdpvi import emissions, hmm, mcmc

LENGTHS = (5, 1, 3)
SEQUENCE, STEP = np.repeat(np.arange(3), LENGTHS), np.concatenate([np.arange(n) for n in LENGTHS])
MISSING = 2
FAMILY = emissions.Categorical(3, 0.4)
GAMMAS = {"alpha": (3.0, 1.5), "gamma": (4.0, 4.0), "kappa": (2.0, 1.0)}
LIMIT = 4.0
LEAST_MOVEMENT = 0.1
SHARE = (2.0, 3.0)  # of the Beta prior on kappa / (alpha + kappa), whose sum then has the Gamma prior of alpha


def model(kappa):
    return hmm.HDPHMM(FAMILY, alpha=1.5, start_alpha=2.0, gamma=1.2, kappa=kappa)


def hyperpriors(sticky):
    return mcmc.Hyperpriors(
        **{name: distributions.Gamma(*p) for name, p in GAMMAS.items() if sticky or name != "kappa"}
    )


def dawson_priors():
    return mcmc.Hyperpriors(
        gamma=distributions.Gamma(*GAMMAS["gamma"]),
        alpha_plus_kappa=distributions.Gamma(*GAMMAS["alpha"]),
        kappa_share=distributions.Beta(*SHARE),
    )


def categorical(rng, weights):
    cumulative = np.cumsum(weights, axis=-1)
    return (cumulative < rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).sum(-1)


def log_gammas(rng, shapes):
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(rng.gamma(shapes + 1)) + np.log(rng.random(shapes.shape)) / shapes


def draw_top_level(rng, kernel, count, sticks=None):
    """Hyperparameters and beta: weak-limit, or by breaking `sticks` sticks."""
    priors = kernel.hyperpriors
    values = {
        name: np.full(count, getattr(kernel._model, name))
        if getattr(priors, name) is None
        else rng.gamma(shape, 1 / rate, count)
        for name, (shape, rate) in GAMMAS.items()
    }
    if priors.kappa_share is not None:
        total, share = rng.gamma(GAMMAS["alpha"][0], 1 / GAMMAS["alpha"][1], count), rng.beta(*SHARE, count)
        values |= {"alpha": total * (1 - share), "kappa": total * share}
    if sticks:
        u = rng.beta(1, values["gamma"][:, None], (count, sticks))
        return values, u * np.cumprod(np.c_[np.ones(count), 1 - u[:, :-1]], axis=1)
    draws = log_gammas(rng, np.repeat(values["gamma"][:, None] / kernel.max_states, kernel.max_states, 1))
    beta = np.exp(draws - draws.max(1, keepdims=True))
    return values, beta / beta.sum(1, keepdims=True)


def draw_paths(rng, values, beta, start_alpha):
    """With each row of pi integrated out, as a Polya urn."""
    count, size = beta.shape
    z, source = np.zeros((2, count, len(STEP)), int)
    for t, step in enumerate(STEP):
        source[:, t] = z[:, t - 1] if step else -1
        weights = (values["alpha"][:, None] if step else start_alpha) * beta
        weights = weights + values["kappa"][:, None] * (np.arange(size) == source[:, t, None])
        for s in range(t):
            weights[np.arange(count), z[:, s]] += source[:, s] == source[:, t]
        z[:, t] = categorical(rng, weights)
    return z


def urn(rng, groups, fresh):
    """Within each group, a draw copies an earlier one or is `fresh(t, earlier)`; see the callers for the odds."""
    out = np.zeros_like(groups)
    for t in range(groups.shape[1]):
        same = (groups[:, :t] == groups[:, t, None]) & (np.arange(t) != MISSING)
        mass, value = fresh(np.where(same, out[:, :t], -1))
        choice = categorical(rng, np.c_[same, np.full(len(out), mass)])
        out[:, t] = np.c_[out[:, :t], value][np.arange(len(out)), choice]
    return out


def draw_data(rng, groups):
    x = urn(rng, groups, lambda earlier: (3 * 0.4, rng.integers(3, size=len(earlier)))).astype(float)
    x[:, MISSING] = np.nan
    return x


def draw_components(rng, z, concentration):
    return urn(rng, z, lambda earlier: (concentration, earlier.max(1, initial=-1) + 1))


def compact(z, beta, size):
    """Move the states in use to the first slots."""
    used = np.zeros(beta.shape, bool)
    np.put_along_axis(used, z, True, axis=1)
    order = np.argsort(~used, axis=1, kind="stable")
    kept = np.take_along_axis(beta * used, order, 1)[:, :size]
    return np.take_along_axis(np.argsort(order, axis=1), z, 1), np.c_[kept, np.maximum(1 - kept.sum(1), 0)]


def path_statistics(z, x, beta):
    same = z[:, :, None] == z[:, None, :]
    first = np.take_along_axis(beta, z, 1)
    return {
        "states": (1 / same.sum(2)).sum(1),
        "stays": (z[:, 1:] == z[:, :-1])[:, STEP[1:] > 0].sum(1),
        "returns": same[:, 0, 2] & ~same[:, 0, 1],
        "shared start": same[:, 0, 5].astype(int) + same[:, 0, 6],
        "across": same[:, 4, 8],
        "first beta": first[:, 0],
        "later beta": first[:, 4],
        "fit": (same & (x[:, :, None] == x[:, None, :])).sum((1, 2)),
        "misfit": (same & (np.abs(x[:, :, None] - x[:, None, :]) > 0)).sum((1, 2)),
    }


def with_values(statistics, values):
    """The hyperparameters' moments, and their products with what they govern."""
    for name, value in values.items():
        log_value = np.log(np.asarray(value, float) + 1e-3)
        statistics |= {name: log_value, f"{name} squared": log_value**2}
        statistics |= {f"{name} x {other}": log_value * statistics[other] for other in ("states", "stays")}
    return statistics


def z_scores(forward, chains):
    def score(a, b):
        a, b = np.asarray(a, float), np.asarray(b, float)
        return (a.mean() - b.mean()) / np.sqrt(a.var() / len(a) + b.var() / len(b) + 1e-10)

    return {name: round(score(chains[name], forward[name]), 2) for name in forward}


def worst(scores):
    return np.abs(list(scores.values())).max()


def check_movement(before, after, fixed=()):
    """Each named variable must have changed in a fair share of the chains, in each of its entries; unless `fixed`.

    The variables are chosen so that renumbering the states does not change them, where it could stand for a move.
    """
    stuck = []
    for name in before:
        first, last = (np.asarray(values[name], float) for values in (before, after))
        changed = ~np.isclose(first, last, rtol=1e-4, atol=1e-6)
        if name in fixed:
            assert not changed.any(), f"{name} should be fixed, but moved"
        elif changed.mean(0).min() < LEAST_MOVEMENT:
            stuck.append(name)
    assert not stuck, f"stayed put: {', '.join(stuck)}"


def fixed_values(kernel):
    """The hyperparameters that have no prior."""
    tied = ("alpha", "kappa") if kernel.hyperpriors.kappa_share is not None else ()
    return [name for name in GAMMAS if getattr(kernel.hyperpriors, name) is None and name not in tied]


def company(z):
    """For each step, how many steps share its state."""
    return (z[:, :, None] == z[:, None, :]).sum(2)


def padded(z):
    paths = np.full((len(z), len(LENGTHS), max(LENGTHS)), -1, np.int32)
    paths[:, SEQUENCE, STEP] = z
    return paths


@jax.jit(compiler_options={"xla_backend_optimization_level": 2})  # Unlike most tests, these wait on the run.
def sweep(kernel, states, x):
    return jax.vmap(lambda state, x: kernel.sample(state, (hdpvi.as_sequences(x, LENGTHS),), {}))(states, x)


def blank_states(kernel, x, count, seed, start=None):
    """States of the right shapes, for the test to fill in."""
    data = hdpvi.as_sequences(x, LENGTHS)
    start = padded(np.zeros((1, len(STEP))))[0] if start is None else start
    shapes = jax.eval_shape(lambda key: kernel.init(key, 0, start, (data,), {}), jax.random.key(0))
    states = jax.tree.map(lambda s: np.zeros((count, *s.shape), s.dtype), shapes._replace(rng_key=None))
    return states._replace(rng_key=jax.random.split(jax.random.key(seed), count))


def hmm_scores(kernel, count, sweeps, seed=0):
    """z-scores for one of the four HDP-HMM kernels."""
    rng = np.random.default_rng(seed)

    def forward(count):
        values, beta = draw_top_level(rng, kernel, count, None if kernel.weak_limit else 60)
        z = draw_paths(rng, values, beta, kernel._model.start_alpha)
        z, beta = (z, np.c_[beta, np.zeros(count)]) if kernel.weak_limit else compact(z, beta, kernel.max_states)
        components = draw_components(rng, z, kernel.mixture.concentration) if kernel.mixture else 0 * z
        return values, beta, z, components, draw_data(rng, 100 * z + components)

    def statistics(values, beta, z, components, x):
        groups = np.delete(100 * z + components, MISSING, 1)
        extra = {"components": (1 / (groups[:, :, None] == groups[:, None, :]).sum(2)).sum(1)}
        return with_values(path_statistics(z, x, beta) | extra, values)

    def variables(values, beta, z, components):
        mixed = {"components": components} if kernel.mixture else {}
        return values | {"paths": company(z), "weights": np.max(beta[:, :-1], 1)} | mixed

    def drawn(states):
        """Those that a sweep draws afresh."""
        return {
            "transitions": states.parameters.log_rows[:, 0].max(1),
            "emissions": states.parameters.emissions.weights[:, 0],
        }

    values, beta, z, components, x = forward(count)
    before = variables(values, beta, z, components)
    states = blank_states(kernel, x[0], count, seed)
    with np.errstate(divide="ignore"):
        states = states._replace(samples=states.samples | values, paths=padded(z), log_weights=np.log(beta))
    states = states._replace(components=components.astype(np.int32) if kernel.mixture else None)
    for index in range(sweeps):
        x = draw_data(rng, 100 * z + components) if index else x
        states = sweep(kernel, states, x)
        z = np.asarray(states.paths)[:, SEQUENCE, STEP]
        components = np.asarray(states.components) if kernel.mixture else components
        before = before if index else before | drawn(states)
    assert np.mean(states.samples.get("capacity_exceeded", 0)) < 0.01
    values = {name: states.samples[name] for name in values}
    beta = np.exp(states.log_weights)
    check_movement(before, variables(values, beta, z, components) | drawn(states), fixed_values(kernel))
    return z_scores(statistics(*forward(10 * count)), statistics(values, beta, z, components, x))
