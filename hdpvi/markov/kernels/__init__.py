"""The ways to run a chain's recursions. `method=` takes one of these, or a `ChainKernel` of your own."""

from hdpvi.markov.kernels._associative import Associative
from hdpvi.markov.kernels._choice import describe
from hdpvi.markov.kernels._native import Native
from hdpvi.markov.kernels._pieces import Pieces
from hdpvi.markov.kernels._protocol import ChainKernel, Chains, Smoothing
from hdpvi.markov.kernels._sequential import Sequential

__all__ = ["Associative", "ChainKernel", "Chains", "Native", "Pieces", "Sequential", "Smoothing", "describe"]
