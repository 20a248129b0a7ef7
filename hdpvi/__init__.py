"""Bayesian nonparametric inference in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hdpvi._foundation.devices import forks as _forks  # noqa: F401  (It must see every fork.)
from hdpvi._version import __version__

if TYPE_CHECKING:
    from hdpvi import datasets, emissions, estimators, hdp, hmm, io, markov, mcmc, memoized, metrics, mmsb, nrm, plot
    from hdpvi.auto import Clustering, Communities, Segmentation, cluster, communities, segment
    from hdpvi.data import Batches, Documents, Graph, Sequences, as_sequences
    from hdpvi.io import load, save
    from hdpvi.memoized._internal import Checkpoint

__all__ = [
    "Batches",
    "Checkpoint",
    "Clustering",
    "Communities",
    "Documents",
    "Graph",
    "Segmentation",
    "Sequences",
    "__version__",
    "as_sequences",
    "cluster",
    "communities",
    "datasets",
    "emissions",
    "estimators",
    "hdp",
    "hmm",
    "io",
    "load",
    "markov",
    "mcmc",
    "memoized",
    "metrics",
    "mmsb",
    "nrm",
    "plot",
    "save",
    "segment",
]

_HOMES = {
    "Batches": "data",
    "Checkpoint": "memoized._internal",
    "Clustering": "auto",
    "Communities": "auto",
    "Documents": "data",
    "Graph": "data",
    "Segmentation": "auto",
    "Sequences": "data",
    "as_sequences": "data",
    "cluster": "auto",
    "communities": "auto",
    "load": "io",
    "save": "io",
    "segment": "auto",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `import hdpvi` costs nothing."""
    if name in _HOMES:
        return getattr(import_module(f"hdpvi.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"hdpvi.{name}")
    raise AttributeError(f"module 'hdpvi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
