import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import hdpvi
from hdpvi.estimators import Clusterer, Segmenter
from hdpvi.metrics import hamming_distance
from tests.support import levels

Z = np.random.default_rng(0).integers(3, size=300)
X = np.random.default_rng(1).normal(12 * np.eye(3, 2)[Z])


def test_scikit_learn_is_needed_only_by_the_estimators():
    script = "import sys; sys.modules['sklearn'] = None\nimport hdpvi.estimators\nhdpvi.estimators.Clusterer"
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "ImportError: Clusterer needs scikit-learn" in error


def test_the_clusterer_is_cluster():
    with pytest.raises(NotFittedError):
        Clusterer().predict(X)
    frame = pd.DataFrame(X, columns=["a", "b"])
    fitted = pickle.loads(pickle.dumps(clone(Clusterer()).fit(frame)))
    assert_array_equal(fitted.labels_, hdpvi.cluster(X).labels)
    assert_array_equal(fitted.predict(frame), fitted.labels_)
    assert fitted.n_clusters_ == 3
    assert_allclose(fitted.score(frame), -np.log(3 * 2 * np.pi * np.e), atol=0.15)
    with pytest.raises(ValueError, match="feature names"):
        fitted.predict(frame[["b", "a"]])


def test_partial_fit_keeps_its_numbers_even_after_a_small_beginning():
    clusterer, labels = Clusterer(), []
    for chunk in np.split(X[:60], [25, 45]):
        assert len(clusterer.partial_fit(chunk).labels_) == len(chunk)
    for chunk in np.split(X[60:], 4):
        labels += clusterer.partial_fit(chunk).labels_.tolist()
    assert clusterer.clustering_.result.posterior.num_rows == 300
    assert hamming_distance(Z[60:], np.array(labels)) == 0
    assert clusterer.predict(X[60:]).tolist() == labels


@pytest.mark.ci
def test_the_clusterer_in_pipelines_and_a_search():
    grid = {"clusterer__random_state": [0, 1]}
    search = GridSearchCV(make_pipeline(StandardScaler(), Clusterer()), grid, cv=2, error_score="raise").fit(X)
    assert hamming_distance(Z, search.predict(X)) == 0
    words = np.array([f"word{n}" for n in range(64)])
    texts = [
        " ".join(words.repeat(row)) for row in np.random.default_rng(0).poisson(np.eye(3)[Z].repeat([20, 20, 24], 1))
    ]
    assert hamming_distance(Z, make_pipeline(CountVectorizer(), Clusterer()).fit_predict(texts)) == 0


@pytest.mark.ci
def test_the_segmenter_is_segment():
    sequences, truth = levels()
    x, z, lengths = np.concatenate(sequences), np.concatenate(truth), [200] * 6
    fitted = pickle.loads(pickle.dumps(clone(Segmenter(max_states=5)).fit(x, lengths=lengths)))
    assert_array_equal(fitted.labels_, hdpvi.segment(sequences, max_states=5).labels.ravel())
    assert_array_equal(fitted.predict(x, lengths), fitted.labels_)
    pipeline, grid = make_pipeline(StandardScaler(), Segmenter()), {"segmenter__max_states": [1, 3]}
    search = GridSearchCV(pipeline, grid, scoring="adjusted_mutual_info_score", cv=KFold(2), error_score="raise")
    assert search.fit(x, z).best_params_ == {"segmenter__max_states": 3}


ORDERED = dict.fromkeys(
    ("check_clustering", "check_methods_sample_order_invariance", "check_methods_subset_invariance"),
    "the rows are a time series",
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "inapplicable"), [(Clusterer(), {}), (Segmenter(), ORDERED)], ids=["Clusterer", "Segmenter"]
)
def test_the_estimator_checks(estimator, inapplicable):
    checks = check_estimator(estimator, expected_failed_checks=inapplicable, on_fail=None)
    assert not {check["check_name"]: check["exception"] for check in checks if check["status"] == "failed"}
