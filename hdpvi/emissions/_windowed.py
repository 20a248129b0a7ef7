"""A family for the features of windows, in place of the rows themselves."""

from typing import ClassVar

from jax import Array

from hdpvi._foundation.checks import instance
from hdpvi.data import Sequences
from hdpvi.emissions._family import Family
from hdpvi.emissions._windows import Windows
from hdpvi.emissions._wrapper import Wrapper


class Windowed(Wrapper, saved_as="emissions.Windowed"):
    """`family` models `windows(data)`, so that a fit takes and decodes raw rows.

    Likelihoods, the ELBO and the parameters are those of the features. Rows cannot be recovered from their features,
    so this family cannot simulate. Neighbouring windows overlap, so `family` should be tempered.
    """

    windows: Windows
    family: Family

    factorizes: ClassVar[bool] = True  # in that it takes rows with some NaN

    def __post_init__(self) -> None:
        num_features = instance("windows", self.windows, Windows).num_features
        if instance("family", self.family, Family).num_columns not in (None, num_features):
            raise ValueError(f"the windows give {num_features} features, but family is for {self.family.num_columns}")
        if self.family.num_lags or isinstance(self.family, Wrapper):
            raise ValueError("family must model each row's features alone, with no lags, windows or outliers")

    @property
    def _inner(self) -> Family:
        return self.family

    @property
    def num_columns(self) -> int:
        return self.windows.num_columns

    def _modelled(self, data: Sequences) -> Array:
        return self.family._modelled(self.windows(data))

    def _parts(self, num_columns: int) -> list[tuple[Family, list[int]]]:
        return []  # No family sees a column as it is.

    def _causal(self) -> Family:
        raise ValueError(
            "a Windowed family, such as that of hdpvi.segment, looks at later rows and so cannot filter or forecast: "
            "fit a family of the rows, with the segments as known= if you want the same states"
        )

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        raise ValueError("a Windowed family describes rows and cannot draw them: to simulate, fit a family of the rows")
