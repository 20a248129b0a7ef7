"""A graph as a file declares it, whatever the file's syntax."""

from typing import NamedTuple

__all__: list[str] = []

WEIGHT_KEYS = "weight", "Weight", "value"


class Link(NamedTuple):
    source: str
    target: str
    attributes: dict[str, str]
    directed: bool


class Declared(NamedTuple):
    nodes: dict[str, dict[str, str]]  # the attributes of each id
    links: list[Link]
