"""The kernels as numpyro drives them, and the summaries of their draws."""

import dataclasses
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions
from numpyro.infer import MCMC
from scipy.special import gammaln

from hdpvi import datasets, emissions, hmm, markov, mcmc, metrics
from hdpvi.mcmc._transitions import Concentrations, sample_row_concentrations
from tests.support import levels

KEY = jax.random.key(0)
X, Z = map(np.array, levels())
MODEL = hmm.HDPHMM(emissions.Gaussian.from_data(X), gamma=1.0)
GAMMA = distributions.Gamma(1.0, 1.0)
BY_SHARE = mcmc.Hyperpriors(kappa_share=distributions.Beta(1.0, 1.0))
FACTORIAL = mcmc.FactorialGibbs(emissions.BinaryLinearGaussian(np.ones((3, 2))))


def run(kernel, x=X, draws=20, fields=("paths",), init_params=None, **options):
    sampler = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False, **options)
    sampler.run(KEY, x, extra_fields=fields, init_params=init_params)
    return sampler


@pytest.fixture(scope="module")
def chains():
    kernel = mcmc.BlockedGibbs(MODEL, max_states=8, hyperpriors=mcmc.Hyperpriors.vague(MODEL))
    return run(kernel, fields=("paths", "parameters"), num_chains=2, chain_method="vectorized")


def test_summaries_find_the_truth(chains):
    assert chains.get_extra_fields()["paths"].shape == (40, 6, 200)
    assert metrics.hamming_distance(Z, mcmc.representative_path(chains)) < 0.005
    assert_allclose(mcmc.change_probabilities(chains).sum(), (np.diff(Z) != 0).sum(), rtol=0.1)
    assert (mcmc.change_probabilities(chains)[:, 1:][np.diff(Z) != 0] > 0.5).mean() > 0.9
    assert mcmc.num_states_posterior(chains, min_share=0.01) == {3: 1.0}
    assert sum(mcmc.num_states_posterior(chains).values()) == pytest.approx(1)


def test_predictive_agrees_with_the_variational_fit(chains):
    held_out, result = levels(seed=1)[0], hmm.fit(KEY, MODEL, X)
    assert_allclose(
        mcmc.log_predictive(chains, held_out), hmm.log_likelihood(MODEL, result.posterior, held_out), atol=2.5
    )


def test_the_representative_path_ignores_labels_and_outliers():
    base = np.repeat([0, 1, 2], 10)
    paths = np.array([base[::-1] * 0, (base + 1) % 3, np.roll(base, 1), np.roll(2 - base, -1)])[:, None]
    fake = MCMC(mcmc.BlockedGibbs(MODEL), num_warmup=0, num_samples=4)
    fake._last_state, fake._states = SimpleNamespace(), {"samples": {}, "paths": paths[None]}
    assert_array_equal(mcmc.representative_path(fake), paths[1])


@pytest.mark.filterwarnings("ignore")
def test_print_summary_and_arviz(chains, capsys):
    import arviz

    chains.print_summary()
    assert "num_states" in capsys.readouterr().out
    assert arviz.from_numpyro(chains).posterior["kappa"].shape == (2, 20)


def test_a_run_resumes_where_it_stopped():
    kernel = mcmc.BlockedGibbs(MODEL, max_states=8, start=Z, split_merges=0)
    whole, halves = (
        run(kernel, draws=4),
        MCMC(kernel, num_warmup=4, num_samples=2, progress_bar=False, jit_model_args=True),
    )
    halves.run(KEY, X)
    halves.post_warmup_state = halves.last_state
    halves.run(halves.last_state.rng_key, X)
    assert_allclose(halves.get_samples()["log_joint"], whole.get_samples()["log_joint"][2:], rtol=1e-6)


@pytest.mark.slow
def test_chains_agree_however_they_are_run():
    script = """
import numpy as np
from tests.mcmc.test_runs import MODEL, mcmc, run
first, *others = (
    run(mcmc.BlockedGibbs(MODEL), draws=3, num_chains=2, chain_method=method).get_samples()["log_joint"]
    for method in ("sequential", "vectorized", "parallel")
)
np.testing.assert_allclose(others, [first, first], rtol=1e-4)
"""
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        check=True,
    )


def test_the_log_joint_is_that_of_the_urns(x64):
    x, z = np.array([0, 0, 1, 1, 0]), np.array([0, 0, 1, 1, 0])
    model = hmm.HDPHMM(emissions.Categorical(2, 1.0), alpha=2, kappa=3)
    state = mcmc.BlockedGibbs(model, max_states=2).init(KEY, 0, z[None], (x,), {})
    path = 0.5 * (4 / 5) * (1 / 6) * (4 / 5) * (1 / 6)
    assert_allclose(state.samples["log_joint"], np.log(path) + gammaln([4, 3]).sum() - gammaln([5, 4]).sum())


def test_a_chain_starts_from_a_variational_fit():
    result = hmm.fit(KEY, MODEL, X)
    state = mcmc.BlockedGibbs(MODEL, max_states=8, start=result).init(KEY, 0, None, (X,), {})
    assert_array_equal(state.paths, hmm.viterbi(MODEL, result.posterior, X))


@dataclasses.dataclass(frozen=True)
class AlwaysOne:
    """A user's chain kernel, whose paths are easy to recognise."""

    smooth = markov.kernels.Sequential().smooth
    best_path = markov.kernels.Sequential().best_path

    def sample(self, key, chains):
        return jax.numpy.ones(chains.starts.shape, "int32")


@pytest.mark.parametrize(
    ("build", "field"),
    [
        (lambda method: mcmc.BlockedGibbs(MODEL, start=Z, split_merges=0, method=method), "paths"),
        (lambda method: mcmc.LocalTransitionGibbs(MODEL, None, start=Z, method=method), "paths"),
        (
            lambda method: mcmc.FactorialGibbs(emissions.BinaryLinearGaussian(np.ones((2, 2))), method=method),
            "features",
        ),
    ],
    ids=["blocked", "local", "factorial"],
)
def test_a_chain_kernel_of_the_users_draws_the_paths(build, field):
    kernel = build(AlwaysOne())
    assert isinstance(kernel.method, markov.kernels.ChainKernel)
    draw = jax.jit(lambda x: getattr(kernel.sample(kernel.init(KEY, 0, None, (x,), {}), (x,), {}), field))
    assert (draw(X) == 1).all()


@pytest.mark.parametrize("fixed", ["sum", "share"])
def test_one_of_the_sum_and_the_share_can_stay_fixed(fixed):
    priors = BY_SHARE if fixed == "sum" else mcmc.Hyperpriors(alpha_plus_kappa=GAMMA)
    values = sample_row_concentrations(KEY, Concentrations.of(MODEL), priors, lambda values: 0.0)
    total = values.alpha + values.kappa
    assert np.isclose(total, 100.5) == (fixed == "sum")
    assert np.isclose(values.alpha / total, 0.5 / 100.5) == (fixed == "share")


def ragged(kind):
    """Data for a family: unequal lengths, missing rows, and the labels."""
    rng = np.random.default_rng(0)
    x = {
        emissions.Categorical: (2 * Z + rng.integers(2, size=Z.shape))[..., None],
        emissions.Bernoulli: rng.random((*Z.shape, 6)) < np.where(np.arange(6) % 3 == Z[..., None], 0.95, 0.05),
        emissions.Poisson: rng.poisson(np.array([[1, 9], [9, 1], [20, 20]])[Z]),
    }.get(kind, X + 1e4).astype(float)
    x[:, 12::25] = np.nan
    return [[part[n, :length] for n, length in enumerate((200, 1, 90))] for part in (x, Z)]


FAMILIES = [
    emissions.AutoRegressive,
    emissions.DiagonalGaussian,
    emissions.Bernoulli,
    emissions.Poisson,
    emissions.Gaussian,
    emissions.Categorical,
]
KERNELS = [mcmc.DirectAssignment, mcmc.Beam, mcmc.ParticleGibbs, mcmc.BlockedGibbs]


@pytest.mark.parametrize(
    ("kernel", "kind", "wide"),
    [
        pytest.param(kernel, kind, wide, marks=() if i == j and wide == i % 2 else pytest.mark.slow)
        for i, kernel in enumerate(KERNELS)
        for j, kind in enumerate(FAMILIES)
        for wide in (False, True)
    ],
)
def test_every_family_with_unequal_lengths_and_missing_rows(kernel, kind, wide):
    x, z = ragged(kind)
    with jax.enable_x64(wide):
        model, moves = hmm.HDPHMM(kind.from_data(x), gamma=0.5), kernel in (mcmc.DirectAssignment, mcmc.BlockedGibbs)
        sampler = run(kernel(model, max_states=12, start=z, split_merges=2 * moves), x, draws=5)
    assert np.isfinite(sampler.get_samples()["log_joint"]).all()
    assert metrics.hamming_distance(z, sampler.get_extra_fields()["paths"][-1]) < 0.05
    assert (sampler.get_extra_fields()["paths"][:, 1, 1:] == -1).all()


@pytest.mark.parametrize("kernel", KERNELS[:3])
def test_too_little_capacity_is_reported(kernel):
    model = hmm.HDPHMM(emissions.Categorical(20, 0.01), alpha=50, gamma=50, kappa=0)
    sampler = run(
        kernel(model, max_states=2, split_merges=0), np.arange(20), draws=5, init_params=np.zeros((1, 20), int)
    )
    with pytest.warns(UserWarning, match="exceeded the kernel's capacity"):
        assert max(mcmc.num_states_posterior(sampler)) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [mcmc.BlockedGibbs, mcmc.ParticleGibbs])
def test_toy_from_the_default_start(kernel):
    x, z = datasets.toy()
    sampler = run(kernel(hmm.HDPHMM(emissions.Gaussian.from_data(x))), x)
    assert metrics.hamming_distance(z, sampler.get_extra_fields()["paths"][-1]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [mcmc.BlockedGibbs, mcmc.ParticleGibbs])
def test_mixtures_find_the_speakers_that_single_gaussians_split(kernel):
    x, z = datasets.meeting(num_speakers=4)
    model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
    mixed = run(kernel(model, max_states=20, mixture=mcmc.Mixture()), x)
    single = run(kernel(model, max_states=20, start=hmm.fit(KEY, model, x, max_states=20)), x)
    assert metrics.hamming_distance(z, mixed.get_extra_fields()["paths"][-1]) < 0.02
    assert single.get_samples()["num_states"][-1] > 4
    assert metrics.hamming_distance(z, single.get_extra_fields()["paths"][-1]) > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcmc.BlockedGibbs(MODEL.family), "model must be"),
        (lambda: mcmc.BlockedGibbs(MODEL, max_states=0), "max_states"),
        (lambda: mcmc.Beam(MODEL, mixture=mcmc.Mixture()), "mixture"),
        (lambda: mcmc.ParticleGibbs(MODEL, num_particles=1), "num_particles"),
        (lambda: mcmc.Beam(MODEL, split_merges=-1), "split_merges"),
        (lambda: mcmc.BlockedGibbs(MODEL, mixture=mcmc.Mixture(), split_merges=1), "0 with a mixture"),
        (lambda: mcmc.BlockedGibbs(MODEL, method="fast"), "method must be"),
        (lambda: mcmc.Hyperpriors(alpha=GAMMA, alpha_plus_kappa=GAMMA), "not on both"),
        (lambda: mcmc.Hyperpriors(kappa_share=GAMMA), "between 0 and 1"),
        (lambda: mcmc.Beam(MODEL.replace(kappa=0), hyperpriors=BY_SHARE), "kappa_share starts at"),
        (lambda: mcmc.Hyperpriors(alpha=(1, 1)), "prior on alpha"),
        (lambda: mcmc.Hyperpriors(gamma=distributions.Normal()), "positive"),
        (lambda: mcmc.Beam(MODEL.replace(kappa=0), hyperpriors=mcmc.Hyperpriors.vague(MODEL)), "kappa starts at"),
        (lambda: run(mcmc.BlockedGibbs(MODEL, max_states=2, start=Z)), "max_states - 1"),
        (lambda: run(mcmc.BlockedGibbs(MODEL, start=Z[:2])), "must have shape"),
        (lambda: run(mcmc.BlockedGibbs(MODEL), init_params=Z, num_chains=6, chain_method="vectorized"), "6 chain"),
        (lambda: mcmc.BlockedGibbs(MODEL, start=[]), "start must be"),
        (lambda: mcmc.PoissonDurations(distributions.Uniform(-5, -1)), "positive"),
        (lambda: mcmc.log_predictive(MCMC(FACTORIAL, num_warmup=1, num_samples=1), X), "over paths"),
        (lambda: run(mcmc.BlockedGibbs(MODEL), np.where(X > 8, np.inf, X)), "sequence 1, row 89"),
        (lambda: mcmc.change_probabilities(MCMC(mcmc.Beam(MODEL), num_warmup=1, num_samples=1)), "no draws"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
