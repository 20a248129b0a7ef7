"""A search as a checkpoint holds it: where it last stood between two rounds."""

import copy
from typing import Any

import jax

from hdpvi._foundation.devices.precision import to_host
from hdpvi.memoized._search import Search

Saved = dict[str, Any]

FIELDS = (
    "names",
    "next_name",
    "trace",
    "accepted",
    "history",
    "rejected",
    "clock",
    "quiet",
    "settled",
    "capped",
    "fall",
)


class Mark:
    """Follows a search, after putting `saved` progress back into it."""

    def __init__(self, search: Search, saved: Saved | None) -> None:
        self.search = search
        if saved is not None:
            _restore(search, saved)
        search.on_mark = self._take
        self._take()

    def saved(self) -> Saved:
        return self._latest | {"state": to_host(self._latest["state"])}

    def _take(self) -> None:
        search = self.search
        values = {name: getattr(search, name) for name in FIELDS}
        self._latest: Saved = {
            "state": jax.tree.leaves(search.state._replace(details=())),
            "details": (True,) * len(search.state.details),
            "fields": {name: dict(x) if isinstance(x, dict) else copy.copy(x) for name, x in values.items()},
            "rng": search.rng.bit_generator.state,
        }


def without_elbo(saved: Saved) -> Saved:
    """Saved progress whose ELBO no longer compares with new laps'. Its searches begin again from their states."""

    def reset(search: Saved) -> Saved:
        fields = _upgraded(search["fields"]) | {"trace": [], "history": [], "quiet": 0, "settled": False}
        return search | {"details": (), "fields": fields}

    return saved | {"searches": [reset(search) for search in saved.get("searches", [saved])]}


def _restore(search: Search, saved: Saved) -> None:
    structure = jax.tree.structure(search.state._replace(details=()))
    search.state = jax.tree.unflatten(structure, jax.device_put(saved["state"]))._replace(details=saved["details"])
    for name, value in _upgraded(saved["fields"]).items():
        setattr(search, name, type(getattr(search, name))(value) if isinstance(value, dict) else value)
    if saved["rng"] is not None:
        search.rng.bit_generator.state = saved["rng"]


def _upgraded(fields: Saved) -> Saved:
    """Saved format 1 had other fields for a blockmodel (`changed`) and for stochastic laps of an HMM (`steps`)."""
    if "changed" in fields:
        fields = fields | {"quiet": int(not fields["changed"])}
    if "steps" in fields:
        fields = fields | {"clock": len(fields["trace"]), "settled": fields["converged"]}
    return {name: value for name, value in fields.items() if name in FIELDS}
