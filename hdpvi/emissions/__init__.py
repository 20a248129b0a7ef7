"""Conjugate families, and the observation models that say how their rows are seen. Every engine takes either."""

from hdpvi.emissions._autoregressive import AutoRegressive
from hdpvi.emissions._bernoulli import Bernoulli
from hdpvi.emissions._binary_linear import BinaryLinearGaussian
from hdpvi.emissions._categorical import Categorical
from hdpvi.emissions._conformance import check_family
from hdpvi.emissions._diagonal_gaussian import DiagonalGaussian
from hdpvi.emissions._family import Family
from hdpvi.emissions._gaussian import Gaussian
from hdpvi.emissions._linear_regression import LinearRegression
from hdpvi.emissions._multinomial import Multinomial
from hdpvi.emissions._observation.mixture import Mixture
from hdpvi.emissions._observation.model import Encoded, ObservationModel
from hdpvi.emissions._observation.offsets import Offset
from hdpvi.emissions._observation.outliers import Robust
from hdpvi.emissions._observation.product import Product
from hdpvi.emissions._observation.windowed import Windowed
from hdpvi.emissions._observation.wrapper import Wrapper
from hdpvi.emissions._poisson import Poisson
from hdpvi.emissions._projected import ProjectedGaussian
from hdpvi.emissions._shared_gaussian import SharedGaussian
from hdpvi.emissions._windows import Windows

__all__ = [
    "AutoRegressive",
    "Bernoulli",
    "BinaryLinearGaussian",
    "Categorical",
    "DiagonalGaussian",
    "Encoded",
    "Family",
    "Gaussian",
    "LinearRegression",
    "Mixture",
    "Multinomial",
    "ObservationModel",
    "Offset",
    "Poisson",
    "Product",
    "ProjectedGaussian",
    "Robust",
    "SharedGaussian",
    "Windowed",
    "Windows",
    "Wrapper",
    "check_family",
]
