"""Adds the noise of `privacy` to a site's replies, and charges them to its ledger."""

import hashlib
import json
import logging
import math

from fedsp.client.ledger import Ledger
from fedsp.errors import ProtocolError
from fedsp.job.spec import Terms
from fedsp.methods.base import Task
from fedsp.methods.private.accounting import library, noise_multiplier, with_noise
from fedsp.methods.private.release import PrivateTask
from fedsp.methods.site import Site
from fedsp.vectors import Vector

log = logging.getLogger("fedsp")

_KEPT_BYTES = 64 << 20  # of replies; the server stores every round, so it never goes far back
_KEPT_REPLIES = 4


def ledger_key(terms: Terms, run: str, index: int) -> str:
    described = json.dumps([run, index, terms.describe()], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()  # whole: the server picks `run`


class Guard:
    """For one run of a job with `privacy`."""

    def __init__(self, terms: Terms, run: str, index: int, ledger: Ledger) -> None:
        assert terms.privacy is not None
        library("opendp"), library("dp_accounting")
        self.key = ledger_key(terms, run, index)
        self.terms, self._run, self._ledger = terms, run, ledger
        ledger.require_affordable(self.key, terms.privacy.epsilon, terms.privacy.delta)

    def answer(self, task: Task, site: Site, vectors: list[Vector]) -> Vector:
        if not task.reads_data:
            return task.perform(site, None)[1]
        if not isinstance(task, PrivateTask):
            raise ProtocolError(f"sent the task {type(task).__name__}, which adds no noise")
        asked = hashlib.sha256(repr(task).encode())
        for vector in vectors:
            asked.update(vector.tobytes())
        replies, entry = self._ledger.replies(self.key), self._ledger.entries.get(self.key)
        answered, used = (entry.answered, entry.used) if entry else (0, 0.0)
        if task.step < answered:
            earlier = replies.load(task.step) if task.step in replies.positions() else None
            if earlier is None or earlier[0] != asked.hexdigest():
                fault = "too long ago" if earlier is None else "for another request"
                raise ProtocolError(f"asked again for step {task.step}, which was answered {fault}")
            return earlier[1]
        if task.step > answered:
            raise ProtocolError(
                f"asked for step {task.step}, and this site has answered {answered}; if it has lost"
                " its --state, the run cannot go on without new noise"
            )
        plan = self.terms.plan_at(site)
        releases = task.releases(site, plan, *vectors)
        cost = math.fsum(release.cost for release in releases)
        if used + cost > plan.steps * (1 + 1e-9):
            raise ProtocolError("asked for more than the job's privacy budget allows")
        multiplier = noise_multiplier(plan)
        noisy = [
            with_noise(r.value, r.sensitivity, multiplier / math.sqrt(r.cost)) for r in releases
        ]
        reply = task.reply(site, plan, noisy)
        # In this order a crash wastes nothing: a reply that was not charged has not left.
        replies.save(task.step, (asked.hexdigest(), reply))
        self._ledger.charge(
            self.key,
            cost,
            run=self._run,
            job=self._in_words(),
            epsilon=plan.epsilon,
            delta=plan.delta,
        )
        replies.keep(
            range(task.step + 1 - max(_KEPT_REPLIES, _KEPT_BYTES // reply.nbytes), task.step + 1)
        )
        return reply

    def _in_words(self) -> str:
        terms = self.terms
        target = f" of {terms.data.target}" if terms.data.target else ""
        return f"{terms.problem_name}{target} on {terms.sites} sites"
