"""What other packages may use of `plot` beyond its public names. It is no promise to users."""

from hdpvi.plot._regimes import figure_height

__all__ = ["figure_height"]
