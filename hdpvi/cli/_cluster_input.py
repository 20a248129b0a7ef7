"""The rows that `hdpvi cluster` fits, and their emission family: from a bag of words, a table or the generated bars."""

import argparse
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import hdpvi
from hdpvi.cli import _common
from hdpvi.cli._common import given, note, refuse
from hdpvi.cli._fitted import Fitted, header

if TYPE_CHECKING:
    from hdpvi.io import Table

FAMILIES = {
    "gaussian": "Gaussian",
    "diagonal": "DiagonalGaussian",
    "categorical": "Categorical",
    "bernoulli": "Bernoulli",
    "poisson": "Poisson",
    "multinomial": "Multinomial",
}
_TABLE_OPTIONS = ("columns", "ignore", "truth", "delimiter", "decimal")
_CORPUS_OPTIONS = ("vocabulary", "first_id")
_SENTENCE = re.compile(r"[^\W\d]+[.,;:!?]? [^\W\d]+[.,;:!?]? [^\W\d]+")
_LATER_NUMBER = re.compile(r"[,;\t|] ?[-+.\d]+ *([,;\t|]|$)|\d\s+[-.]?\d")  # a cell, other than the first


@dataclass(frozen=True)
class Input:
    rows: Any  # what `nrm.fit` takes, and can take again
    shape: tuple[int, int]
    head: Callable[[int], Any]  # so many of the first rows, in memory
    family: Any  # of a stated model
    files: dict[str, int] | None = None  # the number of rows in each
    unit: str = "document"
    vocabulary: list[str] | None = None
    truth: Any = None
    carried: Mapping[str, Any] = field(default_factory=dict)
    symbols: list[str] | None = None


def read(options: argparse.Namespace, fitted: Fitted | None, is_stated: bool) -> Input:
    """The input that the options describe, read as that of a saved fit if there is one.

    Unless the model `is_stated`, it is for `hdpvi.cluster`.
    """
    if not options.files:
        described = ("format", "encoding", "variable", *_CORPUS_OPTIONS, *_TABLE_OPTIONS)
        refuse(options, "a FILE, and none was given", *described)
        counts, truth, _ = hdpvi.datasets.bars(options.seed)
        family = _of_documents(options, fitted, counts.shape[1], concentration=0.5)
        return Input(counts, counts.shape, lambda size: counts[:size], family, truth=truth)
    if _are_corpora(options):
        refuse(options, "a table, but this is a bag of words; --format overrides that", *_TABLE_OPTIONS)
        return _bag(options, fitted)
    refuse(options, "a bag of words, but this is a table; --format overrides that", *_CORPUS_OPTIONS)
    return _table(options, fitted) if is_stated else _vectors(options)


def _are_corpora(options: argparse.Namespace) -> bool:
    from hdpvi.io._internal import is_corpus, sources_of

    if options.format:
        return options.format != "table"
    kinds = {}
    for source in sources_of(options.files, options.encoding):
        with source.named_in_errors():
            kinds[is_corpus(source, options.variable.split(",") if options.variable else [])] = source.name
    if len(kinds) > 1:
        raise ValueError(f"{kinds[True]} is a bag of words, but {kinds[False]} is a table; --format overrides that")
    return True in kinds


def _of_documents(options: argparse.Namespace, fitted: Fitted | None, vocab_size: int, **defaults: Any) -> Any:
    if options.family not in (None, "multinomial"):
        raise ValueError(f"--family {options.family} is for a table; documents are multinomial")
    if fitted is None:
        return hdpvi.emissions.Multinomial(vocab_size, **defaults | given(options, "concentration"))
    if getattr(fitted.family, "vocab_size", None) != vocab_size:
        raise ValueError(f"{fitted.source} is not a fit to documents over {vocab_size:,} words")
    return fitted.family


def _bag(options: argparse.Namespace, fitted: Fitted | None) -> Input:
    from scipy.sparse import vstack

    words = options.vocabulary and hdpvi.io.read_vocabulary(options.vocabulary, encoding=options.encoding)
    vocab_size = getattr(fitted and fitted.family, "vocab_size", len(words) if words else None)
    layout = given(options, "encoding", "variable", "first_id")
    bag = hdpvi.io.read_bag_of_words(options.files, vocab_size=vocab_size, **layout)
    for sentence in bag.notes:
        note(sentence)
    words = _fitting(options, words, bag.vocab_size) if words else fitted and fitted.vocabulary

    def head(size: int) -> Any:
        chunks = []
        for chunk in bag:
            chunks.append(chunk)
            if sum(chunk.shape[0] for chunk in chunks) >= size:
                break
        return vstack(chunks, "csr")[:size]

    family = _of_documents(options, fitted, bag.vocab_size)
    return Input(bag, (bag.num_documents, bag.vocab_size), head, family, bag.files, vocabulary=words)


def _fitting(options: argparse.Namespace, found: list[str], size: int) -> list[str]:
    """The vocabulary, if it has the corpus's size."""
    from hdpvi.io._internal import without_strays

    if len(words := without_strays(found, size)) != size:
        raise ValueError(
            f"{options.vocabulary} has {len(words):,} words, the first being {words[0][:40]!r}, but {options.files[0]} "
            f"declares {size:,}; a vocabulary has one word on each line, and no title or header"
        )
    if len(found) > size:
        note(f"Left out what follows the {size:,} sorted words of {options.vocabulary}: {found[size][:40]!r}.")
    return words


def _read_table(options: argparse.Namespace, fitted: Fitted | None = None, *, symbols: bool, counts: bool) -> "Table":
    """A file of sentences fails as a table for any number of reasons, none of which is the cause."""
    from hdpvi.io._internal import Format, sources_of

    layout = _common.table_options(options)
    read = partial(hdpvi.io.read_table, options.files, sequence=(), symbols=symbols, counts=counts)
    try:
        return read(**layout) if fitted is None else fitted.table(read, layout)
    except ValueError as error:
        for source in sources_of(options.files, options.encoding):
            is_text = (
                str(error).startswith(f"{source.name}:") and source.path.is_file() and source.format is Format.TEXT
            )
            lines = source.first_lines if is_text and not symbols else []
            if 2 * sum(bool(_SENTENCE.search(line)) and not _LATER_NUMBER.search(line) for line in lines) > len(lines):
                raise ValueError(
                    f"{source.name}: this is running text, whose words must be counted first: for example by "
                    "scikit-learn's CountVectorizer, with the result saved by scipy.sparse.save_npz"
                ) from None
        raise


def _vectors(options: argparse.Namespace) -> Input:
    import numpy as np

    from hdpvi.data._internal import BadValue

    table = _read_table(options, symbols=False, counts=False)
    _common.note_table(table)
    rows = np.concatenate(table.sequences)
    try:
        data = hdpvi.as_sequences(rows)._noted(column_names=header(table.columns))
    except BadValue as error:
        place = _common.locate(table, *_common.sequence_and_row(table, error.row), error.column)
        raise ValueError(f"{place}: {error.problem}") from None
    return _of_table(table, data, rows, None, None)


def _of_table(table: "Table", data: Any, rows: Any, family: Any, words: list[str] | None) -> Input:
    import numpy as np

    truth = table.truth and np.concatenate(table.truth)
    files = dict(zip(table.files, map(len, table.sequences), strict=True))
    return Input(
        data, rows.shape, lambda size: rows[:size], family, files, "row", words, truth, table.carried, table.symbols
    )


def _table(options: argparse.Namespace, fitted: Fitted | None) -> Input:
    import numpy as np

    from hdpvi.data._internal import BadValue, read_sequences
    from hdpvi.emissions._internal import check_support

    family = None if fitted is None else fitted.family
    kind = type(family) if family else getattr(hdpvi.emissions, FAMILIES[options.family or "gaussian"])
    is_counts = kind is hdpvi.emissions.Multinomial
    if not is_counts:
        refuse(options, f"multinomial emissions, not {kind.__name__}", "concentration")
    table = _read_table(options, fitted, symbols=kind is hdpvi.emissions.Categorical, counts=is_counts)
    _common.note_table(table, "fitted" if fitted is None else "used")
    rows = np.concatenate(table.sequences)
    try:
        data = hdpvi.as_sequences(rows) if fitted is None else read_sequences(rows)
        family = family or kind.from_data(data).replace(
            **given(options, "concentration"), column_names=header(table.columns)
        )
        check_support(family, data)
        if is_counts:  # A row that is missing altogether is an empty document.
            rows = np.where(np.isnan(rows).all(axis=1, keepdims=True), 0, rows)
            data._refuse(np.isnan(rows), "is a missing count; write 0 if there were none")
    except BadValue as error:
        place = _common.locate(table, *_common.sequence_and_row(table, error.row), error.column)
        raise ValueError(f"{place}: {error.problem}") from None
    return _of_table(table, rows, rows, family, table.columns if is_counts else None)
