"""Samplers, as kernels for `numpyro.infer.MCMC`, and summaries of their draws that survive label switching."""

from hdpvi.mcmc._beam import Beam
from hdpvi.mcmc._blocked import BlockedGibbs
from hdpvi.mcmc._collapsed import CollapsedGibbs
from hdpvi.mcmc._direct import DirectAssignment
from hdpvi.mcmc._emissions import Mixture
from hdpvi.mcmc._particle import ParticleGibbs
from hdpvi.mcmc._summaries import change_probabilities, log_predictive, num_states_posterior, representative_path
from hdpvi.mcmc._transitions import Hyperpriors

__all__ = [
    "Beam",
    "BlockedGibbs",
    "CollapsedGibbs",
    "DirectAssignment",
    "Hyperpriors",
    "Mixture",
    "ParticleGibbs",
    "change_probabilities",
    "log_predictive",
    "num_states_posterior",
    "representative_path",
]
