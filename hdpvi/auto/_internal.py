"""What other packages may use of `auto` beyond its public names. It is no promise to users."""

from hdpvi.auto._segment.call import segment_named
from hdpvi.auto._segment.known import read as read_known

__all__ = ["read_known", "segment_named"]
