"""The role of each column in a table, and the values of those that are fitted."""

from collections.abc import Iterable

import numpy as np

from hdpvi.io import _clocks as clocks
from hdpvi.io import _roles as roles
from hdpvi.io._cells import MISSING, decimal_mark, is_number, is_numeric, to_numbers
from hdpvi.io._grid import Grid

__all__: list[str] = []


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def _check_named(named: dict[str, list[str]], names: list[str]) -> None:
    """Check that the columns that each option names exist, and have one role each."""
    seen: dict[str, str] = {}
    for option, chosen in named.items():
        for name in chosen:
            if name not in names:
                raise ValueError(f"{option}: there is no column {name!r}; the columns are {_listed(names)}")
            if name in seen and {seen[name], option} not in ({"--truth", "--ignore"}, {"--truth", "--sequence"}):
                raise ValueError(f"column {name!r} is named by {seen[name]} and again by {option}")
            seen[name] = option


class Columns:
    """Gives each column of a grid its role, noting every choice that the options left open."""

    def __init__(self, grid: Grid, named: dict[str, list[str]], decimal: str | None, notes: list[str]) -> None:
        _check_named(named, list(grid.columns))
        self.grid, self.cells, self.named, self.notes = grid, grid.columns, named, notes
        self.free = [name for name in self.cells if not any(name in chosen for chosen in named.values())]
        sample = slice(None, None, len(grid.lines) // 500 + 1)
        self.numeric = [name for name, cells in self.cells.items() if is_numeric(cells[cells != ""][sample])]
        self.calendar = roles.calendar_parts(list(self.cells))
        voters = named["--columns"] or self.free
        last = [name for name in voters if roles.names_sequences(name) or roles.names_time(name)]  # 1.2 may be an id
        votes = (
            (vote for name in names for vote in zip(grid.lines[sample], self.cells[name][sample], strict=True))
            for names in ([name for name in voters if name not in last], last)
        )
        self.decimal = decimal or decimal_mark(votes, grid.delimiter, notes)
        if self.decimal == "," and not decimal:
            notes.append("Numbers have decimal commas; --decimal overrides this.")
        self.parsed = {name: to_numbers(self.cells[name], self.decimal) for name in self.numeric}

    def _time_evidence(self, name: str, rows: list[np.ndarray]) -> str | None:
        if name in self.grid.unnamed_index:
            return "it is an unnamed index"
        if name in self.calendar:
            return "it is part of a date"
        return clocks.evidence(name, self.cells[name], self.parsed.get(name), rows)

    def detect_sequence(self) -> list[str]:
        """The columns that evidently identify sequences: by their names, or by changing where an index restarts."""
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
        groups = {name: roles.group(self.cells[name]) for name in filter(roles.names_sequences, self.free)}
        groups = {name: codes for name, codes in groups.items() if codes.max() < max(1, count // 2)}  # not row ids
        groups |= {name: roles.group(self.cells[name]) for name in restarting[:1]}
        keys = list(groups)
        if len(keys) > 1:  # one of them will do if it makes every distinction that the others make
            together = roles.group(*groups.values())
            keys = [name for name in keys if np.array_equal(groups[name], together)][:1] or keys
        if keys:
            self.notes.append(f"Took the sequences from {_listed(keys)}; --sequence or --ignore overrides this.")
        else:
            self.notes.append(
                "Read all rows as one sequence; if a column tells several apart, name it with --sequence."
            )
        return keys

    def split(self, keys: list[str]) -> list[np.ndarray]:
        """The rows of each sequence."""
        if not keys:
            return [np.arange(len(self.grid.lines))]
        for key in keys:
            if np.any(empty := self.cells[key] == ""):
                raise ValueError(
                    f"line {self.grid.lines[empty][0]}, column {key!r}: the sequence id is empty; "
                    "fill it in, or choose another column with --sequence, or none with --ignore"
                )
        codes = roles.group(*(self.cells[key] for key in keys))
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def choose(
        self, free: list[str], rows: list[np.ndarray], as_symbols: bool, ordered: bool
    ) -> tuple[list[str], list[str]]:
        """The columns to fit, and those to carry over to the labels."""
        chosen = self.named["--columns"]
        fitted, carried, left_out = list(chosen), [], []
        for name in chosen:
            if reason := self._time_evidence(name, rows):
                self.notes.append(f"Fitting {name!r} as asked, although {reason}.")
        for name in free:
            if reason := self._time_evidence(name, rows):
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
            elif name not in self.numeric and not np.isin(self.cells[name], MISSING).all():
                reason = "it holds text"
                if not ordered:
                    carried.append(name)
            if not chosen and reason:
                override = "; --columns overrides this" if name in self.numeric else ""
                left_out.append(f"Left out {name!r}: {reason}{override}.")
            elif not chosen:
                fitted.append(name)
                if name in self.parsed and (doubt := clocks.doubt(name, self.parsed[name], rows)):
                    self.notes.append(
                        f"Fitting {name!r}, which may be a time or an index: {doubt}; --ignore leaves it out."
                    )
        if not fitted:
            raise ValueError(" ".join(["no column is left to fit; name some with --columns.", *left_out]))
        self.notes += left_out
        return fitted, carried

    def _check_order(self, name: str, rows: list[np.ndarray]) -> None:
        """Note where a time column goes back within a sequence."""
        if name in self.parsed:
            falls = np.concatenate([part[roles.restarts(self.parsed[name][part])] for part in rows])
            if len(falls):
                line = self.grid.lines[falls.min()]
                self.notes.append(f"{name!r} goes back on line {line}, within a sequence; rows keep the file's order.")

    def numbers(self, names: list[str]) -> np.ndarray:
        """The columns as one (rows, D) array."""
        columns = []
        for name in names:
            values = self.parsed[name] if name in self.parsed else to_numbers(self.cells[name], self.decimal)
            if np.any(bad := np.isinf(values)):
                line, cell = self.grid.lines[bad][0], self.cells[name][bad][0]
                advice = "mend the cell, write NA if it is missing, or leave the column out with --ignore"
                if is_number(cell) and "inf" not in cell.lower():
                    advice = f"write it plainly with the decimal mark {self.decimal!r}, or change that with --decimal"
                raise ValueError(f"line {line}, column {name!r}: {cell[:60]!r} is not a finite number; {advice}")
            if np.isnan(values).all():
                raise ValueError(f"column {name!r} has no values; leave it out with --ignore")
            columns.append(values)
        return np.column_stack(columns)

    def symbols(self, names: list[str]) -> tuple[np.ndarray, list[str]]:
        """The one column as (rows, 1) codes, and the symbols that they stand for."""
        if len(names) != 1:
            raise ValueError(f"symbols are read from one column; choose among {_listed(names)} with --columns")
        cells = self.cells[names[0]].tolist()
        symbols = sorted(set(cells) - set(MISSING))
        if not symbols:
            raise ValueError(f"column {names[0]!r} has no values")
        values = to_numbers(np.array(symbols), self.decimal)
        if not np.isinf(values).any():  # so that 2 comes before 10
            symbols = [symbols[k] for k in np.argsort(values, kind="stable")]
        codes = {symbol: code for code, symbol in enumerate(symbols)}
        return np.array([codes.get(cell, np.nan) for cell in cells], float)[:, None], symbols
