"""The examples that extend hdpvi through its public names alone."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import alternating, censoring, dp_mixture, driven_transitions, own_move
from tests.support import rising_laps

pytestmark = pytest.mark.ci


def test_no_example_uses_a_private_name():
    for path in Path(own_move.__file__).parent.glob("*.py"):
        assert not re.search(r"\w\._(?!replace\()[a-z]|import _", path.read_text()), path.name


def test_a_move_of_ones_own_adds_only_the_state_that_is_there():
    path = own_move.main()
    assert path.max() == 1
    assert (path != (np.arange(1200) // 60 == 5)).sum() <= 3


def test_a_new_model_gets_the_driver():
    with rising_laps():
        result = dp_mixture.main()
    assert result.converged
    assert_allclose(np.sort(result.parameters["sizes"])[-3:] / 1500, [0.2, 0.3, 0.5], atol=0.04)


def test_a_covariate_drives_the_transitions():
    assert_allclose(driven_transitions.main()["effect"], driven_transitions.TRUE["effect"], atol=0.25)


def test_a_new_way_of_observing_rows_works_in_all_three_engines():
    rates = censoring.main()
    assert rates.pop("as reported") < 12
    assert_allclose(list(rates.values()), 14, atol=0.6)


def test_a_kernel_alternates_with_nuts():
    assert_allclose(list(alternating.main().values()), list(alternating.TRUE.values()), rtol=0.15)
