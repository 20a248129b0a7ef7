"""The degree-corrected blockmodel and its posterior."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from hdpvi._foundation.checks import real
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.data._internal import NodeIds, names


class DegreeCorrected(Struct, saved_as="mmsb.DegreeCorrected"):
    """Communities whose nodes may have any degrees, and whose links may have weights or counts.

        beta ~ GEM(gamma),  pi_i ~ DP(alpha, beta)
        x_ij ~ Poisson(c_ij pi_i^T w pi_j),  c_ij = d_i d_j / sum of d

    So w is a rate relative to chance. Each community has its own w_kk, and all other entries share one. For K
    communities, their priors are exponential with means K and 1, and gamma is K / 4, or at least 1. The ELBO is
    counted from that of a single community.

    Attributes:
        overlapping: whether a node has shares in several communities, by an alpha that is learned. Otherwise alpha
            tends to zero: each node is in one community, and its memberships are the probabilities of which.
        dispersion: the weight that counts as one link. By default it is estimated from how much the weights vary,
            and their unit does not matter.

    >>> DegreeCorrected(overlapping=True)
    DegreeCorrected(overlapping=True, dispersion=None)
    """

    overlapping: bool = static(default=False)
    dispersion: float | None = None

    assortative: ClassVar[bool] = True
    corrects_degrees: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set(overlapping=bool(self.overlapping))
        if self.dispersion is not None:
            self._set(dispersion=real("dispersion", self.dispersion, above=0))


class DegreeCorrectedPosterior(Struct, saved_as="mmsb.DegreeCorrectedPosterior"):
    """The global factors of `DegreeCorrected`. After `mmsb.fit` the largest communities come first.

    Attributes:
        memberships: (N, K) E[pi].
        within: (K,) E[w_kk]: how many times as often as by chance a community's nodes link to one another.
        between: the same for nodes of different communities.
        alpha: the concentration of a node's memberships; zero unless they overlap.
        closure: the share of the links that common neighbours explain better than communities do.
        links: (E, 2) as in `Graph.links`. Predictions take degrees and common neighbours from them.
        counts: (K + 1,) the expected links within each community, and last between them; and
        weights: (K,) beta. Overlapping memberships need both to take further steps exactly. Otherwise they are None.
        rates: for roles, the (K, K) E[w] with a rate for every pair of groups, and otherwise None. Predictions use
            them, and further steps go back to one rate between groups.
    """

    memberships: Any
    within: Any
    between: Any
    alpha: Any
    closure: Any
    links: np.ndarray
    directed: bool = static()
    ids: NodeIds | None = static(default=None)
    counts: Any = dataclasses.field(default=None, kw_only=True)
    weights: Any = dataclasses.field(default=None, kw_only=True)
    rates: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def num_communities(self) -> int:
        return len(self.within)

    @property
    def node_ids(self) -> np.ndarray:
        """The id of each row, as the graph gave it."""
        return names(self.ids, self._num_nodes)

    @property
    def _num_nodes(self) -> int:
        return len(self.memberships)


class DegreeCorrectedStatistics(Struct):
    """What a local step of `DegreeCorrected` finds.

    Attributes:
        usage: (N, K) if memberships overlap, the expected ends of links at which a node acts in each community.
            Otherwise each node's probability of each community.
        within: (K,) the expected links whose ends both act in a community.
        entropy: of the local factors.
    """

    usage: Any
    within: Any
    entropy: Any
    _graph: Any  # as the steps read it; the global step needs its exposures
