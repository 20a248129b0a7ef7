"""What other packages may use of `auto` beyond its public names. It is no promise to users."""

from hdpvi.auto._segment import segment_named

__all__ = ["segment_named"]
