"""The sticky HDP-HMM by variational inference: `fit`, and the pure steps that it is made of."""

from hdpvi.hmm import moves
from hdpvi.hmm._decode import Offsets, elbo, log_likelihood, marginals, offsets, viterbi
from hdpvi.hmm._fit import fit
from hdpvi.hmm._forecast import Forecast, forecast
from hdpvi.hmm._impute import impute
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics
from hdpvi.hmm._online import Filtered, FilterState, filter
from hdpvi.hmm._parameters import Parameters, parameters, select_group, simulate
from hdpvi.hmm._result import Result
from hdpvi.hmm._search import search
from hdpvi.hmm._starts import init
from hdpvi.hmm._steps import global_step, laps, local_step
from hdpvi.hmm._stochastic import Stochastic
from hdpvi.hmm._usage import usage

__all__ = [
    "HDPHMM",
    "FilterState",
    "Filtered",
    "Forecast",
    "Offsets",
    "Parameters",
    "Posterior",
    "Result",
    "Statistics",
    "Stochastic",
    "elbo",
    "filter",
    "fit",
    "forecast",
    "global_step",
    "impute",
    "init",
    "laps",
    "local_step",
    "log_likelihood",
    "marginals",
    "moves",
    "offsets",
    "parameters",
    "search",
    "select_group",
    "simulate",
    "usage",
    "viterbi",
]
