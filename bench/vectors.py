"""`hdpvi.cluster` on vectors, beside scikit-learn's BayesianGaussianMixture and HDBSCAN."""

import warnings
from collections.abc import Callable

import numpy as np
from sklearn import datasets
from sklearn.cluster import HDBSCAN
from sklearn.decomposition import PCA
from sklearn.mixture import BayesianGaussianMixture

import hdpvi
from bench import harness
from hdpvi.metrics import adjusted_mutual_information

Labelled = tuple[np.ndarray, np.ndarray]


def mixture(sizes: list[int], num_columns: int, spread: float, stretch: float = 1, seed: int = 0) -> Labelled:
    """Generated Gaussian clusters, each turned at random, whose axes differ in length by up to `stretch` times."""
    rng, parts = np.random.default_rng(seed), []
    for size in sizes:
        shape = np.geomspace(stretch**-0.5, stretch**0.5, num_columns)[:, None] * _rotation(rng, num_columns)
        parts.append(spread * rng.normal(size=num_columns) + rng.normal(size=(size, num_columns)) @ shape)
    return np.vstack(parts), np.repeat(np.arange(len(sizes)), sizes)


def grid(side: int, rows: int, size: int, seed: int = 0) -> Labelled:
    """Generated round blobs in the plane, 10 standard deviations apart."""
    labels = np.arange(size) % (side * rows)
    return np.random.default_rng(seed).normal(10 * np.c_[labels % side, labels // side]), labels


def embeddings(size: int = 3000, num_columns: int = 384, seed: int = 0) -> Labelled:
    """Generated unit vectors: 25 clusters of unequal size, each with 5 directions of its own, in correlated noise."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(25, size, p=rng.dirichlet(np.full(25, 3)))
    own = np.einsum("nr,nrd->nd", rng.normal(size=(size, 5)), rng.normal(size=(25, 5, num_columns))[labels])
    x = 0.7 * rng.normal(size=(25, num_columns))[labels] + 0.25 * own + rng.normal(size=(size, num_columns))
    x = x / np.arange(1, num_columns + 1) ** 0.3 @ _rotation(rng, num_columns)
    return x / np.linalg.norm(x, axis=1, keepdims=True), labels


def _rotation(rng: np.random.Generator, size: int) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def _changed(data: Labelled, change: Callable[[np.ndarray, np.random.Generator], np.ndarray]) -> Labelled:
    return change(data[0], np.random.default_rng(1)), data[1]


DATA: dict[str, Callable[[], Labelled]] = {
    "iris": lambda: datasets.load_iris(return_X_y=True),
    "wine": lambda: datasets.load_wine(return_X_y=True),
    "digits, 20 principal components": lambda: _changed(
        DATA["digits"](), lambda x, _: PCA(20, svd_solver="full").fit_transform(x)
    ),
    "digits": lambda: datasets.load_digits(return_X_y=True),
    "breast cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "20 blobs in 2 columns": lambda: grid(5, 4, 6000),
    "20 blobs, some overlapping": lambda: datasets.make_blobs(3000, centers=20, center_box=(-30, 30), random_state=0),
    "100 blobs in 2 columns": lambda: grid(10, 10, 6000),
    "6 stretched, in 5 columns": lambda: mixture([400] * 6, 5, 3, stretch=20),
    "sizes 5,000 to 20, in 8 columns": lambda: mixture([5000, 1000, 200, 50, 20], 8, 4, stretch=3),
    "4 with heavy tails": lambda: _changed(
        mixture([750] * 4, 4, 8), lambda x, rng: x + rng.standard_t(3, size=x.shape)
    ),
    "4 in 3 columns, and 20 of noise": lambda: _changed(
        mixture([400] * 4, 3, 6), lambda x, rng: np.c_[x, rng.normal(size=(len(x), 20))]
    ),
    "25 in 384 columns": embeddings,
    "two moons": lambda: datasets.make_moons(1000, noise=0.06, random_state=0),
    "one Gaussian in 10 columns": lambda: mixture([3000], 10, 0, stretch=10),
    "one uniform square": lambda: (np.random.default_rng(0).random((3000, 2)), np.zeros(3000, int)),
}
"""The first five come with scikit-learn, and the others are generated."""


def bayesian_mixture(x: np.ndarray) -> BayesianGaussianMixture:
    with warnings.catch_warnings(action="ignore"):  # It often stops at its 100 iterations.
        return BayesianGaussianMixture(n_components=30, random_state=0).fit(x)


def scores(name: str) -> harness.Row:
    x, truth = DATA[name]()
    shuffled, by_label = np.random.default_rng(0).permutation(len(x)), np.lexsort([x[:, 0], truth])
    found = {
        "shuffled": hdpvi.cluster(x[shuffled], progress=False).labels[np.argsort(shuffled)],
        "sorted": hdpvi.cluster(x[by_label], progress=False).labels[np.argsort(by_label)],
        "BayesianGaussianMixture": bayesian_mixture(x).predict(x),
        "HDBSCAN": HDBSCAN(copy=True).fit_predict(x) + 1,  # Its noise counts as one more cluster.
    }
    row: harness.Row = {"data": name}
    for method, labels in found.items():
        row |= {method: adjusted_mutual_information(truth, labels), f"{method} clusters": len(np.unique(labels))}
    return row


def accuracy() -> list[harness.Row]:
    """Adjusted mutual information with the labels. The mixture has 30 components; all else is at its default."""
    return [scores(name) for name in DATA]


def speed() -> list[harness.Row]:
    """All of `cluster`, warm, on 20,000 generated rows of 50 columns in 10 clusters, against the mixture's fit."""
    x, truth = mixture([2000] * 10, 50, 1, stretch=3)
    hdpvi.cluster(x, progress=False)
    found, ours = harness.timed(lambda: hdpvi.cluster(x, progress=False).labels)
    peer, theirs = harness.timed(lambda: bayesian_mixture(x))
    return [
        {"work": name, "seconds": seconds, "AMI": adjusted_mutual_information(truth, labels)}
        for name, seconds, labels in (("BayesianGaussianMixture", theirs, peer.predict(x)), ("cluster", ours, found))
    ]


EXPERIMENTS = accuracy, speed

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
