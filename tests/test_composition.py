"""hdpvi inside other programs: gradients, vmap, numpyro models, a family of one's own, and lowering for GPUs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions, handlers
from numpyro.infer import MCMC, Predictive
from scipy import stats

import hdpvi
from examples import encoder, switching_regression
from examples.exponential_family import Exponential
from hdpvi import emissions, hmm, mcmc, metrics, mmsb, nrm
from tests.oracles import smooth_by_enumeration
from tests.programs import PUBLIC_STEPS
from tests.support import levels

KEY = jax.random.key(0)
X = np.array(levels(gap=2)[0])[:2, 10:40]
COUNTS = np.random.default_rng(0).multinomial(8, [[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]] * 4)
GRAPH = hdpvi.Graph.from_edges([(0, 1), (0, 2), (1, 2), (2, 3), (3, 4), (3, 5), (4, 5)], missing=[(0, 5)])
slow = pytest.mark.slow


def hmm_model(h):
    return hmm.HDPHMM(emissions.Gaussian(h[4:], h[3], 4.0, h[2] * jnp.eye(2)), alpha=h[0], gamma=h[2], kappa=h[1])


def hmm_score(score):
    posterior = hmm.init(KEY, hmm_model(np.ones(6)), X, max_states=4, init_states=3, start="kmeans")
    return lambda h, x: score(hmm_model(h), posterior, x).sum()


def mmsb_score(step):
    posterior = mmsb.init(KEY, mmsb.HDPMMSB(), GRAPH, max_communities=2, start="random")
    return lambda h, x: step(mmsb.HDPMMSB(h[0], h[1], h[2] / 50, ones=h[3]), posterior, GRAPH)


def nrm_score(family, rows):
    def score(h, x):
        model = nrm.NRMMixture(family(h), h[0], h[1] / 4, h[2])
        return nrm.log_predictive(model, nrm.update(model, nrm.init(model, max_clusters=7), rows(x)), rows(x)).sum()

    return score


SCORES = {
    "hmm.elbo": lambda: hmm_score(hmm.elbo),
    "hmm.log_likelihood": lambda: hmm_score(hmm.log_likelihood),
    "hmm.laps": lambda: hmm_score(lambda *arguments: hmm.laps(*arguments, 2)[0].theta[:, 1]),
    "mmsb.elbo": lambda: mmsb_score(mmsb.elbo),
    "mmsb.laps": lambda: mmsb_score(lambda *arguments: mmsb.laps(*arguments, 2)[0].theta[0, 0]),
    "nrm, vectors": lambda: nrm_score(lambda h: hmm_model(h).family, lambda x: x[0, ::4]),
    "nrm, documents": lambda: nrm_score(lambda h: emissions.Multinomial(3, h[3]), lambda x: COUNTS),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in ("hmm.elbo", "nrm, documents") else slow) for name in SCORES]
)
def test_gradients_equal_finite_differences(x64, name):
    score, rng = jax.jit(jax.value_and_grad(SCORES[name](), (0, 1))), np.random.default_rng(0)
    point = np.array([0.8, 2.0, 1.5, 0.7, 0.3, -0.2]), X
    for moved in range(2):
        direction = [rng.normal(size=part.shape) * (index == moved) for index, part in enumerate(point)]
        up, down = (
            score(*(part + step * d for part, d in zip(point, direction, strict=True)))[0] for step in (1e-4, -1e-4)
        )
        assert_allclose((score(*point)[1][moved] * direction[moved]).sum(), (up - down) / 2e-4, rtol=2e-3, atol=1e-6)


def test_reverse_mode_needs_memory_of_order_steps_times_states():
    model, x = (
        hmm.HDPHMM(emissions.Gaussian(np.zeros(12), 1, 14, 1)),
        jax.ShapeDtypeStruct((10, 20_000, 12), jnp.float32),
    )
    posterior = jax.eval_shape(lambda x: hmm.init(KEY, model, x, max_states=100), x)
    memory = jax.jit(jax.grad(lambda x, q: hmm.elbo(model, q, x))).lower(x, posterior).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * (4 * 200_000 * 100)


def test_laps_are_one_call_vmapped_over_keys_and_hyperparameters():
    def run(key, kappa):
        model = hmm.HDPHMM(emissions.Gaussian([0, 0], 0.1, 4, 1), kappa=kappa)
        return hmm.laps(model, hmm.init(key, model, X, max_states=3, start="kmeans"), X, 4)[1]

    keys, kappas = jax.random.split(KEY, 3), jnp.array([0.0, 5.0, 500.0])
    traces = jax.jit(jax.vmap(run))(keys, kappas)
    assert traces.dtype == jnp.float32
    assert np.diff(traces).min() > -1e-3
    assert_allclose(traces[1], run(keys[1], kappas[1]), rtol=1e-4)


def test_the_distribution_sums_out_the_states():
    initial, transitions, means = np.log([0.3, 0.7]), np.log([[0.9, 0.1], [0.4, 0.6]]), np.array([[0.0, 1], [3, -1]])
    by_state = distributions.Normal(means).to_event(1).expand((4, 2))
    chain = mcmc.HiddenMarkov(initial, transitions, by_state, mask=np.arange(4) < np.array([[4], [2]]))
    x = np.array(chain.sample(KEY, (20_000,)))
    assert_allclose(x[:, 0, 1].mean(0), np.exp(initial) @ np.exp(transitions) @ means, atol=0.05)
    x[0, 0, 2], x[0, 1, 2:] = np.nan, np.nan
    for value, rows in zip(chain.log_prob(x[0]), (x[0, 0], x[0, 1, :2]), strict=True):
        values = np.nan_to_num(stats.norm(means).logpdf(rows[:, None]).sum(2))
        assert_allclose(value, smooth_by_enumeration(initial, transitions, values)[0], rtol=1e-5)
    assert np.isfinite(jax.grad(lambda x: chain.log_prob(x).sum())(x[0])).all()


@pytest.mark.parametrize("shape", [(3, 1), (1, 3, 1), (1,), (), (2,), (3, 3)])
def test_a_value_of_another_shape_is_refused(shape):
    normals = distributions.Normal(np.array([0.0, 2.0])).expand((2, 3, 2))
    chain = mcmc.HiddenMarkov(np.log([0.3, 0.7]), np.log([[0.9, 0.1], [0.4, 0.6]]), normals)
    for method in (chain.log_prob, chain.marginals):
        with pytest.raises(ValueError, match=r"value must have shape \(2, 3\)"):
            method(np.ones(shape))


@pytest.mark.parametrize(
    ("build", "density", "x"),
    [
        (lambda a: distributions.Uniform(a, a + 2), lambda a: stats.uniform(a, 2).logpdf, [1.5, 2.5, np.nan, 3.5]),
        (lambda a: distributions.Pareto(a, 2.0), lambda a: stats.pareto(2, scale=a).logpdf, [1.5, np.nan, 2.5, 3]),
        (
            lambda a: distributions.Binomial(np.array([2, 5]), a / 4),
            lambda a: stats.binom([2, 5], a / 4).logpmf,
            [1, 4, np.nan, 0],
        ),
    ],
    ids=["uniform", "pareto", "binomial"],
)
def test_supports_may_differ_by_state(build, density, x):
    initial, transitions, a = np.log([0.3, 0.7]), np.log([[0.9, 0.1], [0.4, 0.6]]), np.array([1.0, 2.0])
    x = np.array(x)

    def log_density(a):
        def model():
            numpyro.sample("x", mcmc.HiddenMarkov(initial, transitions, build(a).expand((4, 2))), obs=x)

        return numpyro.infer.util.log_density(model, (), {}, {})[0]

    value, gradient = jax.jit(jax.value_and_grad(log_density))(a)
    values = np.where(np.isnan(x[:, None]), 0, density(a)(x[:, None]))
    assert_allclose(value, smooth_by_enumeration(initial, transitions, values)[0], rtol=1e-5)
    assert np.isfinite(gradient).all()


def test_a_missing_symbol_is_a_step_with_no_observation():
    initial, transitions, symbols = (
        np.log([0.3, 0.7]),
        np.log([[0.9, 0.1], [0.4, 0.6]]),
        np.array([[0.2, 0.8], [0.6, 0.4]]),
    )
    chain = mcmc.HiddenMarkov(initial, transitions, distributions.Categorical(jnp.array(symbols)).expand((3, 2)))
    values = np.log([symbols[:, 1], [1, 1], symbols[:, 0]])
    assert_allclose(
        chain.log_prob(np.array([1, np.nan, 0])), smooth_by_enumeration(initial, transitions, values)[0], rtol=1e-5
    )


def test_the_sticky_prior_has_the_right_moments():
    draws = Predictive(lambda: mcmc.sticky_hdp("c", 3, alpha=2.0, gamma=1.5, kappa=4.0), num_samples=20_000)(KEY)
    assert_allclose(draws["c_transitions"].mean(0), (2 / 3 + 4 * np.eye(3)) / 6, atol=0.01)
    assert_allclose(draws["c_weights"].var(0), (2 / 9) / 2.5, rtol=0.05)
    assert handlers.seed(mcmc.sticky_hdp, 0)("c", 3)[1].shape == (3, 3)


@slow
def test_nuts_recovers_a_switching_regression():
    means = switching_regression.main()
    assert_allclose(means["slopes"], switching_regression.SLOPES, atol=0.15)
    assert_allclose([means["noise"], *np.diag(means["chain_transitions"])], [0.5, 0.96, 0.96], atol=0.05)


@slow
def test_the_encoder_lowers_the_hamming_distance():
    before, after = encoder.main()
    assert after < 0.05 < 0.2 < before


def test_a_family_of_ones_own_works_in_every_engine(tmp_path):
    z = np.array(levels()[1]) % 2
    x = np.random.default_rng(0).exponential(np.array([0.01, 100])[z])[..., None]
    family = Exponential(0.5, 0.01)
    emissions.check_family(family, x[0, :20])
    hdpvi.save(tmp_path / "fit", hmm.fit(KEY, hmm.HDPHMM(family), x))
    result = hdpvi.load(tmp_path / "fit")
    run = MCMC(
        mcmc.BlockedGibbs(result.model, max_states=4, start=result), num_warmup=5, num_samples=1, progress_bar=False
    )
    run.run(KEY, x, extra_fields=("paths",))
    stream = nrm.fit(KEY, nrm.NRMMixture(family, mass=0.1), x.ravel(), num_epochs=3)
    clusters = nrm.assignments(stream.model, stream.posterior, x.ravel()).reshape(z.shape)
    for labels in (hmm.viterbi(result.model, result.posterior, x), run.get_extra_fields()["paths"][0], clusters):
        assert metrics.many_to_one_distance(z, labels) < 0.02
    assert result.num_states == 2


def test_the_conformance_check_names_a_wrong_method():
    class Wrong(Exponential):
        def draw(self, key, parameters, history):
            return jax.random.exponential(key, (1,)) * parameters["rate"]

    with pytest.raises(ValueError, match=r"fails these checks: draw follows the density of mean_weights$"):
        emissions.check_family(Wrong(), np.arange(1.0, 9))


@pytest.mark.ci
def test_every_public_step_lowers_for_cuda_and_tpu_with_no_callback_or_float64():
    for name, build in PUBLIC_STEPS.items():
        function, *arguments = build()
        leaves, structure = jax.tree.flatten(arguments)
        flat = jax.jit(
            lambda *leaves, f=function, structure=structure: jax.tree.leaves(f(*jax.tree.unflatten(structure, leaves)))
        )
        text = jax.export.export(flat, platforms=("cuda", "tpu"))(*leaves).mlir_module()
        assert not re.search(
            r"callback|infeed|outfeed|stablehlo\.(send|recv)|[<x]f64>", re.sub(r"loc\(.*", "", text)
        ), name
