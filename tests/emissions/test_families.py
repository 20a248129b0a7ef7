"""Each family against SciPy's densities, the chain rule of probability, and Monte Carlo."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import hdpvi
from hdpvi import emissions
from hdpvi.emissions._internal import checked, observe

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
REAL = RNG.normal(size=(14, 2)) @ [[1, 0.5], [0, 2]] + [3, -1]
SCALE = np.array([[2, 0.3], [0.3, 1]])
LAGGED = {"mean": RNG.normal(size=(2, 4)) / 3, "precision": np.eye(4) + 0.2, "dof": 4.5, "scale": SCALE}


def regression_predictive(x, t, order, mean, precision, dof, scale, intercept):
    """The Student-t density of row t given the rows before it, by the textbook update."""
    rows = np.array([[*[1] * intercept, *x[s - order : s][::-1].ravel()] for s in range(order, t + 1)])
    r, y, new = rows[:-1], x[order:t], rows[-1]
    after = precision + r.T @ r
    coefficients = np.linalg.solve(after, precision @ mean.T + r.T @ y).T
    scale = scale + y.T @ y + mean @ precision @ mean.T - coefficients @ after @ coefficients.T
    df = dof + len(y) - x.shape[1] + 1
    shape = scale * (1 + new @ np.linalg.solve(after, new)) / df
    return stats.multivariate_t(coefficients @ new, shape, df).logpdf(x[t])


def gaussian_predictive(x, t, mean, scale):
    return regression_predictive(x, t, 0, np.array(mean)[:, None], np.array([[0.3]]), 4.5, np.array(scale), True)


def with_intercept(x, t):
    precision = np.pad(LAGGED["precision"], (1, 0)) + np.diag([0.4, 0, 0, 0, 0])
    return regression_predictive(
        x - [2, 1], t, 2, np.pad(LAGGED["mean"], ((0, 0), (1, 0))), precision, 4.5, SCALE, True
    )


def lagged_density(p, x, t):
    mean = p["coefficients"] @ x[t - 2 : t][::-1].ravel() + p["intercept"]
    return stats.multivariate_normal(mean, p["covariance"]).logpdf(x[t])


# name: the family, data, log p(x_t | earlier rows), and log p(x_t | parameters)
CASES = {
    "gaussian": (
        emissions.Gaussian(mean=[1, 2], mean_precision=0.3, dof=4.5, scale=SCALE),
        REAL,
        lambda x, t: gaussian_predictive(x, t, [1, 2], SCALE),
        lambda p, x, t: stats.multivariate_normal(p["mean"], p["covariance"]).logpdf(x[t]),
    ),
    "diagonal": (
        emissions.DiagonalGaussian(mean=[1, 2], mean_precision=0.3, dof=4.5, scale=[2, 1]),
        REAL,
        lambda x, t: gaussian_predictive(x[:, :1], t, [1], [[2]]) + gaussian_predictive(x[:, 1:], t, [2], [[1]]),
        lambda p, x, t: stats.norm(p["mean"], np.sqrt(p["variance"])).logpdf(x[t]).sum(),
    ),
    "shared": (
        emissions.SharedGaussian(mean=[1, 2], mean_precision=0.3, covariance=SCALE),
        REAL,
        lambda x, t: stats.multivariate_normal(
            (0.3 * np.array([1, 2]) + x[:t].sum(0)) / (0.3 + t), SCALE * (1 + 1 / (0.3 + t))
        ).logpdf(x[t]),
        lambda p, x, t: stats.multivariate_normal(p["mean"], SCALE).logpdf(x[t]),
    ),
    "constant column": (
        emissions.Gaussian([1, 7, 2], 0.3, 5.5, [[2, 0, 0.3], [0, 4, 0], [0.3, 0, 1]], constant=[1]),
        np.insert(REAL, 1, 7, axis=1),
        lambda x, t: gaussian_predictive(x[:, ::2], t, [1, 2], SCALE) + stats.norm(7, 2).logpdf(7),
        lambda p, x, t: stats.multivariate_normal(p["mean"], p["covariance"]).logpdf(x[t]),
    ),
    "product": (
        emissions.Product([emissions.AutoRegressive(**LAGGED), emissions.Poisson(1.5, 0.5)], [(2, 0), (1,)]),
        np.c_[REAL[:, 1], np.arange(14) % 5, REAL[:, 0]],
        lambda x, t: (
            regression_predictive(x[:, [2, 0]], t, 2, **LAGGED, intercept=False)
            + stats.nbinom(1.5 + x[2:t, 1].sum(), 1 - 1 / (t - 0.5)).logpmf(x[t, 1])
        ),
        lambda p, x, t: (
            lagged_density({name.removesuffix("_0"): value for name, value in p.items()}, x[:, [2, 0]], t)
            + stats.poisson(p["mean_1"][0]).logpmf(x[t, 1])
        ),
    ),
    "autoregressive": (
        emissions.AutoRegressive(**LAGGED),
        REAL,
        lambda x, t: regression_predictive(x, t, 2, **LAGGED, intercept=False),
        lagged_density,
    ),
    "intercept": (
        emissions.AutoRegressive(**LAGGED, center=[2, 1], intercept_precision=0.4),
        REAL,
        with_intercept,
        lagged_density,
    ),
    "categorical": (
        emissions.Categorical(num_symbols=3, concentration=[0.2, 1, 2]),
        RNG.integers(3, size=(14, 1)),
        lambda x, t: np.log(([0.2, 1, 2][x[t, 0]] + (x[:t] == x[t]).sum()) / (3.2 + t)),
        lambda p, x, t: np.log(p["probabilities"][x[t, 0]]),
    ),
    "bernoulli": (
        emissions.Bernoulli(ones=[0.3, 2], zeros=1.5),
        RNG.integers(2, size=(14, 2)),
        lambda x, t: (
            stats.bernoulli((x[:t].sum(0) + np.array([0.3, 2])) / (t + np.array([1.8, 3.5]))).logpmf(x[t]).sum()
        ),
        lambda p, x, t: stats.bernoulli(p["probability"]).logpmf(x[t]).sum(),
    ),
    "poisson": (
        emissions.Poisson(shape=1.5, rate=[0.5, 2]),
        RNG.poisson(3, size=(14, 2)),
        lambda x, t: stats.nbinom(1.5 + x[:t].sum(0), 1 - 1 / (t + np.array([1.5, 3]))).logpmf(x[t]).sum(),
        lambda p, x, t: stats.poisson(p["mean"]).logpmf(x[t]).sum(),
    ),
}
cases = pytest.mark.parametrize(("family", "x", "predictive", "density"), CASES.values(), ids=CASES)


@jax.jit
def summarise(family, data):
    rows = observe(family, data, np.float64)
    statistics = rows.label_statistics(family, jax.numpy.zeros(len(data.values), int), 1)[0]
    return rows, statistics, family.log_evidence(statistics) + rows.log_base.sum()


@cases
def test_evidence_is_the_product_of_predictives(family, x, predictive, density):
    expected = sum(predictive(x, t) for t in range(family.num_lags, len(x)))
    rows, statistics, evidence = summarise(family, hdpvi.as_sequences(x))
    assert_allclose(evidence, expected, rtol=1e-10)
    earlier = statistics - family.features(rows.inputs)[-1]
    last = jax.jit(lambda s: family.log_predictive(family.predictor(s), rows.inputs) + rows.log_base)(earlier)[-1]
    assert_allclose(last, predictive(x, len(x) - 1), rtol=1e-10)
    assert_allclose(
        *jax.jit(lambda s: (family.expected_weights(s), jax.grad(family.log_evidence)(s)))(statistics), atol=1e-9
    )


@cases
def test_draws_from_the_posterior_agree_with_the_expectations(family, x, predictive, density):
    rows, statistics, _ = summarise(family, hdpvi.as_sequences(x))

    @jax.jit
    def run(keys):
        draws = jax.vmap(family.sample_weights, (0, None))(keys, statistics)
        mean = family.mean_weights(statistics)
        values = family.log_likelihoods(jax.numpy.stack([mean, draws[0]]), rows.inputs) + rows.log_base[:, None]
        return (
            draws,
            family.expected_weights(statistics),
            jax.vmap(family.parameters)(draws),
            family.parameters(mean),
            values,
        )

    draws, expected, drawn, mean, values = jax.tree.map(np.asarray, run(jax.random.split(jax.random.key(0), 20_000)))
    assert (np.abs(draws.mean(0) - expected) <= 4.5 * stats.sem(draws) + 1e-9).all()
    for name, samples in drawn.items():
        assert (np.abs(samples.mean(0) - mean[name]) <= 4.5 * stats.sem(samples) + 1e-9).all(), name
    for column, parameters in enumerate([mean, {name: samples[0] for name, samples in drawn.items()}]):
        assert_allclose(values[2:, column], [density(parameters, x, t) for t in range(2, len(x))], rtol=1e-9)


@cases
def test_simulated_rows_follow_the_density(family, x, predictive, density):
    """The score has mean zero: moving the parameters changes E[log p] only to second order."""
    statistics = summarise(family, hdpvi.as_sequences(x))[1]
    history = np.asarray(x[: family.num_lags], float)

    @jax.jit
    def scores(keys):
        parameters = family.parameters(family.mean_weights(statistics))
        rows = jax.vmap(family.draw, (0, None, None))(keys, parameters, history).astype(float)
        inputs = family.encode(rows, np.broadcast_to(history, (len(keys), *history.shape)))
        return dot_features(inputs, jax.jacfwd(family.mean_weights)(statistics))

    def dot_features(inputs, directions):
        return family.features(inputs) @ directions

    values = np.asarray(scores(jax.random.split(jax.random.key(1), 20_000)))
    assert (np.abs(values.mean(0)) <= 4.5 * stats.sem(values) + 1e-9).all()


@pytest.mark.parametrize("name", ["diagonal", "bernoulli", "poisson"])
def test_partly_missing_rows_are_exact_where_columns_are_independent(name):
    x = CASES[name][1].astype(float)
    family = {"diagonal": emissions.DiagonalGaussian(1, 0.3, 4, 2), "bernoulli": emissions.Bernoulli()}.get(
        name, emissions.Poisson()
    )
    x[[2, 3, 9], 0] = x[[3, 5, 7], 1] = np.nan
    by_column = sum(summarise(family, hdpvi.as_sequences(column[~np.isnan(column)]))[2] for column in x.T)
    assert_allclose(summarise(family, hdpvi.as_sequences(x))[2], by_column, rtol=1e-12)


@pytest.mark.parametrize("kind", [emissions.Gaussian, emissions.DiagonalGaussian, emissions.AutoRegressive])
def test_default_priors_follow_the_units(kind):
    units = np.array([1e-6, 1e3])
    plain, moved = (summarise(kind.from_data(x), hdpvi.as_sequences(x))[2] for x in (REAL, (REAL + 1e4) * units))
    assert_allclose(moved, plain - (len(REAL) - kind.from_data(REAL).num_lags) * np.log(units).sum(), rtol=1e-9)


def test_jitter_is_only_along_directions_that_never_vary():
    assert not emissions.Gaussian.from_data(REAL).jitter.any()
    x = np.c_[REAL, REAL.sum(1), np.full(len(REAL), 7.0)]
    assert np.linalg.matrix_rank(emissions.Gaussian.from_data(x).jitter) == 2
    assert np.linalg.matrix_rank(emissions.Gaussian.from_data(RNG.normal(size=(4, 9))).jitter, tol=1e-9) == 9 - 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: emissions.Gaussian([0, 0], 0, 4, 1), "mean_precision"),
        (lambda: emissions.Gaussian([0, 0], 1, 1, 1), "dof"),
        (lambda: emissions.Gaussian([0, 0], 1, 4, np.ones((2, 2))), "scale must be positive definite"),
        (lambda: emissions.Gaussian([0, 0], 1, 4, np.eye(3)), "scale must have shape"),
        (lambda: emissions.AutoRegressive(np.ones((2, 3)), 1, 4, 1), "mean must have shape"),
        (lambda: emissions.AutoRegressive.from_data(REAL, order=0), "order"),
        (lambda: emissions.DiagonalGaussian([0, 0], 1, 3, [1, 1, 1]), "differ in length"),
        (lambda: emissions.Categorical(3, [1, 1]), "concentration"),
        (lambda: emissions.Categorical.from_data([0, 1, 2.5]), "sequence 0, row 2, column 0: 2.5 is not a symbol"),
        (lambda: emissions.Bernoulli.from_data([0, 2]), "row 1, column 0: 2 is not 0 or 1"),
        (lambda: emissions.Poisson.from_data([np.ones(2), np.array([1, -1])]), "sequence 1, row 1, column 0: -1"),
        (lambda: emissions.Poisson(rate=np.nan), "rate must be finite"),
        (lambda: emissions.Gaussian([], 1, 4, 1), "mean must have an entry"),
        (lambda: emissions.Multinomial.from_data([]), "a column for each word"),
        (lambda: emissions.Multinomial.from_data(iter([np.ones((2, 3))])), r"use Multinomial\(vocab_size\)"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("name", [*(pytest.param(name, marks=pytest.mark.slow) for name in CASES), "multinomial"])
def test_our_families_pass_the_conformance_check(name):
    counts = emissions.Multinomial(3, [0.5, 1, 2]), RNG.multinomial(7, [0.2, 0.3, 0.5], 9)
    assert emissions.check_family(*CASES.get(name, counts)[:2]) is None


def test_wide_gaussian_blocks_are_scored_column_by_column(x64):
    x = np.random.default_rng(0).normal(size=(20, 9))
    family = emissions.Gaussian(np.arange(9.0), 0.3, 12.5, np.arange(1.0, 10))
    columns = [emissions.Gaussian(family.mean[d], 0.3, 4.5, family.scale[d, d]) for d in range(9)]

    def statistics(family, x):
        return family.features(family.encode(x, x[:, :0])).sum(0)

    expected = sum(one.log_evidence(statistics(one, x[:, [d]])) for d, one in enumerate(columns))
    assert_allclose(family._block_evidence(statistics(family, x)), expected, rtol=1e-10)


def test_the_vocabulary_is_read_from_any_form_of_counts():
    x = np.ones((2, 3), int)
    forms = x, [x, x], x.tolist(), [1, 0, 2], sparse.dok_array(x), hdpvi.as_sequences(x), hdpvi.Documents.from_counts(x)
    assert [emissions.Multinomial.from_data(form).vocab_size for form in forms] == [3] * len(forms)


def test_partly_missing_counts_are_not_sent_to_a_gaussian():
    with pytest.warns(UserWarning, match="part of a row$"):
        checked(emissions.Multinomial(2), [[1, np.nan], [1, 2]])


def test_families_print_small_hyperparameters_and_the_shapes_of_large_ones():
    assert repr(emissions.Gaussian([0, 1 / 3, 2], 0.5, 5, 1)) == (
        "Gaussian(mean=[0, 0.3333, 2], mean_precision=0.5, dof=5, scale=<array (3, 3)>, jitter=<array (3, 3)>)"
    )
    assert repr(jax.device_put(emissions.Categorical(2, [1, 2]))) == "Categorical(num_symbols=2, concentration=[1, 2])"


@pytest.mark.parametrize("intercept", [None, 0.3])
def test_wide_autoregressive_blocks_are_scored_column_by_column(intercept):
    rng = np.random.default_rng(0)
    x, (slope, precision, scale, jitter) = rng.normal(size=(20, 3, 13)), rng.uniform(0.5, 1, (4, 13))

    def score(d):
        mean = np.kron([1, -0.5], np.diag(slope[d]))
        family = emissions.AutoRegressive(
            mean, np.tile(precision[d], 2), len(d) + 2, scale[d], 1, intercept, jitter=jitter[d]
        )
        return evidence(family, x[..., d])

    @jax.jit
    def evidence(family, x):
        return family._block_evidence(family.features(family.encode(x[:, 0], x[:, 1:])).sum(0))

    assert_allclose(score(np.arange(13)), sum(score([d]) for d in range(13)), rtol=1e-10)
