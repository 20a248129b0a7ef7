"""What the results of variational fits have in common."""

from typing import Any

from hdpvi._foundation.pytrees import Struct, static


class Fit(Struct):
    model: Any
    posterior: Any
    elbo_trace: Any
    converged: bool = static()

    @property
    def elbo(self) -> float:
        """The ELBO of `posterior`, in nats, constants included."""
        return float(self.elbo_trace[-1])

    @property
    def _outcome(self) -> str:
        return f"ELBO {self.elbo:,.1f} after {len(self.elbo_trace)} laps{'' if self.converged else ' (not converged)'}"
