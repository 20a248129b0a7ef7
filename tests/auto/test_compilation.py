import gc

import numpy as np
from jax.extend.backend import get_backend

from hdpvi._foundation.devices import compilation


def test_a_driver_forgets_the_programs_of_old_shapes(monkeypatch, compilations):
    monkeypatch.setattr(compilation, "MOST_PROGRAMS", 2)
    doubled = compilation.driver_jit()(lambda x: 2 * x)
    gc.collect()
    before = len(get_backend().live_executables())
    for size in range(1, 9):
        assert doubled(np.ones(size, np.float32)).tolist() == [2] * size
    gc.collect()
    assert len(get_backend().live_executables()) <= before + 3
    compilations.clear()
    doubled(np.ones(8, np.float32))
    assert not compilations
