"""States with several modes, and recordings with a shift of their own, under `hmm.fit`."""

import jax
import numpy as np

from bench import harness
from hdpvi import datasets, emissions, hmm, metrics

KEY = jax.random.key(0)
MAINS_PERIOD = 200  # rows: 50 Hz, sampled at 10 kHz


def fitted(model: hmm.HDPHMM, x: list[np.ndarray]) -> tuple[hmm.Result, np.ndarray, float]:
    result, seconds = harness.timed(lambda: hmm.fit(KEY, model, x, progress=False))
    return result, hmm.viterbi(model, result.posterior, x), seconds


def field(name: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each recording and its labels; none without the shared data."""
    path = harness.data_file(f"fields/{name}.npz")
    arrays = np.load(path) if path else {}
    return {key[:-2]: (arrays[key], arrays[key[:-1] + "labels"]) for key in arrays if key.endswith("/x")}


def meetings() -> list[harness.Row]:
    """Mixtures on six generated meetings, under default priors. `segmentation.meetings` has single Gaussians."""
    rows = []
    for seed in range(6):
        x, speakers = datasets.meeting(seed, num_speakers=3 + seed)
        result, paths, seconds = fitted(hmm.HDPHMM(emissions.Mixture(emissions.Gaussian.from_data(x))), x)
        distance = metrics.hamming_distance(speakers, paths)
        rows.append({"speakers": 3 + seed, "states": result.num_states, "Hamming": distance, "s": seconds})
    return rows


def ion_currents() -> list[harness.Row]:
    """The two-level currents. They carry mains hum, which a regression on its first three harmonics takes out."""
    rows = []
    for name, (x, labels) in field("ion").items():
        if labels.max() > 1:
            continue
        phases = 2 * np.pi * np.arange(len(x))[:, None] * [1, 2, 3] / MAINS_PERIOD
        with_hum = np.hstack([x, np.sin(phases), np.cos(phases)])
        gaussian = emissions.Gaussian.from_data(x)
        regression = emissions.LinearRegression.from_data(with_hum, range(1, 7))
        runs = {
            "Gaussian": (hmm.HDPHMM(gaussian), x),
            "Mixture": (hmm.HDPHMM(emissions.Mixture(gaussian)), x),
            "Gaussian, kappa 10,000": (hmm.HDPHMM(gaussian, kappa=1e4), x),
            "Mixture, kappa 10,000": (hmm.HDPHMM(emissions.Mixture(gaussian), kappa=1e4), x),
            "regression on the hum": (hmm.HDPHMM(regression), with_hum),
            "Mixture of those": (hmm.HDPHMM(emissions.Mixture(regression)), with_hum),
        }
        for label, (model, data) in runs.items():
            result, paths, _ = fitted(model, [data])
            distance = metrics.hamming_distance([labels], paths)
            rows.append({"current": name, "model": label, "states": result.num_states, "Hamming": distance})
    return rows


def subjects() -> list[harness.Row]:
    """What the states follow, by adjusted mutual information: the labels, or the person. At most 12 states."""
    rows = []
    for name in ("ecg", "hapt"):
        if not (recordings := field(name)):
            continue
        x, labels = map(list, zip(*recordings.values(), strict=True))
        people = [np.where(own < 0, -1, index) for index, own in enumerate(labels)]
        centred = [own - own.mean(0) for own in x]
        family = emissions.Gaussian.from_data(x)
        runs = {
            "Gaussian": (family, x),
            "Gaussian, each recording centred": (emissions.Gaussian.from_data(centred), centred),
            "Offset": (emissions.Offset(family), x),
        }
        for label, (own, data) in runs.items():
            model = hmm.HDPHMM(own)
            result, seconds = harness.timed(
                lambda model=model, data=data: hmm.fit(KEY, model, data, max_states=12, progress=False)
            )
            paths = hmm.viterbi(model, result.posterior, data)
            scores = {
                kind: metrics.adjusted_mutual_information(truth, paths)
                for kind, truth in (("labels", labels), ("person", people))
            }
            rows.append(
                {"data": name, "family": label, "states": result.num_states}
                | scores
                | {"ELBO": result.elbo, "s": seconds}
            )
    return rows


EXPERIMENTS = meetings, ion_currents, subjects

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
