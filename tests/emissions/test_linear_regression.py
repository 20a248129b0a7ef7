import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC
from scipy.stats import multivariate_t

import hdpvi
from hdpvi import emissions, hmm, mcmc, metrics, nrm
from hdpvi.emissions._internal import observe

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
Z = np.arange(1200) // 100 % 2
U = RNG.normal(5, 2, size=(1200, 2))
SLOPES, INTERCEPTS = np.array([[2.0, 0], [-1, 1]]), np.array([0.0, 10])
TABLE = pd.DataFrame(
    {"dose": U[:, 0], "y": (SLOPES[Z] * U).sum(1) + INTERCEPTS[Z] + RNG.normal(0, 0.2, 1200), "age": U[:, 1]}
)


def test_the_evidence_is_students_t(x64):
    mean, precision, center = np.array([[0.5, -1.0]]), np.array([[2.0, 0.3], [0.3, 1.0]]), np.array([4.0, 9.0, 6.0])
    family = emissions.LinearRegression(mean, precision, 4, 3.0, (0, 2), center, intercept_precision=0.2)
    x = TABLE.to_numpy()[:7]
    rows = observe(family, hdpvi.as_sequences(x), float)
    u = (x - center)[:, [0, 2]]
    shape = 3.0 / 4 * (np.eye(7) + 1 / 0.2 + u @ np.linalg.solve(precision, u.T))
    expected = multivariate_t.logpdf(x[:, 1], center[1] + u @ mean[0], shape, df=4)
    assert_allclose(jax.jit(family.log_evidence)(family.features(rows.inputs).sum(0)) + rows.log_base.sum(), expected)


@pytest.mark.ci
def test_its_methods_agree():
    emissions.check_family(emissions.LinearRegression.from_data(TABLE, ["age"]), TABLE[:40])


@pytest.mark.ci
def test_every_engine_finds_the_two_regressions(tmp_path):
    family = emissions.LinearRegression.from_data(TABLE, ["dose", "age"])
    model = hmm.HDPHMM(family)
    hdpvi.save(tmp_path / "fit", hmm.fit(KEY, model, TABLE))
    result = hdpvi.load(tmp_path / "fit")
    own = hmm.parameters(result.model, result.posterior).emissions
    order = np.argsort(own["intercept"][:, 0])
    assert_allclose(own["coefficients"][order, 0], SLOPES, atol=0.03)
    assert_allclose(own["intercept"][order, 0], INTERCEPTS, atol=0.2)
    filled = hmm.impute(model, result.posterior, TABLE.assign(y=TABLE.y.mask(TABLE.index == 50)))
    assert_allclose(filled[0, 50, 1], TABLE.y[50], atol=0.6)

    run = MCMC(mcmc.BlockedGibbs(model, max_states=5), num_warmup=30, num_samples=1, progress_bar=False)
    run.run(KEY, TABLE, extra_fields=("paths",))
    assert metrics.hamming_distance(Z, run.get_extra_fields()["paths"][-1]) < 0.01

    mixture = nrm.NRMMixture(family)
    clusters = nrm.assignments(mixture, nrm.fit(KEY, mixture, TABLE, num_epochs=3).posterior, TABLE)
    assert metrics.many_to_one_distance(Z, clusters) < 0.05


@pytest.mark.parametrize(("covariates", "message"), [([], "some, but not all"), (["height"], "no column 'height'")])
def test_bad_covariates_are_named(covariates, message):
    with pytest.raises(ValueError, match=message):
        emissions.LinearRegression.from_data(TABLE, covariates)
