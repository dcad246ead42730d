"""What a site brings to a run."""

import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedsp.client.policy import Policy
from fedsp.client.records import Records
from fedsp.client.rules import NO_RULES
from fedsp.problems.base import Source

if TYPE_CHECKING:
    from fedsp.trust.kit import Kit


@dataclass
class SiteSetup:
    name: str
    source: Source
    kit: "Kit | None" = None
    state: Path | None = None
    out: Path | None = None  # for its results; by default `state`
    policy: Policy = field(default_factory=Policy)
    reader: dict[str, Any] = field(default_factory=dict)
    wants_findings: bool = True  # what only it can work out at the end; that may take oracle calls
    replay: bool = False
    job_id: str = ""  # in a standing federation: the one run that it may join
    channel: Any = None  # to the server, if one is open already; the first stream takes it
    same_owner: bool = False  # the server's user owns this data too, so errors may quote it
    instance: str = field(default_factory=lambda: secrets.token_hex(8))
    process: str = field(default_factory=lambda: secrets.token_hex(8))  # never stored

    def __post_init__(self) -> None:
        if self.same_owner:
            self.policy = Policy(NO_RULES, Records(self.state or self.out, is_marked=False))
