"""The moves by which `mmsb.fit` changes the communities. `moves=` takes a list of these, and of your own."""

from hdpvi.memoized import Repeat
from hdpvi.mmsb._draft import Draft
from hdpvi.mmsb.moves._delete import Delete
from hdpvi.mmsb.moves._merge import Merge

DEFAULT = (Repeat(Merge(), Delete()),)
"""What `moves=True` stands for."""

__all__ = ["DEFAULT", "Delete", "Draft", "Merge"]
