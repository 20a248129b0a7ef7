"""The progress bar of a fit."""

from typing import Any


def progress_bar(progress: bool | None, unit: str = "lap", total: int | None = None) -> Any:
    """A tqdm bar. With `progress=None` it shows only in a terminal or a notebook."""
    from tqdm.auto import tqdm

    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, got {progress!r}")
    return tqdm(total=total, unit=f" {unit}s", disable=None if progress is None else not progress, leave=False)
