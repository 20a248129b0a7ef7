"""What `hmm.fit` returns."""

from typing import Any

import numpy as np

from hdpvi._struct import Struct, static
from hdpvi.hmm._model import HDPHMM, Posterior
from hdpvi.hmm._parameters import parameters


class Result(Struct, saved_as="hmm.Result"):
    """A fitted HDP-HMM. Print it for a summary.

    Attributes:
        posterior: NumPy arrays in float64, with no room beyond the active states.
        elbo_trace: the whole-data ELBO after each lap, in nats.
        converged: false if `max_laps` ended the fit.
    """

    model: HDPHMM
    posterior: Posterior
    elbo_trace: Any
    converged: bool = static()

    @property
    def elbo(self) -> float:
        """The ELBO of `posterior`, in nats, constants included."""
        return float(self.elbo_trace[-1])

    @property
    def num_states(self) -> int:
        return int(self.posterior.num_states)

    def __repr__(self) -> str:
        return (
            f"HDP-HMM with {type(self.model.family).__name__} emissions: {self.num_states} "
            f"state{'s' * (self.num_states != 1)}, ELBO {self.elbo:,.1f} after {len(self.elbo_trace)} laps"
            f"{'' if self.converged else ' (not converged)'}"
        )

    def __str__(self) -> str:
        fitted = parameters(self.model, self.posterior)
        shares = fitted.occupancy / fitted.occupancy.sum()
        rows = (
            f"{state:>5} {fitted.occupancy[state]:>10,.0f} {shares[state]:>7.1%} {fitted.durations[state]:>12,.1f}"
            for state in np.arange(self.num_states)
        )
        return "\n".join([repr(self), f"{'state':>5} {'steps':>10} {'share':>7} {'mean visit':>12}", *rows])
