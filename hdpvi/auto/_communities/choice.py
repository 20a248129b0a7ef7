"""Which fit of a graph is the answer, and which are offered beside it."""

from collections.abc import Callable

from hdpvi.auto._communities.search import Fit, Search
from hdpvi.auto._communities.settings import SETTINGS
from hdpvi.auto._offers import MOST_ALTERNATIVES, are_distinct


def natural(search: Search, favoured: Fit, closure_of: Callable[[Fit], float]) -> Fit:
    """The answer where no number of communities is stated.

    Overlap can also stand for structure within and between communities, and would then blur them. So where that
    structure makes a coarser level as good, the overlap must explain the common neighbours too.
    """
    if favoured.size == 1:
        return favoured
    level = _coarsest_as_good(search, favoured)
    shared = _overlapping(search, favoured)
    if shared and (level is favoured or closure_of(shared) <= SETTINGS.most_closure):
        return shared
    return level


def of_size(search: Search, separate: Fit, favoured: Fit, closure_of: Callable[[Fit], float]) -> Fit:
    """The answer with as many communities as `separate`: the natural one if it has that many."""
    unprompted = natural(search, favoured, closure_of)
    return unprompted if unprompted.size == separate.size else separate


def _overlapping(search: Search, fit: Fit) -> Fit | None:
    """Shares in the same communities, if they explain the links better. If by far, the number is chosen again."""
    shared = search.overlapping(fit.state.memberships)
    if shared.elbo > SETTINGS.clear_overlap * fit.elbo:
        recounted = search.recounted()
        shared = recounted if recounted.elbo > SETTINGS.recount_gain * shared.elbo else shared
    return shared if shared.elbo > fit.elbo and shared.is_all_used else None


def alternatives(search: Search, answer: Fit, favoured: Fit) -> list[Fit]:
    """From fine to coarse: roles if they explain the links better, the level of most evidence, and other levels."""
    has_few = search.network.totals.all() and favoured.size <= SETTINGS.most_for_roles
    roles = search.roles() if has_few else None
    offers = [roles] if roles and roles.elbo > favoured.elbo else []
    sizes = [answer.size]

    def is_wanted(size: int) -> bool:
        return len(offers) < MOST_ALTERNATIVES and size <= search.cap and are_distinct(size, sizes, SETTINGS.distinct_ratio)

    def offer(fit: Fit) -> None:
        if fit.is_all_used and is_wanted(fit.size):
            offers.append(fit)
            sizes.append(fit.size)

    offer(favoured)
    ladder = {homes.max() + 1: homes for homes, _ in search.coarser(favoured)} if favoured.size > 1 else {}
    for ratio in SETTINGS.level_ratios if ladder else ():
        size = max(round(ratio * answer.size), 2)
        if is_wanted(size) and size in ladder:
            offer(search.joined(favoured, ladder[size]))
        elif is_wanted(size) and (finer := search.finer(size)).elbo >= SETTINGS.least_finer * favoured.elbo:
            offer(finer)
    return sorted(offers, key=lambda fit: -fit.size)


def _coarsest_as_good(search: Search, favoured: Fit) -> Fit:
    """Where the rates between communities differ, the model is wrong by as much, and fine distinctions are in doubt."""
    tolerance = min(SETTINGS.misfit_share * search.misfit(favoured), SETTINGS.most_tolerance * favoured.elbo)
    if tolerance <= 0:
        return favoured
    homes = [homes for homes, loss in search.coarser(favoured) if loss <= tolerance and homes.any()][-1]
    if homes.max() + 1 == favoured.size:
        return favoured
    joined = search.joined(favoured, homes)
    return joined if joined.is_all_used and joined.elbo > 0 else favoured
