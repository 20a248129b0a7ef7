import jax
import jax.numpy as jnp
from numpy.testing import assert_allclose

from hdpvi._foundation.devices import tuning
from hdpvi.hdp._lbfgs import minimize


def test_the_accelerators_batches_of_attempts_end_where_single_attempts_do(x64):
    """Rosenbrock's valley takes several batches, and a bowl only a part of one."""

    def objective(curve):
        return lambda x: (1 - x[0]) ** 2 + 10 * (x[1] - curve * x[0] ** 2) ** 2

    solve = jax.jit(jax.vmap(lambda curve: minimize(objective(curve), jnp.array([-1.2, 1.0]))))
    curves = jnp.array([0.0, 3.0])
    with tuning.applied(tuning.ACCELERATOR):
        batched = solve(curves)
    assert_allclose(batched, [[1, 0], [1, 3]], atol=1e-4)
    assert_allclose(batched, solve(curves), atol=1e-9)
