"""Joint-distribution tests of groups, offsets, mixtures and the switching linear system.

Chains alternate a sweep with fresh data given all that they drew, which is read through `read_parameters`. They must
then settle in the prior, which is simulated in NumPy.
"""

import jax
import numpy as np
import pytest

import hdpvi
from hdpvi import emissions, hmm, mcmc
from tests.mcmc import geweke

pytestmark = pytest.mark.ci

LENGTHS, SEQUENCE, STEP = geweke.LENGTHS, geweke.SEQUENCE, geweke.STEP
ROWS, SLOTS, CHAINS, SWEEPS = len(STEP), 3, 3000, 60
PRIORS = {"alpha": 1.5, "start_alpha": 2.0, "gamma": 3.0, "kappa": 1.0}


def dirichlet(rng, shapes):
    logs = geweke.log_gammas(rng, np.maximum(shapes, 1e-30))
    draws = np.exp(logs - logs.max(-1, keepdims=True))
    return draws / draws.sum(-1, keepdims=True)


def prior_paths(rng, count, groups, lags=0):
    """The paths, and each group's transitions."""
    beta = dirichlet(rng, np.full((count, 1, 1, SLOTS), PRIORS["gamma"] / SLOTS))
    alphas = np.r_[PRIORS["start_alpha"], [PRIORS["alpha"]] * SLOTS][:, None]
    rows = dirichlet(rng, np.repeat(alphas * beta + PRIORS["kappa"] * np.eye(SLOTS + 1, SLOTS, -1), 2, axis=1))
    z = np.zeros((count, ROWS), int)
    for t, step in enumerate(STEP):
        drawn = geweke.categorical(rng, rows[np.arange(count), groups[SEQUENCE[t]], z[:, t - 1] + 1 if step else 0])
        z[:, t] = z[:, t - 1] if 0 < step <= lags else drawn
    return z, rows[:, :, 1:]


def settle(kernel, fresh, first, **options):
    """The last draws and data of many chains. `fresh` gives data from the states and their parameters."""

    def each(function):
        def run(kernel, state, x):
            return function(kernel, state, (hdpvi.as_sequences(x, LENGTHS),))

        return jax.jit(jax.vmap(run, (None, 0, 0)), compiler_options={"xla_backend_optimization_level": 2})

    begin = each(lambda kernel, key, data: kernel.init(key, 0, None, data, options))
    sweep = each(
        lambda kernel, state, data: (after := kernel.sample(state, data, options), kernel.read_parameters(after))
    )
    x = first
    states = begin(kernel, jax.random.split(jax.random.key(0), CHAINS), x)
    for _ in range(SWEEPS):
        states, draws = sweep(kernel, states, x)
        x = fresh(states, jax.device_get(draws))
    return states, jax.device_get(draws), x


def path_statistics(z):
    same = z[:, :, None] == z[:, None, :]
    return {"states": (1 / same.sum(2)).sum(1), "stays": same[:, 2, 3], "near": same[:, 4, 8], "far": same[:, 4, 5]}


def own(values, *labels):
    return values[(np.arange(len(values))[:, None], *labels)]


def test_groups_offsets_and_mixtures():
    rng, groups = np.random.default_rng(0), np.array([0, 0, 1])
    inner = emissions.Gaussian([0.0], mean_precision=1.0, dof=8, scale=6.0)
    family = emissions.Offset(emissions.Mixture(inner, 1.5, max_components=2), spread=0.6, dof=8)
    start = geweke.padded(np.zeros((1, ROWS)))[0]
    kernel = mcmc.BlockedGibbs(
        hmm.HDPHMM(family, **PRIORS), max_states=SLOTS, groups=groups, start=start, split_merges=2
    )

    def rows(z, c, means, variances, shifts):
        x = own(means, z, c) + np.sqrt(own(variances, z, c)) * rng.normal(size=z.shape) + shifts[:, SEQUENCE]
        x[:, geweke.MISSING] = np.nan
        return x

    def statistics(z, c, means, variances, shifts, spread, transitions, x):
        residuals = x - own(means, z, c) - shifts[:, SEQUENCE]
        stays = transitions[np.arange(len(z)), :, z[:, 0], z[:, 1]]
        return path_statistics(z) | {
            "same component": (z[:, 0] == z[:, 1]) & (c[:, 0] == c[:, 1]),
            "shift": shifts[:, 0] ** 2,
            "lone shift": shifts[:, 1] ** 2,
            "spread": np.log(spread),
            "shift x spread": np.log(shifts**2).mean(1) * np.log(spread),
            "shift x mean": shifts[:, 0] * own(means, z, c)[:, 0],
            "variance": np.log(own(variances, z, c)[:, 0]),
            "residual": residuals[:, 0] ** 2,
            "own group": stays[:, 0],
            "other group": stays[:, 1],
        }

    def drawn(states, draws):
        z = np.asarray(states.paths)[:, SEQUENCE, STEP]
        means, variances = draws.emissions["mean"][..., 0], draws.emissions["covariance"][..., 0, 0]
        return z, np.asarray(states.latents[0]), means, variances, draws.others["offsets"][..., 0]

    count = 10 * CHAINS
    z, transitions = prior_paths(rng, count, groups)
    c = geweke.categorical(rng, own(dirichlet(rng, np.full((count, SLOTS, 2), 0.75)), z))
    variances = 6 / rng.chisquare(8, (count, SLOTS, 2))
    spread = np.sqrt(8 * 0.6**2 / rng.chisquare(8, count))
    prior = (
        z,
        c,
        np.sqrt(variances) * rng.normal(size=variances.shape),
        variances,
        spread[:, None] * rng.normal(size=(count, 3)),
    )
    x = rows(*prior)
    forward = statistics(*prior, spread, transitions, x)
    states, draws, x = settle(kernel, lambda *both: rows(*drawn(*both)), x[:CHAINS])
    scores = geweke.z_scores(
        forward, statistics(*drawn(states, draws), draws.others["spread"][:, 0], draws.transitions, x)
    )
    assert geweke.worst(scores) < geweke.LIMIT, scores


def test_the_switching_linear_system():
    rng = np.random.default_rng(0)
    family = emissions.AutoRegressive([[0.5, -0.2]], precision=20.0, dof=10, scale=6.0, intercept_precision=4.0)
    readout = mcmc.Readout([[0.7], [-0.4]], intercept=[1, 0], noise=[1, 2], dof=10, precision=6, tail_dof=5)
    start = geweke.padded(np.zeros((1, ROWS)))[0]
    kernel = mcmc.SwitchingLinearGibbs(
        hmm.HDPHMM(family, **PRIORS), readout, initial_covariance=1.5, max_states=SLOTS, start=start, split_merges=1
    )
    confidences = rng.uniform(0.3, 2, (ROWS, 2))
    confidences[7, 0] = 0

    def rows(x, loadings, intercept, variances):
        with np.errstate(divide="ignore", invalid="ignore"):
            noise = np.sqrt(variances[:, None] / confidences) * rng.standard_t(5, (*x.shape, 2))
        y = x[..., None] * loadings[:, None] + intercept[:, None] + np.where(confidences > 0, noise, 99)
        y[:, geweke.MISSING] = y[:, 3, 1] = np.nan
        return y

    def statistics(z, slopes, x, loadings, intercept, variances, y):
        residuals = y - x[..., None] * loadings[:, None] - intercept[:, None]
        return {
            "stays": z[:, 2] == z[:, 3],
            "across": z[:, 4] == z[:, 8],
            "first latent": x[:, 0] ** 2,
            "lone latent": x[:, 5] ** 2,
            "unseen latent": np.abs(x[:, 2]),
            "lag one": np.tanh(x[:, 3] * x[:, 4]),
            "lag two": np.tanh(x[:, 6] * x[:, 8]),
            "slope": own(slopes, z)[:, 3, 0],
            "second slope": own(slopes, z)[:, 3, 1],
            "loading": loadings[:, 0],
            "loading squared": (loadings[:, 1] + 0.4) ** 2,
            "intercept squared": (intercept[:, 0] - 1) ** 2,
            "noise": np.log(variances[:, 0]),
            "other noise": np.log(variances[:, 1]),
            "residual": np.abs(residuals[:, 0, 1]),
        }

    def drawn(states, draws):
        x = np.asarray(states.trajectories)[:, SEQUENCE, STEP, 0]
        return x, draws.others["loadings"][..., 0], draws.others["intercept"], draws.others["variances"]

    count = 10 * CHAINS
    z, _ = prior_paths(rng, count, [0, 0, 0], lags=2)
    scales = np.sqrt(6 / rng.chisquare(10, (count, SLOTS)))
    slopes = [0.5, -0.2] + scales[..., None] * rng.normal(size=(count, SLOTS, 2)) / np.sqrt(20)
    intercepts = scales * rng.normal(size=scales.shape) / 2
    x = np.sqrt(1.5) * rng.normal(size=z.shape)
    for t in np.flatnonzero(STEP >= 2):
        mean = (own(slopes, z)[:, t] * x[:, [t - 1, t - 2]]).sum(1) + own(intercepts, z)[:, t]
        x[:, t] = mean + own(scales, z)[:, t] * rng.normal(size=count)
    variances = 10 * np.array([1, 2]) / rng.chisquare(10, (count, 2))
    loadings, intercept = np.array([[[0.7, -0.4]], [[1, 0]]]) + np.sqrt(variances / 6) * rng.normal(size=(2, count, 2))
    y = rows(x, loadings, intercept, variances)
    forward = statistics(z, slopes, x, loadings, intercept, variances, y)
    options = {"confidences": hdpvi.as_sequences(confidences, LENGTHS)}
    states, draws, y = settle(kernel, lambda *both: rows(*drawn(*both)), y[:CHAINS], **options)
    z = np.asarray(states.paths)[:, SEQUENCE, STEP]
    scores = geweke.z_scores(forward, statistics(z, draws.emissions["coefficients"][:, :, 0], *drawn(states, draws), y))
    assert geweke.worst(scores) < geweke.LIMIT, scores
