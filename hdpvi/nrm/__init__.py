"""Streaming clustering with normalized-random-measure mixtures: `fit`, and the pure `init` and `update`."""

from hdpvi.nrm._fit import fit, tune
from hdpvi.nrm._model import NRMMixture, Posterior
from hdpvi.nrm._predict import Parameters, assignments, log_predictive, parameters, responsibilities, top_words
from hdpvi.nrm._result import Result
from hdpvi.nrm._steps import from_assignments, init, update

__all__ = [
    "NRMMixture",
    "Parameters",
    "Posterior",
    "Result",
    "assignments",
    "fit",
    "from_assignments",
    "init",
    "log_predictive",
    "parameters",
    "responsibilities",
    "top_words",
    "tune",
    "update",
]
