"""What other packages may use of `plot` beyond its public names. It is no promise to users."""

from hdpvi.plot._regimes import figure_height, stacked

__all__ = ["figure_height", "stacked"]
