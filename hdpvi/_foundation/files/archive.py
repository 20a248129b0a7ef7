"""Saved models and results: a zip file of one JSON manifest and NumPy arrays. docs/files.md has the format."""

import dataclasses
import io
import json
import os
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import jax
import numpy as np

from hdpvi._foundation.files.atomic import atomic_writer
from hdpvi._foundation.pytrees import Struct
from hdpvi._version import __version__

FORMAT_VERSION = 4
MANIFEST = "hdpvi.json"
PACKAGES = ("auto", "data", "emissions", "hdp", "hmm", "mcmc", "memoized", "mmsb", "nrm")  # whose types a file can name


class Saved(NamedTuple):
    content: Any
    legend: dict[str, Any]
    version: int


class _Unreadable(ValueError):
    """A sound file that this program cannot open."""


def save(path: str | os.PathLike[str], result: Any) -> None:
    """Write a result, model or posterior, or a dict or list of them. An existing file is replaced atomically.

    Args:
        path: the file to write.
        result: what to write.

    Example:
        ```python
        import hdpvi
        from hdpvi import emissions, hmm

        hdpvi.save("model.hdpvi", hmm.HDPHMM(emissions.Poisson(), kappa=50))
        assert hdpvi.load("model.hdpvi").kappa == 50
        ```
    """
    with atomic_writer(path) as file:
        write(file, result)


def write(file: BinaryIO, result: Any, **legend: Any) -> None:
    """A command adds a `legend`: what it needs to read new files as it read the fitted ones, and to name the labels."""
    arrays: list[np.ndarray] = []
    manifest = {"format_version": FORMAT_VERSION, "written_by": __version__, "content": _encode(result, arrays)}
    if legend := {name: value for name, value in legend.items() if value is not None}:
        manifest["legend"] = _encode(legend, arrays)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), json.dumps(manifest, indent=1))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, version=(1, 0), allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. No code in the file is run, and arrays come back as NumPy arrays.

    Args:
        path: a file that `save` wrote.

    Returns:
        An object of the type that was saved.

    Raises:
        ValueError: if the file is damaged, is not hdpvi's, or has a newer format.

    Example:
        ```python
        import hdpvi
        from hdpvi import emissions, hmm

        hdpvi.save("model.hdpvi", hmm.HDPHMM(emissions.Poisson(), kappa=50))
        assert hdpvi.load("model.hdpvi").kappa == 50
        ```
    """
    return read(path).content


def read(path: str | os.PathLike[str]) -> Saved:
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(_read(archive, MANIFEST))
                if manifest["format_version"] > FORMAT_VERSION:
                    raise _Unreadable(
                        f"it has format version {manifest['format_version']}, from a newer hdpvi "
                        f"({manifest.get('written_by')}). This one ({__version__}) reads up to version "
                        f"{FORMAT_VERSION}: upgrade hdpvi"
                    )
                version = manifest["format_version"]
                legend = _decode(manifest.get("legend"), archive, version) or {}
                return Saved(_decode(manifest["content"], archive, version), legend, version)
        except _Unreadable as error:
            raise ValueError(f"cannot load {path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # Damage surfaces as any of a dozen exception types.
            raise ValueError(f"cannot load {path}: it is damaged, or not a file saved by hdpvi ({error})") from error


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, Struct) and not value._saved_as.startswith("hdpvi."):
        fields = {name: _encode(getattr(value, name), arrays) for name in _saved_fields(value)}
        return {"type": value._saved_as, "fields": fields}
    if isinstance(value, np.ndarray | np.generic | jax.Array) and (array := np.asarray(value)).dtype.kind in "biufUMm":
        arrays.append(array)
        return {"array": f"{len(arrays) - 1}.npy"}
    if type(value) is dict and all(isinstance(name, str) for name in value):
        return {"dict": {name: _encode(item, arrays) for name, item in value.items()}}
    if type(value) in (list, tuple):
        return {type(value).__name__: [_encode(item, arrays) for item in value]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"cannot save a value of type {type(value).__name__}")


def _saved_fields(value: Struct) -> list[str]:
    """A keyword-only field that has its default is left out."""
    return [
        field.name
        for field in dataclasses.fields(value)
        if field.metadata.get("saved", True) and not (field.kw_only and getattr(value, field.name) is field.default)
    ]


def _decode(node: Any, archive: zipfile.ZipFile, version: int) -> Any:
    match node:
        case {"type": name, "fields": fields}:
            if (package := name.partition(".")[0]) in PACKAGES:
                import_module(f"hdpvi.{package}")
            if name not in Struct._saved_types:
                raise _Unreadable(f"it holds a {name}: import the module that defines that class, or upgrade hdpvi")
            value = Struct._saved_types[name](
                **{field: _decode(item, archive, version) for field, item in fields.items()}
            )
            return value._noted(_of_first_format=True) if version == 1 else value
        case {"array": name}:
            stream = io.BytesIO(_read(archive, name))
            np.lib.format.read_magic(stream)
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            # The bytes that are there decide the size, whatever the header declares.
            return np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if fortran else "C").copy()[()]
        case {"dict": items}:
            return {name: _decode(item, archive, version) for name, item in items.items()}
        case {"list": items}:
            return [_decode(item, archive, version) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, archive, version) for item in items)
        case dict() | list():
            raise ValueError("the manifest has an entry of no known kind")
    return node


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")
    return archive.read(name)
