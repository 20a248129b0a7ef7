"""Missing cells and outliers together, against enumeration of every partition with every choice of outliers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp, multigammaln

import hdpvi
from hdpvi import emissions, hmm, mcmc, nrm
from hdpvi.emissions._internal import observation_model, observe
from tests.mcmc import geweke

KEY = jax.random.key(0)
SCALE = np.array([[1.0, 0.7], [0.7, 1.0]])
GAUSSIAN = emissions.Gaussian([0, 0], 0.3, 4, SCALE)
FAMILY = emissions.Robust(GAUSSIAN, 0.15)
NAN = np.nan
X = np.array([[0, 0.2], [0.3, NAN], [5, -4], [2, 2.2], [2.3, NAN], [1.8, 1.5], [-0.2, 0], [0.1, NAN], [2.1, 2.4]])
SUBSETS = np.array(list(itertools.product([False, True], repeat=len(X))))  # Row i is i in binary.
BITS = 2 ** np.arange(len(X))[::-1]


def whole_evidence(x, dof, scale):
    count, size = x.shape
    total = x.sum(0)
    after = scale + x.T @ x - np.outer(total, total) / (0.3 + count)
    gammas = multigammaln((dof + count) / 2, size) - multigammaln(dof / 2, size)
    dets = dof * np.linalg.slogdet(scale)[1] - (dof + count) * np.linalg.slogdet(after)[1]
    return gammas + (dets + size * np.log(0.3 / (0.3 + count)) - count * size * np.log(np.pi)) / 2


def evidence(x):
    """Only the second column has gaps, so it is the first column's evidence times that of the second given it."""
    whole = x[~np.isnan(x[:, 1])]
    first = [whole_evidence(rows[:, :1], 3, SCALE[:1, :1]) for rows in (x, whole)]
    return first[0] + whole_evidence(whole, 4, SCALE) - first[1]


def enumerated(kernel, sticks):
    """The log evidence, and the posterior chances that each row is an outlier and that each pair share a state."""
    data = hdpvi.as_sequences(X, np.bincount(geweke.SEQUENCE))
    rows = observe(FAMILY, data, float)
    as_outlier = np.asarray(rows.hidden.log_density + rows.log_base, float)
    as_state = np.array([evidence(X[subset]) + subset.sum() * np.log(0.85) for subset in SUBSETS])
    rng = np.random.default_rng(0)
    z = geweke.draw_paths(rng, *geweke.draw_top_level(rng, kernel, 200_000, sticks), 2.0)
    z, repeats = np.unique((z[:, :, None] == z[:, None, :]).argmax(2), axis=0, return_counts=True)
    members = (z[:, None, :] == np.arange(len(X))[:, None]) @ BITS
    joint = np.array([as_state[members & ~(outliers @ BITS)].sum(1) + as_outlier @ outliers for outliers in SUBSETS])
    joint += np.log(repeats / repeats.sum())
    weights = np.exp(joint - logsumexp(joint))
    return (
        data,
        logsumexp(joint),
        weights.sum(1) @ SUBSETS,
        np.tensordot(weights.sum(0), z[:, :, None] == z[:, None, :], 1),
    )


@pytest.mark.ci
@pytest.mark.parametrize(("kind", "size", "sticks"), [(mcmc.BlockedGibbs, 4, None), (mcmc.DirectAssignment, 10, 30)])
def test_a_sampler_agrees_with_enumeration(kind, size, sticks):
    kernel = kind(geweke.model(2.0).replace(family=FAMILY), max_states=size)
    data, _, outliers, together = enumerated(kernel, sticks)
    states = kernel.init(jax.random.split(KEY, 1500), 0, np.zeros((1500, len(data), data.max_length), int), (data,), {})
    for _ in range(25):
        states = kernel.sample(states, (data,), {})
    drawn = np.asarray(states.paths)[:, geweke.SEQUENCE, geweke.STEP]
    assert_allclose(states.outliers.mean(0), outliers, atol=0.045)
    assert_allclose((drawn[:, :, None] == drawn[:, None, :]).mean(0), together, atol=0.045)


@pytest.mark.ci
def test_the_elbo_bounds_the_same_evidence():
    model = geweke.model(2.0).replace(family=FAMILY)
    data, log_evidence, _, _ = enumerated(mcmc.DirectAssignment(model), 30)
    assert log_evidence - 20 < hmm.fit(KEY, model, data).elbo < log_evidence


@pytest.mark.ci
def test_the_collapsed_sampler_agrees_with_enumeration():
    x = X[[0, 1, 3, 4, 7]]
    labels = np.array(list(itertools.product(range(5), repeat=5)))
    labels = np.unique((labels[:, :, None] == labels[:, None, :]).argmax(2), axis=0)
    joint = np.array([sum(evidence(x[z == k]) + gammaln((z == k).sum()) for k in set(z)) for z in labels])
    together = np.tensordot(np.exp(joint - logsumexp(joint)), labels[:, :, None] == labels[:, None, :], 1)
    kernel = mcmc.CollapsedGibbs(nrm.NRMMixture(GAUSSIAN), max_clusters=7)
    states = kernel.init(jax.random.split(KEY, 1500), 0, None, (x,), {})
    for _ in range(25):
        states = kernel.sample(states, (x,), {})
    drawn = np.asarray(states.assignments)
    assert_allclose((drawn[:, :, None] == drawn[:, None, :]).mean(0), together, atol=0.045)


ROWS = np.random.default_rng(0).normal(size=(300, 4)) @ np.triu(np.ones((4, 4))) * [1, 10, 0.1, 1] + 5
MAKERS = {
    "full": emissions.Gaussian.from_data,
    "shared": emissions.SharedGaussian.from_data,
    "projected": lambda x: emissions.ProjectedGaussian.from_data(x, 2),
    "regression": lambda x: emissions.LinearRegression.from_data(x, [0]),
}


@pytest.mark.parametrize("name", MAKERS)
def test_missing_cells_are_integrated_out_and_drawn_as_quadrature_says(name, x64):
    family = MAKERS[name](ROWS)
    model = observation_model(family)
    spread = ROWS.std(0)
    axes = [ROWS[0, column] + spread[column] * np.linspace(-8, 8, 301) for column in (1, 3)]
    grid = np.tile(ROWS[0], (301**2, 1))
    grid[:, [1, 3]] = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    holed = hdpvi.as_sequences(np.vstack([np.tile(ROWS[0] * [1, NAN, 1, NAN], (4000, 1)), ROWS[:1]]))

    @jax.jit
    def run(holed):
        weights = family.mean_weights(family.features(family.encode(ROWS, ROWS[:, :0, None])).sum(0))[None]
        inputs = family.encode(grid, grid[:, :0, None])
        densities = family.log_likelihoods(weights, inputs)[:, 0] + family.log_base(grid)
        rows = model.observe(holed)
        whole = model.complete(rows, model.sample_latents(KEY, weights, rows, jnp.zeros(4001, int)))
        value = model.observed_log_likelihoods(weights, rows)[0, 0] + rows.log_base[0]
        expected = model.expected_statistics(weights, rows, jnp.eye(4001, 1))[0]
        return densities, family.features(inputs), value, expected, family.features(whole.inputs[:-1])

    densities, features, value, expected, drawn = map(np.asarray, run(holed))
    assert_allclose(value, logsumexp(densities) + np.log(spread[1] * spread[3] * (16 / 300) ** 2), atol=1e-5)
    assert_allclose(expected, np.exp(densities - logsumexp(densities)) @ features, rtol=1e-4, atol=1e-5)
    assert (np.abs(drawn.mean(0) - expected) <= 5 * drawn.std(0) / np.sqrt(4000) + 1e-6).all()


def test_a_streams_predictive_density_of_a_partial_row_is_a_tight_bound(x64):
    model = nrm.NRMMixture(GAUSSIAN, mass=1e-9)
    rows = np.random.default_rng(0).multivariate_normal([1, 2], SCALE, 200)
    value = nrm.log_predictive(model, nrm.from_assignments(model, rows, np.zeros(200, int)), [[0.5, NAN]])[0]
    exact = evidence(np.vstack([rows, [0.5, NAN]])) - evidence(rows)
    assert exact - 0.02 < value <= exact


def test_a_stream_learns_from_partial_rows_without_bias():
    """The second column is missing wherever the first is high, so the whole rows alone would give too low a mean."""
    rows = np.random.default_rng(0).multivariate_normal([0, 0], SCALE, 1500)
    holed = np.where((rows[:, :1] > 0.5) & [False, True], NAN, rows)
    model = nrm.NRMMixture(GAUSSIAN, mass=1e-6)
    fitted = nrm.parameters(model, nrm.fit(KEY, model, holed, num_epochs=10).posterior)
    assert_allclose(fitted.sizes, [1500], rtol=1e-4)
    assert_allclose(fitted.emissions["mean"][0], rows.mean(0), atol=0.06)
    assert_allclose(fitted.emissions["covariance"][0], np.cov(rows.T), atol=0.1)


@pytest.mark.parametrize("kind", [emissions.Gaussian, emissions.DiagonalGaussian])
def test_whether_a_partial_row_is_an_outlier_does_not_depend_on_the_units(kind, x64):
    holed = np.where(np.random.default_rng(1).random(ROWS.shape) < 0.2, NAN, ROWS)
    odds = [
        observe(emissions.Robust(kind.from_data(x)), hdpvi.as_sequences(x), float).hidden.log_density
        for x in (holed, holed * [1e4, 1, 1e-3, 1])
    ]
    assert_allclose(*odds, atol=1e-6)
