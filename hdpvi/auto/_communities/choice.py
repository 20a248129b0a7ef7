"""Which fit of a graph is the answer, and which are offered beside it."""

from collections.abc import Callable

from hdpvi.auto._communities.search import Fit, Search
from hdpvi.auto._communities.settings import SETTINGS
from hdpvi.auto._offers import MOST_ALTERNATIVES, are_distinct


def natural(search: Search, favoured: Fit, closure_of: Callable[[Fit], float]) -> Fit:
    """The answer where no number of communities is stated.

    Overlap that gains much either is real, and then explains the common neighbours too, or shows that the communities
    blend into one another. The model is then wrong by that much, and its finest distinctions are in doubt.
    """
    if favoured.size == 1:
        return favoured
    shared = search.overlapping(favoured.state.memberships, favoured.elbo)
    gain = shared.elbo - favoured.elbo
    if shared.elbo > SETTINGS.clear_overlap * favoured.elbo:
        shared = search.recounted(SETTINGS.recount_gain * shared.elbo) or shared
        if closure_of(shared) > SETTINGS.most_closure:
            return _coarsest_as_good(search, favoured, SETTINGS.tolerance_share * gain)
    return shared if gain > 0 and shared.is_all_used else favoured


def of_size(search: Search, separate: Fit, favoured: Fit, closure_of: Callable[[Fit], float]) -> Fit:
    """The answer with as many communities as `separate`: the natural one if it has that many."""
    unprompted = natural(search, favoured, closure_of)
    return unprompted if unprompted.size == separate.size else separate


def alternatives(search: Search, answer: Fit, favoured: Fit) -> list[Fit]:
    """From fine to coarse: roles if they explain the links better, the level of most evidence, and other levels."""
    has_few = search.network.totals.all() and favoured.size <= SETTINGS.most_for_roles
    roles = search.roles() if has_few else None
    offers = [roles] if roles and roles.elbo > favoured.elbo else []
    sizes = [answer.size]

    def is_wanted(size: int) -> bool:
        return (
            len(offers) < MOST_ALTERNATIVES
            and size <= search.cap
            and are_distinct(size, sizes, SETTINGS.distinct_ratio)
        )

    def offer(fit: Fit) -> None:
        if fit.is_all_used and is_wanted(fit.size):
            offers.append(fit)
            sizes.append(fit.size)

    offer(favoured)
    for ratio in SETTINGS.level_ratios if favoured.size > 1 else ():
        size = max(round(ratio * answer.size), 2)
        if is_wanted(size) and size < favoured.size:
            offer(search.joined(favoured, size))
        elif is_wanted(size) and (finer := search.finer(size)).elbo >= SETTINGS.least_finer * favoured.elbo:
            offer(finer)
    return sorted(offers, key=lambda fit: -fit.size)


def _coarsest_as_good(search: Search, favoured: Fit, tolerance: float) -> Fit:
    """The coarsest level that loses no more evidence than `tolerance`."""
    level = favoured
    while level.size > 2:
        coarser = search.of_size(max(int(SETTINGS.coarsening * level.size), 2), level, SETTINGS.trial_laps)
        if coarser.elbo < max(favoured.elbo - tolerance, 0):
            break
        level = coarser
    return level
