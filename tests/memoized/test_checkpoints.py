"""A checkpoint resumes only its own fit, and its file never costs a fit."""

import dataclasses
import errno
import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hdpvi
from hdpvi import emissions, hmm, memoized, nrm
from hdpvi._foundation.files import archive
from tests.memoized.test_fit import KEY, Means, X
from tests.support import levels

ANOTHER = "another key, model, data or options"
FLAGS = np.random.default_rng(0).integers(2, size=(6, 200, 2))
ENGINES = {
    "hmm": lambda family, x, **options: hmm.fit(KEY, hmm.HDPHMM(family), x, moves=False, **options),
    "nrm": lambda family, x, checkpoint: nrm.fit(
        KEY, nrm.NRMMixture(family), np.vstack(x), checkpoint=hdpvi.Checkpoint(checkpoint, seconds=0)
    ),
}


@pytest.mark.parametrize("name", ENGINES)
def test_a_static_field_makes_another_model(tmp_path, name):
    parts = [emissions.Poisson(), emissions.Bernoulli()]
    ENGINES[name](emissions.Product(parts, [(0,), (1,)]), FLAGS, checkpoint=tmp_path / "fit")
    with pytest.raises(ValueError, match=ANOTHER):
        ENGINES[name](emissions.Product(parts, [(1,), (0,)]), FLAGS, checkpoint=tmp_path / "fit")


@pytest.mark.parametrize("name", ENGINES)
def test_a_stated_prior_is_not_taken_for_a_default(tmp_path, name):
    x = levels().sequences
    stated = emissions.Gaussian(np.vstack(x).mean(0), 0.1, 4, 5000.0)
    first = ENGINES[name](stated, x, checkpoint=tmp_path / "fit")
    default = emissions.Gaussian.from_data(x)
    with pytest.raises(ValueError, match=ANOTHER):
        ENGINES[name](default, x, checkpoint=tmp_path / "fit")
    read = hmm.log_likelihood if name == "hmm" else nrm.log_predictive
    model = first.model.replace(family=default)
    alone = jax.tree.map(lambda leaf: leaf, first.posterior)  # As under jit, it no longer knows its prior.
    assert_array_equal(read(model, first.posterior, x[0]), read(model, alone, x[0]))


@dataclasses.dataclass
class Price:
    nats: float


class Holder:
    def __init__(self, value):
        self.value = value
        self.itself = self


@pytest.mark.parametrize(
    "parts",
    [
        (Price(1), Price(2)),
        (Holder([1]), Holder([2])),
        (np.sin, np.cos),
        (emissions.Categorical(2), emissions.Categorical(3)),
    ],
    ids=["dataclass", "object", "function", "static field"],
)
def test_a_users_steps_are_known_by_their_parts(tmp_path, parts):
    def fit(part):
        steps = Means(4)
        steps.part = part
        return memoized.fit(KEY, steps, X, checkpoint=tmp_path / "fit")

    assert fit(parts[0]).elbo == fit(parts[0]).elbo
    with pytest.raises(ValueError, match=ANOTHER):
        fit(parts[1])


def test_a_path_that_takes_no_file_is_refused_before_any_work(tmp_path):
    path = tmp_path / "link"
    path.symlink_to(tmp_path / "unmounted" / "fit")
    reports = []
    with pytest.raises(OSError, match="cannot write"):
        memoized.fit(KEY, Means(4), X, checkpoint=path, callback=reports.append)
    assert not reports
    stream = iter([np.ones((5, 1))])
    with pytest.raises(OSError, match="cannot write"):
        nrm.fit(KEY, nrm.NRMMixture(emissions.Poisson()), stream, checkpoint=path)
    assert len(list(stream)) == 1


def test_a_disk_that_fills_up_warns_once_and_costs_nothing(tmp_path, monkeypatch):
    def fill_up(result):
        def write(file, content):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(archive, "write", write)

    checkpoint = hdpvi.Checkpoint(tmp_path / "fit", seconds=0)
    with pytest.warns(UserWarning, match="the fit goes on.*No space") as caught:
        result = memoized.fit(KEY, Means(4), X, checkpoint=checkpoint, callback=fill_up)
    assert len(caught) == 1
    assert_array_equal(result.elbo_trace, memoized.fit(KEY, Means(4), X).elbo_trace)
    assert len(hdpvi.load(checkpoint.path)["result"].elbo_trace) == 1
    assert list(tmp_path.iterdir()) == [checkpoint.path]
