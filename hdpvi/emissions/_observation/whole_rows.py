"""The plain way to observe a family: a row is seen whole, or not at all."""

import jax.numpy as jnp
from jax import Array, lax

from hdpvi.data import Sequences
from hdpvi.emissions._delegating import Delegating
from hdpvi.emissions._family import Family
from hdpvi.emissions._observation.lags import with_history
from hdpvi.emissions._observation.model import Encoded, ObservationModel, Part
from hdpvi.emissions._real import within_limits


class WholeRows(Delegating, ObservationModel):
    """A row counts unless it lacks a cell that the family needs. A family that `factorizes` needs only one."""

    family: Family

    @property
    def _delegate(self) -> Family:
        return self.family

    @property
    def num_lags(self) -> int:
        return self.family.num_lags

    @property
    def context(self) -> tuple[int, int]:
        return self.num_lags, 0

    def observe(self, data: Sequences) -> Encoded:
        windows = with_history(within_limits(self.family, data.values), self.num_lags)
        return encode_usable(self.family, windows, data.row_step >= self.num_lags)

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        return self.family.draw(key, parameters, history)

    def _parts(self, num_columns: int) -> list[Part]:
        return [Part(self.family, list(range(num_columns)))]


def encode_usable(family: Family, windows: Array, eligible: Array) -> Encoded:
    """Encode (N, 1 + lags, D) rows with their history. Those that are `eligible`, and that the family can use, count.

    An observed row stands in for the others, so that no NaN or impossible value reaches a gradient.
    """
    missing = jnp.isnan(windows)
    observed = ~(missing[:, 0].all(1) if family.factorizes else missing.any((1, 2))) & eligible
    stand_in = lax.stop_gradient(jnp.where(observed.any(), windows[observed.argmax()], 0))
    windows = jnp.where(observed[:, None, None], windows, stand_in)
    log_base = jnp.where(observed, family.log_base(windows[:, 0]), 0)
    return Encoded(family.encode(windows[:, 0], windows[:, 1:]), observed, log_base)
