import numpy as np
from numpy.testing import assert_allclose

from hdpvi import memoized


def test_each_global_step_sees_the_latest_statistics_of_every_batch():
    seen = []

    def global_step(parameters, total):
        seen.append(float(total))
        return parameters + 1, total

    batches, state = [1.0, 10.0, 100.0], memoized.begin(global_step, 0, np.float32(6), 3)
    memory, expected = [2.0] * 3, [6.0]
    for visit in range(6):
        memory[visit % 3] = (visit + 1) * batches[visit % 3]
        expected.append(sum(memory))
    for _ in range(2):
        state = memoized.lap(lambda parameters, batch: (parameters * batch, None), global_step, state, batches)
    assert_allclose(seen, expected)
    assert_allclose(state.memory, memory)
