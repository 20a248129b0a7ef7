"""What other packages may use of `plot` beyond its public names. It is no promise to users."""

from hdpvi.plot._profiles import profiles
from hdpvi.plot._regimes import shaded, stacked
from hdpvi.plot._scene import Scene
from hdpvi.plot._style import without_pyplot
from hdpvi.plot._visits import typical_visits

__all__ = ["Scene", "profiles", "shaded", "stacked", "typical_visits", "without_pyplot"]
