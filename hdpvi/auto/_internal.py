"""What other packages may use of `auto` beyond its public names. It is no promise to users."""

from hdpvi.auto._known import read as read_known
from hdpvi.auto._segment import segment_named

__all__ = ["read_known", "segment_named"]
