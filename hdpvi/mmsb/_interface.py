"""The one interface behind which the public functions reach either blockmodel."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from hdpvi._foundation.checks import instance
from hdpvi.mmsb import _links, _starts, _steps
from hdpvi.mmsb._corrected import predict, steps
from hdpvi.mmsb._corrected.model import DegreeCorrected, DegreeCorrectedPosterior, DegreeCorrectedStatistics
from hdpvi.mmsb._model import HDPMMSB, Posterior, Statistics

Model = HDPMMSB | DegreeCorrected
AnyPosterior = Posterior | DegreeCorrectedPosterior


class Methods(NamedTuple):
    """Each function takes the arguments of the public one, already checked."""

    posterior: type
    statistics: type
    title: Callable[[Any], str]
    init: Callable[..., Any]
    local_step: Callable[..., Any]
    global_step: Callable[..., tuple[Any, Array]]  # It also gives the ELBO.
    elbo: Callable[..., Array]
    block_probabilities: Callable[..., Any]
    link_probability: Callable[..., Any]
    steppable: Callable[..., Any] = lambda model, posterior, graph: posterior  # It readies a posterior for a scan.


METHODS = {
    HDPMMSB: Methods(
        Posterior,
        Statistics,
        lambda model: "HDP-aMMSB" if model.assortative else "HDP-MMSB",
        _starts.init,
        _steps.local_step,
        _steps.global_step,
        _steps.elbo,
        _links.block_probabilities,
        _links.link_probability,
    ),
    DegreeCorrected: Methods(
        DegreeCorrectedPosterior,
        DegreeCorrectedStatistics,
        lambda model: "Degree-corrected overlapping blockmodel" if model.overlapping else "Degree-corrected blockmodel",
        steps.init,
        steps.local_step,
        steps.global_step,
        steps.elbo,
        predict.block_probabilities,
        predict.link_probability,
        steps.steppable,
    ),
}


def methods_of(model: Any, *posteriors: Any) -> Methods:
    """Those of `model`, after checking that any posterior given is of its kind."""
    for kind, methods in METHODS.items():
        if isinstance(model, kind):
            for posterior in posteriors:
                instance("posterior", posterior, methods.posterior)
            return methods
    raise TypeError(f"model must be of type HDPMMSB or DegreeCorrected, got {type(model).__name__}")
