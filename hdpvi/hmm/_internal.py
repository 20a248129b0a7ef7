"""What other packages may use of `hmm` beyond its public names. It is no promise to users."""

from hdpvi.hmm._decode import best_rows
from hdpvi.hmm._room import resized, trimmed
from hdpvi.hmm._starts import STARTS, guess
from hdpvi.hmm._steps import Chain, expected_chain, global_terms, local_terms, summarize, update

__all__ = [
    "STARTS",
    "Chain",
    "best_rows",
    "expected_chain",
    "global_terms",
    "guess",
    "local_terms",
    "resized",
    "summarize",
    "trimmed",
    "update",
]
