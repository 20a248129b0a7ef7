"""What other packages may use of `datasets` beyond its public names. It is no promise to users."""

from hdpvi.datasets._download import cache_folder

__all__ = ["cache_folder"]
