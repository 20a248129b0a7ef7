import jax
import numpy as np
import pytest
from scipy import stats

from hdpvi.hdp import sample_tables

DRAWS = 20_000


@pytest.mark.parametrize(
    ("customers", "concentration", "override"), [(6, 1.3, 0), (40, 0.05, 0), (30, 9, 0), (25, 2, 7)]
)
def test_small_counts_follow_the_exact_distribution(customers, concentration, override):
    pmf = [1.0]
    for p in concentration / (np.arange(customers) + concentration + override):
        pmf = np.convolve(pmf, [1 - p, p])
    draws = np.asarray(sample_tables(jax.random.key(0), np.full(DRAWS, customers), concentration, override), int)
    observed, common = np.bincount(draws, minlength=len(pmf)), pmf * DRAWS > 5
    assert observed[~common].sum() < 30
    assert stats.chisquare(observed[common], pmf[common] * observed[common].sum() / pmf[common].sum()).pvalue > 1e-3


@pytest.mark.parametrize(("customers", "override"), [(3_000_000, 0), (3_000_000, 1e5), (30_000_000, 0)])
def test_millions_of_customers_have_the_right_moments(customers, override):
    p = 2.5 / (np.arange(customers) + 2.5 + override)
    draws = np.asarray(sample_tables(jax.random.key(1), np.full(DRAWS, customers), 2.5, override))
    assert abs(draws.mean() - p.sum()) < 4 * stats.sem(draws)
    assert draws.var() == pytest.approx((p * (1 - p)).sum(), rel=0.05)
