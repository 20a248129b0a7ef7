"""Memoized variational inference (Hughes and Sudderth, 2013) for any model with a local and a global step."""

from hdpvi.memoized._fit import fit
from hdpvi.memoized._laps import State, begin, lap
from hdpvi.memoized._moves import Draft, Move, Proposal, Repeat, Round
from hdpvi.memoized._result import Result
from hdpvi.memoized._steps import EditableSteps, Steps

__all__ = [
    "Draft",
    "EditableSteps",
    "Move",
    "Proposal",
    "Repeat",
    "Result",
    "Round",
    "State",
    "Steps",
    "begin",
    "fit",
    "lap",
]
