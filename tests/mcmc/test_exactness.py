"""The four HDP-HMM kernels against the joint distribution, and against a posterior computed independently."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import gammaln

from hdpvi import mcmc
from hdpvi.mcmc import _transitions
from tests.mcmc import geweke

KERNELS = {
    "blocked": lambda model, **options: mcmc.BlockedGibbs(model, max_states=4, **options),
    "beam": lambda model, **options: mcmc.Beam(model, max_states=16, **options),
    "direct": lambda model, **options: mcmc.DirectAssignment(model, max_states=10, **options),
    "particle": lambda model, **options: mcmc.ParticleGibbs(model, max_states=12, num_particles=3, **options),
}
CHAINS = 1500
slow = pytest.mark.slow
effort = pytest.mark.parametrize(
    "effort",
    [pytest.param((CHAINS, 5), marks=pytest.mark.ci), pytest.param((10_000, 20), marks=slow)],
    ids=["quick", "long"],
)


@effort
@pytest.mark.parametrize(
    ("sticky", "sampled"), [(True, True), (True, False), (False, False), pytest.param(False, True, marks=slow)]
)
@pytest.mark.parametrize("name", KERNELS)
def test_joint_distribution(name, sticky, sampled, effort):
    """Without split-merge moves, which would hide a path update that stood still."""
    priors = geweke.hyperpriors(sticky) if sampled else None
    kernel = KERNELS[name](geweke.model(2.0 * sticky), hyperpriors=priors, split_merges=0)
    scores = geweke.hmm_scores(kernel, *effort)
    assert geweke.worst(scores) < geweke.LIMIT, scores


@effort
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("blocked", {"mixture": mcmc.Mixture(0.7, 9)}),
        pytest.param("particle", {"mixture": mcmc.Mixture(0.7, 9)}, marks=slow),
        pytest.param("particle", {"ancestor_sampling": False, "split_merges": 0}, marks=slow),
        ("blocked", {"hyperpriors": geweke.dawson_priors(), "split_merges": 0}),
        *(
            pytest.param(name, {"hyperpriors": geweke.hyperpriors(True), "split_merges": 1}, marks=slow)
            for name in KERNELS
        ),
    ],
)
def test_joint_distribution_with_options(name, options, effort):
    scores = geweke.hmm_scores(KERNELS[name](geweke.model(2.0), **options), *effort)
    assert geweke.worst(scores) < geweke.LIMIT, scores


class WithoutOverrides(mcmc.BlockedGibbs):
    """Deliberately wrong: self-transitions count towards beta as if kappa explained none of them."""

    def _sample_transitions(self, key, values, log_weights, counts):
        top_key, rows_key = jax.random.split(key)
        _, log_weights = _transitions.sample_top_level(
            top_key, values._replace(kappa=0.0), self.hyperpriors, log_weights, counts, True
        )
        rows = sum(values.pseudocounts(log_weights)).at[:, :-1].add(counts)
        return values, log_weights, _transitions.log_dirichlet(rows_key, rows)


def test_a_wrong_update_is_caught():
    kernel = WithoutOverrides(geweke.model(2.0), max_states=4, split_merges=0)
    assert geweke.worst(geweke.hmm_scores(kernel, CHAINS, 5)) > geweke.LIMIT


@pytest.mark.ci
@pytest.mark.parametrize("name", ["alpha", "gamma", "kappa", "paths", "weights"])
def test_a_variable_that_stays_put_is_caught(name, monkeypatch):
    def sweep(kernel, states, x, sweep=geweke.sweep):
        moved = sweep(kernel, states, x)
        if name in states.samples:
            return moved._replace(samples=moved.samples | {name: states.samples[name]})
        field = {"weights": "log_weights"}.get(name, name)
        return moved._replace(**{field: getattr(states, field)})

    monkeypatch.setattr(geweke, "sweep", sweep)
    kernel = KERNELS["blocked"](geweke.model(2.0), hyperpriors=geweke.hyperpriors(True), split_merges=0)
    with pytest.raises(AssertionError, match=f"stayed put: {name}(\n|$)"):
        geweke.hmm_scores(kernel, CHAINS, 5)


@pytest.mark.parametrize("name", ["blocked", *(pytest.param(name, marks=pytest.mark.ci) for name in list(KERNELS)[1:])])
def test_posterior_of_a_tiny_data_set(name):
    """Which steps share a state, against prior draws weighted by their exact marginal likelihood."""
    kernel, rng = KERNELS[name](geweke.model(2.0), split_merges=0), np.random.default_rng(0)
    x = np.array([0, 0, np.nan, 2, 2, 1, 2, 0, 0])
    z = geweke.draw_paths(rng, *geweke.draw_top_level(rng, kernel, 100_000, None if kernel.weak_limit else 30), 2.0)
    counts = np.stack([(z[:, :, None] == z[:, None, x == symbol]).sum(2) for symbol in range(3)], axis=2)
    per_state = (gammaln(counts + 0.4) - gammaln(0.4)).sum(2) - gammaln(counts.sum(2) + 1.2) + gammaln(1.2)
    weights = np.exp((per_state / (z[:, :, None] == z[:, None, :]).sum(2)).sum(1))

    states = geweke.blank_states(kernel, x, CHAINS, 1)
    states = states._replace(
        paths=geweke.padded(np.zeros((CHAINS, 9))), log_weights=states.log_weights - np.log(kernel.max_states)
    )
    for _ in range(25):
        states = geweke.sweep(kernel, states, np.tile(x, (CHAINS, 1)))
    drawn = np.asarray(states.paths)[:, geweke.SEQUENCE, geweke.STEP]
    for s, t in itertools.combinations(range(9), 2):
        assert np.mean(drawn[:, s] == drawn[:, t]) == pytest.approx(
            np.average(z[:, s] == z[:, t], weights=weights), abs=0.05
        )
