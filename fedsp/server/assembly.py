"""What precedes the rounds, at first and after every break: keys, the schema, and the start."""

import json
import logging
import math
import time
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import FedspError, InputError, ProtocolError
from fedsp.core.evaluate import Evaluate
from fedsp.core.method import Request, pump
from fedsp.core.space import Space
from fedsp.core.vectors import Vector, norm
from fedsp.job.spec import Job
from fedsp.linear.problem import Tabular
from fedsp.linear.small_cells.screening import Screening
from fedsp.linear.small_cells.server import Decision, decide
from fedsp.problems.base import Summarise
from fedsp.server.exchange import Exchange
from fedsp.server.history import Progress
from fedsp.server.links import LinkLostError, SiteSlot, SitesMissing
from fedsp.server.recovery import Identity
from fedsp.tables.schema import Profile, Schema
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.address import Address
from fedsp.wire.frames import from_message, to_fields

log = logging.getLogger("fedsp")


_START_UNUSED = (
    "`start` is not used: sites that guard their rows take none for this loss, as a point far out"
    " would single some out; a converged answer is the same"
)


def exchange_keys(job: Job, whole: Job, exchange: Exchange) -> None:
    slots = exchange.hub.slots[job.terms.server_is_site :]
    keys = exchange.ask_each("key", {slot: {"rekey": {}} for slot in slots})
    told = pb.Keys(roster=job.roster, keys=keys, everyone=whole.roster if job.left_out else ())
    exchange.ask_each("ready", {slot: {"keys": told} for slot in slots})


def named_profiles(job: Job, profiles: list[pb.Profile]) -> dict[str, Profile]:
    return {site: from_message(p, Profile) for site, p in zip(job.roster, profiles, strict=True)}


def agreed_schema(job: Job, profiles: Mapping[str, Profile]) -> Schema:
    schema = job.terms.problem.agree(profiles, job.terms.data)
    job.space(schema)  # refuses one that is too large, or a start that does not fit
    if job.stop.patience and not schema.validation_rows:
        raise InputError(
            "stop.patience counts validations, and no site has any; give each Learner a"
            " `validation`, or remove it"
        )
    return schema


def identify(job: Job, run: str, profiles: list[pb.Profile], exchange: Exchange) -> Identity:
    """Agree on the columns, and pool their statistics."""
    terms = job.terms
    named = named_profiles(job, profiles)
    exchange.progress = Progress()
    weights: tuple[float, ...] = ()
    if any(profile.min_rows > 1 for profile in named.values()):
        decision = _screened(job, named, exchange)
        schema = _with_screening(job, agreed_schema(job, decision.profiles), decision)
        weights = tuple(profile.weight for profile in decision.profiles.values())
    else:
        schema = agreed_schema(job, named)
    if terms.privacy is None:  # with it, the job declares all that there is to agree on
        schema = pump(terms.problem.agreement(schema, terms.data, terms.sites), exchange.carry)
    calls = np.array([min(profile.calls, 2**40) for profile in profiles])
    caps = [profile.queries_left for profile in profiles if profile.HasField("queries_left")]
    return Identity(
        run=run,
        terms=json.dumps(terms.describe()),
        fingerprints=tuple(profile.fingerprint for profile in profiles),
        schema=schema,
        weights=weights,
        query_allowance=min(caps, default=math.inf) - exchange.progress.queries,
        present=terms.present,
        start=job.start.digest() if job.start else "",
        origin=Progress(
            oracle_calls=int(calls.sum()),
            calls_by_site=calls if terms.traits.sites_own_blocks else None,
        ),
    )


def _screened(job: Job, profiles: Mapping[str, Profile], exchange: Exchange) -> Decision:
    """Deal with the small cells of the sites' tables."""
    if not isinstance(problem := job.terms.problem, Tabular):
        raise ProtocolError("gave a min_rows in a job that has no tables")
    everyone = dict.fromkeys(range(job.terms.sites), 1.0)

    def count(screening: Screening) -> Vector:
        task = Summarise(Schema(screening=screening.text()), cells=True)
        return exchange.carry(Request(task, (), screening.layout.size, everyone))

    def settle(screening: Screening) -> Mapping[str, Profile]:
        body = {"screen": {"screening": screening.text()}}
        answers = exchange.ask_each("profile", dict.fromkeys(exchange.hub.slots, body))
        return named_profiles(job, answers)

    return decide(problem, job.terms.data, profiles, count, settle)


def _with_screening(job: Job, schema: Schema, decision: Decision) -> Schema:
    screening = decision.screening
    schema = replace(schema, screening=screening.text(), min_rows=screening.min_rows)
    warnings = [warning for warning in decision.warnings if warning not in schema.warnings]
    if job.start and not job.terms.problem.takes_start(schema):
        warnings.append(_START_UNUSED)
    for warning in warnings:
        log.warning(warning)
    return replace(schema, warnings=(*warnings, *schema.warnings))


def require_same_cost(job: Job, profiles: list[pb.Profile], identity: Identity) -> None:
    if job.terms.traits.certifies_cost:
        costs = zip(
            agreed_schema(job, named_profiles(job, profiles)).arrays,
            identity.schema.arrays,
            strict=True,
        )
        if not all(np.array_equal(new, old) for new, old in costs):
            raise InputError(
                "cannot resume: the cost has changed; restore it, or start again with --fresh"
            )


def start_sites(
    job: Job,
    profiles: list[pb.Profile],
    identity: Identity,
    space: Space,
    exchange: Exchange,
    position: int,
) -> None:
    schema = identity.schema
    has_origin = (
        space.origin is not None and not job.terms.traits.server_adds
    )  # where sites keep points

    def vectors(slot: SiteSlot) -> Sequence[Vector]:
        if space.origin is None or not has_origin:
            return schema.arrays
        seen = space.seen_by(slot.index)[1] if job.terms.traits.sites_see_parts else slice(None)
        return *schema.arrays, space.origin[seen]

    slots = exchange.hub.slots
    shared = pb.Schema(**to_fields(schema))
    weights = identity.weights or [profile.weight for profile in profiles]
    total = math.fsum(weights)
    exchange.weights = [weight / total for weight in weights]
    first_rows = accumulate((profile.rows for profile in profiles), initial=0)
    places = zip(
        slots, exchange.weights, first_rows, _neighbours(job, profiles, exchange), strict=False
    )
    bodies = {
        slot: {
            "start": pb.Start(
                schema=shared,
                position=position,
                weight=w,
                total_weight=total,
                first_row=row,
                neighbours=near,
                has_origin=has_origin,
            )
        }
        for slot, w, row, near in places
    }
    exchange.ask_each("ready", bodies, vectors)
    if job.network is not None:
        exchange.ask_each("ready", {slot: {"connect": {}} for slot in slots})


def _neighbours(job: Job, profiles: list[pb.Profile], exchange: Exchange) -> list[list[Any]]:
    if job.network is None:
        return [[]] * len(profiles)
    addresses = []
    for slot, profile in zip(exchange.hub.slots, profiles, strict=True):
        port = profile.address.removeprefix(":")
        dialled_from = (
            slot.link is not None and port.isdecimal() and Address(slot.link.host, int(port))
        )
        addresses.append(str(dialled_from or profile.address))
    gossip, _ = job.network.gossip(np.array(exchange.weights))
    return [
        [
            pb.Neighbour(index=k, name=job.roster[k], address=addresses[k], gossip=gossip[site, k])
            for k in others
        ]
        for site, others in enumerate(job.network.neighbours)
    ]


# Whether a finished run's answer still holds, for sites that keep their fingerprints secret.
#
# Such a site compares its data with a record of its own. Without that record, only one more sum
# over
# all sites can show that nothing has changed.


_ROUNDING = 1e-9  # of the first residual, since another release or machine may answer now


def recheck(job: Job, identity: Identity, final: Progress, exchange: Exchange, wait: float) -> bool:
    """False if no site asks for it, or not all come in `wait` seconds. Raise if it fails."""
    if not (job.terms.problem.is_secretive and job.terms.method.evaluates) or final.point is None:
        return False
    try:
        profiles = exchange.hub.assemble(time.monotonic() + wait)
    except SitesMissing:
        return False
    if not any(profile.lacks_record for profile in profiles):
        return False
    space = job.space(identity.schema)
    try:
        if job.terms.secure_aggregation:
            exchange_keys(job, job, exchange)
        start_sites(job, profiles, identity, space, exchange, 0)
        value = exchange.carry(Request(Evaluate(), (final.point,), space.size))
    except (LinkLostError, SitesMissing):
        return False
    except ProtocolError as error:
        raise FedspError(f"a site {error}") from error
    allowed = (final.initial or 0.0) * (final.residual + _ROUNDING) + _ROUNDING * norm(final.point)
    if space.residual(final.point, value) > allowed:
        raise InputError(
            "a site's data has changed since this run finished, so that the answer no longer adds"
            " up; restore it, or start again with --fresh"
        )
    return True
