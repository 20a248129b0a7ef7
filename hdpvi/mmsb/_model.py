"""The HDP mixed-membership blockmodel, its variational posterior, and the statistics that connect them to a graph."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi import hdp
from hdpvi._foundation.checks import real
from hdpvi._foundation.devices.precision import call_in_float64
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.data._internal import NodeIds, names

ASSORTATIVE_PSEUDOCOUNTS = 0.1, 10.0  # of non-links and links. The paper has (0, 10), which is improper.
FULL_PSEUDOCOUNTS = 1.0, 1.0  # uniform, since a block may as well be empty


class HDPMMSB(Struct, saved_as="mmsb.HDPMMSB"):
    """Overlapping communities, unboundedly many.

        beta ~ GEM(gamma),  pi_i ~ DP(alpha, beta)
        for each pair:  s ~ pi_i,  r ~ pi_j,  link ~ Bernoulli(w[s, r])

    An undirected graph has one draw for each unordered pair, and a symmetric w.

    Attributes:
        alpha: how evenly a node spreads over communities.
        gamma: how many communities the prior expects.
        epsilon: if `assortative`, w[s, r] for s != r. Otherwise every entry of w is learned.
        ones, zeros: the Beta prior on learned entries of w. None gives (10, 0.1) if assortative, after the paper,
            and (1, 1) if not.
    """

    alpha: Any = 1.0
    gamma: Any = 10.0
    epsilon: Any = 1e-5
    assortative: bool = static(default=True)
    ones: Any = None
    zeros: Any = None

    overlapping: ClassVar[bool] = True
    corrects_degrees: ClassVar[bool] = False

    def __post_init__(self) -> None:
        optional = [name for name in ("ones", "zeros") if getattr(self, name) is not None]
        self._set(**{name: real(name, getattr(self, name), above=0) for name in ("alpha", "gamma", *optional)})
        self._set(epsilon=real("epsilon", self.epsilon, above=0, below=1))
        self._set(assortative=bool(self.assortative))

    def _rows(self, num_communities: Any, num_nodes: int) -> hdp.Prior:
        return hdp.Prior(num_communities, self.gamma, jnp.full(num_nodes, self.alpha, float))

    @property
    def _pseudocounts(self) -> Array:
        """(2, 1, 1): non-links, then links."""
        defaults = ASSORTATIVE_PSEUDOCOUNTS if self.assortative else FULL_PSEUDOCOUNTS
        pairs = zip((self.zeros, self.ones), defaults, strict=True)
        return jnp.array([default if given is None else given for given, default in pairs], float)[:, None, None]


class Posterior(Struct, saved_as="mmsb.Posterior"):
    """The global factors of q, with room for C communities of which the first `num_communities` are active.

    Attributes:
        sticks: q(u).
        theta: (N, C + 1) Dirichlet parameters of q(pi); the last column is the mass of all unused communities.
        blocks: (2, C, C) the non-links and links that each entry of w adds to its prior.
    """

    sticks: hdp.Sticks
    theta: Any
    blocks: Any
    num_communities: Any
    directed: bool = static()
    ids: NodeIds | None = static(default=None)

    @property
    def node_ids(self) -> np.ndarray:
        """The id of each row, as the graph gave it."""
        return names(self.ids, self._num_nodes)

    @property
    def _num_nodes(self) -> int:
        return len(self.theta)

    @property
    def memberships(self) -> Any:
        """(N, C) E[pi], renormalised over the active communities."""
        return call_in_float64(active_shares, self.replace(ids=None))

    @property
    def _active(self) -> Array:
        return jnp.arange(len(self.sticks.rho)) < self.num_communities


class Statistics(Struct, saved_as="mmsb.Statistics"):
    """All that the ELBO needs to know of q(s, r). Statistics of separate pairs add.

    Attributes:
        usage: (N, C) the expected number of pairs in which a node acts in a community (Eq. 28).
        blocks: (2, C, C) the expected non-links and links by the communities of sender and receiver. An
            undirected pair counts half in each direction.
        entropy: of q(s, r).
    """

    usage: Any
    blocks: Any
    entropy: Any = 0.0


@jax.jit
def active_shares(posterior: Posterior) -> Array:
    theta = jnp.where(posterior._active, posterior.theta[:, :-1], 0)
    return theta / theta.sum(1, keepdims=True)
