"""The cache of downloaded files."""

import os
from collections.abc import Callable
from pathlib import Path


def cache_folder() -> Path:
    import pooch

    return Path(os.environ.get("HDPVI_DATA") or pooch.os_cache("hdpvi")).expanduser()


def download(
    url: str, example: str, *, sha256: str | None = None, check: Callable[[str], object] | None = None
) -> Path:
    """The cached copy of `url`. It is kept only if it has this checksum, and `check` raises no ValueError on it."""
    import pooch

    def fetch(url: str, file: str, _: object) -> None:
        pooch.HTTPDownloader()(url, file, None)
        if check:
            check(file)

    name, cache = url.rpartition("/")[2], cache_folder()
    try:
        return Path(pooch.retrieve(url, sha256 and f"sha256:{sha256}", fname=name, path=cache, downloader=fetch))
    except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError
        raise OSError(
            f"could not download {url} into {cache}. Fetch the file another way and pass its path, "
            f"as in {example}. The cause: {error}"
        ) from error
