"""The moves by which `hmm.fit` changes the states. `moves=` takes a list of these, and of your own."""

from hdpvi.hmm._draft import Draft
from hdpvi.hmm.moves._birth import Birth
from hdpvi.hmm.moves._delete import Delete
from hdpvi.hmm.moves._exchange import Exchange
from hdpvi.hmm.moves._merge import Merge
from hdpvi.hmm.moves._reorder import Reorder
from hdpvi.hmm.moves._transfer import Transfer
from hdpvi.memoized import Repeat

DEFAULT = (Repeat(Merge()), Delete(), Birth(), Transfer(), Exchange(), Reorder())
"""What `moves=True` stands for."""

__all__ = ["DEFAULT", "Birth", "Delete", "Draft", "Exchange", "Merge", "Reorder", "Transfer"]
