"""HDP blockmodels by variational inference: `fit`, and the pure steps of both models."""

from hdpvi.mmsb import moves
from hdpvi.mmsb._corrected.model import DegreeCorrected, DegreeCorrectedPosterior, DegreeCorrectedStatistics
from hdpvi.mmsb._fit import fit
from hdpvi.mmsb._model import HDPMMSB, Posterior, Statistics
from hdpvi.mmsb._predict import block_probabilities, link_probability, memberships
from hdpvi.mmsb._pure import elbo, global_step, init, laps, local_step
from hdpvi.mmsb._result import Result
from hdpvi.mmsb._stochastic import Stochastic

__all__ = [
    "HDPMMSB",
    "DegreeCorrected",
    "DegreeCorrectedPosterior",
    "DegreeCorrectedStatistics",
    "Posterior",
    "Result",
    "Statistics",
    "Stochastic",
    "block_probabilities",
    "elbo",
    "fit",
    "global_step",
    "init",
    "laps",
    "link_probability",
    "local_step",
    "memberships",
    "moves",
]
