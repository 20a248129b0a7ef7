"""What other packages may use of `hdp` beyond its public names. It is no promise to users."""

from hdpvi.hdp._bound import improve_sticks

__all__ = ["improve_sticks"]
