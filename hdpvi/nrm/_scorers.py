"""The driver's ways to score a row under every cluster and then add it to them. All run in 64-bit mode.

They give the numbers of `_rows`, sooner, by loops that cannot be differentiated.
"""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.numerics.special import log_rising
from hdpvi.data import Documents
from hdpvi.emissions import Family, Multinomial
from hdpvi.emissions._internal import gaussian_within, row_scores, with_row
from hdpvi.nrm import _rows
from hdpvi.nrm._rows import Data, DenseRows, Rows

NEGLIGIBLE = 1e-12  # A row with less weight than this is not added to a Gaussian cluster.
FEWEST_COLUMNS = 5  # With fewer, factorising every cluster at once is quicker than visiting those that change.

TOKENS_PER_PRODUCT = 16  # The product of this many pseudocounts, or probabilities, is within float64's range
CONCENTRATIONS = 1e-8, 1e12  # if the prior's are between these.
MOST_REPEATS = 32  # of a word in a document that are spelled out as tokens. Any more cost a log Gamma.
ENTRIES_PER_STEP = 4  # of the loop that adds a document, since a step costs more than an entry
FEWEST_TOKENS = 2**18  # that a block has room for, so that most blocks share one shape


class Scorer(Protocol):
    """A block of rows. `kept` is whatever it derives from the (F, C) `statistics` and keeps from row to row."""

    @property
    def present(self) -> Array:
        """(N,) which rows are neither empty nor missing."""

    def begin(self, statistics: Array) -> Any:
        """What is `kept`."""

    def scores(self, statistics: Array, kept: Any, row: Array) -> Array:
        """(C,) the row's log predictive densities, less `log_base`."""

    def add(self, statistics: Array, kept: Any, row: Array, weights: Array) -> tuple[Array, Any]:
        """The statistics and what is kept, once the row has joined the clusters with (C,) `weights`."""


class Plain(NamedTuple):
    """Any family: every cluster is worked out from its statistics for every row."""

    rows: Rows

    @property
    def present(self) -> Array:
        return self.rows.present

    def begin(self, statistics: Array) -> None:
        return None

    def scores(self, statistics: Array, kept: None, row: Array) -> Array:
        return self.rows.scorer(statistics)(row)

    def add(self, statistics: Array, kept: None, row: Array, weights: Array) -> tuple[Array, None]:
        return self.rows.add(statistics, row, weights), None


class Factored(NamedTuple):
    """Full covariances: each cluster's factor is kept, and a row changes only those of the clusters that it joins.

    The change has rank one, unless the prior has jitter. Then, or where digits would be lost, the cluster is
    factorised again.
    """

    rows: DenseRows
    rank_one: Array

    @property
    def present(self) -> Array:
        return self.rows.present

    def begin(self, statistics: Array) -> Any:
        return lax.map(self.rows.family.predictor, statistics.T)

    def scores(self, statistics: Array, kept: Any, row: Array) -> Array:
        return row_scores(kept, self.rows.observations.inputs[row])

    def add(self, statistics: Array, kept: Any, row: Array, weights: Array) -> tuple[Array, Any]:
        family, inputs = self.rows.family, self.rows.observations.inputs[row]
        features = family.features(inputs[None])[0]

        def join(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            statistics, kept, waiting = carry
            slot = waiting.argmax()
            own = statistics[:, slot] + weights[slot] * features
            updated, accurate = with_row(jax.tree.map(lambda x: x[slot], kept), inputs, weights[slot])
            predictor = lax.cond(self.rank_one & accurate, lambda: updated, lambda: family.predictor(own))
            return (
                lax.dynamic_update_index_in_dim(statistics, own, slot, 1),
                jax.tree.map(lambda x, new: lax.dynamic_update_index_in_dim(x, new, slot, 0), kept, predictor),
                waiting & (jnp.arange(len(waiting)) != slot),
            )

        waiting = jnp.abs(weights) > NEGLIGIBLE
        return lax.while_loop(lambda carry: carry[2].any(), join, (statistics, kept, waiting))[:2]


class Tokens(NamedTuple):
    """A block of documents, with each occurrence of a word spelled out, up to `MOST_REPEATS`."""

    offsets: Any  # (N + 1,) where each document's tokens begin
    words: Any
    priors: Any  # the word's concentration, plus the times that the document has already used it
    has_more: Any  # (N,) whether a document repeats some word more often than is spelled out


def tokens_of(family: Family, block: Data) -> Tokens | None:
    """On the host. None unless the block is of documents whose products of pseudocounts are safe to form."""
    if not isinstance(block, Documents) or not isinstance(family, Multinomial):
        return None
    concentration = np.asarray(family.concentration, float)
    if concentration.min() < CONCENTRATIONS[0] or concentration.max() > CONCENTRATIONS[1]:
        return None
    repeats = np.minimum(block.counts, MOST_REPEATS).astype(np.int32)
    starts = np.pad(np.cumsum(repeats, dtype=np.int32), (1, 0))
    size = int(starts[-1])
    room = max(FEWEST_TOKENS, 1 << (size + TOKENS_PER_PRODUCT).bit_length())

    words, priors = np.zeros(room, np.int32), np.zeros(room)
    words[:size] = np.repeat(block.words, repeats)
    priors[:size] = np.arange(size, dtype=np.int32) - np.repeat(starts[:-1], repeats)
    priors[:size] += concentration[words[:size]] if concentration.ndim else concentration
    has_more = np.zeros(len(block), bool)
    has_more[np.searchsorted(block.offsets, np.flatnonzero(block.counts > MOST_REPEATS), "right") - 1] = True
    return Tokens(starts[block.offsets], words, priors, has_more)


class Urn(NamedTuple):
    """Documents, scored as draws from Polya's urn, so that its tokens share one logarithm.

    If token t is the j-th repeat of word w, and a cluster has n_w of that word among n tokens, then

        p(document) = product over t of (concentration_w + n_w + j) / (sum of concentrations + n + t).
    """

    concentration: Array  # (V,)
    total_concentration: Array
    documents: Documents
    tokens: Tokens

    @property
    def present(self) -> Array:
        return self.documents._lengths > 0

    def begin(self, statistics: Array) -> None:
        return None

    def scores(self, statistics: Array, kept: None, row: Array) -> Array:
        first, stop = _at(self.tokens.offsets, row), _at(self.tokens.offsets, row + 1)
        totals = self.total_concentration + statistics[-1]

        def multiply(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            begin, product, exponent = carry
            above, below = [], []
            for token in (begin + step for step in range(TOKENS_PER_PRODUCT)):
                # Beyond the document's end both factors are one. Choosing among scalars keeps the loop vectorised.
                inside = token < stop
                seen = jnp.maximum(_at(statistics, _at(self.tokens.words, token)), 0)
                above.append(inside.astype(float) * seen + jnp.where(inside, _at(self.tokens.priors, token), 1))
                below.append(inside.astype(float) * totals + jnp.where(inside, token - first, 1))
            mantissa, shift = _mantissa_and_exponent(product)
            return begin + TOKENS_PER_PRODUCT, mantissa * math.prod(above) / math.prod(below), exponent + shift

        one = first, jnp.ones_like(totals), jnp.zeros(len(totals), jnp.int64)
        _, product, exponent = lax.while_loop(lambda carry: carry[0] < stop, multiply, one)
        scores = jnp.log(product) + exponent * np.log(2)

        def repeat(entry: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            scores, drawn = carry
            word, more = self.documents.words[entry], jnp.maximum(self.documents.counts[entry] - MOST_REPEATS, 0)
            shapes = self.concentration[word] + jnp.maximum(_at(statistics, word), 0) + MOST_REPEATS
            return scores + log_rising(shapes, more) - log_rising(totals + drawn, more), drawn + more

        entry = _at(self.documents.offsets, row)  # The large counts come first.
        num_large = jnp.where(_at(self.tokens.has_more, row), _at(self.documents._num_large, row), 0)
        return lax.fori_loop(entry, entry + num_large, repeat, (scores, (stop - first).astype(float)))[0]

    def add(self, statistics: Array, kept: None, row: Array, weights: Array) -> tuple[Array, None]:
        documents = self.documents
        first, stop = _at(documents.offsets, row), _at(documents.offsets, row + 1)

        def add_to(statistics: Array, word: Any, count: Array) -> Array:
            # The slice keeps its first axis: without it, XLA takes three times as long over this.
            own = lax.dynamic_slice_in_dim(statistics, word, 1, allow_negative_indices=False) + count * weights
            return lax.dynamic_update_slice_in_dim(statistics, own, word, 0, allow_negative_indices=False)

        def add_entries(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            begin, statistics = carry
            for entry in (begin + step for step in range(ENTRIES_PER_STEP)):
                count = jnp.where(entry < stop, _at(documents.counts, entry), 0)
                statistics = add_to(statistics, _at(documents.words, entry), count)
            return begin + ENTRIES_PER_STEP, statistics

        statistics = add_to(statistics, len(statistics) - 1, _at(documents._lengths, row))
        return lax.while_loop(lambda carry: carry[0] < stop, add_entries, (first, statistics))[1], None


def _mantissa_and_exponent(x: Array) -> tuple[Array, Array]:
    """m in [1, 2) and e for which the positive, normal float64 x is m 2^e. `jnp.frexp` also pays for other cases."""
    fraction_bits, bias = np.finfo(float).nmant, np.finfo(float).maxexp - 1
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits >> fraction_bits) - bias
    return lax.bitcast_convert_type(bits - (exponent << fraction_bits), jnp.float64), exponent


def _at(array: Array, index: Any) -> Array:
    """array[index] as a slice, which XLA fuses with the arithmetic around it."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def scorer_of(family: Family, data: Data, tokens: Tokens | None, dtype: Any) -> Scorer:
    """Inside jit."""
    if tokens is not None:
        assert isinstance(family, Multinomial)
        assert isinstance(data, Documents)
        return Urn(family._prior[:-1], family._prior[-1], data, tokens)
    rows, gaussian = _rows.as_rows(family, data, dtype), gaussian_within(family)
    if isinstance(rows, DenseRows) and gaussian is not None and gaussian.num_columns >= FEWEST_COLUMNS:
        return Factored(rows, ~jnp.any(gaussian._prior.jitter))
    return Plain(rows)
