"""What `test_families` does not cover of products: missing cells, the choice of groups, and the engines."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hdpvi
from hdpvi import hmm, metrics
from hdpvi.emissions import AutoRegressive, Bernoulli, Categorical, Gaussian, Poisson, Product
from hdpvi.emissions._observations import observe

RNG = np.random.default_rng(0)
Z = np.arange(900) // 50 % 3
TABLE = pd.DataFrame(
    {
        "door": RNG.random(900) < 0.3,
        "level": 5.0 * (Z == 1) + RNG.normal(size=900),
        "clicks": RNG.poisson(np.where(Z == 2, 9, 0.5)),
        "gear": RNG.integers(3, size=900),
    }
)


def test_a_gap_costs_only_the_groups_that_need_the_cell(x64):
    def evidence(family, x):
        rows = observe(family, hdpvi.as_sequences(x), np.float64)
        return family.log_evidence(rows.observed @ family.features(rows.inputs)) + rows.log_base.sum()

    x = TABLE[["level", "clicks"]].to_numpy(float)[:30]
    x[[0, 5, 9], 0] = x[[0, 6, 9, 20], 1] = np.nan
    parts = AutoRegressive([[0.5]], 1.0, 3, 1.0), Poisson()
    expected = evidence(parts[0], x[:, 0]) + evidence(parts[1], x[1:, 1])
    assert_allclose(evidence(Product(parts, [0, 1]), x), expected, rtol=1e-12)


def test_states_that_differ_in_different_kinds_of_column_are_found_saved_and_simulated(tmp_path):
    family = Product.from_data(TABLE, {Poisson: "clicks", Categorical: [3]})
    assert [*map(type, family.families)] == [Poisson, Categorical, Gaussian, Bernoulli]
    hdpvi.save(tmp_path / "fit", hmm.fit(jax.random.key(0), hmm.HDPHMM(family), TABLE))
    result = hdpvi.load(tmp_path / "fit")
    assert metrics.hamming_distance(Z, hmm.viterbi(result.model, result.posterior, TABLE.iloc[:, ::-1])) < 0.01
    rows, _ = hmm.simulate(jax.random.key(0), result.model, result.posterior, 20_000)
    assert_allclose(rows[0].mean(0), TABLE.mean(), rtol=0.25)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Product([Poisson(), Poisson()], [(0, 1), (1,)]), ValueError, "each column from 0 up exactly once"),
        (lambda: Product([Poisson()], [0, 1]), ValueError, "a family for each group"),
        (lambda: Product([Categorical(3)], [(0, 1)]), ValueError, "Categorical is for 1 columns"),
        (lambda: Product.from_data(TABLE, {Poisson: ["click"]}), ValueError, "no column 'click'"),
        (lambda: Product.from_data(TABLE, {Bernoulli: ["clicks"]}), ValueError, "column 2: .* is not 0 or 1"),
        (
            lambda: hmm.init(jax.random.key(0), hmm.HDPHMM(Product.from_data(TABLE)), TABLE.assign(door=2)),
            ValueError,
            "row 0, column 0: 2 is not 0 or 1",
        ),
    ],
)
def test_bad_groups_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
