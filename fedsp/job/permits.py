"""What a job needs of a site: every task that its server may send."""

from fedsp.job.spec import Terms
from fedsp.methods.base import Permit
from fedsp.methods.derivatives.linearise import Linearise
from fedsp.methods.evaluate import Evaluate, OwnStart, Play
from fedsp.methods.players.known_constraints import Confine
from fedsp.methods.search.auto import Auto

_CROWD = 3  # of two sites, each can subtract its own part


def permits_of(terms: Terms, has_held_out: bool) -> list[Permit]:
    method, traits = terms.method, terms.traits
    permits = [*method.permits(terms.shape), *map(Permit, terms.problem.tasks)]
    if method.evaluates and not method.trains:
        permits.append(Permit(Linearise))
        if traits.sites_own_blocks:
            permits += Permit(Play), Permit(OwnStart), Permit(Confine)
        else:
            permits.append(Permit(Evaluate, factors=(1.0,)))
        if has_held_out and terms.problem.takes_test:  # `auto` finds the pooled fit to compare
            permits += Auto(curvature=terms.has_curvature).permits(terms.shape)
    if terms.privacy is None:
        return [permit for permit in permits if not permit.task.adds_noise]
    return [permit for permit in permits if permit.task.adds_noise or not permit.task.reads_data]


def disclosures(terms: Terms, has_held_out: bool) -> list[str]:
    """What the job's replies tell of a site, in words."""
    words = [
        f"{permit.task.discloses}, with the derivatives there"
        if permit.curvature and permit.task in (Linearise, Confine)
        else permit.task.discloses
        for permit in permits_of(terms, has_held_out)
        if has_held_out or not permit.task.scores_models
    ]
    if terms.problem.takes_test and terms.privacy is None:  # before the rounds, by Summarise
        words.append("each column's count, sum and spread, and its typical size or coding")
    words = list(dict.fromkeys(words))
    return [each for each in words if not any(other.startswith(f"{each},") for other in words)]


def hides_in_totals(terms: Terms) -> bool:
    """Whether every sum is over so many masked sites that none can take out another's part."""
    masked = (terms.min_sites or terms.sites) - terms.server_is_site
    samples_sites = any(permit.samples_sites for permit in permits_of(terms, False))
    is_shown = terms.problem.shows_each_site or samples_sites
    return terms.secure_aggregation and masked >= _CROWD and not is_shown
