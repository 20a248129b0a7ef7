"""`search`: laps and moves in one compiled loop, so that the number of states can be found inside a JAX program."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from hdpvi import hdp
from hdpvi._foundation.checks import choice, count, instance, random_key, real
from hdpvi.data import Sequences
from hdpvi.emissions import Mixture, Offset
from hdpvi.emissions._internal import checked, layer, observe, working_dtype
from hdpvi.hmm._decode import elbo
from hdpvi.hmm._model import HDPHMM, Posterior, Statistics, check_pair, check_ungrouped
from hdpvi.hmm._search_moves import BIRTH, NUM_MOVES, Guess, Survey, is_possible, propose
from hdpvi.hmm._starts import STARTS, guess
from hdpvi.hmm._steps import bound, expected_chain, summarize, update
from hdpvi.markov._internal import Method, by_row, check_method

LEAST_LAPS = 2  # of a trial, since it is judged by what its last lap gained
HOPE = 10  # A trial goes on while this many more laps like its last would make it the best.
ROUNDING = 8  # of the ELBO, in units of its dtype's


class _Trial(NamedTuple):
    """A guess after some laps."""

    posterior: Posterior
    elbo: Array
    gain: Array  # in the last lap
    guess: Guess  # the statistics of the posterior's best q(z)
    survey: Survey
    laps: Array


class _Progress(NamedTuple):
    best: _Trial
    move: Array  # the next to try
    state: Array  # and on which state
    failures: Array  # since the last move that was kept
    laps: Array
    key: Array


def search(
    key: Array,
    model: HDPHMM,
    data: Any,
    *,
    max_states: int = 16,
    start: str | Posterior = "blocks",
    max_laps: int = 5000,
    tolerance: float = 1e-4,
    method: Method = "auto",
) -> tuple[Posterior, Array]:
    """Fit the model and its number of states as one pure call, which works under `jit`, `vmap` and `scan`.

    It tries a merge, a deletion and two births on each state in turn, takes laps from each, and keeps those that raise
    the ELBO. It ends when all have failed in a row. `hmm.fit` has more moves and options, and needs fewer laps.

    Args:
        key: a JAX random key.
        model: the emission family and the priors. The family may not hold an `Offset` or a `Mixture`.
        data: anything that `hdpvi.as_sequences` accepts: B sequences of up to T rows.
        max_states: C, which fixes the shapes of the arrays.
        start: "blocks", "kmeans", or a posterior of this model to go on from, with room for at most C states.
        max_laps: the most laps in all, those of the moves that fail included.
        tolerance: laps have converged when one gains less than this many nats for each row.
        method: that of `markov.forward_backward`.

    Returns:
        A posterior with room for C states, of which the first `num_states` are active, and its ELBO. Under `grad` the
        posterior is a constant, and the ELBO has the gradient of `hmm.elbo`.

    Example:
        ```python
        import jax
        from hdpvi import datasets, emissions, hmm

        x = datasets.toy(num_sequences=8, length=100).sequences
        model = hmm.HDPHMM(emissions.Gaussian.from_data(x))
        posterior, elbo = hmm.search(jax.random.key(0), model, x, max_states=10)
        assert posterior.num_states == 8
        ```
    """
    for kind in (Offset, Mixture):
        if layer(instance("model", model, HDPHMM).family, kind):
            raise ValueError(f"search has no moves for a family with emissions.{kind.__name__}: use hmm.fit")
    max_states = count("max_states", max_states)
    earlier = None
    if isinstance(start, Posterior):
        model = check_pair(model, start)
        earlier = _earlier_guess(model, start, max_states)
    kind_of_start = STARTS[0] if isinstance(start, Posterior) else choice("start", start, STARTS)
    data = checked(model.family, data)
    limits = count("max_laps", max_laps), real("tolerance", tolerance, least=0)
    settings = max_states, kind_of_start, working_dtype(data), check_method(method)
    posterior = _search(random_key(key), model, data, earlier, *limits, *settings)
    posterior = posterior._noted(column_names=model.family.column_names or data.column_names)
    return posterior, elbo(model, posterior, data, method=method)


def _earlier_guess(model: HDPHMM, posterior: Posterior, max_states: int) -> Guess:
    check_ungrouped(posterior)
    room = len(posterior.emission_statistics)
    if room > max_states:
        raise ValueError(f"start has room for {room} states, so max_states must be at least {room}")
    counts = jnp.zeros((max_states + 1, max_states)).at[: room + 1, :room].set(posterior._counts(model))
    emissions = jnp.pad(jnp.asarray(posterior.emission_statistics, float), ((0, max_states - room), (0, 0)))
    return Guess(counts, emissions, jnp.arange(max_states) < posterior.num_states)


@partial(jax.jit, static_argnames=("capacity", "start", "dtype", "method"))
def _search(
    key: Array,
    model: HDPHMM,
    data: Sequences,
    first: Guess | None,
    max_laps: Array,
    tolerance: Array,
    capacity: int,
    start: str,
    dtype: DTypeLike,
    method: Method,
) -> Posterior:
    model, data, first, tolerance = lax.stop_gradient((model, data, first, tolerance))
    start_key, key = jax.random.split(key)
    rows = observe(model.family, data, dtype)
    whole_rows = rows.completed(model.family)
    lanes = rows.lanes(data.lanes)
    if first is None:
        statistics, num_states = guess(start_key, model.family, data, rows, capacity, None, start)
        first = Guess(statistics.counts, statistics.emissions, jnp.arange(capacity) < num_states)

    def lap(trial: _Trial) -> _Trial:
        posterior = update(model, trial.posterior, Statistics(trial.guess.counts, trial.guess.emissions))
        chain = expected_chain(model, posterior)
        statistics, details = summarize(model.family, chain, rows, lanes, method=method, with_labels=jnp.array(True))
        elbo = bound(model, posterior, chain, statistics)
        guess = Guess(statistics.counts, statistics.emissions, chain.active)
        survey = Survey(details.labels, by_row(details.log_scales, lanes, len(details.labels)))
        return _Trial(posterior, elbo, elbo - trial.elbo, guess, survey, trial.laps + 1)

    def negligible(elbo: Array) -> Array:
        return tolerance * jnp.sum(data.lengths) + ROUNDING * jnp.finfo(dtype).eps * jnp.abs(elbo)

    def try_next(progress: _Progress) -> _Progress:
        """The first trial is that of the start, so that the lap is compiled once."""
        best, move, state, failures, laps, key = progress
        key, move_key = jax.random.split(key)
        starting = laps == 0
        edited = propose(move_key, move, state, best.guess, model.family, whole_rows, best.survey)
        possible = starting | is_possible(move, best.guess)

        def promising(trial: _Trial) -> Array:
            rising = (trial.gain > negligible(trial.elbo)) & (trial.elbo + HOPE * trial.gain > best.elbo)
            return possible & (laps + trial.laps < max_laps) & ((trial.laps < LEAST_LAPS) | rising)

        trial = lax.while_loop(promising, lap, _untried(_select(starting, best.guess, edited), best.survey))
        # Laps alone could gain what is negligible, so a new state must bring more.
        kept = starting | (trial.elbo > best.elbo + jnp.where(move >= BIRTH, negligible(trial.elbo), 0))
        best = _select(kept, trial, best)
        # A move that was kept is tried again. Each move goes through the states from the smallest.
        wraps = ~kept & (state == 0)
        last = best.posterior.num_states - 1
        state = jnp.where(wraps | starting, last, jnp.minimum(state - ~kept, last))
        return _Progress(best, (move + wraps) % NUM_MOVES, state, (failures + 1) * ~kept, laps + trial.laps, key)

    def unfinished(progress: _Progress) -> Array:
        return (progress.failures < NUM_MOVES * progress.best.posterior.num_states) & (progress.laps < max_laps)

    zero = jnp.int32(0)
    no_survey = Survey(jnp.full(len(rows.observed), -1, jnp.int32), jnp.zeros(len(rows.observed), dtype))
    beginning = _Progress(_untried(first, no_survey), zero, zero, zero, zero, key)
    return lax.while_loop(unfinished, try_next, beginning).best.posterior


def _untried(guess: Guess, survey: Survey) -> _Trial:
    guess = guess.arranged()
    size = len(guess.active)
    sticks = hdp.Sticks(*jnp.zeros((2, size)))
    blank = Posterior(sticks, jnp.zeros((size + 1, size + 1)), guess.emissions, guess.active.sum(dtype=jnp.int32))
    return _Trial(blank, jnp.full((), -jnp.inf, float), jnp.zeros(()), guess, survey, jnp.int32(0))


def _select(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), first, second)
