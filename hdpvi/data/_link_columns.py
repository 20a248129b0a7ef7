"""Which columns of a table hold the ends and the weights of its links."""

import re
from typing import Any

from hdpvi.data._frames import column_labels, columns_of
from hdpvi.data._names import words_of

_END = r"((node|vertex|user) ?)?({})( ?(node|vertex|user))?( ?(id|name))?"
_SOURCE_NAME = re.compile(_END.format("source|src|from|sender|origin"))
_TARGET_NAME = re.compile(_END.format("target|tgt|dst|dest|destination|to|receiver|recipient"))
_WEIGHT_NAME = re.compile(r"((edge|link)[ _]?)?(weight|count|value|strength)s?|w", re.IGNORECASE)


def named_ends(names: list[str]) -> list[int] | None:
    """The places of the first conventional names for the source and the target of a link, if both are there."""
    ends = [
        [k for k, name in enumerate(names) if end.fullmatch(words_of(name))] for end in (_SOURCE_NAME, _TARGET_NAME)
    ]
    return [places[0] for places in ends] if all(ends) else None


def names_weights(name: str) -> bool:
    """Whether the name is a conventional one for the weights of links."""
    return bool(_WEIGHT_NAME.fullmatch(name))


def link_columns(name: str, table: Any) -> tuple[list[Any], Any]:
    """The sources and targets in a data frame, and its weights or None. `name` is the argument's, for an error."""
    labels = list(map(str, column_labels(table)))
    columns = columns_of(table)
    ends = named_ends(labels) or ([0, 1] if len(labels) == 2 else [])
    weights = [place for place, label in enumerate(labels) if names_weights(label) and place not in ends]
    if labels == ["0", "1", "2"]:
        weights = [2]
    ends = ends or [place for place in range(len(labels)) if place not in weights[:1]]
    if len(ends) != 2:
        raise ValueError(
            f"{name} has the columns {labels[:8]}: select the two that hold the ends, or call them 'source' and "
            "'target', and any weights 'weight'"
        )
    return [columns[place] for place in ends], columns[weights[0]] if weights else None
