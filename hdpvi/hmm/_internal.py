"""What other packages may use of `hmm` beyond its public names. It is no promise to users."""

from hdpvi.hmm._room import resized, trimmed
from hdpvi.hmm._starts import STARTS, guess
from hdpvi.hmm._steps import Chain

__all__ = ["STARTS", "Chain", "guess", "resized", "trimmed"]
