"""Features that describe each row by the stretch of signal around it.

A *view* runs a few filters along every column, with their taps a fixed number of rows apart (its dilation). Each
response r then passes through ramps between quantiles q_0 < ... < q_Q of that response:

    feature_j = clip((r - q_j) / (q_(j+1) - q_j), 0, 1)

So the mean of the features over a stretch is a smoothed distribution function of the responses there. It forgets the
phase of a rhythm and keeps its shape, and no wild value can move it far. Random filters at several dilations are
from Dempster, Petitjean and Webb's ROCKET (2020).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.checks import count, random_key, real
from hdpvi._foundation.devices.compilation import driver_jit
from hdpvi._foundation.devices.precision import is_eager, new_views
from hdpvi._foundation.numerics.stable import dot
from hdpvi._foundation.pytrees import Struct, static
from hdpvi.data import Sequences
from hdpvi.data._internal import read_sequences
from hdpvi.emissions._spread import concrete_sequences

NUM_TAPS = 9
QUANTILES = (0.01, 0.12, 0.3, 0.5, 0.7, 0.88, 0.99)
FEWEST_FILTERS, MOST_FILTERS = 48, 256  # in a view, over all columns
FILTERS_PER_COLUMN = 16  # where those two allow it
QUANTILE_ROWS = 4096  # The quantiles are those of this many rows.
NARROWEST_RAMP = 1e-5  # of a column's range: tied quantiles make a step, which must be wider than float32's rounding
FARTHEST = 1e6  # Values are cut to this many ranges from their median, so that a fill value cannot overflow float32.
LONGEST_BRIDGE = 8  # Gaps of up to this many rows are interpolated, or scattered ones would spoil every window.
CHUNK_CELLS = 2**18  # features that are computed at once: a megabyte, which stays in the cache


class View(Struct, saved_as="emissions.Windows.View"):
    """M filters of L taps, `dilation` rows apart, and the ramps of their responses on each of D columns.

    Attributes:
        filters: (L, M). One filter of one tap is the row's own level.
        knots: (Q + 1, D, M) where the ramps begin and end.
    """

    filters: Any
    knots: Any
    dilation: int = static()

    @property
    def reach(self) -> int:
        """How many rows a window extends to either side."""
        return len(self.filters) // 2 * self.dilation

    @property
    def shape(self) -> tuple[int, int, int]:
        """(Q, D, M), the layout of one row's features."""
        num_knots, num_columns, num_filters = np.shape(self.knots)
        return num_knots - 1, num_columns, num_filters

    def taps(self, data: Sequences, rows: Any, trailing: bool = False) -> Any:
        """(n, L, D) the windows around `rows`, or that end at them. They are NaN where they leave their sequence.

        NumPy data give a NumPy array.
        """
        xp = np if isinstance(data.values, np.ndarray) else jnp
        offsets = np.arange(-self.reach, self.reach + 1, self.dilation) - (self.reach if trailing else 0)
        step = data.row_step[rows]
        inside = (step + offsets[0] >= 0) & (step + offsets[-1] < data.lengths[data.row_sequence[rows]])
        return xp.where(
            inside[:, None, None], data.values[xp.clip(rows[:, None] + offsets, 0, len(data.values) - 1)], np.nan
        )


def ramps(filters: Array, knots: Array, taps: Array) -> tuple[Array, Array]:
    """The (n, Q, D, M) features of (n, L, D) windows, and (n, D) which windows are whole. The others give zeros."""
    whole = ~jnp.isnan(taps).any(1)
    taps = jnp.where(whole[:, None], taps, 0)
    responses = jnp.einsum("nld,lm->ndm", taps, filters, precision="highest")
    slopes = whole[:, None, :, None] / jnp.diff(knots, axis=0)
    return jnp.clip((responses[:, None] - knots[:-1]) * slopes, 0, 1), whole


class Windows(Struct, saved_as="emissions.Windows"):
    """A pure function from rows to features of the windows around them. Build one with `from_data`.

    Calling it gives `Sequences` of the same lengths. Gaps of up to 8 rows are interpolated. A row whose window
    leaves its sequence, or meets a longer gap in every column, is all NaN: a step with no observation. Where only
    some columns are missing, their features take their `mean`.

    Attributes:
        center: (D,) and
        spread: (D,) standardise the columns.
        views: the rows' own levels first, then one view for each dilation.
        mean: (F,) is subtracted from the features.
        projection: (F, P) multiplies them after that, or None.
        smoothing: the result is averaged over this many rows of the sequence, around each.
        trailing: whether each window and average ends at its row, and a short gap holds the last value. Features
            then depend on no later row, as `hmm.filter` needs.
        mixing: None, or a (D, D') matrix. The views then read these combinations of the standardised columns. One is
            missing where the cells that are present carry less than half of its squared weights.

    >>> x = np.sin(np.arange(500.0))
    >>> Windows.from_data(jax.random.key(0), x, dilations=(1, 2))(x)
    Sequences(1 sequences, 500 rows in all, 582 columns)
    """

    center: Any
    spread: Any
    views: tuple[View, ...]
    mean: Any
    projection: Any = None
    smoothing: Any = 1
    trailing: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})
    mixing: Any = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def from_data(cls, key: Array, data: Any, dilations: Sequence[int] = (1, 2, 4), *, trailing: bool = False) -> Self:
        """Random filters that sum to zero, with ramps at the quantiles of their responses to `data`.

        A window at dilation d spans 8 d + 1 rows. With no dilations, the features are of each row's level alone.

        Args:
            key: draws the filters.
            data: (T, D) rows, or anything else that `hdpvi.as_sequences` accepts.
            dilations: for each view, the rows between the taps of its filters.
            trailing: whether windows end at their row, so that a fit can filter.

        Returns:
            The windows. Call them on data for the features.

        Example:
            ```python
            import jax
            import numpy as np
            from hdpvi import emissions

            x = np.sin(np.arange(500.0))
            windows = emissions.Windows.from_data(jax.random.key(0), x, dilations=(1, 2))
            assert windows(x).values.shape == (500, windows.num_features)
            ```
        """
        data, rng = concrete_sequences(data), np.random.default_rng(np.asarray(jax.random.key_data(random_key(key))))
        dilations = [count("dilations", dilation) for dilation in dilations]
        num_rows, num_columns = data.values.shape
        rows = rng.choice(num_rows, min(num_rows, QUANTILE_ROWS), replace=False)
        center, spread = np.array([_location(column, rows) for column in np.asarray(data.values).T]).T
        standard = cls(center, spread, (), None).standardized(data)

        def view(filters: np.ndarray, dilation: int) -> View:
            taps = View(filters, None, dilation).taps(standard, rows)
            knots = np.stack([_knots(column, filters) for column in np.moveaxis(taps, 2, 0)], axis=1)
            return View(filters.astype(np.float32), knots.astype(np.float32), dilation)

        views = [view(np.ones((1, 1)), 1)]
        total = np.clip(FILTERS_PER_COLUMN * num_columns, FEWEST_FILTERS, MOST_FILTERS)
        views += [view(_filters(rng, -(-total // num_columns)), dilation) for dilation in dilations]
        # A ramp's mean is about the share of rows above its middle.
        shares = 1 - np.convolve(QUANTILES, [0.5, 0.5], "valid")
        mean = np.concatenate([np.broadcast_to(shares[:, None, None], view.shape).ravel() for view in views])
        return cls(center, spread, tuple(views), mean, trailing=bool(trailing))

    def projected(self, projection: Any) -> Self:
        """The windows whose features are these ones times the matrix `projection`, which has a row for each.

        Args:
            projection: (F, P).

        Returns:
            New windows, with P features.

        Example:
            ```python
            import jax
            import numpy as np
            from hdpvi import emissions

            x = np.sin(np.arange(500.0))
            windows = emissions.Windows.from_data(jax.random.key(0), x, dilations=(1, 2))
            projection = np.random.default_rng(0).normal(size=(windows.num_features, 8))
            assert windows.projected(projection)(x).values.shape == (500, 8)
            ```
        """
        projection = real("projection", projection, ndim=2)
        if np.ndim(projection) != 2 or len(projection) != self.num_features:
            raise ValueError(f"projection must have shape ({self.num_features}, P), got {np.shape(projection)}")
        return self.replace(projection=projection if self.projection is None else self.projection @ projection)

    def smoothed(self, num_rows: int) -> Self:
        """The windows whose features are moving averages over `num_rows`, which evens out the phases of a rhythm.

        Args:
            num_rows: the width of the average.

        Returns:
            New windows, with as many features.

        Example:
            ```python
            import jax
            import numpy as np
            from hdpvi import emissions

            x = np.sin(np.arange(500.0))
            windows = emissions.Windows.from_data(jax.random.key(0), x, dilations=(1, 2))
            features = windows.smoothed(6)(x)  # about one cycle
            ```
        """
        return self.replace(smoothing=count("num_rows", num_rows))

    @property
    def num_columns(self) -> int:
        return len(self.center)

    @property
    def num_features(self) -> int:
        return len(self.mean) if self.projection is None else np.shape(self.projection)[1]

    @property
    def width(self) -> int:
        """The rows in the widest window."""
        return 2 * max(view.reach for view in self.views) + 1

    @property
    def context(self) -> tuple[int, int]:
        """How many rows before a row, and how many after it, bear on its features."""
        span = self.width + int(self.smoothing) - 2
        return (span + LONGEST_BRIDGE, 0) if self.trailing else (span - span // 2 + LONGEST_BRIDGE,) * 2

    def __repr__(self) -> str:
        return f"Windows({self.num_columns} columns, up to {self.width} rows, {self.num_features} features)"

    def __call__(self, data: Any) -> Sequences:
        data = read_sequences(data)
        if data.values.shape[1] != self.num_columns:
            raise ValueError(
                f"the data have {data.values.shape[1]} columns, but the windows are for {self.num_columns}"
            )
        features = _features(self, data) if is_eager(self, data) else _traced_features(self, data)
        return data.replace(values=features, max_missing=0)

    def standardized(self, data: Sequences) -> Sequences:
        """The data as the views read them: in float32, about zero, and with short gaps bridged."""
        xp = np if is_eager(self, data) else jnp
        values = xp.clip((xp.asarray(data.values) - self.center) / self.spread, -FARTHEST, FARTHEST).astype(np.float32)
        if xp is jnp or np.isnan(values).any():
            values = _bridged(xp, values, data.row_sequence, self.trailing)
        if self.mixing is not None:
            missing, weights = xp.isnan(values), xp.asarray(self.mixing, np.float32)
            product = dot if xp is jnp else np.matmul
            lost = product(missing.astype(np.float32), weights**2 / (weights**2).sum(0))
            values = xp.where(lost > 0.5, np.nan, product(xp.where(missing, 0, values), weights))
        return jax.tree.map(xp.asarray, data.replace(values=values))


def _filters(rng: np.random.Generator, number: int) -> np.ndarray:
    """(L, number) filters from random orthonormal bases of those that sum to zero, so that no direction is missed."""
    draws = rng.normal(size=(-(-number // (NUM_TAPS - 1)), NUM_TAPS, NUM_TAPS - 1))
    return np.hstack(list(np.linalg.qr(draws - draws.mean(1, keepdims=True))[0]))[:, :number]


def _location(column: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """The median of a column at `rows`, and the range of its ramps."""
    values = column[rows] if not np.isnan(column[rows]).all() else column
    low, middle, high = np.nanquantile(values.astype(np.float64), [QUANTILES[0], 0.5, QUANTILES[-1]])
    if high == low:  # Nearly constant: any other value is a rare event, and the nearest of them sets the unit.
        distances = np.abs(column - middle)
        return middle, distances[distances > 0].min() if (distances > 0).any() else 1.0
    return middle, high - low


def _knots(taps: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """(Q + 1, M) rising quantiles of the responses to one column's (n, L) windows."""
    taps = taps[~np.isnan(taps).any(1)]
    responses = np.sort(filters.T @ taps.T) if len(taps) else np.zeros((filters.shape[1], 1))
    quantiles = responses[:, np.round(np.multiply(QUANTILES, responses.shape[1] - 1)).astype(int)].T
    places = np.arange(len(QUANTILES)) - len(QUANTILES) // 2
    # Tied knots part on either side of their value, by more than float32 resolves there.
    return quantiles + NARROWEST_RAMP * places[:, None] * np.maximum(np.abs(quantiles).max(0), 1)


def _bridged(xp: Any, values: Any, sequence: Any, trailing: bool) -> Any:
    """(N, D) values, with straight lines across the short gaps inside a sequence, or level ones if `trailing`."""
    running_max: Any = np.maximum.accumulate if xp is np else lax.cummax
    row, present = xp.arange(len(values), dtype=np.int32)[:, None], ~xp.isnan(values)
    sequence = xp.asarray(sequence)
    before = running_max(xp.where(present, row, 0))
    if trailing:
        recent = (row - before <= LONGEST_BRIDGE) & (sequence[before] == sequence[:, None])
        return xp.where(recent, xp.take_along_axis(values, before, 0), np.nan)
    after = -running_max(-xp.where(present, row, len(values) - 1)[::-1])[::-1]
    first, last = (xp.take_along_axis(values, end, 0) for end in (before, after))
    usable = (after - before <= LONGEST_BRIDGE + 1) & (sequence[before] == sequence[after])
    usable &= ~xp.isnan(first) & ~xp.isnan(last)
    first, last = xp.where(usable, first, 0), xp.where(usable, last, 0)
    share = ((row - before) / xp.maximum(after - before, 1)).astype(values.dtype)
    return xp.where(usable, first + share * (last - first), np.nan)


def _projected(filters: Array, knots: Array, mean: Array, matrix: Array | None, taps: Array) -> tuple[Array, Array]:
    """One view's part of the features of (n, L, D) windows, and (n,) whether any column's window is whole."""
    features, whole = ramps(filters, knots, taps)
    features = (features - whole[:, None, :, None] * mean.reshape(features.shape[1:])).reshape(len(taps), -1)
    return features if matrix is None else dot(features, matrix), whole.any(1)


_compiled_projected = driver_jit()(_projected)


def _parts(windows: Windows, xp: Any) -> list[tuple[View, Any, Any]]:
    """Each view, with its part of the mean and of the projection."""
    edges = np.cumsum([np.prod(view.shape) for view in windows.views])[:-1]
    means = xp.split(xp.asarray(windows.mean, np.float32), edges)
    matrices = (
        [None] * len(means)
        if windows.projection is None
        else xp.split(xp.asarray(windows.projection, np.float32), edges)
    )
    return list(zip(windows.views, means, matrices, strict=True))


def _described(windows: Windows, view: View, data: Sequences, rows: Any, whole: Any) -> Any:
    """Which rows a view lets count. A sequence that is shorter than its window is described by the other views."""
    too_short = data.lengths[data.row_sequence[rows]] <= 2 * view.reach
    return whole | (too_short & (not windows.trailing))


def chunk_rows(view: View) -> int:
    """How many rows' features are computed at once: a power of two, whatever the data's length."""
    return int(np.clip(1 << (CHUNK_CELLS // int(np.prod(view.shape))).bit_length() >> 1, 64, 4096))


def _features(windows: Windows, data: Sequences) -> np.ndarray:
    """(N, P) float32 features on the host. All chunks have one shape, so a new length compiles nothing."""
    windows, data = new_views(windows), windows.standardized(data)
    num_rows = len(data.values)
    features = np.zeros((num_rows, windows.num_features), np.float32)
    observed = np.ones(num_rows, bool)
    offset = 0
    for view, mean, matrix in _parts(windows, np):
        columns = slice(offset, offset + len(mean)) if matrix is None else slice(None)
        offset += len(mean)
        filters, knots, mean, matrix = jax.device_put((view.filters, view.knots, mean, matrix))
        chunk = chunk_rows(view)
        for first in range(0, num_rows, chunk):
            rows = np.minimum(np.arange(first, first + chunk), num_rows - 1)
            taps = view.taps(data, rows, windows.trailing)
            part, whole = map(np.asarray, _compiled_projected(filters, knots, mean, matrix, taps))
            features[first : first + chunk, columns] += part[: num_rows - first]
            observed[first : first + chunk] &= _described(windows, view, data, rows, whole)[: num_rows - first]
    features[~observed] = np.nan
    if windows.smoothing > 1:  # The running sums are in float64, so a few columns at a time bound their memory.
        step = max(16 * CHUNK_CELLS // num_rows, 1)
        for first in range(0, features.shape[1], step):
            features[:, first : first + step] = _moving_mean(np, features[:, first : first + step], data, windows)
    return features


def _traced_features(windows: Windows, data: Sequences) -> Array:
    """The same features under a transformation, a chunk of rows at a time, so that memory follows P and not F."""
    data, num_rows = windows.standardized(data), len(data.values)

    def describe(rows: Array) -> Array:
        parts, observed = [], jnp.ones(len(rows), bool)
        for view, mean, matrix in _parts(windows, jnp):
            part, whole = _projected(view.filters, view.knots, mean, matrix, view.taps(data, rows, windows.trailing))
            parts.append(part)
            observed &= _described(windows, view, data, rows, whole)
        return jnp.where(observed[:, None], jnp.hstack(parts) if windows.projection is None else sum(parts), jnp.nan)

    chunk = min(num_rows, *map(chunk_rows, windows.views))
    rows = jnp.minimum(jnp.arange(-(-num_rows // chunk) * chunk, dtype=jnp.int32), num_rows - 1)
    features = lax.map(describe, rows.reshape(-1, chunk)).reshape(len(rows), -1)[:num_rows]
    return lax.cond(windows.smoothing > 1, lambda: _moving_mean(jnp, features, data, windows), lambda: features)


def _moving_mean(xp: Any, features: Any, data: Sequences, windows: Windows) -> Any:
    """Means over the observed rows in the smoothing window of each, within its sequence. Unobserved rows stay so."""
    observed, row = ~xp.isnan(features[:, :1]), xp.arange(len(features))
    first = row - data.row_step
    width = windows.smoothing
    behind = width - 1 if windows.trailing else width // 2
    start = xp.minimum(xp.maximum(row - behind, first), len(features))
    stop = xp.clip(xp.minimum(row - behind + width, first + data.lengths[data.row_sequence]), 0, len(features))
    terms = xp.hstack([observed, xp.where(observed, features, 0)]).astype(float)
    totals = xp.pad(terms, ((1, 0), (0, 0))).cumsum(0)
    sums = totals[stop] - totals[start]
    return xp.where(observed, sums[:, 1:] / xp.maximum(sums[:, :1], 1), np.nan).astype(features.dtype)
