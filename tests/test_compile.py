import gc

import jax
import numpy as np
import pytest
from jax.extend.backend import get_backend

from hdpvi._foundation.devices import compilation
from tests.support import compilations

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are for the CPU")


def test_a_call_compiles_its_own_program_and_no_other():
    """If this fails on a new JAX, an option has gone: fits still work, but compile slowly."""
    with compilations() as compiled:
        cube = compilation.driver_jit("power")(lambda x, power: x**power)(np.float32(2), 3)
    assert (float(cube), len(compiled)) == (8, 1)


def test_options_that_xla_does_not_know_are_dropped(monkeypatch):
    monkeypatch.setitem(compilation.tuning.QUICK_COMPILATION, "xla_an_option_of_another_version", True)
    double = compilation.driver_jit()(lambda x: 2 * x)
    assert float(double(np.float32(2))) == 4
    with compilations() as compiled:
        assert float(double(np.float32(3))) == 6
    assert not compiled


def test_a_failure_of_the_function_itself_is_raised():
    with pytest.raises(TypeError, match="reshape"):
        compilation.driver_jit()(lambda x: x.reshape(2))(np.zeros(3))


def test_a_driver_forgets_the_programs_of_old_shapes(monkeypatch):
    monkeypatch.setattr(compilation, "MOST_PROGRAMS", 2)
    doubled = compilation.driver_jit()(lambda x: 2 * x)
    gc.collect()
    before = len(get_backend().live_executables())
    for size in range(1, 9):
        assert doubled(np.ones(size, np.float32)).tolist() == [2] * size
    gc.collect()
    assert len(get_backend().live_executables()) <= before + 3
    with compilations() as compiled:
        doubled(np.ones(8, np.float32))
    assert not compiled
