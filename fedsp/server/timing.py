"""Where a training's time goes: to the sites' work, to the wire, or to the server."""

import time
from typing import Any

from fedsp.job.spec import Terms
from fedsp.server.history import RoundTimes


class RoundClock:
    """Splits each round at the moments when its request leaves and its sum is complete."""

    def __init__(self) -> None:
        self._asked = self._answered = time.monotonic()
        self._server = 0.0

    def ask(self) -> None:
        self._asked = time.monotonic()
        self._server = self._asked - self._answered

    def answered(self) -> None:
        self._answered = time.monotonic()

    def with_last_round(self, times: RoundTimes, site_seconds: float) -> RoundTimes:
        waited = self._answered - self._asked
        sites = min(site_seconds, waited)
        return RoundTimes(
            rounds=times.rounds + 1,
            sites=times.sites + sites,
            wire=times.wire + waited - sites,
            server=times.server + self._server,
        )


def mean_round(terms: Terms, times: RoundTimes | None) -> dict[str, Any] | None:
    """The result's `timing`. Private sites do not tell their time, so theirs includes the wire."""
    if times is None:
        return None
    sites = times.sites / times.rounds
    wire = times.wire / times.rounds
    server = times.server / times.rounds
    if terms.privacy is not None:
        return {"sites": sites + wire, "wire": None, "server": server, "advice": None}
    advice = None
    if wire > max(sites, server):
        bits = "lower method.bits" if terms.method.rounding_bits else "set method.bits to 8"
        advice = (
            f"the wire takes {wire / (sites + wire + server):.0%} of a round; to do more in each,"
            f" raise method.local_steps, and to send less on a slow link, {bits}"
        )
    return {"sites": sites, "wire": wire, "server": server, "advice": advice}
