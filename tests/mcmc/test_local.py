"""Joint-distribution tests of the local-transition, semi-Markov and factorial kernels; see `geweke` for the method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions
from numpyro.infer import MCMC
from scipy import stats
from scipy.special import logsumexp, softmax

from hdpvi import datasets, emissions, hmm, mcmc, metrics
from hdpvi.mcmc._bits import BinaryEmissions
from hdpvi.mcmc._channels import Channels, CorrelatedChannels
from tests.mcmc import geweke
from tests.mcmc.geweke import SEQUENCE, STEP, categorical

slow = pytest.mark.slow
effort = pytest.mark.parametrize(
    "effort",
    [pytest.param((1200, 4), marks=pytest.mark.ci), pytest.param((10_000, 20), marks=slow)],
    ids=["quick", "long"],
)
BINARY = emissions.BinaryLinearGaussian(
    [[0.5, -1], [1, 0.5], [0.8, 1], [-1, 1]], weight_scale=0.4, noise_shape=4, noise_rate=3, ones=1, zeros=2
)
CORRELATED = BINARY.replace(weights=np.c_[BINARY.weights, [0, 1, -0.5, 0.3]], full_covariance=True)
SIZE, LONGEST = 3, 3


class Uphill(mcmc.HammingSimilarity):
    """A user's own, and asymmetric: only bits that come on cost anything."""

    def divergence(self, source, target):
        return 2 * jnp.maximum(target - source, 0).sum()


def draw_channels(rng, family, count):
    weights = rng.normal(family.weights, 0.4, (count, *family.weights.shape))
    if not family.full_covariance:
        return Channels(weights, rng.gamma(4, 1 / 3, (count, 2)))
    covariances = stats.invwishart(2 * 4 + 3 - 1, 2 * 3 * np.eye(3)).rvs(count, random_state=rng)
    return CorrelatedChannels(weights, np.linalg.inv(np.linalg.cholesky(covariances)))


def roots(channels):
    if isinstance(channels, CorrelatedChannels):
        return np.asarray(channels.root, float)
    return np.sqrt(channels.precisions)[..., None] * np.eye(2)


def draw_linear(rng, channels, features):
    weights = np.asarray(channels.weights)
    means = weights[:, :1] + features @ weights[:, 1:]
    x = means + rng.normal(size=means.shape) @ np.linalg.inv(roots(channels)).mT
    x[:, geweke.MISSING], x[:, 3, 0], x[:, [1, 7], ::2] = np.nan, np.nan, np.nan
    return x


def linear_variables(channels, bits):
    precisions = roots(channels).mT @ roots(channels)
    noise = precisions if isinstance(channels, CorrelatedChannels) else channels.precisions
    return {"channel weights": channels.weights, "noise": noise, "bits": bits.sum(1)}


def linear_statistics(family, channels, features, x):
    weights, precisions = np.asarray(channels.weights), roots(channels).mT @ roots(channels)
    errors = np.nan_to_num(x - weights[:, :1] - features @ weights[:, 1:])
    products = errors.mT @ errors * precisions
    changes = np.abs(np.diff(features, axis=1))[:, STEP[1:] > 0]
    return {
        "on": features.mean((1, 2)),
        "on squared": features.mean((1, 2)) ** 2,
        "changes": changes.sum((1, 2)),
        "rises": (np.diff(features, axis=1)[:, STEP[1:] > 0] > 0).sum((1, 2)),
        "errors": np.trace(products, axis1=1, axis2=2),
        "joint errors": np.triu(products, 1).sum((1, 2)),
        "first precision": precisions[:, 0, 0],
        "last precision": precisions[:, -1, -1],
        "dependence": precisions[:, 0, -1] ** 2,
        "weights": ((weights - family.weights) ** 2).sum((1, 2)),
    }


def local_scores(kernel, count, sweeps):
    rng, similarity, semi = np.random.default_rng(0), kernel.similarity, isinstance(kernel, mcmc.SemiMarkovGibbs)
    binary = isinstance(kernel._model.family, emissions.BinaryLinearGaussian)
    family = kernel._model.family if binary else BINARY

    def divergences(locations):
        gaps = locations[:, None, :] - locations[:, :, None]
        return (2 * np.maximum(gaps, 0) if isinstance(similarity, Uphill) else gaps**2).sum(3)

    def forward(count):
        chain = np.arange(count)
        values, beta = geweke.draw_top_level(rng, kernel, count)
        values["decay"] = rng.exponential(size=count) * (similarity is not None)
        bits = (rng.random((count, SIZE, 3)) < rng.beta(1, 2, (count, 1, 3))).astype(float)
        locations = bits if binary else rng.normal(size=(count, SIZE, 2))
        shapes = np.where(np.arange(SIZE + 1)[:, None], values["alpha"][:, None, None], 2.0) * beta[:, None]
        logs = geweke.log_gammas(
            rng, np.maximum(shapes + values["kappa"][:, None, None] * np.eye(SIZE + 1, SIZE, -1), 1e-30)
        )
        logs[:, 1:] -= values["decay"][:, None, None] * divergences(locations) + np.where(
            np.eye(SIZE) * semi, np.inf, 0
        )
        durations = rng.gamma(3, 0.5, (count, SIZE, len(vars(kernel.durations)) if semi else 1))
        mean, shape = durations[..., :1], durations[..., -1:]
        extra = stats.poisson(mean) if durations.shape[2] == 1 else stats.nbinom(shape, shape / (shape + mean))
        hazards = (
            extra.pmf(np.arange(LONGEST)) / extra.sf(np.arange(LONGEST) - 1)
            if semi
            else np.ones((count, SIZE, LONGEST))
        )
        z, age = np.zeros((count, len(STEP)), int), 0
        for t, step in enumerate(STEP):
            jumps = (step == 0) | (rng.random(count) < hazards[chain, z[:, t - 1], np.minimum(age, LONGEST - 1)])
            z[:, t] = np.where(
                jumps, categorical(rng, softmax(logs[chain, z[:, t - 1] + 1 if step else 0], axis=1)), z[:, t - 1]
            )
            age = np.where(jumps, 0, age + 1)
        return values, beta, z, locations, durations, draw_channels(rng, family, count), logsumexp(logs, axis=2)

    def data(z, locations, channels):
        return (
            draw_linear(rng, channels, np.take_along_axis(locations, z[..., None], 1))
            if binary
            else geweke.draw_data(rng, z)
        )

    def statistics(values, beta, z, locations, durations, channels, x):
        own = np.take_along_axis(locations, z[..., None], 1)
        found = geweke.path_statistics(z, np.round(x[..., 1]) if binary else x, beta)
        if similarity:
            found |= {"travelled": (np.diff(own, axis=1)[:, :4] ** 2).sum((1, 2)), "spread": (locations**2).sum((1, 2))}
            found["decay x travelled"] = values["decay"] * found["travelled"]
        if semi:
            first = durations[np.arange(len(z)), z[:, 0]]
            found |= {"mean": first[:, 0], "shape": first[:, -1], "mean x stay": first[:, 0] * (z[:, 0] == z[:, 1])}
        return geweke.with_values(found | (linear_statistics(family, channels, own, x) if binary else {}), values)

    def variables(values, beta, z, locations, durations, channels, log_totals):
        found = values | {"paths": geweke.company(z), "weights": beta[:, :SIZE].max(1), "rates": log_totals}
        found |= {"durations": durations} if semi else {}
        if binary:
            return found | linear_variables(channels, locations)
        return found | ({"locations": locations} if similarity else {})

    values, beta, z, locations, durations, channels, log_totals = start = forward(count)
    before = variables(*start)
    x = data(z, locations, channels)
    states = geweke.blank_states(kernel, x[0], count, 0)
    with np.errstate(divide="ignore"):
        states = states._replace(
            paths=geweke.padded(z), log_weights=np.log(np.c_[beta, 0 * beta[:, 0]]), log_totals=log_totals
        )
    states = states._replace(samples={name: values.get(name, blank) for name, blank in states.samples.items()})
    states = states._replace(locations=locations if similarity else None, durations=durations if semi else None)
    if binary:
        states = states._replace(parameters=states.parameters._replace(emissions=BinaryEmissions(locations, channels)))
    for index in range(sweeps):
        x = data(z, locations, channels) if index else x
        states = geweke.sweep(kernel, states, x)
        z, locations = (
            np.asarray(states.paths)[:, SEQUENCE, STEP],
            np.asarray(states.locations) if similarity else locations,
        )
        channels = states.parameters.emissions.channels if binary else None
    values = {name: np.asarray(states.samples.get(name, values[name])) for name in values}
    end = values, np.exp(states.log_weights), z, locations, np.asarray(states.durations), channels
    fixed = geweke.fixed_values(kernel) + ["decay"] * (similarity is None)
    geweke.check_movement(before, variables(*end, states.log_totals), fixed)
    chains = statistics(*end, x)
    *prior, _ = forward(10 * count)
    return geweke.z_scores(statistics(*prior, data(prior[2], prior[3], prior[5])), chains)


def local(similarity, sticky, family=geweke.FAMILY, priors=None):
    model = geweke.model(2.0 * sticky).replace(family=family)
    return mcmc.LocalTransitionGibbs(
        model, similarity, max_states=SIZE, hyperpriors=priors or geweke.hyperpriors(sticky)
    )


def semi_markov(durations, similarity=None):
    options = {"max_states": SIZE, "max_duration": LONGEST, "hyperpriors": geweke.hyperpriors(False)}
    return mcmc.SemiMarkovGibbs(geweke.model(0.0), durations=durations, similarity=similarity, **options)


PRIOR = distributions.Gamma(3.0, 2.0)


@effort
@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: local(mcmc.HammingSimilarity(), True, BINARY), id="hamming, sticky"),
        pytest.param(lambda: local(mcmc.GaussianSimilarity(), False), id="gaussian"),
        pytest.param(lambda: semi_markov(mcmc.NegativeBinomialDurations(PRIOR, PRIOR)), id="semi-Markov"),
        pytest.param(
            lambda: local(mcmc.HammingSimilarity(), True, CORRELATED, geweke.dawson_priors()),
            id="correlated, Dawson's priors",
        ),
        pytest.param(lambda: local(Uphill(), False, BINARY), id="asymmetric", marks=slow),
        pytest.param(lambda: local(None, True), id="no similarity", marks=slow),
        pytest.param(
            lambda: semi_markov(mcmc.PoissonDurations(PRIOR), mcmc.GaussianSimilarity()),
            id="local semi-Markov",
            marks=slow,
        ),
    ],
)
def test_joint_distribution(build, effort):
    scores = local_scores(build(), *effort)
    assert geweke.worst(scores) < geweke.LIMIT, scores


@effort
@pytest.mark.parametrize("family", [BINARY, pytest.param(CORRELATED, marks=slow)], ids=["independent", "correlated"])
def test_joint_distribution_of_the_factorial_kernel(family, effort):
    rng, kernel, (count, sweeps) = np.random.default_rng(0), mcmc.FactorialGibbs(family, concentration=0.7), effort

    def forward(count):
        on, bits = rng.beta(0.7, 0.7, (3, count, 3)), np.zeros((count, len(STEP), 3))
        for t, step in enumerate(STEP):
            bits[:, t] = rng.random((count, 3)) < (np.where(bits[:, t - 1], on[2], on[1]) if step else on[0])
        return draw_channels(rng, family, count), bits

    channels, bits = forward(count)
    features = np.stack([geweke.padded(bits[..., bit]) for bit in range(3)], axis=-1).astype(np.int8)
    states = geweke.blank_states(kernel, draw_linear(rng, channels, bits)[0], count, 0, features[0])._replace(
        features=features, channels=channels
    )
    before = linear_variables(channels, bits)
    for _ in range(sweeps):
        x = draw_linear(rng, channels, bits)
        states = geweke.sweep(kernel, states, x)
        before.setdefault("transitions", states.log_rows)
        channels, bits = states.channels, np.asarray(states.features)[:, SEQUENCE, STEP]
    geweke.check_movement(before, linear_variables(channels, bits) | {"transitions": states.log_rows})
    prior = forward(10 * count)
    scores = geweke.z_scores(
        linear_statistics(family, *prior, draw_linear(rng, *prior)), linear_statistics(family, channels, bits, x)
    )
    assert geweke.worst(scores) < geweke.LIMIT, scores


@pytest.mark.ci
@pytest.mark.parametrize("name", ["decay", "locations"])
def test_a_variable_that_stays_put_is_caught(name, monkeypatch):
    def sweep(kernel, states, x, sweep=geweke.sweep):
        moved = sweep(kernel, states, x)
        if name == "locations":
            return moved._replace(locations=states.locations)
        return moved._replace(samples=moved.samples | {name: states.samples[name]})

    monkeypatch.setattr(geweke, "sweep", sweep)
    with pytest.raises(AssertionError, match=f"stayed put: {name}(\n|$)"):
        local_scores(local(mcmc.GaussianSimilarity(), False), 1200, 4)


@pytest.mark.ci
def test_with_similarity_one_the_posterior_is_that_of_blocked_gibbs():
    class Alike(mcmc.Similarity):
        def divergence(self, source, target):
            return 0 * source

    x, together = np.tile([0, 0, np.nan, 2, 2, 1, 2, 0, 0], (1500, 1)), []
    for kernel in (
        mcmc.BlockedGibbs(geweke.model(2.0), max_states=4, split_merges=0),
        mcmc.LocalTransitionGibbs(geweke.model(2.0), Alike(decay_prior=None), max_states=4),
    ):
        states = geweke.blank_states(kernel, x[0], len(x), 0)
        states = states._replace(paths=geweke.padded(np.zeros(x.shape)), log_weights=states.log_weights - np.log(4))
        for _ in range(25):
            states = geweke.sweep(kernel, states, x)
        z = np.asarray(states.paths)[:, SEQUENCE, STEP]
        together.append((z[:, :, None] == z[:, None, :]).mean(0))
    np.testing.assert_allclose(*together, atol=0.06)


def test_binary_features_are_recovered_and_millions_of_failures_stay_finite():
    rng = np.random.default_rng(0)
    features, weights = rng.integers(2, size=(12, 3)).repeat(25, axis=0), rng.normal(size=(4, 8))
    x = rng.normal(weights[0] + features @ weights[1:], 0.3)
    model = hmm.HDPHMM(emissions.BinaryLinearGaussian(weights=weights), alpha=20, kappa=0)
    run = MCMC(
        mcmc.LocalTransitionGibbs(model, mcmc.HammingSimilarity(15, None), max_states=20),
        num_warmup=60,
        num_samples=10,
        progress_bar=False,
    )
    run.run(jax.random.key(0), x, extra_fields=("features",))
    assert run.get_extra_fields()["features"].shape == (10, 1, 300, 3)
    assert metrics.f1_score(features, run.get_extra_fields()["features"][-1, 0]) > 0.9
    assert run.get_samples()["failures"].max() > 1e6
    assert all(np.isfinite(values).all() for values in run.get_samples().values())


@slow
def test_explicit_durations_segment_better_than_stickiness():
    from bench.local_transitions import durations

    sticky, semi = durations()
    assert semi["Hamming"] < sticky["Hamming"] - 0.02


@slow
def test_held_out_likelihood_of_a_semi_markov_model():
    (x, _), (held_out, _) = datasets.regular_durations(), datasets.regular_durations(1)
    model, scores = hmm.HDPHMM(emissions.Gaussian.from_data(x)), []
    for kernel in (mcmc.BlockedGibbs(model, max_states=8), mcmc.SemiMarkovGibbs(model, max_states=8)):
        run = MCMC(kernel, num_warmup=150, num_samples=20, progress_bar=False)
        run.run(jax.random.key(0), x, extra_fields=("parameters",))
        scores.append(mcmc.log_predictive(run, held_out).sum())
    assert scores[0] < scores[1] < scores[0] + 500


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcmc.LocalTransitionGibbs(geweke.model(0), mcmc.HammingSimilarity()), "needs BinaryLinearGaussian"),
        (lambda: mcmc.LocalTransitionGibbs(geweke.model(0), "hamming"), "similarity must be"),
        (lambda: mcmc.GaussianSimilarity(decay=-1), "decay"),
        (lambda: mcmc.SemiMarkovGibbs(geweke.model(0), max_states=1), "max_states"),
        (lambda: mcmc.PoissonDurations(mean=20), "prior on mean"),
        (lambda: mcmc.FactorialGibbs(geweke.FAMILY), "family must be"),
        (lambda: mcmc.FactorialGibbs(BINARY, method="fast"), "method must be"),
        (lambda: mcmc.LocalTransitionGibbs(geweke.model(0), None, method="fast"), "method must be"),
        (lambda: mcmc.BlockedGibbs(hmm.HDPHMM(BINARY), split_merges=1), "conjugate family"),
        (lambda: BINARY.replace(full_covariance=np.eye(2)), "full_covariance must be"),
        (lambda: datasets.cocktail_party(loudness_spread=-1), "loudness_spread"),
        (lambda: emissions.BinaryLinearGaussian(np.ones(3)), "weights"),
        (lambda: hmm.fit(jax.random.key(0), hmm.HDPHMM(BINARY), np.ones((4, 2))), "no conjugate update"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_long_visits_are_those_beyond_the_table():
    z = np.repeat(np.arange(6) % 2, [10, 10, 11, 10, 10, 10])
    kernel = mcmc.SemiMarkovGibbs(hmm.HDPHMM(emissions.Poisson()), max_states=2, max_duration=10)
    state = kernel.init(jax.random.key(0), 0, z[None, None], (z,), {})  # one chain, with an axis for chains
    assert state.samples["long_visits"] == pytest.approx(1 / 6)


def test_a_negative_divergence_is_refused():
    class Signed(mcmc.Similarity):
        def divergence(self, source, target):
            return target - source

    kernel = mcmc.LocalTransitionGibbs(hmm.HDPHMM(emissions.Poisson()), Signed(), max_states=3, start=[[0, 1, 2]])
    with pytest.raises(ValueError, match=r"Signed\.divergence must be at least zero, got -2"):
        kernel.init(jax.random.split(jax.random.key(0)), 0, None, (np.arange(3),), {})


def test_the_decay_starts_within_its_prior():
    assert 50 < mcmc.GaussianSimilarity(decay_prior=distributions.Uniform(50.0, 100.0)).decay < 100


def test_a_default_alpha_and_kappa_are_learned_with_the_decay():
    def sampled(model, similarity, **options):
        return mcmc.LocalTransitionGibbs(model, similarity, **options).hyperpriors.sampled

    model, similarity = hmm.HDPHMM(BINARY), mcmc.HammingSimilarity()
    assert sampled(model, similarity) == ("alpha", "kappa")
    assert sampled(model.with_duration(30), similarity) == ("alpha",)
    assert not sampled(model.replace(alpha=20), similarity)
    assert not sampled(model, similarity, hyperpriors=mcmc.Hyperpriors())
    assert not sampled(model, mcmc.HammingSimilarity(2, None))
    assert not sampled(model, None)


@pytest.mark.ci
def test_the_plain_call_finds_that_bits_flip_one_at_a_time():
    rng = np.random.default_rng(0)
    flips = np.eye(6, dtype=int)[rng.integers(6, size=1000)] * (rng.random((1000, 1)) < 0.1)
    weights = rng.normal(size=(7, 10))
    x = rng.normal(weights[0] + flips.cumsum(0) % 2 @ weights[1:], 0.3)
    kernel = mcmc.LocalTransitionGibbs(hmm.HDPHMM(emissions.BinaryLinearGaussian(weights)), mcmc.HammingSimilarity())
    run = MCMC(kernel, num_warmup=100, num_samples=30, progress_bar=False)
    run.run(jax.random.key(0), x)
    assert run.get_samples()["decay"].mean() > 1.5


@pytest.mark.parametrize("factorial", [False, pytest.param(True, marks=pytest.mark.ci)])
def test_loud_sources_leave_the_noise_and_the_log_joint_right_in_float32(factorial):
    rng, weights = np.random.default_rng(0), np.array([[0.0], [2000.0], [700.0]])
    bits = rng.integers(2, size=(40, 2)).repeat(50, 0)
    x = rng.normal(bits @ weights[1:], 0.1).astype(np.float32)
    model = hmm.HDPHMM(emissions.BinaryLinearGaussian(weights, weight_scale=1.0 if factorial else None))
    kernel = mcmc.FactorialGibbs(model) if factorial else mcmc.BlockedGibbs(model, max_states=4)
    state = kernel.init(jax.random.key(0), 0, bits[None] if factorial else (bits @ [1, 2])[None], (x,), {})
    for _ in range(30):
        state = kernel.sample(state, (x,), {})
    channels = state.channels if factorial else state.parameters.emissions.channels
    assert channels.precisions[0] ** -0.5 == pytest.approx(0.1, rel=0.06)
    # The path's 30 changes cost about 250 nats.
    assert -400 < state.samples["log_joint"] - stats.norm(bits @ weights[1:], 0.1).logpdf(x).sum() < 0


def test_a_quiet_source_is_heard_beside_a_loud_one_in_float32():
    rng, weights = np.random.default_rng(0), np.array([[0.0], [2000.0], [0.5]])
    bits = rng.integers(2, size=(40, 2)).repeat(50, 0)
    x = rng.normal(bits @ weights[1:], 0.1).astype(np.float32)
    kernel = mcmc.BlockedGibbs(hmm.HDPHMM(emissions.BinaryLinearGaussian(weights)), max_states=4)
    state = kernel.init(jax.random.key(0), 0, (bits @ [1, 2])[None], (x,), {})
    for _ in range(10):
        state = kernel.sample(state, (x,), {})
    assert (state.features[0] == bits).mean() > 0.99
