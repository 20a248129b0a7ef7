"""The main period of a state: the peak of the spectrum of its visits, if the signal does repeat at that lag."""

import numpy as np
from scipy import fft

MOST_ROWS = 2**16  # of a state that are looked at
LEAST_CYCLES = 3  # in a visit of the usual length
LEAST_CORRELATION = 0.2  # of rows that are a period apart
LEAST_CONTRAST = 0.4  # by which that exceeds the correlation at half a period
STANDARD_ERRORS = 4  # that are added to the contrast, so that noise in a few rows does not pass
PADDING = 4


def main_periods(signal: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(D,) in rows, or NaN where there is none, from the visits that have these first rows and lengths."""
    usual = int(min(np.quantile(lengths, 0.5, weights=lengths, method="inverted_cdf"), MOST_ROWS // 2))
    if usual <= 2 * LEAST_CYCLES:
        return np.full(signal.shape[1], np.nan)
    width = min(2 * usual, lengths.max())
    pieces = np.array(
        [
            (first, min(width, start + length - first))
            for start, length in zip(starts, lengths, strict=True)
            for first in range(start, start + length - usual // 4, width)
        ]
    )
    pieces = pieces[:: -(-len(pieces) * width // MOST_ROWS)]
    inside = np.arange(width) < pieces[:, 1:]
    rows = np.where(inside, pieces[:, :1] + np.arange(width), 0)
    return np.array([_period(np.where(inside, column[rows], np.nan), usual) for column in signal.T])


def _period(pieces: np.ndarray, usual: int) -> float:
    """From (n, width) stretches of one column, with NaN where they have no value."""
    seen = ~np.isnan(pieces)
    values = np.where(seen, pieces - np.fmin.reduce(pieces, 1, keepdims=True), 0).astype(float)
    values -= seen * values.sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    size = 2 * fft.next_fast_len(PADDING // 2 * values.shape[1])
    power = (np.abs(fft.fft(values, size)) ** 2).sum(0)
    lowest = int(np.ceil(LEAST_CYCLES * size / usual))
    peak = lowest + power[lowest : size // 2 + 1].argmax()
    before, top, after = power[peak - 1 : peak + 2]
    if not (top > before and top >= after):
        return np.nan
    period = size / (peak + (after - before) / (2 * (2 * top - before - after)))  # the vertex of a parabola
    half, whole = np.cos(2 * np.pi * np.outer([period / 2, period], fft.fftfreq(size))) @ power / power.sum()
    repeats = whole >= LEAST_CORRELATION and whole - half >= LEAST_CONTRAST + STANDARD_ERRORS / seen.sum() ** 0.5
    return period if repeats else np.nan
