import json
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hdpvi
from hdpvi import emissions, hmm, metrics, mmsb, nrm
from tests.support import levels

SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "fit.hdpvi"
    hdpvi.save(path, hdpvi.load(SAVED / "format-1.hdpvi")["hmm"])
    return path


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(lambda x, y: assert_array_equal(x, y, strict=True), a, b)


def test_format_1_still_opens_and_means_the_same():
    content = hdpvi.load(SAVED / "format-1.hdpvi")
    x, z = levels()
    result = content["hmm"]
    assert metrics.hamming_distance(z, hmm.viterbi(result.model, result.posterior, x)) < 0.01
    assert_allclose(hmm.elbo(result.model, result.posterior, x), result.elbo, rtol=1e-6)
    graph, stream = content["mmsb"], content["nrm"]
    assert_allclose(mmsb.link_probability(graph.model, graph.posterior, content["pairs"]), content["link_probability"])
    assert_allclose(
        nrm.log_predictive(stream.model, stream.posterior, content["counts"]), content["log_predictive"], rtol=1e-5
    )
    assert content["binary"].family.num_columns == 3
    assert len(content["families"]) == 6
    for family, statistics, expected in content["families"]:
        with jax.enable_x64():
            actual = jax.jit(lambda f, s: f.parameters(f.mean_weights(s)))(family, statistics)
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), actual, expected)


def test_a_posterior_of_format_1_without_its_model_is_not_read_under_another_prior():
    result, x = hdpvi.load(SAVED / "format-1.hdpvi")["hmm"], levels()[0]
    alone = result.posterior._noted(_fitted_family=None)
    assert_array_equal(hmm.viterbi(result.model, alone, x), hmm.viterbi(result.model, result.posterior, x))
    with pytest.raises(ValueError, match="without its model"):
        hmm.viterbi(hmm.HDPHMM(emissions.Gaussian.from_data(x)), alone, x)


def test_format_2_still_opens_and_means_the_same():
    content = hdpvi.load(SAVED / "format-2.hdpvi")
    for result, expected in zip(content["results"], content["log_likelihoods"], strict=True):
        assert result.posterior.column_names == ("flow", "heat", "valve")
        assert_allclose(hmm.log_likelihood(result.model, result.posterior, content["x"]), expected, rtol=1e-5)
    assert content["results"][0].moves == ((2, "birth", 1),)
    assert content["filter state"].steps.tolist() == [1]


def test_format_3_still_opens_and_means_the_same():
    content = hdpvi.load(SAVED / "format-3.hdpvi")
    found, taught = content["found"], content["taught"]
    assert found.alternatives[0].num_states == 4
    for each in (found, *found.alternatives):
        assert_array_equal(each.predict(each.signal), each.labels)
    assert_array_equal(taught.predict(taught.signal), content["predicted"])
    assert_allclose(content["trailing"](found.signal[:20, 0]).values, content["features"], atol=1e-5)


def test_format_4_still_opens_and_means_the_same():
    content = hdpvi.load(SAVED / "format-4.hdpvi")
    found, clusters, study = content["segmentation"], content["clustering"], content["study"]
    assert found.recordings == ("ada", "bo")
    assert str(found.to_frame().start[0]) == "2024-03-01 09:00:00+01:00"
    assert_array_equal(found.predict(np.split(found.signal, 2)), found.labels)
    assert_array_equal(clusters.predict(found.signal), clusters.labels)
    assert_allclose(clusters.describe().u_mean[0], found.signal[clusters.labels == 0, 0].mean())
    assert content["communities"].describe().best_linked.tolist() == content["hubs"]
    actual = hmm.log_likelihood(study.model, study.posterior, np.split(found.signal, 2), groups=["a", "b"])
    assert_allclose(actual, content["log_likelihoods"], rtol=1e-4)


def test_a_saved_segmentation_still_labels_its_signal():
    found = hdpvi.load(SAVED / "format-1-segmentation.hdpvi")
    assert found.num_states == 2
    assert_array_equal(hmm.viterbi(found.result.model, found.result.posterior, found.signal), found.labels)
    assert_array_equal(found.predict(found.signal), found.labels)
    assert str(found).startswith("2 states")


def test_round_trip_is_exact(tmp_path):
    content = hdpvi.load(SAVED / "format-1.hdpvi") | {"plain": (1, 2.5, None, "é", np.asfortranarray(np.eye(3, 2)))}
    hdpvi.save(tmp_path / "again", content)
    assert_same(hdpvi.load(tmp_path / "again"), content)


def test_a_new_process_gives_the_same_labels(saved, tmp_path):
    x = np.array(levels()[0])
    np.save(tmp_path / "x.npy", x)
    script = """
import hdpvi, numpy
result = hdpvi.load("fit.hdpvi")
numpy.save("z", hdpvi.hmm.viterbi(result.model, result.posterior, numpy.load("x.npy")))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    result = hdpvi.load(saved)
    assert_array_equal(np.load(tmp_path / "z.npy"), hmm.viterbi(result.model, result.posterior, x))


def test_damage_is_refused_or_harmless(saved):
    whole, result = saved.read_bytes(), hdpvi.load(saved)
    for content in (b"", b"state,x\n", whole[: len(whole) // 2]):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            hdpvi.load(saved)
    messages = []
    for place in range(0, len(whole), 7):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        try:
            assert_same(hdpvi.load(saved), result)
        except ValueError as error:
            messages.append(str(error))
    assert messages
    assert all("damaged" in message for message in messages)


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ({"format_version": 99, "written_by": "9.0"}, "newer hdpvi"),
        ({"format_version": 1, "content": {"type": "mine.Family", "fields": {}}}, "import the module"),
    ],
)
def test_files_from_elsewhere_say_what_to_do(saved, manifest, message):
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("hdpvi.json", json.dumps(manifest))
    with pytest.raises(ValueError, match=message):
        hdpvi.load(saved)


def test_a_failed_save_leaves_the_old_file(saved):
    before = saved.read_bytes()
    with pytest.raises(TypeError, match="cannot save"):
        hdpvi.save(saved, [emissions.Poisson(), object()])
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize(("name", "error"), [(".", IsADirectoryError), ("absent/fit", FileNotFoundError)])
def test_a_bad_path_raises_its_own_kind_of_error(tmp_path, name, error):
    with pytest.raises(error, match="cannot write"):
        hdpvi.save(tmp_path / name, [])
