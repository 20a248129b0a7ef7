"""Algorithms for hidden Markov chains, on log potentials and knowing nothing of any model."""

from hdpvi.markov._chains import Smoothed, forward_backward, log_normalizer, sample_path, viterbi

__all__ = ["Smoothed", "forward_backward", "log_normalizer", "sample_path", "viterbi"]
