"""The role of each column in a table, and the values of those that are fitted."""

import numpy as np

from hdpvi.io import _clocks as clocks
from hdpvi.io import _roles as roles
from hdpvi.io._cells import (
    MISSING,
    are_flags,
    as_text,
    cell_at,
    decimal_mark,
    flags_to_numbers,
    has_values,
    is_empty,
    is_number,
    is_numeric,
    to_numbers,
)
from hdpvi.io._grid import Grid
from hdpvi.io._source import listed

__all__: list[str] = []

_SAMPLE = 500  # cells from which a column's kind is judged
_COUNT_RANGE = 10  # how many times the largest count of the other words a word's may be, if it is named like an id


def _check_named(named: dict[str, list[str]], names: list[str]) -> None:
    """Check that the columns that each option names exist, and have one role each."""
    seen: dict[str, str] = {}
    for option, chosen in named.items():
        for name in chosen:
            if name not in names:
                raise ValueError(f"{option}: there is no column {name!r}; the columns are {listed(names)}")
            if name in seen and {seen[name], option} not in ({"--truth", "--ignore"}, {"--truth", "--sequence"}):
                raise ValueError(f"column {name!r} is named by {seen[name]} and again by {option}")
            seen[name] = option


class Columns:
    """Gives each column of a grid its role, noting every choice that the options left open."""

    def __init__(self, grid: Grid, named: dict[str, list[str]], decimal: str | None, notes: list[str]) -> None:
        _check_named(named, list(grid.columns))
        self.grid, self.cells, self.named, self.notes = grid, grid.columns, named, notes
        self.free = [name for name in self.cells if not any(name in chosen for chosen in named.values())]
        sample = slice(None, None, len(grid.lines) // _SAMPLE + 1)
        filled = {name: _filled_sample(cells, sample.step) for name, cells in self.cells.items()}
        flags = {name for name in self.cells if are_flags(filled[name])}
        self.numeric = [name for name in self.cells if name in flags or is_numeric(filled[name])]
        self.calendar = roles.calendar_parts(list(self.cells))
        # A point that moves one way looks like a clock, so what a header says of a column is believed.
        self.measured = roles.coordinates(list(self.cells))
        if grid.times is not None:
            self.measured = {name for name in self.cells if name not in grid.times and not roles.names_time(name)}
        voters = named["--columns"] or self.free
        last = [name for name in voters if roles.names_sequences(name) or roles.names_time(name)]  # 1.2 may be an id
        votes = (
            (vote for name in names for vote in zip(grid.lines[sample], as_text(self.cells[name][sample]), strict=True))
            for names in ([name for name in voters if name not in last], last)
        )
        self.decimal = decimal or decimal_mark(votes, grid.delimiter, notes)
        if self.decimal == "," and not decimal:
            notes.append("Numbers have decimal commas; --decimal overrides this.")
        self.parsed = {
            name: (flags_to_numbers if name in flags else to_numbers)(self.cells[name], self.decimal)
            for name in self.numeric
        }

    def _time_evidence(self, name: str, rows: list[np.ndarray]) -> str | None:
        if name in self.measured:
            return None
        if name in (self.grid.times or ()):
            return "the header makes it a time or a frame"
        if name in self.grid.unnamed_index:
            return "it is an unnamed index"
        if name in self.calendar:
            return "it is part of a date"
        return clocks.evidence(name, self.cells[name], self.parsed.get(name), rows)

    def detect_sequence(self) -> list[str]:
        """The columns that evidently identify sequences: by their names, or by changing where an index restarts."""
        if self.grid.keys is not None:
            return [key for key in self.grid.keys if key in self.free]
        count = len(self.grid.lines)
        times = [name for name in self.numeric if self._time_evidence(name, [np.arange(count)])]
        restarting = [
            name
            for time, starts in ((time, roles.restarts(self.parsed[time])) for time in times)
            for name in sorted(self.free, key=lambda name: name in self.numeric)
            if 2 * len(starts) < count  # or the clock just runs backwards
            and not {time, name} <= set(self.calendar)
            and roles.has_runs_from(self.cells[name], starts)
        ]
        ids = [name for name in self.free if roles.names_sequences(name) and not roles.names_time(name)]
        blank = [name for name in ids if not has_values(self.cells[name])]
        groups = {name: roles.group(self.cells[name]) for name in ids if name not in blank}
        groups = {name: codes for name, codes in groups.items() if codes.max() < max(1, count // 2)}  # not row ids
        groups |= {name: roles.group(self.cells[name]) for name in restarting[:1]}
        keys = _needed(groups)
        if blank and not keys:
            self._check_one_row_a_frame(blank[0])
        if keys:
            self.notes.append(f"Took the sequences from {listed(keys)}; --sequence or --ignore overrides this.")
        else:
            self.notes.append(
                "Read all rows as one sequence; if a column tells several apart, name it with --sequence."
            )
        return keys

    def _check_one_row_a_frame(self, blank: str) -> None:
        """Refuse the rows of several animals, as SLEAP writes them before they are tracked."""
        for name in filter(roles.names_frames, self.parsed):
            if len(again := np.flatnonzero(np.diff(self.parsed[name]) == 0)):
                raise ValueError(
                    f"{self.grid.place(again[0] + 1)} repeats its {name!r}, and {blank!r} is empty, so the rows may be "
                    f"of several tracks; fill in {blank!r}, or pass --ignore {blank} if they are one sequence"
                )

    def split(self, keys: list[str]) -> list[np.ndarray]:
        """The rows of each sequence."""
        if not keys:
            return [np.arange(len(self.grid.lines))]
        for key in keys:
            if np.any(empty := is_empty(self.cells[key])):
                raise ValueError(
                    f"{self.grid.place(empty.argmax())}, column {key!r}: the sequence id is empty; "
                    "fill it in, or choose another column with --sequence, or none with --ignore"
                )
        codes = roles.group(*(self.cells[key] for key in keys))
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def choose(
        self, free: list[str], rows: list[np.ndarray], *, as_symbols: bool, as_counts: bool, ordered: bool
    ) -> tuple[list[str], list[str]]:
        """The columns to fit, and those to carry over to the labels."""
        chosen = self.named["--columns"]
        fitted, carried, left_out = list(chosen), [], []
        for name in chosen:
            if reason := self._time_evidence(name, rows):
                self.notes.append(f"Fitting {name!r} as asked, although {reason}.")
        words = self._words(free, rows) if as_counts and not chosen else set()
        declared = {*self.grid.confidences, *roles.confidences(list(self.cells))}
        confidences = [] if as_counts else [name for name in free if name in declared]
        if confidences and not chosen:
            left_out.append(f"Left out a tracker's confidences, {listed(confidences, 3)}; --columns overrides this.")
        for name in (name for name in free if name not in confidences):
            if name in words:
                reason = None
            elif reason := self._time_evidence(name, rows):
                carried.append(name)
                if ordered and name not in self.calendar:
                    self._check_order(name, rows)
            elif roles.names_sequences(name):
                carried.append(name)
                reason = "it is named like an id"
            elif as_symbols:
                reason = None
            elif roles.names_labels(name):
                reason = "it is named like true labels, which --truth scores against"
            elif roles.is_zero_padded(self.cells[name]):
                carried.append(name)
                reason = "it has zeros in front, like an id"
            elif name not in self.numeric and has_values(self.cells[name]):
                reason = "it holds text"
                if not ordered:
                    carried.append(name)
            if not chosen and reason:
                override = "; --columns overrides this" if name in self.numeric else ""
                left_out.append(f"Left out {name!r}: {reason}{override}.")
            elif not chosen:
                fitted.append(name)
                may_be_time = name in self.parsed and name not in self.measured and not as_counts
                if may_be_time and (doubt := clocks.doubt(name, self.parsed[name], rows)):
                    self.notes.append(
                        f"Fitting {name!r}, which may be a time or an index: {doubt}; --ignore leaves it out."
                    )
        if not fitted:
            raise ValueError(" ".join(["no column is left to fit; name some with --columns.", *left_out]))
        self.notes += left_out
        return fitted, carried

    def _words(self, free: list[str], rows: list[np.ndarray]) -> set[str]:
        """The columns of a table of counts that are named like times, ids or labels, but hold counts like the rest."""
        numeric = [name for name in free if name in self.parsed and name not in self.grid.unnamed_index]
        named = (roles.names_time, roles.names_sequences, roles.names_labels, self.calendar.__contains__)
        doubtful = [name for name in numeric if any(test(name) for test in named)]
        others = (np.nanmax(self.parsed[name], initial=1) for name in numeric if name not in doubtful)
        limit = _COUNT_RANGE * max(others, default=np.inf)

        def holds_counts(name: str) -> bool:
            values = self.parsed[name][~np.isnan(self.parsed[name])]
            if not np.all((values >= 0) & (values <= limit) & (values == values.round())):
                return False
            is_ordered = clocks.evidence("", self.cells[name], self.parsed[name], rows) is not None
            has_repeats = len(np.unique(values)) < len(values)
            return has_repeats and not is_ordered and not roles.is_zero_padded(self.cells[name])

        if words := list(filter(holds_counts, doubtful)):
            self.notes.append(f"Counting {listed(words)} as words; --ignore or --truth takes out any that is not one.")
        return set(words)

    def _check_order(self, name: str, rows: list[np.ndarray]) -> None:
        """Note where a time column goes back within a sequence."""
        if name in self.parsed:
            falls = np.concatenate([part[roles.restarts(roles.rows_of(self.parsed[name], part))] for part in rows])
            if len(falls):
                place = self.grid.place(falls.min())
                self.notes.append(f"{name!r} goes back on {place}, within a sequence; rows keep the file's order.")

    def numbers(self, names: list[str]) -> np.ndarray:
        """The columns as one (rows, D) array."""
        columns = []
        for name in names:
            values = self.parsed[name] if name in self.parsed else to_numbers(self.cells[name], self.decimal)
            if np.any(bad := np.isinf(values)):
                place = self.grid.place(bad.argmax())
                cell = cell_at(self.cells[name], bad.argmax())
                advice = "mend the cell, write NA if it is missing, or leave the column out with --ignore"
                if is_number(cell) and "inf" not in cell.lower():
                    advice = f"write it plainly with the decimal mark {self.decimal!r}, or change that with --decimal"
                raise ValueError(f"{place}, column {name!r}: {cell[:60]!r} is not a finite number; {advice}")
            if np.isnan(values).all():
                raise ValueError(f"column {name!r} has no values; leave it out with --ignore")
            columns.append(values)
        return np.column_stack(columns)

    def symbols(self, names: list[str]) -> tuple[np.ndarray, list[str]]:
        """The one column as (rows, 1) codes, and the symbols that they stand for."""
        if len(names) != 1:
            raise ValueError(f"symbols are read from one column; choose among {listed(names)} with --columns")
        cells, places = roles.distinct(self.cells[names[0]])
        symbols = list(set(cells) - set(MISSING))
        if not symbols:
            raise ValueError(f"column {names[0]!r} has no values")
        symbols = in_order(symbols, self.decimal)
        codes = {symbol: code for code, symbol in enumerate(symbols)}
        return np.array([codes.get(cell, np.nan) for cell in cells], float)[places, None], symbols


def _filled_sample(cells: np.ndarray, stride: int) -> np.ndarray:
    """Evenly spaced cells that are not empty. Only a column with few of them is searched whole."""
    sample = cells[::stride]
    if 2 * np.count_nonzero(is_empty(sample)) > len(sample):
        sample = cells[~is_empty(cells)][::stride]
    return as_text(sample[~is_empty(sample)])


def in_order(symbols: list[str], decimal: str) -> list[str]:
    """Sorted, and by value if all are numbers, so that 2 comes before 10."""
    symbols = sorted(symbols)
    values = to_numbers(np.array(symbols), decimal)
    return symbols if np.isinf(values).any() else [symbols[k] for k in np.argsort(values, kind="stable")]


def _needed(groups: dict[str, np.ndarray]) -> list[str]:
    """Of the columns that could identify sequences, those that do so together, without any that numbers the steps."""

    def likeness_to_steps(name: str) -> tuple[bool, int]:
        is_any_id = roles.names_sequences(name) and not roles.names_recordings(name)
        return is_any_id, int(np.count_nonzero(np.diff(groups[name])))

    keys = list(groups)
    while len(keys) > 1:
        together = roles.group(*(groups[key] for key in keys))
        if together.max() < max(1, len(together) // 2):  # One will do if it makes every distinction that the others do.
            return [key for key in keys if np.array_equal(groups[key], together)][:1] or keys
        keys.remove(max(keys, key=likeness_to_steps))
    return keys
