"""The `Result` of a fit on the host."""

from collections.abc import Sequence

import numpy as np

from hdpvi.data import Graph
from hdpvi.mmsb._corrected.model import DegreeCorrected, DegreeCorrectedPosterior
from hdpvi.mmsb._corrected.predict import best_closure, sampled_links
from hdpvi.mmsb._host.overlapping import Overlapping
from hdpvi.mmsb._host.roles import Roles
from hdpvi.mmsb._host.separate import Separate, gamma_rates
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._result import Result

State = Separate | Overlapping | Roles


class Results:
    """Makes those of one graph, whose `network` has this `dispersion`."""

    def __init__(self, graph: Graph, network: Network, dispersion: float | None) -> None:
        self.graph = graph
        self.network = network
        self.dispersion = dispersion
        self._sampled: tuple[np.ndarray, np.ndarray] | None = None

    def of(self, state: State, trace: Sequence[float], converged: bool) -> Result:
        """With the largest communities first."""
        memberships = state.memberships
        if not (np.isfinite(state.elbo) and np.isfinite(memberships).all()):
            raise FloatingPointError("the fit is not finite: the weights may span more than floating point can hold")
        order = np.argsort(-np.bincount(memberships.argmax(1), minlength=state.size), kind="stable")
        shapes, rates = gamma_rates(state.within, self.network.totals)
        posterior = DegreeCorrectedPosterior(
            memberships=memberships.take(order, 1),
            within=(shapes / rates)[order],
            between=float(shapes[-1] / rates[-1]),
            alpha=0.0,
            closure=0.0,
            links=np.asarray(self.graph.links),
            directed=self.graph.directed,
            ids=self.graph._ids,
        )
        if isinstance(state, Overlapping):
            alpha = float(state.prior.sum())
            posterior = posterior.replace(
                alpha=alpha, counts=shapes[[*order, -1]] - 1, weights=state.prior[order] / alpha
            )
        if isinstance(state, Roles):
            posterior = posterior.replace(within=np.diag(state.rates)[order], rates=state.rates[np.ix_(order, order)])
        model = DegreeCorrected(isinstance(state, Overlapping), self.dispersion)
        self._sampled = self._sampled or sampled_links(posterior)
        posterior = posterior.replace(closure=best_closure(posterior, self._sampled))
        return Result(model, posterior, np.array(trace), converged, moves=())
