"""A family for the features of windows, in place of the rows themselves."""

from typing import Any, ClassVar, NoReturn

import numpy as np

from hdpvi._foundation.checks import instance
from hdpvi.data import Sequences
from hdpvi.emissions._family import Family
from hdpvi.emissions._observation.model import Encoded, ObservationModel, Part
from hdpvi.emissions._observation.offsets import Offset
from hdpvi.emissions._observation.wrapper import Wrapper, causal_form, layer, parts_of, wrappable
from hdpvi.emissions._windows import Windows


class Windowed(Wrapper, saved_as="emissions.Windowed"):
    """`family` models `windows(data)`, so that a fit takes and decodes raw rows.

    Likelihoods, the ELBO and the parameters are those of the features. Rows cannot be recovered from their features,
    so this family cannot simulate, forecast or impute. It can filter if the windows look only backward. Neighbouring
    windows overlap, so `family` should be tempered.
    """

    windows: Windows
    family: Family

    factorizes: ClassVar[bool] = True  # in that it takes rows with some NaN
    support: ClassVar[str] = Family.support

    def __post_init__(self) -> None:
        num_features = instance("windows", self.windows, Windows).num_features
        if wrappable("family", self.family).num_columns not in (None, num_features):
            raise ValueError(f"the windows give {num_features} features, but family is for {self.family.num_columns}")
        if layer(self.family, Offset):
            raise TypeError("Offset cannot go inside Windowed: fit it to the features, windows(data)")
        for part, columns, _ in parts_of(self.family, num_features):
            if not part.in_support(np.full((1, len(columns)), 0.5)).all():
                raise ValueError(f"the features of windows are fractions, and so are not {part.support}")

    @property
    def num_columns(self) -> int:
        return self.windows.num_columns

    @property
    def context(self) -> tuple[int, int]:
        before, after = np.add(self.windows.context, self.inner.context)
        return int(before), int(after)

    def in_support(self, values: np.ndarray) -> np.ndarray:
        return np.ones(values.shape, bool)

    def observe(self, data: Sequences) -> Encoded:
        return self.inner.observe(self.windows(data))

    def causal(self) -> ObservationModel:
        if not self.windows.trailing and (self.windows.width > 1 or self.windows.smoothing > 1):
            raise ValueError(
                "these windows look at later rows, and so cannot filter: make them with Windows.from_data(..., "
                "trailing=True), or fit a family of the rows, with the segments as known= if you want the same states"
            )
        return self._noted(windows=self.windows.replace(trailing=True), family=causal_form(self.family))

    def _parts(self, num_columns: int) -> list[Part]:
        return []  # No family sees a column as it is.

    def _not_invertible(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "a Windowed family models features, from which rows cannot be recovered, so it cannot draw them: "
            "to simulate, forecast or impute, fit a family of the rows"
        )

    draw = _moments = _not_invertible
    _shifted = Family._shifted
