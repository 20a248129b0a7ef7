"""The driver, on a model in NumPy that compiles nothing: k-means, with a price on each centre."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi import memoized
from tests.support import rising_laps

KEY = jax.random.key(0)
PRICE = 30
X = np.random.default_rng(0).normal(np.tile([0.0, 10, 20, 30], 50), 0.5)


class Draft(NamedTuple):
    total: np.ndarray  # (K, 3) counts, sums and sums of squares
    names: np.ndarray

    @property
    def sizes(self):
        return self.total[:, 0]

    def by_size(self):
        order = np.argsort(-self.sizes, kind="stable")
        return Draft(self.total[order], self.names[order])


class Means:
    def __init__(self, size):
        self.size = size

    def init(self, key, x):
        centres = np.random.default_rng(np.asarray(jax.random.key_data(key))).choice(x, self.size, replace=False)
        return centres, self.local_step(centres, x)[0]

    def local_step(self, centres, x):
        nearest = np.abs(x[:, None] - centres).argmin(1)
        return (nearest == np.arange(len(centres))[:, None]) @ x[:, None] ** np.arange(3), None

    def global_step(self, centres, total):
        counts, sums, squares = np.asarray(total).T
        centres = sums / np.maximum(counts, 1e-9)
        return centres, (centres * sums - squares - PRICE).sum()


class EditableMeans(Means):
    def num_states(self, centres):
        return len(centres)

    def draft(self, centres, total, names):
        return Draft(total, names)

    def guess(self, centres, draft):
        return None, draft.total


class Halve:
    def propose(self, round):
        for name in round.rng.permutation(round.draft.names):
            yield memoized.Proposal("halve", (name,), self.edit(name, round.new_name()), growth=1)

    def edit(self, name, new_name):
        def apply(draft):
            own = draft.names == name
            count, total, _ = draft.total[own][0] / 2
            halves = [[count, total + side * count, 0] for side in (-1, 1)]
            return Draft(np.vstack([draft.total[~own], halves]), np.r_[draft.names[~own], name, new_name])

        return apply


def objective(centres):
    return -(np.abs(X[:, None] - centres).min(1) ** 2).sum() - PRICE * len(centres)


@pytest.mark.parametrize("num_batches", [1, 4])
def test_moves_find_the_centres_and_the_trace_is_the_objective(num_batches):
    with rising_laps(1e-12):
        result = memoized.fit(KEY, EditableMeans(1), X, moves=Halve(), num_batches=num_batches)
    assert_allclose(np.sort(result.parameters), [0, 10, 20, 30], atol=0.3)
    assert_allclose(result.elbo, objective(result.parameters))
    assert result.converged


class Falling(Means):
    """Its global step goes wrong in the second lap."""

    def __init__(self, loss):
        super().__init__(1)
        self.losses = iter([0, 0, loss])

    def global_step(self, centres, total):
        centres, elbo = super().global_step(centres, total)
        return centres, elbo - next(self.losses)


def test_a_lap_that_loses_is_reported_and_not_kept():
    with pytest.warns(UserWarning, match="the ELBO fell by 1,000 nats"):
        result = memoized.fit(KEY, Falling(1000), X)
    assert not result.converged
    assert result.elbo == pytest.approx(objective(result.parameters))


def test_rounding_is_no_fall():
    assert memoized.fit(KEY, Falling(0.01), X, tolerance=0).converged


def test_the_cap_holds_and_repeat_stays_within_one_round():
    assert len(memoized.fit(KEY, EditableMeans(1), X, moves=[Halve()], max_states=3).parameters) == 3
    seen = []

    class Watch:
        def propose(self, round):
            seen.append((len(round.draft.names), round.adopted))
            return []

    memoized.fit(KEY, EditableMeans(1), X, moves=[memoized.Repeat(Halve()), Watch()])
    assert seen[0] == (4, {"halve"})


def test_the_best_restart_wins():
    elbos = [memoized.fit(KEY, Means(4), X, num_restarts=count).elbo for count in range(1, 13)]
    assert np.diff(elbos).min() >= 0
    assert elbos[0] < elbos[-1] == pytest.approx(objective(X.reshape(-1, 4).mean(0)))


def test_a_checkpoint_resumes_and_belongs_to_its_fit(tmp_path):
    def run(steps=None, x=X, **options):
        checkpoint = hdpvi.Checkpoint(tmp_path / "fit", seconds=0)
        return memoized.fit(KEY, steps or EditableMeans(1), x, moves=[Halve()], checkpoint=checkpoint, **options)

    unbroken = memoized.fit(KEY, EditableMeans(1), X, moves=[Halve()])
    assert not run(max_laps=len(unbroken.elbo_trace) // 2).converged
    assert isinstance(hdpvi.load(tmp_path / "fit")["result"], memoized.Result)
    laps = []
    assert_array_equal(run(callback=laps.append).elbo_trace, unbroken.elbo_trace)
    assert len(laps) < len(unbroken.elbo_trace)
    for other in ({"steps": EditableMeans(2)}, {"x": X + 1}):
        with pytest.raises(ValueError, match="another key, model, data"):
            run(**other)


@pytest.mark.parametrize(
    ("steps", "data", "moves", "message"),
    [
        (object(), X, (), "init, local_step and global_step"),
        (Means(2), X, [Halve()], "num_states, draft and guess"),
        (EditableMeans(2), X, [Halve], r"write Halve\(\)"),
        (EditableMeans(2), X, ["merge"], "propose"),
        (EditableMeans(2), X, "merge", "True, False or a list"),
        (Means(2), (X, X[1:]), (), "one first axis"),
    ],
)
def test_bad_arguments_are_named(steps, data, moves, message):
    with pytest.raises((TypeError, ValueError), match=message):
        memoized.fit(KEY, steps, data, moves=moves)
