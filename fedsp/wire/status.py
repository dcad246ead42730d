"""A run's status in one line."""

from fedsp.errors import listed
from fedsp.wire import fedsp_pb2 as pb


def status_line(status: pb.StatusReply, with_awaited: bool = True, step: float = 1.0) -> str:
    """Waits are rounded down to a multiple of `step` seconds, and left out while below it."""
    if status.phase == "standing":
        absent = f"; not connected: {listed(list(status.awaited))}" if status.awaited else ""
        return (
            f"a standing federation: {status.connected} of {status.sites} sites connected{absent}"
        )
    line = f"round {status.rounds:,}"
    if status.detail:
        line += f", {status.detail}"
    elif status.HasField("residual"):
        line += f", residual {status.residual:.2e}"
    # A site that is connected but still reads its file is awaited, and so is not yet counted.
    is_assembling = status.phase in ("joining", "recovering")
    ready = min(status.connected, status.sites - is_assembling * len(status.awaited))
    sites = (
        f"{status.phase}: {ready} of {status.sites} sites"
        f" {'ready' if is_assembling else 'connected'}"
    )
    if status.phase != "running":
        line = f"{sites}, {line}" if status.rounds else sites
    if with_awaited and status.awaited:
        waits = dict(zip(status.awaited, status.awaited_seconds, strict=False))
        names = [name + _duration(waits.get(name, 0) // step * step) for name in status.awaited]
        line += f"; waiting for {listed(names)}"
    return line


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f" ({seconds:.0f} s)" if seconds else ""
    return f" ({seconds // 60:,.0f} min)"
