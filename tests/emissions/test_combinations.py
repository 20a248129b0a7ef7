"""Every family, alone and in every wrapping, through every engine, with missing cells and known labels."""

import itertools
import warnings
from contextlib import nullcontext

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from examples.exponential_family import Exponential
from hdpvi import emissions, hmm, mcmc, nrm

KEY = jax.random.key(0)
Z = np.arange(240) // 40 % 2
KNOWN = np.where(np.arange(240) % 20 == 10, 1 - Z, -1)  # The labels number the states the other way round.
RNG = np.random.default_rng(0)
REAL = RNG.normal(size=(240, 3)) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]] + Z[:, None] * [0, 8, -8]
EXTRA = RNG.poisson(3, (240, 1))
FAMILIES = {
    "Gaussian": (emissions.Gaussian.from_data, REAL),
    "DiagonalGaussian": (emissions.DiagonalGaussian.from_data, REAL),
    "SharedGaussian": (emissions.SharedGaussian.from_data, REAL),
    "ProjectedGaussian": (lambda x: emissions.ProjectedGaussian.from_data(x, 2), REAL),
    "AutoRegressive": (emissions.AutoRegressive.from_data, REAL),
    "LinearRegression": (lambda x: emissions.LinearRegression.from_data(x, [0]), REAL),
    "Poisson": (emissions.Poisson.from_data, RNG.poisson(2 + 15 * Z[:, None], (240, 3))),
    "Bernoulli": (emissions.Bernoulli.from_data, RNG.random((240, 3)) < 0.03 + 0.94 * Z[:, None]),
    "Categorical": (emissions.Categorical.from_data, 2 * Z[:, None] + RNG.integers(2, size=(240, 1))),
    "Multinomial": (
        lambda x: emissions.Multinomial(3),
        RNG.multinomial(20, np.array([[0.8, 0.1, 0.1], [0.1, 0.1, 0.8]])[Z]),
    ),
    "Exponential": (lambda x: Exponential(), RNG.exponential(1 + 200 * Z[:, None])),
}
DISCRETE = {"Poisson", "Bernoulli", "Categorical", "Multinomial"}
WRAPPERS = ("Robust", "Product", "Windowed")


def build(names, x):
    """The family that the names spell, outermost first, with a prior for `x`. A product adds a column of counts."""
    name, *rest = names
    if not rest:
        return FAMILIES[name][0](x)
    if name == "Robust":
        return emissions.Robust(build(rest, x))
    if name == "Mixture":
        return emissions.Mixture(build(rest, x), max_components=2)
    if name == "Product":
        width = x.shape[1]
        return emissions.Product([build(rest, x[:, :-1]), emissions.Poisson()], [range(width - 1), [width - 1]])
    windows = emissions.Windows.from_data(KEY, x, dilations=(1,), trailing=True)
    levels = 6 * x.shape[1]
    projection = np.zeros((windows.num_features, x.shape[1]))
    projection[np.arange(levels), np.arange(levels) % x.shape[1]] = 1
    windows = windows.projected(projection + 0.01 * np.random.default_rng(0).normal(size=projection.shape)).smoothed(2)
    features = np.asarray(windows(x).values, float)
    # Counts make no sense of features, so a product inside windows has a Gaussian for its last group.
    if rest[0] == "Product":
        last = emissions.DiagonalGaussian.from_data(features[:, -1:])
        inner = emissions.Product([build(rest[1:], features[:, :-1]), last], [range(x.shape[1] - 1), [x.shape[1] - 1]])
        return emissions.Windowed(windows, inner)
    return emissions.Windowed(windows, build(rest, features))


def cases():
    alone = [(name,) for name in FAMILIES]
    wrapped = [
        (wrapper, name)
        for wrapper, name in itertools.product(WRAPPERS, FAMILIES)
        if wrapper != "Windowed" or name not in DISCRETE | {"Exponential"}
    ]
    nested = [(*pair, "Gaussian") for pair in itertools.product(WRAPPERS, repeat=2)]
    mixed = [("Mixture", "Categorical"), ("Mixture", "Product", "AutoRegressive"), ("Robust", "Mixture", "Gaussian")]
    for names in alone + wrapped + nested + mixed:
        quick = names == ("Robust", "Poisson")
        yield pytest.param(names, id="-".join(names), marks=[] if quick else [pytest.mark.ci])


def refused_if(refused, reason):
    return pytest.raises(ValueError, match=reason) if refused else nullcontext()


@pytest.mark.parametrize("names", list(cases()))
def test_every_engine_takes_it_or_gives_the_mathematical_reason(names, tmp_path):
    whole = np.hstack([FAMILIES[names[-1]][1], *[EXTRA] * names.count("Product")]).astype(float)
    missing = np.random.default_rng(1).random(whole.shape) < 0.04
    x = np.where(missing, np.nan, whole)
    with warnings.catch_warnings():
        if names[-1] in ("Multinomial", "LinearRegression"):
            warnings.filterwarnings(
                "ignore", ".*(no conjugate form for a part|no distribution for a missing covariate)"
            )
        warnings.filterwarnings("ignore", "max_states=2 binds")
        check(names, build(names, x), x, missing, tmp_path)


def check(names, family, x, missing, tmp_path):
    model = hmm.HDPHMM(family)
    result = hmm.fit(KEY, model, x, known=KNOWN, max_states=2, moves=names[-1] == "Gaussian" and len(names) < 3)
    hdpvi.save(tmp_path / "fit", result)
    result = hdpvi.load(tmp_path / "fit")
    model, posterior = result.model, result.posterior

    kernel = mcmc.BlockedGibbs(model, max_states=2, start=(1 - Z)[None], split_merges=0)
    state = kernel.init(KEY, 0, None, (x,), {"known": KNOWN})
    for _ in range(5):
        state = kernel.sample(state, (x,), {"known": KNOWN})
    assert np.isfinite(state.samples["log_joint"])
    assert (state.paths[0] == 1 - Z).mean() > 0.8

    filtered = hmm.filter(model, posterior, x)
    assert (filtered.probabilities[0].argmax(1) == 1 - Z).mean() > 0.8
    first = hmm.filter(model, posterior, x[:103])
    rest = hmm.filter(model, posterior, x[103:], first.state)
    assert_allclose(rest.log_predictive[0], filtered.log_predictive[0, 103:], rtol=1e-3, atol=1e-3)
    held = hmm.filter(model, posterior, x, known=np.where(KNOWN < 0, -1, Z))
    assert_array_equal(held.probabilities[0].argmax(1)[KNOWN >= 0], Z[KNOWN >= 0])

    with refused_if("Windowed" in names, "rows cannot be recovered"):
        filled = hmm.impute(model, posterior, x, known=KNOWN)[0]
        assert np.isfinite(filled).all()
        assert_array_equal(filled[~missing], x[~missing])

    with refused_if({"Windowed", "Robust", "AutoRegressive", "Mixture"} & set(names), "exchangeable"):
        mixture = nrm.NRMMixture(family)
        start = nrm.from_assignments(mixture, x[:80], 1 - Z[:80])
        clusters = nrm.assignments(mixture, nrm.fit(KEY, mixture, x[80:], start=start, num_epochs=2).posterior, x)
        assert (clusters == 1 - Z)[clusters >= 0].mean() > 0.8
        if names[-1] not in ("Multinomial", "LinearRegression"):
            assert_array_equal(clusters < 0, missing.all(1))


@pytest.mark.parametrize("name", sorted(DISCRETE))
def test_the_features_of_windows_are_not_counts(name):
    x = FAMILIES[name][1].astype(float)
    windows = emissions.Windows.from_data(KEY, x, dilations=())
    with pytest.raises(ValueError, match="are fractions"):
        emissions.Windowed(windows.projected(np.ones((windows.num_features, x.shape[1]))), FAMILIES[name][0](x))


def test_states_that_share_parameters_go_inside_nothing():
    family = emissions.BinaryLinearGaussian(np.ones((2, 1)))
    windows = emissions.Windows.from_data(KEY, REAL, dilations=()).projected(np.ones((18, 1)))
    for wrap in (
        emissions.Robust,
        lambda x: emissions.Product([x], [0]),
        lambda x: emissions.Windowed(windows, x),
        nrm.NRMMixture,
    ):
        with pytest.raises(TypeError, match="share their parameters"):
            wrap(family)


def test_only_windows_that_look_backward_filter():
    def causal(dilations):
        return emissions.Windowed(
            emissions.Windows.from_data(KEY, REAL, dilations), emissions.DiagonalGaussian(0, 1, 3, 1)
        ).causal()

    assert causal(()).context[1] == 0
    with pytest.raises(ValueError, match="look at later rows"):
        causal((1,))
