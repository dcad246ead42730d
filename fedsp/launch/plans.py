"""Sites as `fedsp run` describes them to its client processes."""

from pathlib import Path
from typing import Any

from fedsp.client.setup import SiteSetup
from fedsp.data.settings import from_python
from fedsp.job.parse import reader_from
from fedsp.problems.base import Source
from fedsp.trust.credentials import credentials


def planned_setups(plans: list[dict[str, Any]]) -> list[SiteSetup]:
    cache: dict[Any, Any] = {}

    def source(plan: dict[str, Any]) -> Source:
        test = source(plan["test"]) if plan.get("test") else None
        reader = reader_from(from_python(plan.get("reader", {}), "the job"), "read")
        shard = tuple(plan["shard"])
        return Source(plan["path"], plan.get("oracle"), shard, cache, test, reader=reader)

    return [
        SiteSetup(
            name=plan["name"],
            source=source(plan),
            kit=plan["kit"] and credentials(plan["kit"], False, "site"),
            state=plan["state"] and Path(plan["state"]),
            out=Path(plan["out"]),
            replay=True,
            same_owner=True,
        )
        for plan in plans
    ]
