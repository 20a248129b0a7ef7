"""The screens behind births and transfers, against enumeration and the bound."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hdpvi import emissions, hmm
from hdpvi.hmm._draft import Draft
from hdpvi.hmm.moves._transfer import Visit, transfer_gains
from hdpvi.hmm.moves._two_states import Edges, pair_marginals
from tests.support import engine_of, levels


def test_passes_over_windows_converge_to_the_whole_chain():
    potentials = np.random.default_rng(0).gamma(0.5, size=(9, 2, 2))
    potentials[[0, 5], 1] = potentials[[0, 5], 0]  # two sequences
    paths = np.array(list(itertools.product(range(2), repeat=9)))
    weights = potentials[np.arange(9), np.roll(paths, 1, axis=1), paths].prod(1)
    one_hot = np.eye(2)[paths]
    expected = np.einsum("p,pti,ptj->tij", weights / weights.sum(), np.roll(one_hot, 1, axis=1), one_hot)

    by_window = potentials.reshape(3, 3, 2, 2, 1).transpose(2, 3, 1, 0, 4).astype(np.float32)
    edges = Edges(*np.full((2, 3, 1), 0.5, np.float32))
    for _ in range(3):
        pairs, edges = jax.jit(pair_marginals)(tuple(map(tuple, by_window)), edges)
    assert_allclose(np.array(pairs).transpose(3, 2, 0, 1, 4).reshape(9, 2, 2)[1:], expected[1:], atol=1e-5)


def test_transfer_gains_are_close_to_the_change_in_the_bound(x64):
    x = levels(gap=1.0)[0]
    model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
    engine = engine_of(model, x, float)
    features = np.asarray(model.family.features(engine.batches[0].observations.inputs))[:200]

    def statistics(visits):
        labels = np.repeat(visits, 20)
        counts = np.zeros((5, 4))
        np.add.at(counts, (np.r_[0, labels[:-1] + 1], labels), 1)
        return hmm.Statistics(counts, np.eye(4)[labels].T @ features)

    visits = np.array([0, 1, 2, 0, 3, 1, 0, 2, 1, 3])
    total = statistics(visits)
    state = engine.begin(total)
    draft = engine.draft(state, np.arange(4))
    own = features[80:100].sum(0)
    visit = Visit(state=3, length=20, before=1, after=1, statistics=own, rest=total.emissions[3] - own)
    gains = transfer_gains(engine.steps, draft, np.asarray(state.parameters.chain.weights), [visit])[0]
    for target in (0, 1, 2):
        moved = statistics(np.where(np.arange(10) == 4, target, visits))
        assert_allclose(visit.moved(draft, target).counts[0], moved.counts)
        assert_allclose(visit.moved(draft, target).emissions[0], moved.emissions, atol=1e-9)
        assert_allclose(gains[target], engine.begin(moved).objective - state.objective, atol=1.0)


def test_a_draft_guards_its_known_states():
    counts = np.zeros((2, 4, 3))
    counts[0, 1:] = np.diag([1.0, 2, 3])
    draft = Draft(counts, np.ones((2, 3, 2)), np.full(3, 0.2), np.array([0, 1, 7]), num_known=2)
    assert draft.added(8, np.ones(2), 9).by_size().names.tolist() == [0, 1, 8, 7]
    merged = draft.merged(7, 1)
    assert (merged.names.tolist(), merged.sizes.tolist()) == ([0, 1], [1, 5])
    for edit in (lambda: draft.without(1), lambda: draft.merged(0, 1)):
        with pytest.raises(ValueError, match="known"):
            edit()
