"""What `hmm.fit` returns."""

from hdpvi._foundation.printing import table
from hdpvi.hmm._model import HDPHMM, Posterior
from hdpvi.hmm._parameters import parameters, pooled
from hdpvi.memoized._internal import Fit


class Result(Fit, saved_as="hmm.Result"):
    """A fitted HDP-HMM. Print it for a summary.

    Attributes:
        posterior: NumPy arrays in float64, with no room beyond the active states.
        elbo_trace: the whole-data ELBO after each lap, in nats.
        converged: false if `max_laps` ended the fit.
        moves: (place in `elbo_trace`, kind, how many) for each that was adopted; None if they were not recorded.
    """

    model: HDPHMM
    posterior: Posterior

    def __post_init__(self) -> None:
        if isinstance(self.posterior, Posterior):
            self._set(posterior=self.posterior._noted(_fitted_family=self.model.family))

    @property
    def num_states(self) -> int:
        return int(self.posterior.num_states)

    def __repr__(self) -> str:
        states = f"{self.num_states} state{'s' * (self.num_states != 1)}"
        if self.posterior._num_groups:
            states += f" in {self.posterior._num_groups} groups"
        return f"HDP-HMM with {type(self.model.family).__name__} emissions: {states}, {self._outcome}"

    def __str__(self) -> str:
        fitted = parameters(self.model, pooled(self.model, self.posterior))
        steps = fitted.occupancy
        columns = {
            "steps": (steps, ",.0f"),
            "share": (steps / steps.sum(), ".1%"),
            "mean visit": (fitted.durations, ",.1f"),
        }
        return f"{self!r}\n{table('state', columns)}"
