"""A server that sends a real site whatever a test likes, and keeps all that comes back."""

import json

import numpy as np
from msgspec.structs import replace

from fedsp.client.masks import Masker
from fedsp.client.policy import Policy, SiteSetup
from fedsp.client.rules import Rules
from fedsp.client.session import Session
from fedsp.core.errors import FedspError
from fedsp.job.parse import load_job
from fedsp.linear.small_cells.server import decide
from fedsp.tables.schema import Profile
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import CHUNK_BYTES, REVISION, Assembler, encode, from_message, to_fields


class MockServer:
    def __init__(self, source, index=0, pinned=None, **rules):
        """Unless `rules` say otherwise, the site has none."""
        rules = {"min_rows": 1, "require_masks": False} | rules
        more = {key: rules.pop(key) for key in ("audit", "approval") if key in rules}
        policy = Policy(Rules(**rules), pinned=pinned and load_job(pinned), **more)
        self.session = Session(SiteSetup(f"site-{index + 1}", source, policy=policy))
        self.index, self.raw, self.heard, self._id = index, [], [], 0
        self._assembler = Assembler()
        self.session.open(self._hear)

    def _hear(self, frames):
        self.raw += frames
        self.heard += filter(None, map(self._assembler.feed, frames))

    def send(self, *vectors, **body):
        self._id += 1
        for raw in encode(pb.Frame(id=self._id, **body), [np.asarray(v) for v in vectors]):
            self.session.receive(raw)
        return self

    def welcome(self, job):
        self.job = load_job(job)
        terms = json.dumps(self.job.terms.describe())
        welcome = {"run": "ab", "index": self.index, "terms": terms, "chunk_bytes": CHUNK_BYTES}
        self.send(welcome=welcome | {"resumable": True, "revision": REVISION})
        self.profile = self.heard[-1].frame.profile
        return self

    def rekey(self):
        self.key = self.send(rekey={}).heard[-1].frame.key
        return self

    def keys(self, keys=None):
        """By default the other sites' keys are made up."""
        if keys is None:
            keys = [Masker("ab", 0, k, None).offer() for k in range(self.job.terms.sites)]
            keys[self.index] = self.rekey().key
        return self.send(keys={"roster": self.job.roster, "keys": keys})

    def start(self, weight=None, rows=None, **fields):
        terms, profile = self.job.terms, from_message(self.profile, Profile)
        screening = ""
        if profile.min_rows > 1:
            decided = decide(
                terms.problem, terms.data, {"site": profile}, self._count, self._settle
            )
            profile, screening = decided.profiles["site"], decided.screening.text()
        profile = replace(profile, checksums=())  # it stands in for all sites
        schema = terms.problem.agree(dict.fromkeys(self.job.roster, profile), terms.data)
        schema = replace(schema, screening=screening)
        self.size = self.job.space(schema).size
        weight = weight or 1 / terms.sites
        total = {} if "total_weight" in fields else {"total_weight": profile.weight / weight}
        schema = to_fields(schema) | ({} if rows is None else {"rows": 100 + rows})
        return self.send(start={"schema": schema, "weight": weight, **total, **fields})

    def _count(self, screening):
        counts = self.task(
            {"summarise": {"cells": True, "schema": {"screening": screening.text()}}}
        )
        if counts is None:
            raise FedspError(self.failure)
        return counts

    def _settle(self, screening):
        self.send(screen={"screening": screening.text()})
        if self.failure:
            raise FedspError(self.failure)
        return {"site": from_message(self.heard[-1].frame.profile, Profile)}

    def task(self, fields, *vectors):
        """The reply, or None if the site gave none."""
        count = len(self.heard)
        self.send(*vectors, task=fields)
        replies = [m.vectors[0] for m in self.heard[count:] if m.frame.HasField("reply")]
        return replies[0] if replies else None

    @property
    def failure(self):
        return self.heard[-1].frame.failure.message
