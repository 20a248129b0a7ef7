"""What the results of variational fits have in common."""

from typing import Any

import numpy as np

from hdpvi._foundation.pytrees import Struct, note, static


class Fit(Struct):
    model: Any
    posterior: Any
    elbo_trace: np.ndarray
    converged: bool = static()
    moves: tuple[tuple[int, str, int], ...] | None = note(default=None, kw_only=True)

    @property
    def elbo(self) -> float:
        """The ELBO of `posterior`, in nats, constants included."""
        return float(self.elbo_trace[-1])

    @property
    def _outcome(self) -> str:
        return f"ELBO {self.elbo:,.1f} after {len(self.elbo_trace)} laps{'' if self.converged else ' (not converged)'}"


class Result(Struct, saved_as="memoized.Result"):
    """What `memoized.fit` returns.

    Attributes:
        parameters: those of the last global step, as NumPy arrays.
        elbo_trace: the whole-data ELBO of the best fit so far, after each lap.
        converged: false if `max_laps` ended the fit, or if a lap lowered the ELBO.
    """

    parameters: Any
    elbo_trace: np.ndarray
    converged: bool = static()

    @property
    def elbo(self) -> float:
        return float(self.elbo_trace[-1])
