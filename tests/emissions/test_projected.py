import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hdpvi import emissions, nrm
from hdpvi.emissions._projected import principal_axes

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(200, 2)) @ RNG.normal(size=(2, 6)) + 0.1 * RNG.normal(size=(200, 6))) * np.arange(1, 7) + 50
FAMILY = emissions.ProjectedGaussian.from_data(X, num_axes=2)


@pytest.mark.ci
def test_it_follows_the_protocol():
    emissions.check_family(FAMILY, X[:20])


def test_a_cluster_is_a_gaussian_in_all_the_columns():
    model = nrm.NRMMixture(FAMILY)
    posterior = nrm.from_assignments(model, X, np.zeros(200, int))
    found = nrm.parameters(model, posterior).emissions
    others = FAMILY.noise * (np.eye(6) - FAMILY.axes @ FAMILY.axes.T)
    covariance = (FAMILY.axes @ found["covariance"][0] @ FAMILY.axes.T + others) * np.outer(FAMILY.units, FAMILY.units)
    with jax.enable_x64():
        weights = jax.jit(FAMILY.mean_weights)(posterior.statistics[:, 0])
        actual = jax.jit(lambda x: FAMILY.features(FAMILY.encode(x, None)) @ weights + FAMILY.log_base(x))(X)
    assert_allclose(actual, stats.multivariate_normal(found["mean"][0], covariance).logpdf(X), rtol=1e-8)
    assert_allclose(covariance, np.cov(X.T), rtol=0.2, atol=0.1)


def test_the_axes_are_the_principal_ones_and_none_is_flat():
    rows = RNG.normal(size=(300, 200)) * 0.8 ** np.arange(200)
    axes, noise = principal_axes(rows, 5)
    _, values, directions = np.linalg.svd(rows)
    assert_allclose(np.abs(directions[:5] @ axes), np.eye(5), atol=1e-6)
    assert_allclose(noise, (values[5:] ** 2).mean() / 300)
    assert principal_axes(np.c_[rows[:, :3], rows[:, :3].sum(1)], 5).directions.shape == (4, 3)


@pytest.mark.parametrize("change", [{"axes": np.ones((6, 2))}, {"axes": np.eye(6, 3)}, {"units": [1, 2]}, {"noise": 0}])
def test_bad_fields_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        FAMILY.replace(**change)
