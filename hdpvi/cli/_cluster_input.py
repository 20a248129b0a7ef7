"""The rows that `hdpvi cluster` fits, and their emission family: from a bag of words, a table or the generated bars."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import hdpvi
from hdpvi.cli._common import given, locate, note, note_partly_missing, note_table

FAMILIES = {
    "gaussian": "Gaussian",
    "diagonal": "DiagonalGaussian",
    "categorical": "Categorical",
    "bernoulli": "Bernoulli",
    "poisson": "Poisson",
    "multinomial": "Multinomial",
}
_TABLE_OPTIONS = ("columns", "ignore", "truth", "delimiter", "decimal")


@dataclass(frozen=True)
class Input:
    rows: Any  # what `nrm.fit` takes, and can take again
    shape: tuple[int, int]
    head: Callable[[int], Any]  # so many of the first rows, in memory
    family: Any
    unit: str = "document"
    vocabulary: list[str] | None = None
    truth: Any = None
    carried: Mapping[str, Any] = field(default_factory=dict)


def read(options: argparse.Namespace, family: Any) -> Input:
    """The input that the options describe, checked against `family` if a resumed fit has settled that."""
    from hdpvi.io._bag_of_words import is_bag_of_words

    if not options.file:
        _refuse(options, "a FILE, and none was given", "format", "vocabulary", "encoding", *_TABLE_OPTIONS)
        counts, truth, _ = hdpvi.datasets.bars(options.seed)
        family = _of_documents(options, family, counts.shape[1], concentration=0.5)
        return Input(counts, counts.shape, lambda size: counts[:size], family, truth=truth)
    if options.format == "uci" or (not options.format and is_bag_of_words(options.file, options.encoding)):
        _refuse(options, "a table, but this is a bag of words; --format overrides that", *_TABLE_OPTIONS)
        return _bag(options, family)
    _refuse(options, "a bag of words, but this is a table; --format overrides that", "vocabulary")
    return _table(options, family)


def _refuse(options: argparse.Namespace, subject: str, *names: str) -> None:
    for name in given(options, *names):
        raise ValueError(f"--{name} describes {subject}")


def _of_documents(options: argparse.Namespace, family: Any, vocab_size: int, **defaults: Any) -> Any:
    if options.family not in (None, "multinomial"):
        raise ValueError(f"--family {options.family} is for a table; documents are multinomial")
    family = family or hdpvi.emissions.Multinomial(vocab_size, **defaults | given(options, "concentration"))
    if getattr(family, "vocab_size", None) != vocab_size:
        raise ValueError(f"--resume: {options.resume} is not a fit to documents over {vocab_size:,} words")
    return family


def _bag(options: argparse.Namespace, family: Any) -> Input:
    from scipy.sparse import vstack

    bag = hdpvi.io.read_bag_of_words(options.file, chunk_size=(chunk_size := 4096), encoding=options.encoding)
    words = options.vocabulary and _vocabulary(options, bag.vocab_size)

    def head(size: int) -> Any:
        return vstack(list(islice(bag, -(-size // chunk_size))), "csr")[:size]

    family = _of_documents(options, family, bag.vocab_size)
    return Input(bag, (bag.num_documents, bag.vocab_size), head, family, vocabulary=words)


def _vocabulary(options: argparse.Namespace, size: int) -> list[str]:
    from hdpvi.io._bag_of_words import read_vocabulary, without_strays

    found = read_vocabulary(options.vocabulary, encoding=options.encoding)
    if len(words := without_strays(found, size)) != size:
        raise ValueError(
            f"{options.vocabulary} has {len(words):,} words, the first being {words[0][:40]!r}, but {options.file} "
            f"declares {size:,}; a vocabulary has one word on each line, and no title or header"
        )
    if len(found) > size:
        note(f"Left out what follows the {size:,} sorted words of {options.vocabulary}: {found[size][:40]!r}.")
    return words


def _table(options: argparse.Namespace, family: Any) -> Input:
    import numpy as np

    from hdpvi.data._sequences import BadValue
    from hdpvi.emissions._observations import check_support

    kind = type(family) if family else getattr(hdpvi.emissions, FAMILIES[options.family or "gaussian"])
    is_counts = kind is hdpvi.emissions.Multinomial
    if not is_counts:
        _refuse(options, f"multinomial emissions, not {kind.__name__}", "concentration")
    layout = given(options, "encoding", *_TABLE_OPTIONS)
    table = hdpvi.io.read_table(options.file, sequence=(), symbols=kind is hdpvi.emissions.Categorical, **layout)
    note_table(table)
    (rows,) = table.sequences
    if family and family.num_columns not in (None, rows.shape[1]):
        raise ValueError(f"--resume: {options.resume} is a fit to {family.num_columns} columns, not {rows.shape[1]}")
    if family and table.symbols and len(table.symbols) != family.num_symbols:  # or their codes would shift
        raise ValueError(f"--resume: {options.resume} has {family.num_symbols} symbols, not {len(table.symbols)}")
    try:
        data = hdpvi.as_sequences(rows)
        family = family or kind.from_data(data).replace(**given(options, "concentration"))
        check_support(family, data)
        if is_counts:  # A row that is missing altogether is an empty document.
            rows = np.where(np.isnan(rows).all(axis=1, keepdims=True), 0, rows)
            data._refuse(np.isnan(rows), "is a missing count; write 0 if there were none")
    except BadValue as error:
        raise ValueError(f"{options.file}: {locate(table, error)}") from None
    note_partly_missing(table, family)
    truth, words = table.truth and table.truth[0], table.columns if is_counts else None
    return Input(rows, rows.shape, lambda size: rows[:size], family, "row", words, truth, table.carried)
