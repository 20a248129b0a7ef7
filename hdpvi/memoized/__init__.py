"""Memoized variational inference (Hughes and Sudderth, 2013) for any model with a local and a global step."""

from hdpvi.memoized._laps import State, begin, lap

__all__ = ["State", "begin", "lap"]
