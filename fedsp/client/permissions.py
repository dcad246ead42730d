"""What a site will do in one run, worked out from the job that it accepted. It refuses all else."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from fedsp.client.policy import Policy
from fedsp.errors import FedspError, ProtocolError, quoted
from fedsp.job.permits import permits_of
from fedsp.job.spec import Terms
from fedsp.methods.base import Permit, Task
from fedsp.methods.site import Site
from fedsp.vectors import Vector
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.structs import body_name, from_message, task_body, task_name

# In a sampled sum, this site's coefficient over the others' together. An honest draw passes it only
# if this site and the server's own hold over 99.9% of the weight.
MOST_DOMINANCE = 1000


class Permissions:
    def __init__(self, terms: Terms, index: int, policy: Policy, held_out: int) -> None:
        self._terms, self._index, self._policy, self._held_out = terms, index, policy, held_out
        self._permits = self._by_task(bool(held_out))
        self._last: tuple[object, Task, list[Permit]] | None = None
        self._points: set[bytes] | None = set()  # that the rounds asked about; None if unknown
        self._schema, least = b"", policy.rules.least_rows(terms.problem)
        for permit in (permit for each in self._permits.values() for permit in each):
            if 0 < permit.fixed.get("batch", 0) < least:
                raise FedspError(
                    f"this site has a min_rows of {least:,}, and the job takes minibatches of"
                    f" {permit.fixed['batch']:,}; raise method.batch"
                )

    def start(self, start: pb.Start, schema: bytes) -> None:
        """Check the neighbours, and note where the run begins. `schema` is a digest."""
        given = sorted((neighbour.index, neighbour.name) for neighbour in start.neighbours)
        if (job := self._policy.pinned) is not None and job.network is not None:
            if given != [(k, job.roster[k]) for k in job.network.neighbours[self._index]]:
                raise ProtocolError("named other neighbours than the pinned job's graph has")
        elif given and not self._terms.is_peer_to_peer:
            raise ProtocolError("named neighbours in a job that has no graph")
        if not 0 < start.weight <= 1:
            raise ProtocolError("gave this site a share outside 0 to 1")
        if start.schema.held_out:
            self._permits, self._last = self._by_task(True), None
        is_first = not self._schema
        if schema != self._schema:  # under another, the same point is another model
            self._schema, self._points = schema, set()
        if start.position and is_first:  # this process has missed the earlier rounds
            self._points = None

    def task(self, order: pb.Task) -> Task:
        """The task, if the job has one like it."""
        body = task_body(order)
        name = body_name(body)
        if self._last is None or self._last[0] != (name, body.SerializeToString()):
            if name not in self._permits:
                raise ProtocolError(f"sent the task {name}, which this job does not need")
            task = from_message(body, self._permits[name][0].task)
            if not (permits := [p for p in self._permits[name] if _covers(p, task)]):
                fixed = self._permits[name][0].fixed
                key = next(key for key, value in fixed.items() if getattr(task, key) != value)
                raise ProtocolError(
                    f"sent {name} with {key} {quoted(str(getattr(task, key)))}, and the job has"
                    f" {fixed[key]}"
                )
            self._last = (name, body.SerializeToString()), task, permits  # most rounds repeat it
        return self._last[1]

    def require(self, task: Task, site: Site, vectors: list[Any]) -> None:
        """Check what the last `task` asks for, given its vectors."""
        assert self._last is not None
        if task.discloses_curvature(vectors) and not any(p.curvature for p in self._last[2]):
            raise ProtocolError("asked for curvature, which the job does not allow")
        if self._held_out and task.scores_models:
            self._require_own_models(task, vectors)
        elif self._held_out and self._points is not None and vectors:
            self._points.add(_digest(vectors[0]))
        if self._terms.secure_aggregation and task.site_weights:
            self._require_fair(task.site_weights, site)

    def coefficient(self, mask: pb.Mask, task: Task | None, weight: float) -> float:
        """This site's factor in a masked sum. `task` is None for Summarise."""
        group, shares = list(mask.group), list(mask.coefficients)
        is_plain = task is None or task.summed == "plainly"
        if not group and (task is None or not is_plain):
            return weight
        everyone = list(range(self._terms.server_is_site, self._terms.sites))
        if is_plain and group == everyone and shares == [1.0] * len(group):
            return 1.0
        if task and self._last and any(permit.samples_sites for permit in self._last[2]):
            by_site = dict(zip(group, shares, strict=True))
            own = by_site.pop(self._index, 0.0)
            if all(0 < s <= 1 for s in shares) and 0 < own <= MOST_DOMINANCE * sum(
                by_site.values()
            ):
                return own
        raise ProtocolError("asked for a sum with other sites or coefficients than the job needs")

    def _by_task(self, has_held_out: bool) -> dict[str, list[Permit]]:
        permits = defaultdict(list)
        for permit in permits_of(self._terms, has_held_out):
            permits[task_name(permit.task)].append(permit)
        return dict(permits)

    def _require_own_models(self, task: Task, vectors: list[Vector]) -> None:
        models = tuple(map(_digest, vectors))
        if self._points is not None and not self._points.issuperset(models):
            raise ProtocolError("asked for held-out figures of a model that this run did not reach")
        request = hashlib.sha256(b"".join([self._schema, repr(task).encode(), *models]))
        self._policy.scorings.spend(type(task).__name__, request.hexdigest())

    def _require_fair(self, weights: Sequence[float], site: Site) -> None:
        """Training's weights are the sites' shares of the rows, moved by `fairness` at most."""
        fairness = site.form.training.fairness if site.form.training else 0.0
        moved = weights[self._index] - (1 - fairness) * site.weight
        if not (math.isclose(math.fsum(weights), 1) and -1e-9 <= moved <= fairness + 1e-9):
            raise ProtocolError("gave the sites other weights than the job's fairness allows")


def _covers(permit: Permit, task: Task) -> bool:
    return all(getattr(task, key) == value for key, value in permit.fixed.items())


def _digest(vector: Vector) -> bytes:
    return hashlib.blake2b(vector.data, digest_size=16).digest()
