"""The switching linear system beside an autoregression on principal components, and beside jax-moseq."""

import importlib.util
from typing import Any

import jax
import numpy as np

import hdpvi
from bench import harness
from bench.samplers import sweep_entry, trace
from hdpvi import datasets, emissions, hmm, mcmc, metrics

KEY = jax.random.key(0)
SWEEPS = 300
STICKY = 1e6  # kappa on the mouse clips, whose visits last two frames under the default


def last_paths(kernel: Any, x: Any, **options: Any) -> np.ndarray:
    data = hdpvi.as_sequences(x)
    return np.asarray(trace(kernel, kernel.init(KEY, 0, None, (data,), options), data, SWEEPS, options)[0].paths)


def on_components(x: list[np.ndarray], num_latent: int, order: int = 1, kappa: float = 100) -> np.ndarray:
    """`hmm.fit` of an autoregression on the principal components, with straight lines across gaps."""
    filled = [own.copy() for own in x]
    for column in (column for own in filled for column in own.T):
        seen = np.flatnonzero(~np.isnan(column))
        column[:] = np.interp(np.arange(len(column)), seen, column[seen])
    rows = np.concatenate(filled)
    axes = np.linalg.svd(rows - rows.mean(0), full_matrices=False)[2][:num_latent]
    components = [(own - rows.mean(0)) @ axes.T for own in filled]
    model = hmm.HDPHMM(emissions.AutoRegressive.from_data(components, order), kappa=kappa)
    return hmm.viterbi(model, hmm.fit(KEY, model, components, max_states=20, progress=False).posterior, components)


def compared(x: list[np.ndarray], labels: Any, num_latent: int) -> harness.Row:
    latent = last_paths(mcmc.SwitchingLinearGibbs.from_data(x, num_latent), x)
    return {
        "switching linear": metrics.hamming_distance(labels, latent),
        "on components": metrics.hamming_distance(labels, on_components(x, num_latent)),
    }


def noisy_dynamics() -> list[harness.Row]:
    """Hamming distance of the 300th draw on generated dynamics, under default priors; medians of 3 data sets."""
    return [
        harness.summarize(
            [compared(*datasets.switching_dynamics(seed, noise=noise), 2) for seed in range(3)],
            "switching linear",
            noise=str(noise),
        )
        for noise in (0.5, 1.0, 1.5)
    ]


def mocap6() -> list[harness.Row]:
    """The same on mocap6, with noise in units of each channel's spread, and channels lost 10 frames at a time."""
    x, labels = datasets.mocap6(harness.data_file("mocap6.mat"))
    spread = np.concatenate(x).std(0)

    def damaged(rng: np.random.Generator, own: np.ndarray, noise: float, lost: float) -> np.ndarray:
        gone = (rng.random(own.shape) < lost).repeat(10, axis=0)[: len(own)]
        return np.where(gone, np.nan, own / spread + noise * rng.normal(size=own.shape))

    return [
        harness.summarize(
            [
                compared([damaged(rng, own, noise, lost) for own in x], labels, 8)
                for rng in map(np.random.default_rng, range(3))
            ],
            "switching linear",
            noise=str(noise),
            lost=f"{lost:.0%}",
        )
        for noise, lost in ((0, 0), (0.25, 0.1), (0.5, 0.2))
    ]


def mouse() -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each clip's points about their median and turned to face one way, and each coordinate's confidence."""
    clips = np.load(harness.data_file("mouse_keypoints.npz"))
    poses, confidences = [], []
    for name in ("clip1/x", "clip2/x"):
        cells = clips[name].reshape(-1, 6, 3)
        points = cells[..., 0] + 1j * cells[..., 1]
        points -= np.median(points.real, axis=1, keepdims=True) + 1j * np.median(points.imag, axis=1, keepdims=True)
        heading = (points * cells[..., 2])[:, :3].sum(1) - (points * cells[..., 2])[:, 3:].sum(1)  # front less rear
        heading = np.convolve(np.exp(1j * np.angle(heading)), np.ones(5), "same")
        points *= np.exp(-1j * np.angle(heading))[:, None]
        poses.append(np.stack([points.real, points.imag], axis=2).reshape(-1, 12))
        confidences.append(cells[..., 2].repeat(2, axis=1))
    return poses, confidences


def glitches() -> list[harness.Row]:
    """How often a visit starts within a frame of a glitch, which is a point that leaps and is back a frame later."""
    if not harness.data_file("mouse_keypoints.npz"):
        return []
    x, confidences = mouse()
    points = np.stack(x).reshape(2, -1, 6, 2)
    leaps = np.linalg.norm(np.diff(points, axis=1), axis=3)
    returns = np.linalg.norm(points[:, 2:] - points[:, :-2], axis=3)
    smaller = np.minimum(leaps[:, 1:], leaps[:, :-1])
    found = np.pad(((smaller > 10 * np.median(leaps)) & (returns < smaller / 2)).any(2), ((0, 0), (1, 1)))
    near = (found | np.roll(found, 1, axis=1) | np.roll(found, -1, axis=1))[:, 1:]
    kernel = mcmc.SwitchingLinearGibbs.from_data(x, 4, order=3, confidences=confidences, kappa=STICKY)
    runs = {
        "on components": on_components(x, 4, order=3, kappa=STICKY),
        "switching linear": last_paths(kernel, x, confidences=hdpvi.as_sequences(confidences)),
    }
    rows = []
    for name, paths in runs.items():
        starts = np.diff(paths) != 0
        rates = {"starts per frame at a glitch": starts[near].mean(), "elsewhere": starts[~near].mean()}
        rows.append({"model": name, "glitches": int(found.sum()), "states": len(np.unique(paths))} | rates)
    return rows


def against_moseq() -> list[harness.Row]:
    """A sweep on the mouse clips, with 4 latent dimensions, 3 lags, heavy tails and 100 states, as keypoint-moseq has.

    For installing jax-moseq, see `samplers.against_moseq`. It keeps the loadings fixed, and makes no split-merge moves.
    """
    if not harness.data_file("mouse_keypoints.npz"):
        return []
    x = np.stack(mouse()[0])
    entries = {"jax-moseq, float64": moseq_sweep(x)} if importlib.util.find_spec("jax_moseq") else {}
    for name, moves in (("SwitchingLinearGibbs, float32", None), ("without split-merge moves", 0)):
        kernel = mcmc.SwitchingLinearGibbs.from_data(x, 4, order=3, max_states=100, split_merges=moves)
        entries[name] = sweep_entry(kernel, hdpvi.as_sequences(x.astype(np.float32)))
    return harness.race(entries, next(iter(entries)), rounds=6, average=np.mean)


def moseq_sweep(x: np.ndarray) -> harness.Entry:
    from jax_moseq.models import slds

    transitions = {"num_states": 100, "alpha": 0.5, "gamma": 10.0, "kappa": 100.0}
    dynamics = {"latent_dim": 4, "nlags": 3, "S_0_scale": 0.01, "K_0_scale": 10.0}
    noise = {"sigmasq_0": 0.1, "sigmasq_C": 0.1, "nu_sigma": 1e5, "nu_s": 5, "s_0": 1.0}
    with jax.enable_x64():
        data = jax.device_put({"Y": x.astype(np.float64), "mask": np.ones(x.shape[:2])})
        model = slds.init_model(data, trans_hypparams=transitions, ar_hypparams=dynamics, obs_hypparams=noise)
    return harness.Entry(
        jax.enable_x64()(lambda: slds.resample_model(data | {"y": data["Y"]}, **model, skip_noise=False))
    )


EXPERIMENTS = noisy_dynamics, mocap6, glitches, against_moseq

if __name__ == "__main__":
    harness.main(*EXPERIMENTS)
