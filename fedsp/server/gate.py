"""The check of each caller's key, when a call begins and for as long as it lasts.

TLS judges a certificate once, at the handshake, and knows nothing of revocation. The gate stands
before every handler, follows the server's kit, and ends the calls of a key that has since been
revoked or has expired. All of it runs on the event loop.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, NoReturn

import grpc
from cryptography import x509

from fedsp.core.errors import FedspError
from fedsp.storage.files import write_bytes
from fedsp.wire import kit as kits
from fedsp.wire import revocations
from fedsp.wire.kit import Kit, subject

log = logging.getLogger("fedsp")

_LOOK_SECONDS = 1.0
_BEHAVIOURS = ("unary_unary", "unary_stream", "stream_stream")
_parsed = lru_cache(maxsize=4096)(x509.load_pem_x509_certificate)

Behaviour = Callable[[Any, Any], Awaitable[Any]]


class Gate:
    """Keeps revoked and expired keys from a server's handlers.

    `end_jobs_of(name, reason)` is called once for each revocation. With a `memory` folder that
    includes those that came while the server was down, and none is undone by an older kit.
    """

    def __init__(
        self, kit: Kit, end_jobs_of: Callable[[str, str], None], memory: Path | None = None
    ) -> None:
        self.expiries: dict[str, datetime] = {}  # of each party's certificate, as last seen
        self.obstacles: dict[str, str] = {}  # why each party was last turned away
        self._kit = kit
        self._end_jobs_of = end_jobs_of
        self._memory = memory
        self._version = kits.version_of(kit.folder / revocations.FILE)
        self._revoked = revocations.read(kit.folder)
        self._acted_on = revocations.read(memory) if memory else set(self._revoked)
        self._revoked |= self._acted_on
        self._calls: dict[asyncio.Task[Any], x509.Certificate] = {}
        self._ended: dict[asyncio.Task[Any], str] = {}

    def guarding(self, handler: Any) -> Any:
        """A gRPC method handler that serves only keys which hold."""
        (kind,) = (kind for kind in _BEHAVIOURS if getattr(handler, kind))
        return handler._replace(**{kind: self._guarded(getattr(handler, kind))})

    async def watch(self) -> NoReturn:
        while True:
            try:
                self._look()
            except FedspError as error:
                log.warning(str(error))
            await asyncio.sleep(_LOOK_SECONDS)

    def _guarded(self, behaviour: Behaviour) -> Behaviour:
        async def serve(request: Any, context: Any) -> Any:
            certificate = _parsed(context.auth_context()["x509_pem_cert"][0])
            task = asyncio.current_task()
            assert task is not None
            if fault := self._fault(certificate, may_be_revoked=True):
                await context.abort(grpc.StatusCode.PERMISSION_DENIED, fault)
            _, name = subject(certificate)
            self.expiries[name] = certificate.not_valid_after_utc
            self.obstacles.pop(name, None)
            self._calls[task] = certificate
            try:
                return await behaviour(request, context)
            except asyncio.CancelledError:
                if task not in self._ended:
                    raise
                task.uncancel()
                # Not a refusal, as the party may hold a renewed kit by now. Its next call tells.
                await context.abort(grpc.StatusCode.UNAVAILABLE, self._ended[task])
            finally:
                self._calls.pop(task, None)
                self._ended.pop(task, None)

        return serve

    def _fault(self, certificate: x509.Certificate, may_be_revoked: bool) -> str | None:
        """Why a caller is turned away, if it is."""
        if may_be_revoked and self._revoked and revocations.is_revoked(certificate, self._revoked):
            fault = "its key has been revoked; ask the operator for a new one"
        elif kits.now() > (end := certificate.not_valid_after_utc):
            fault = f"its certificate expired on {kits.moment(end)}; ask the operator to renew it"
        else:
            return None
        _, name = subject(certificate)
        self.obstacles[name] = fault
        log.warning(f"{name} is shut out: {fault}")
        return f"{name} is shut out: {fault}"

    def _look(self) -> None:
        self._kit.refresh()
        version = kits.version_of(self._kit.folder / revocations.FILE)
        if version != self._version:
            try:
                self._revoked |= revocations.read(self._kit.folder)
                self._version = version
            except FedspError as error:  # as while it is being copied
                log.warning(f"{error}. Until then, the keys that it adds are not shut out")
        news = self._revoked - self._acted_on
        for task, certificate in list(self._calls.items()):
            if fault := self._fault(certificate, may_be_revoked=bool(news)):
                del self._calls[task]
                self._ended[task] = fault
                task.cancel()
        self._acted_on |= news
        for name in sorted({each.name for each in news}):
            log.info(f"the keys that {name} has had so far are revoked")
            self._end_jobs_of(name, "its key has been revoked")
        if news and self._memory:
            write_bytes(self._memory / revocations.FILE, revocations.encoded(self._revoked))
