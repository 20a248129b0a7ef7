"""`nrm.update` with rows scored together, against the same rule written with single rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hdpvi import datasets, emissions, nrm

RNG = np.random.default_rng(0)
VECTORS = RNG.normal(size=(90, 2)) + 9 * RNG.integers(np.linspace(2, 5, 90))[:, None]
VECTORS[50] = np.nan


@pytest.mark.parametrize("kind", ["vectors", pytest.param("documents", marks=pytest.mark.ci)])
def test_each_row_of_a_block_is_scored_against_the_clusters_before_it(kind):
    rows = VECTORS if kind == "vectors" else datasets.bars()[0][:90]
    family = (
        emissions.DiagonalGaussian(15.0 * np.ones(2), 0.01, 6, 4.0)
        if kind == "vectors"
        else emissions.Multinomial(64, 0.5)
    )
    model = nrm.NRMMixture(family)
    start = expected = nrm.init(model, max_clusters=31)
    first = longest = 0
    while first < 90:
        before = expected
        for length in range(1, min(6, 90 - first, before.num_rows // 8 + 1) + 1):
            after = nrm.update(model, before, rows[first : first + 1])
            names = "statistics", "sizes", "log_vacancies", "num_rows"
            changes = {name: getattr(expected, name) + (getattr(after, name) - getattr(before, name)) for name in names}
            opened = after.births != before.births
            expected = expected.replace(births=np.where(opened, expected.num_rows, expected.births), **changes)
            first += 1
            longest = max(longest, length)
            if opened.any():
                break
    assert longest == 6
    found = nrm.update(model, start, rows, block_size=6)
    assert_array_equal(found.births, expected.births)
    assert_allclose(found.sizes, expected.sizes, atol=1e-2)
    assert_allclose(found.statistics, expected.statistics, rtol=1e-2, atol=0.1)


def test_a_bad_block_size_is_refused():
    model = nrm.NRMMixture(emissions.Poisson())
    with pytest.raises(ValueError, match="block_size"):
        nrm.update(model, nrm.init(model, num_columns=1), [[1]], block_size=0)
