"""What other packages may use of `hmm` beyond its public names. It is no promise to users."""

from hdpvi.hmm._bound_steps import Steps, bound_to
from hdpvi.hmm._engine import Engine, TooCoarse
from hdpvi.hmm._feed import feed
from hdpvi.hmm._parameters import pooled
from hdpvi.hmm._room import resized
from hdpvi.hmm._starts import STARTS, guess
from hdpvi.hmm._steps import Chain

__all__ = ["STARTS", "Chain", "Engine", "Steps", "TooCoarse", "bound_to", "feed", "guess", "pooled", "resized"]
