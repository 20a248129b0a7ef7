"""What `mmsb.fit` returns."""

import numpy as np

from hdpvi._foundation.printing import table
from hdpvi.memoized._internal import Fit
from hdpvi.mmsb._corrected.model import DegreeCorrected, DegreeCorrectedPosterior
from hdpvi.mmsb._interface import methods_of
from hdpvi.mmsb._model import HDPMMSB, Posterior
from hdpvi.mmsb._predict import block_probabilities, memberships


class Result(Fit, saved_as="mmsb.Result"):
    """A fitted blockmodel, with the attributes of `hmm.Result`. Print it for a summary."""

    model: HDPMMSB | DegreeCorrected
    posterior: Posterior | DegreeCorrectedPosterior

    @property
    def num_communities(self) -> int:
        return int(self.posterior.num_communities)

    def __repr__(self) -> str:
        kind = methods_of(self.model).title(self.model)
        noun = "community" if self.num_communities == 1 else "communities"
        return f"{kind} of {len(self.posterior.node_ids):,} nodes: {self.num_communities} {noun}, {self._outcome}"

    def __str__(self) -> str:
        shares = memberships(self.posterior)
        within = np.diag(block_probabilities(self.model, self.posterior))
        mainly = np.bincount(shares.argmax(1), minlength=self.num_communities)
        columns = {
            "size": (shares.sum(0, dtype=float), ",.1f"),
            "nodes mainly in it": (mainly, ","),
            "p(link within)": (within, ".3g"),
        }
        return f"{self!r}\n{table('community', columns)}"
