"""The moves by which `mmsb.fit` changes the communities. `moves=` takes a list of these, and of your own."""

from hdpvi.memoized import Repeat
from hdpvi.mmsb._draft import Draft
from hdpvi.mmsb.moves._birth import Birth
from hdpvi.mmsb.moves._delete import Delete
from hdpvi.mmsb.moves._merge import Merge
from hdpvi.mmsb.moves._spread import Spread

DEFAULT = (Repeat(Merge(), Delete()), Birth())
"""What `moves=True` stands for.

`DegreeCorrected(overlapping=True)` adds `Spread()`. The paper's model starts by default from too many communities, and
has births only if `init_communities` is below `max_communities`.
"""

__all__ = ["DEFAULT", "Birth", "Delete", "Draft", "Merge", "Spread"]
