"""What other packages may use of `metrics` beyond its public names. It is no promise to users."""

from hdpvi.metrics._arrays import numbers
from hdpvi.metrics._segmentation import Labels, encode, unpadded_length

__all__ = ["Labels", "encode", "numbers", "unpadded_length"]
