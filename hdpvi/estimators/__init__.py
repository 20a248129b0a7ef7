"""scikit-learn estimators over `hdpvi.cluster` and `hdpvi.segment`. scikit-learn is imported when one is first used."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hdpvi.estimators._clusterer import Clusterer
    from hdpvi.estimators._segmenter import Segmenter

__all__ = ["Clusterer", "Segmenter"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'hdpvi.estimators' has no attribute {name!r}")
    if find_spec("sklearn") is None:
        raise ImportError(f"{name} needs scikit-learn: install hdpvi with its sklearn extra, or scikit-learn itself")
    return getattr(import_module(f"hdpvi.estimators._{name.lower()}"), name)


def __dir__() -> list[str]:
    return list(__all__)
