"""The schedule for graphs too large for a pass over every pair."""

from hdpvi._foundation.checks import count
from hdpvi._foundation.pytrees import static
from hdpvi.memoized._internal import StepSizes


class Stochastic(StepSizes):
    """The stochastic schedule of `mmsb.fit` (after Kim, Gopalan, Blei and Sudderth, 2013).

    A lap uses every link, and about `non_links` of each node's non-links, weighted to stand for them all. It ends
    in a step of size (lap + delay) ** -forgetting_rate. The ELBO is then an estimate.
    """

    delay: float = 1.0
    non_links: int = static(default=256)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(non_links=count("non_links", self.non_links, 3))
