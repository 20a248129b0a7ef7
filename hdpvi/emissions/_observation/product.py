"""Different families for different columns."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.pytrees import static
from hdpvi.data import Sequences
from hdpvi.data._internal import BadValue, column_numbers
from hdpvi.emissions._bernoulli import Bernoulli
from hdpvi.emissions._family import Family, Moments
from hdpvi.emissions._gaussian import Gaussian
from hdpvi.emissions._observation.model import Encoded, ObservationModel, Part
from hdpvi.emissions._observation.whole_rows import encode_usable
from hdpvi.emissions._observation.wrapper import (
    causal_form,
    observation_model,
    parts_of,
    refuse_around,
    widths,
    wrappable,
)
from hdpvi.emissions._spread import concrete_sequences

Maker = type[Family] | Callable[[Sequences], Family]


class Product(ObservationModel, saved_as="emissions.Product"):
    """Groups of columns that are independent given the state, each with a family of its own.

        p(x | state) = prod_g p_g(x[groups[g]] | state)

    Each group is observed in its own way, with its own missing cells, outliers or windows. The parameters of group g
    have its number after their names, such as "mean_0" and "probability_1".

    Attributes:
        families: one for each group.
        groups: the numbers of each group's columns. Every column is in exactly one.

    >>> from hdpvi.emissions import Poisson
    >>> Product([Gaussian([0, 0], 0.1, 4, 1), Poisson()], groups=[(0, 2), (1,)]).num_columns
    3
    """

    families: tuple[Family, ...]
    groups: tuple[tuple[int, ...], ...] = static()

    factorizes: ClassVar[bool] = True  # in that it takes rows with some NaN

    def __post_init__(self) -> None:
        families = tuple(wrappable("each of families", family) for family in self.families)
        groups = tuple(tuple(map(operator.index, np.atleast_1d(group))) for group in self.groups)
        if not families or len(families) != len(groups):
            raise ValueError(f"there must be a family for each group, got {len(families)} for {len(groups)}")
        columns = sorted(column for group in groups for column in group)
        if columns != list(range(len(columns))) or not all(groups):
            raise ValueError(f"groups must hold each column from 0 up exactly once, and none be empty, got {groups}")
        for family, group in zip(families, groups, strict=True):
            refuse_around("Product", family, "Mixture", "Offset")
            name = type(family).__name__
            if family.num_columns not in (None, len(group)):
                raise ValueError(f"the {name} is for {family.num_columns} columns, but its group is {group}")
        self._set(families=families, groups=groups)

    @classmethod
    def from_data(cls, data: Any, groups: Mapping[Maker, Any] | Iterable[tuple[Maker, Any]] = ()) -> Self:
        """Default priors for each group of columns.

        Args:
            data: (T, D) rows, or anything else that `hdpvi.as_sequences` accepts.
            groups: a family's class, or a function from those columns' sequences to a family, with the names or numbers
                of its columns; as a dict or as pairs. Of the columns that are left, those of 0 and 1 are `Bernoulli`
                and the others one `Gaussian`.

        Returns:
            The family with that prior, for `hmm.HDPHMM` or `nrm.NRMMixture`.

        >>> from hdpvi.emissions import Poisson
        >>> x = [[0.3, 4, 1], [1.7, 0, 0], [0.9, 2, 0]]
        >>> [type(family).__name__ for family in Product.from_data(x, {Poisson: [1]}).families]
        ['Poisson', 'Gaussian', 'Bernoulli']
        """
        data = concrete_sequences(data)
        size = data.values.shape[1]
        pairs = groups.items() if isinstance(groups, Mapping) else groups
        chosen = [(maker, column_numbers(columns, data.column_names, size)) for maker, columns in pairs]
        left = np.setdiff1d(np.arange(size), [column for _, group in chosen for column in group])
        binary = (Bernoulli().in_support(data.values) | np.isnan(data.values)).all(0)[left]
        chosen += [(Gaussian, left[~binary].tolist())] * (not binary.all())
        chosen += [(Bernoulli, left[binary].tolist())] * bool(binary.any())
        families = tuple(_made(maker, data, group) for maker, group in chosen)
        return cls(families, tuple(tuple(group) for _, group in chosen), column_names=data.column_names)

    @property
    def num_columns(self) -> int:
        return sum(map(len, self.groups))

    @property
    def num_lags(self) -> int:
        return max(family.num_lags for family in self.families)

    @property
    def context(self) -> tuple[int, int]:
        before, after = zip(*(observation_model(family).context for family in self.families), strict=True)
        return max(before), max(after)

    def causal(self) -> ObservationModel:
        return self._noted(families=tuple(map(causal_form, self.families)))

    def observe(self, data: Sequences) -> Encoded:
        in_chain = data.row_step >= self.num_lags
        parts = []
        for family, group in self._pairs():
            own = observation_model(family).observe(data.replace(values=data.values[:, group]))
            parts.append(own._replace(observed=own.observed & in_chain, log_base=jnp.where(in_chain, own.log_base, 0)))
        return _joined(parts)

    def observed_log_likelihoods(self, weights: Array, rows: Encoded) -> Array:
        terms = (
            jnp.where(own.observed[:, None], model.observed_log_likelihoods(part, own), 0)
            for (model, own), (_, part) in zip(self._rows(rows), self._vectors(weights), strict=True)
        )
        return sum(terms, jnp.zeros((), rows.inputs.dtype))

    def sample_latents(self, key: Array, weights: Array, rows: Encoded, states: Array) -> tuple[Any, ...]:
        parts = zip(jax.random.split(key, len(self.groups)), self._rows(rows), self._vectors(weights), strict=True)
        return tuple(model.sample_latents(own_key, part, own, states) for own_key, (model, own), (_, part) in parts)

    def complete(self, rows: Encoded, latents: tuple[Any, ...] | None = None) -> Encoded:
        parts = zip(self._rows(rows), latents or (None,) * len(self.groups), strict=True)
        whole = _joined([model.complete(own, own_latents) for (model, own), own_latents in parts])
        return whole._replace(log_base=rows.log_base + whole.log_base)

    def in_support(self, values: np.ndarray) -> np.ndarray:
        parts = [family.in_support(values[:, group]) for family, group in self._pairs()]
        return np.hstack(parts)[:, self._order]

    def encode(self, x: Array, history: Array) -> Array:
        return self._whole_groups(x, history).inputs

    def log_base(self, x: Array) -> Array:
        return self._whole_groups(x, jnp.zeros((len(x), self.num_lags, x.shape[1]))).log_base

    def _whole_groups(self, x: Array, history: Array) -> Encoded:
        """Encode rows for the conjugate methods, in which a group counts only if it has all the cells that it needs."""
        windows = jnp.concatenate([x[:, None], history], axis=1)
        everywhere = jnp.ones(len(x), bool)
        return _joined(
            [encode_usable(f, windows[:, : 1 + f.num_lags, group], everywhere) for f, group in self._pairs()]
        )

    def features(self, inputs: Array) -> Array:
        return jnp.hstack([observed * family.features(own) for family, observed, own in self._inputs(inputs)])

    def log_likelihoods(self, weights: Array, inputs: Array) -> Array:
        parts = zip(self._inputs(inputs), self._vectors(weights), strict=True)
        terms = (observed * family.log_likelihoods(part, own) for (family, observed, own), (_, part) in parts)
        return sum(terms, jnp.zeros((), inputs.dtype))

    def statistics(self, responsibilities: Array, inputs: Array) -> Array:
        parts = self._inputs(inputs)
        return jnp.hstack([family.statistics(observed * responsibilities, own) for family, observed, own in parts])

    def log_evidence(self, statistics: Array) -> Array:
        return jnp.stack([family.log_evidence(part) for family, part in self._vectors(statistics)]).sum()

    def _shifted(self, weights: Array, mean: Array, covariance: Array) -> Array:
        parts = zip(self._vectors(weights), map(np.array, self.groups), strict=True)
        return jnp.concatenate(
            [family._shifted(part, mean[own], covariance[own[:, None], own]) for (family, part), own in parts]
        )

    def _block_evidence(self, statistics: Array) -> Array:
        return jnp.stack([family._block_evidence(part) for family, part in self._vectors(statistics)]).sum()

    def expected_weights(self, statistics: Array) -> Array:
        return jnp.concatenate([family.expected_weights(part) for family, part in self._vectors(statistics)])

    def mean_weights(self, statistics: Array) -> Array:
        return jnp.concatenate([family.mean_weights(part) for family, part in self._vectors(statistics)])

    def sample_weights(self, key: Array, statistics: Array) -> Array:
        parts = zip(jax.random.split(key, len(self.groups)), self._vectors(statistics), strict=True)
        return jnp.concatenate([family.sample_weights(own_key, part) for own_key, (family, part) in parts])

    def predictor(self, statistics: Array) -> list[Any]:
        return [family.predictor(part) for family, part in self._vectors(statistics)]

    def log_predictive(self, predictor: Any, inputs: Array) -> Array:
        parts = zip(predictor, self._inputs(inputs), strict=True)
        terms = (observed[:, 0] * family.log_predictive(part, own) for part, (family, observed, own) in parts)
        return sum(terms, jnp.zeros((), inputs.dtype))

    def parameters(self, weights: Array) -> dict[str, Array]:
        return {
            f"{name}_{index}": value
            for index, (family, part) in enumerate(self._vectors(weights))
            for name, value in family.parameters(part).items()
        }

    def draw(self, key: Array, parameters: dict[str, Array], history: Array) -> Array:
        parts = []
        for index, (family, group, own) in enumerate(self._parameters(parameters)):
            past = history[: family.num_lags, group] if family.num_lags else jnp.zeros((0, len(group)))
            parts.append(family.draw(jax.random.fold_in(key, index), own, past).astype(float))
        return jnp.concatenate(parts)[self._order]

    def _moments(self, parameters: dict[str, Array], unknown_inputs: bool = False) -> Moments:
        size = self.num_columns
        intercept, covariance = jnp.zeros(size), jnp.zeros((size, size))
        coefficients = jnp.zeros((size, self.num_lags * size))
        symbols: dict[int, Array] = {}
        for family, group, own in self._parameters(parameters):
            part = family._moments(own, unknown_inputs)
            symbols |= {group[column]: chances for column, chances in (part.symbols or {}).items()}
            intercept = intercept.at[np.array(group)].set(part.intercept)
            covariance = covariance.at[np.ix_(group, group)].set(part.covariance)
            if part.coefficients is not None:
                lagged = (size * np.arange(family.num_lags)[:, None] + group).ravel()
                coefficients = coefficients.at[np.ix_(np.array(group), lagged)].set(part.coefficients)
        return Moments(intercept, covariance, coefficients, symbols)

    def _parameters(self, parameters: dict[str, Array]) -> Iterator[tuple[Family, list[int], dict[str, Array]]]:
        """Each family with its columns and its own parameters."""
        for index, (family, group) in enumerate(self._pairs()):
            suffix = f"_{index}"
            yield (
                family,
                group,
                {name.removesuffix(suffix): x for name, x in parameters.items() if name.endswith(suffix)},
            )

    def _parts(self, num_columns: int) -> list[Part]:
        return [
            part._replace(columns=[group[column] for column in part.columns])
            for family, group in self._pairs()
            for part in parts_of(family, len(group))
        ]

    def _pairs(self) -> Iterator[tuple[Family, list[int]]]:
        return zip(self.families, map(list, self.groups), strict=True)

    @property
    def _order(self) -> np.ndarray:
        """Puts the groups' columns, side by side, back in the data's order."""
        return np.argsort(np.concatenate(self.groups))

    def _inputs(self, inputs: Array) -> Iterator[tuple[Family, Array, Array]]:
        """Each family, (N, 1) whether its group is observed, and its own inputs."""
        sizes = [1 + widths(family, len(group)).inputs for family, group in self._pairs()]
        for family, part in zip(self.families, jnp.split(inputs, np.cumsum(sizes)[:-1], axis=1), strict=True):
            yield family, part[:, :1], part[:, 1:]

    def _rows(self, rows: Encoded) -> Iterator[tuple[ObservationModel, Encoded]]:
        """Each group's observation model and its own rows. Their `log_base` stays with the whole."""
        hidden = rows.hidden or (None,) * len(self.groups)
        for (family, observed, inputs), own in zip(self._inputs(rows.inputs), hidden, strict=True):
            seen = rows.observed & (observed[:, 0] > 0)
            yield observation_model(family), Encoded(inputs, seen, jnp.zeros_like(rows.log_base), own)

    def _vectors(self, vectors: Array) -> Iterator[tuple[Family, Array]]:
        """Each family with its part of (..., F) statistics or weights."""
        sizes = [widths(family, len(group)).features for family, group in self._pairs()]
        return zip(self.families, jnp.split(vectors, np.cumsum(sizes)[:-1], axis=-1), strict=True)


def _joined(groups: list[Encoded]) -> Encoded:
    """The inputs are, for each group, whether it is observed and then its own inputs."""
    hidden = tuple(own.hidden for own in groups)
    return Encoded(
        inputs=jnp.hstack([x for own in groups for x in (own.observed[:, None], own.inputs)]),
        observed=jnp.stack([own.observed for own in groups]).any(0),
        log_base=jnp.stack([own.log_base for own in groups]).sum(0),
        hidden=hidden if jax.tree.leaves(hidden) else None,
    )


def _made(maker: Any, data: Sequences, group: list[int]) -> Family:
    if isinstance(maker, Family):
        raise TypeError(f"groups take a class such as {type(maker).__name__}; for stated priors use Product(...)")
    try:
        return getattr(maker, "from_data", maker)(data.replace(values=data.values[:, group], column_names=None))
    except BadValue as error:
        sequence, row, column, *problem = error.args
        raise BadValue(sequence, row, group[column], *problem) from None
