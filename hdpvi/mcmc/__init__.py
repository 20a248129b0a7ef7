"""Samplers, as kernels for `numpyro.infer.MCMC`, and summaries of their draws that survive label switching."""

from hdpvi.mcmc._compose import HiddenMarkov, sticky_hdp
from hdpvi.mcmc._draws import Draws
from hdpvi.mcmc._durations import Durations, NegativeBinomialDurations, PoissonDurations
from hdpvi.mcmc._emissions import Mixture
from hdpvi.mcmc._kernels.beam import Beam
from hdpvi.mcmc._kernels.blocked import BlockedGibbs
from hdpvi.mcmc._kernels.collapsed import CollapsedGibbs
from hdpvi.mcmc._kernels.direct import DirectAssignment
from hdpvi.mcmc._kernels.factorial import FactorialGibbs
from hdpvi.mcmc._kernels.local import LocalTransitionGibbs
from hdpvi.mcmc._kernels.particle import ParticleGibbs
from hdpvi.mcmc._kernels.semi_markov import SemiMarkovGibbs
from hdpvi.mcmc._kernels.switching_linear import SwitchingLinearGibbs
from hdpvi.mcmc._readout import Readout
from hdpvi.mcmc._similarities import GaussianSimilarity, HammingSimilarity, Similarity
from hdpvi.mcmc._summaries import (
    change_probabilities,
    log_predictive,
    num_states_posterior,
    parameters,
    representative_path,
)
from hdpvi.mcmc._transitions import Hyperpriors

__all__ = [
    "Beam",
    "BlockedGibbs",
    "CollapsedGibbs",
    "DirectAssignment",
    "Draws",
    "Durations",
    "FactorialGibbs",
    "GaussianSimilarity",
    "HammingSimilarity",
    "HiddenMarkov",
    "Hyperpriors",
    "LocalTransitionGibbs",
    "Mixture",
    "NegativeBinomialDurations",
    "ParticleGibbs",
    "PoissonDurations",
    "Readout",
    "SemiMarkovGibbs",
    "Similarity",
    "SwitchingLinearGibbs",
    "change_probabilities",
    "log_predictive",
    "num_states_posterior",
    "parameters",
    "representative_path",
    "sticky_hdp",
]
