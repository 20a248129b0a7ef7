"""A saved fit, and tables that are read as its own were."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from hdpvi.cli._common import note

if TYPE_CHECKING:
    from hdpvi._foundation.files.archive import Saved
    from hdpvi.io import Table

Names = tuple[str, ...] | None


def header(names: Any) -> Names:
    """None if the file had no header, so that the reader only numbered the columns."""
    return None if all(re.fullmatch(r"column \d+", name) for name in names or ()) else tuple(names)


class Fitted(NamedTuple):
    source: str  # what messages call it
    family: Any  # with the names of its columns
    symbols: list[str] | None
    vocabulary: list[str] | None

    @classmethod
    def of(cls, source: str, saved: "Saved") -> "Fitted":
        """From format 4 on the commands keep their symbols, so a fit without any was made in Python, on the codes."""
        result = getattr(saved.content, "result", saved.content)
        family = result.model.family
        names = result.posterior.column_names or family.column_names or getattr(saved.content, "columns", None)
        symbols = saved.legend.get("symbols")
        if symbols is None and saved.version >= 4 and hasattr(family, "num_symbols"):
            symbols = [str(code) for code in range(family.num_symbols)]
        return cls(source, family._noted(column_names=names), symbols, saved.legend.get("vocabulary"))

    def table(self, read: Callable[..., "Table"], layout: dict[str, Any]) -> "Table":
        """With the fit's columns in its order, and its codes for any symbols."""
        return self._recoded(self._arranged(self._read(read, layout)))

    def _read(self, read: Callable[..., "Table"], layout: dict[str, Any]) -> "Table":
        """The fitted columns if the files have them all, whatever else they hold. Otherwise as usual."""
        if (names := header(self.family.column_names)) and "columns" not in layout:
            try:
                return read(**layout, columns=names)
            except ValueError as error:
                if "--columns: there is no column" not in str(error):
                    raise
        return read(**layout)

    def _arranged(self, table: "Table") -> "Table":
        from hdpvi.data._internal import places

        try:
            order = places(header(self.family.column_names), header(table.columns))
        except ValueError as error:
            raise ValueError(f"{self.source}: {str(error).rpartition(': ')[0]}; --columns selects them") from None
        if (width := self.family.num_columns) not in (None, len(table.columns)):
            raise ValueError(f"{self.source} is a fit to {width} columns, not {len(table.columns)}")
        if order is None:
            return table
        note("The columns were put in the order of the fit.")
        sequences = [rows[:, order] for rows in table.sequences]
        return replace(table, sequences=sequences, columns=[table.columns[column] for column in order])

    def _recoded(self, table: "Table") -> "Table":
        import numpy as np

        if table.symbols is None:
            return table
        if self.symbols is None:
            if len(table.symbols) != self.family.num_symbols:  # or their codes would shift
                raise ValueError(f"{self.source} has {self.family.num_symbols} symbols, not {len(table.symbols)}")
            return table
        if unknown := [symbol for symbol in table.symbols if symbol not in self.symbols]:
            raise ValueError(f"{self.source} has no symbol {unknown[0]!r}: its first is {self.symbols[0]!r}")
        codes = np.array([*map(self.symbols.index, table.symbols), np.nan])
        sequences = [codes[np.nan_to_num(part, nan=-1).astype(int)] for part in table.sequences]
        return replace(table, sequences=sequences, symbols=self.symbols)
