"""Documents as their non-zero word counts, at a cost that follows those and not the vocabulary.

Statistics are (V + 1, C) here: each cluster's count of each word, and then its total.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hdpvi._foundation.numerics.special import log_rising
from hdpvi._foundation.numerics.stable import dot
from hdpvi.data import Documents
from hdpvi.data._internal import SMALL_COUNT
from hdpvi.emissions._family import Family
from hdpvi.emissions._multinomial import Multinomial

TOKENS_PER_PRODUCT = 16  # The product of this many pseudocounts, or probabilities, is within float64's range
CONCENTRATIONS = 1e-8, 1e12  # if the prior's are between these.
MOST_REPEATS = 32  # of a word in a document that are spelled out as tokens. Any more cost a log Gamma.
ENTRIES_PER_STEP = 4  # of the loop that adds a document, since a step costs more than an entry
FEWEST_TOKENS = 2**18  # that a block has room for, so that most blocks share one shape


def takes_documents(family: Family) -> TypeGuard[Multinomial]:
    """Whether the family's rows can be read as sparse counts."""
    return isinstance(family, Multinomial)


def mean_log_likelihoods(family: Multinomial, statistics: Array) -> Array:
    """(C, C) the log-likelihood of one cluster's words under another's mean probabilities.

    The terms are very many and have one sign, so float32 is faster and is accurate enough.
    """
    shapes = jnp.float32(family._prior[:, None] + jnp.maximum(statistics, 0))
    probabilities = jnp.maximum(shapes[:-1] / shapes[-1], np.finfo(np.float32).tiny)
    return dot(jnp.float32(statistics[:-1]).T, jnp.log(probabilities))


class SparseRows(NamedTuple):
    family: Multinomial
    documents: Documents
    dtype: Any
    differentiable: bool  # Loops then run to the longest document, since reverse mode needs their length.

    @property
    def present(self) -> Array:
        return self.documents._lengths > 0

    @property
    def log_base(self) -> Array:
        return self.documents._log_coefficients

    def scorer(self, statistics: Array) -> Callable[[Array], Array]:
        concentration = self.family.concentration

        def shapes(words: Array) -> Array:
            prior = concentration[words, None] if jnp.ndim(concentration) else concentration
            return (prior + jnp.maximum(statistics[words], 0)).astype(self.dtype)

        # log Gamma(a + x) / Gamma(a) is the log of a short product for most counts, and the rest is seldom needed.
        def small(total: Array, words: Array, counts: Array) -> Array:
            a, x = shapes(words), counts[:, None]
            factors = [jnp.where(x > step, a + step, 1) for step in range(SMALL_COUNT)]
            return total + jnp.log(factors[0] * factors[1] * factors[2] * factors[3]).sum(0)

        def large(total: Array, words: Array, counts: Array) -> Array:
            return total + log_rising(shapes(words) + SMALL_COUNT, jnp.maximum(counts[:, None] - SMALL_COUNT, 0)).sum(0)

        def score(row: Array) -> Array:
            first, stop = self.documents.offsets[row], self.documents.offsets[row + 1]
            total = -log_rising(self.family._prior[-1] + statistics[-1], self.documents._lengths[row])
            total = self._over_entries(first, first + self.documents._num_large[row], 8, large, total)
            return self._over_entries(first, stop, 64, small, total)

        return score

    def add(self, statistics: Array, row: Array, weights: Array) -> Array:
        def add(statistics: Array, words: Array, counts: Array) -> Array:
            return statistics.at[words].add(counts[:, None].astype(statistics.dtype) * weights)

        statistics = statistics.at[-1].add(self.documents._lengths[row] * weights)
        return self._over_entries(self.documents.offsets[row], self.documents.offsets[row + 1], 64, add, statistics)

    def add_block(self, statistics: Array, rows: Array, weights: Array) -> Array:
        """`add` for (n,) rows with (n, C) weights."""

        def add(statistics: Array, words: Array, counts: Array) -> Array:
            return statistics.at[words].add(counts[..., None].astype(statistics.dtype) * weights[:, None])

        statistics = statistics.at[-1].add(dot(self.documents._lengths[rows], weights))
        offsets = self.documents.offsets
        return self._over_entries(offsets[rows, None], offsets[rows + 1, None], 64, add, statistics)

    def _over_entries(self, first: Array, stop: Array, size: int, visit: Callable[..., Array], carry: Array) -> Array:
        """Fold over the entries in [first, stop), `size` at a time. The surplus has counts of zero."""

        def step(chunk: Array, carry: Array) -> Array:
            index = first + chunk * size + jnp.arange(size, dtype=jnp.int32)
            counts = jnp.where(index < stop, self.documents.counts[index], 0).astype(self.dtype)
            return visit(carry, self.documents.words[index], counts)

        most = self.documents._most_entries if self.differentiable else None
        return (
            lax.fori_loop(0, ((most or jnp.max(stop - first)) + size - 1) // size, step, carry)
            if len(self.documents.words)
            else carry
        )


class Tokens(NamedTuple):
    """A block of documents, with each occurrence of a word spelled out, up to `MOST_REPEATS`."""

    offsets: Any  # (N + 1,) where each document's tokens begin
    words: Any
    priors: Any  # the word's concentration, plus the times that the document has already used it
    has_more: Any  # (N,) whether a document repeats some word more often than is spelled out


def tokens_of(family: Family, block: object) -> Tokens | None:
    """On the host. None unless the block is of documents whose products of pseudocounts are safe to form."""
    if not isinstance(block, Documents) or not takes_documents(family):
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

    @classmethod
    def of(cls, rows: SparseRows, tokens: Tokens) -> "Urn":
        prior = rows.family._prior
        return cls(prior[:-1], prior[-1], rows.documents, tokens)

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
