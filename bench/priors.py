"""The priors of Stephenson's appendix D."""

import numpy as np

from hdpvi import emissions, hmm


def toy_model(kappa: float = 100) -> hmm.HDPHMM:
    return hmm.HDPHMM(emissions.Gaussian(np.zeros(2), 1e-5, 4, 1.0), alpha=0.5, start_alpha=5, gamma=10, kappa=kappa)


def meeting_model(x: np.ndarray, kappa: float = 0) -> hmm.HDPHMM:
    size = x.shape[1]
    family = emissions.Gaussian(np.zeros(size), 1e-4, 1000, 0.75 * np.cov(x.T) * (1000 - size - 1))
    return hmm.HDPHMM(family, alpha=1, start_alpha=1, gamma=10, kappa=kappa)


def mocap_model(sequences: list[np.ndarray], kappa: float = 300) -> hmm.HDPHMM:
    scale = 0.5 * np.diag(np.concatenate([np.diff(x, axis=0) for x in sequences]).var(0))
    family = emissions.AutoRegressive(mean=np.eye(len(scale)), precision=0.5 * scale, dof=len(scale) + 2, scale=scale)
    return hmm.HDPHMM(family, alpha=0.5, start_alpha=5, gamma=10, kappa=kappa)
