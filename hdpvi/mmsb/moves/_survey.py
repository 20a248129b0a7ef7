"""What the moves of a round find out once, and share."""

from hdpvi.memoized import Round
from hdpvi.mmsb._corrected.model import DegreeCorrected
from hdpvi.mmsb._draft import Draft
from hdpvi.mmsb._model import HDPMMSB
from hdpvi.mmsb._network import Network
from hdpvi.mmsb._partition import Partition


def model_of(round: Round[Draft]) -> HDPMMSB | DegreeCorrected:
    return round.steps.model


def network_of(round: Round[Draft]) -> Network:
    return round.steps.network


def main_partition(round: Round[Draft]) -> Partition:
    """Of the nodes by their main communities. Ask for it through `round.once`."""
    return Partition.of(network_of(round), round.draft.labels, len(round.draft.names))
