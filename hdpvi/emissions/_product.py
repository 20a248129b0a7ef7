"""Different families for different columns."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hdpvi._foundation.checks import instance
from hdpvi._foundation.pytrees import static
from hdpvi.data import Sequences
from hdpvi.data._internal import BadValue, column_numbers
from hdpvi.emissions._bernoulli import Bernoulli
from hdpvi.emissions._binary_linear import BinaryLinearGaussian
from hdpvi.emissions._family import Family, Moments
from hdpvi.emissions._gaussian import Gaussian
from hdpvi.emissions._observations import usable_windows
from hdpvi.emissions._spread import concrete_sequences
from hdpvi.emissions._wrapper import Wrapper

Maker = type[Family] | Callable[[Sequences], Family]


class Product(Family, saved_as="emissions.Product"):
    """Groups of columns that are independent given the state, each with a family of its own.

        p(x | state) = prod_g p_g(x[groups[g]] | state)

    A row with some NaN loses only the groups that cannot do without those cells. The parameters of group g have its
    number after their names, such as "mean_0" and "probability_1".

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
        families = tuple(instance("each of families", family, Family) for family in self.families)
        groups = tuple(tuple(map(operator.index, np.atleast_1d(group))) for group in self.groups)
        if not families or len(families) != len(groups):
            raise ValueError(f"there must be a family for each group, got {len(families)} for {len(groups)}")
        columns = sorted(column for group in groups for column in group)
        if columns != list(range(len(columns))) or not all(groups):
            raise ValueError(f"groups must hold each column from 0 up exactly once, and none be empty, got {groups}")
        for family, group in zip(families, groups, strict=True):
            name = type(family).__name__
            if isinstance(family, Wrapper | BinaryLinearGaussian):
                raise TypeError(f"a {name} cannot be part of a Product; Robust and Windowed can go around the whole")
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
    def _memory(self) -> int:
        return max(family._memory for family in self.families)

    def in_support(self, values: np.ndarray) -> np.ndarray:
        parts = [family.in_support(values[:, group]) for family, group in self._pairs()]
        return np.hstack(parts)[:, self._order]

    def encode(self, x: Array, history: Array) -> Array:
        """For each group, whether it is observed, and then its family's inputs."""
        parts = []
        for family, group in self._pairs():
            window = jnp.concatenate([x[:, None], history[:, : family.num_lags]], axis=1)[..., group]
            observed, window = usable_windows(family, window, jnp.ones(len(x), bool))
            parts += [observed[:, None], family.encode(window[:, 0], window[:, 1:])]
        return jnp.hstack(parts)

    def log_base(self, x: Array) -> Array:
        return self._log_base_given(x, jnp.zeros((len(x), self.num_lags, x.shape[1])))

    def _log_base_given(self, x: Array, history: Array) -> Array:
        total = jnp.zeros(len(x))
        for family, group in self._pairs():
            window = jnp.concatenate([x[:, None], history[:, : family.num_lags]], axis=1)[..., group]
            observed, window = usable_windows(family, window, jnp.ones(len(x), bool))
            total += jnp.where(observed, family._log_base_given(window[:, 0], window[:, 1:]), 0)
        return total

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
        for family, group, own in self._parameters(parameters):
            part = family._moments(own, unknown_inputs)
            intercept = intercept.at[np.array(group)].set(part.intercept)
            covariance = covariance.at[np.ix_(group, group)].set(part.covariance)
            if part.coefficients is not None:
                lagged = (size * np.arange(family.num_lags)[:, None] + group).ravel()
                coefficients = coefficients.at[np.ix_(np.array(group), lagged)].set(part.coefficients)
        return Moments(intercept, covariance, coefficients)

    def _symbols(self, parameters: dict[str, Array]) -> dict[int, Array]:
        parts = self._parameters(parameters)
        return {group[column]: x for family, group, own in parts for column, x in family._symbols(own).items()}

    def _parameters(self, parameters: dict[str, Array]) -> Iterator[tuple[Family, list[int], dict[str, Array]]]:
        """Each family with its columns and its own parameters."""
        for index, (family, group) in enumerate(self._pairs()):
            suffix = f"_{index}"
            yield (
                family,
                group,
                {name.removesuffix(suffix): x for name, x in parameters.items() if name.endswith(suffix)},
            )

    def _modelled(self, data: Sequences) -> Array:
        parts = [family._modelled(data.replace(values=data.values[:, group])) for family, group in self._pairs()]
        return jnp.hstack(parts)[:, self._order]

    def _parts(self, num_columns: int) -> list[tuple[Family, list[int]]]:
        return [
            (part, [group[column] for column in columns])
            for family, group in self._pairs()
            for part, columns in family._parts(len(group))
        ]

    def _pairs(self) -> Iterator[tuple[Family, list[int]]]:
        return zip(self.families, map(list, self.groups), strict=True)

    @property
    def _order(self) -> np.ndarray:
        """Puts the groups' columns, side by side, back in the data's order."""
        return np.argsort(np.concatenate(self.groups))

    def _inputs(self, inputs: Array) -> Iterator[tuple[Family, Array, Array]]:
        """Each family, (N, 1) whether its group is observed, and its own inputs."""
        widths = [1 + family._widths(len(group)).inputs for family, group in self._pairs()]
        for family, part in zip(self.families, jnp.split(inputs, np.cumsum(widths)[:-1], axis=1), strict=True):
            yield family, part[:, :1], part[:, 1:]

    def _vectors(self, vectors: Array) -> Iterator[tuple[Family, Array]]:
        """Each family with its part of (..., F) statistics or weights."""
        widths = [family._widths(len(group)).features for family, group in self._pairs()]
        return zip(self.families, jnp.split(vectors, np.cumsum(widths)[:-1], axis=-1), strict=True)


def _made(maker: Any, data: Sequences, group: list[int]) -> Family:
    if isinstance(maker, Family):
        raise TypeError(f"groups take a class such as {type(maker).__name__}; for stated priors use Product(...)")
    try:
        return getattr(maker, "from_data", maker)(data.replace(values=data.values[:, group], column_names=None))
    except BadValue as error:
        sequence, row, column, *problem = error.args
        raise BadValue(sequence, row, group[column], *problem) from None
