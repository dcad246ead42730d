"""Whether a finished run's answer still holds, for sites that keep their fingerprints secret.

Such a site compares its data with a record of its own. Without that record, only one more sum over
all sites can show that nothing has changed.
"""

import time

from fedsp.errors import FedspError, InputError, ProtocolError
from fedsp.job.spec import Job
from fedsp.methods.base import Request
from fedsp.methods.evaluate import Evaluate
from fedsp.server import assembly
from fedsp.server.exchange import Exchange
from fedsp.server.progress import Progress
from fedsp.server.recovery import Identity
from fedsp.server.slot import LinkLostError, SitesMissing
from fedsp.vectors import norm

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
            assembly.exchange_keys(job, job, exchange)
        assembly.start_sites(job, profiles, identity, space, exchange, 0)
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
