"""CSV text that keeps ids whole and is safe to open in a spreadsheet."""

import re
from collections.abc import Iterable

__all__: list[str] = []

_NAME = re.compile(r"[^\W\d][\w ()/]*")
_PLAIN_NUMBER = re.compile(r"(?!-0$|.{16})-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?")  # what a spreadsheet shows as it is
_SIGNED_NUMBER = re.compile(r"[-+][0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")
_FORMULA = re.compile(r"'*(\s*[-+=@]|[\t\r])")  # after any apostrophes, so that two ids never become one


def format_csv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Strings are taken to be the user's: they are quoted, unless they are plain numbers, and never run."""
    names = ",".join(name if _NAME.fullmatch(name) else _cell(name) for name in header)
    return names + "\n" + "".join(",".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: object) -> str:
    if not isinstance(value, str) or not value or _PLAIN_NUMBER.fullmatch(value):
        return str(value)
    guard = "'" if _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value) else ""  # quotes do not stop a formula
    return '"' + guard + value.replace('"', '""') + '"'
