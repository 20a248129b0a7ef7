"""Algorithms for hidden Markov chains, on log potentials and knowing nothing of any model."""

from hdpvi.markov import kernels
from hdpvi.markov._chains import Smoothed, forward_backward, log_normalizer, sample_path, viterbi
from hdpvi.markov._padded import PerSequence
from hdpvi.markov._semi_markov import sample_semi_markov_path, semi_markov_log_normalizer
from hdpvi.markov._trajectories import sample_trajectory

__all__ = [
    "PerSequence",
    "Smoothed",
    "forward_backward",
    "kernels",
    "log_normalizer",
    "sample_path",
    "sample_semi_markov_path",
    "sample_trajectory",
    "semi_markov_log_normalizer",
    "viterbi",
]
