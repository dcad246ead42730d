"""The end of a run at a site: the result that it is told, what it adds to it, and its files."""

import json
from pathlib import Path
from typing import Any

from fedsp.client.run import Run
from fedsp.client.setup import SiteSetup
from fedsp.codecs.floats import FLOAT32
from fedsp.errors import InputError, printable
from fedsp.report.outputs import RESULT_FILES, with_model, write_outputs
from fedsp.result import Result, from_summary
from fedsp.storage.atomic import write_bytes
from fedsp.storage.folders import move_aside
from fedsp.vectors import Vector
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.structs import schema_from


def ended(setup: SiteSetup, run: Run | None, finish: pb.Finish, vectors: list[Vector]) -> Result:
    """The files are written before the server is told that the answer has arrived."""
    last = len(vectors) - finish.extras
    first = last - len(finish.blocks)
    schema = schema_from(finish.schema, vectors[:first])
    told = json.loads(finish.summary) | {
        "status": finish.status,
        "message": printable(finish.message),
    }
    blocks: list[Any] = (
        list(map(FLOAT32.decode, vectors[first:last], finish.narrow_sizes)) or vectors[first:last]
    )
    result = from_summary(told, dict(zip(finish.blocks, blocks, strict=True)))
    if run is None or not result.solution:
        return result
    work, terms, own = run.work, run.terms, None
    result = result.changed(solution=terms.problem.reporter.shaped(schema, result.solution))
    if setup.wants_findings and work.data.has_own_result:
        if finish.unchecked and run.profile.lacks_record:
            raise InputError(
                "the run has finished, and this site has no record of the data that it had then;"
                " start it with its earlier --state folder, or have the server start again with"
                " --fresh"
            )
        site = work.site_for_result(schema)
        site.final_state = run.states.kept_at(result.rounds)
        own = work.data.own_result(site, setup.name, result, vectors[last:])
    # Without masks, the server's own report has the warnings of the sites that its user runs.
    if work.data.warnings and (own or terms.secure_aggregation or not setup.same_owner):
        own = (own or result).changed(warnings=work.data.warnings)
    reader = setup.source.reader | setup.reader
    # Where one user runs all sites, only what the server's own files lack is worth a folder.
    if (folder := setup.out or setup.state) and (own or not setup.same_owner):
        _claim(folder, run.id)
        write_outputs(folder, terms, schema, own or result, reader)
    if own or not setup.same_owner:
        return with_model(terms, schema, own or result, reader)
    return result


def _claim(folder: Path, run: str) -> None:
    """Another run's answer is moved aside whole, so that it is neither lost nor mixed with this."""
    mark = folder / "run-id"
    if not (mark.is_file() and mark.read_bytes() == run.encode()):
        move_aside(folder, (*RESULT_FILES, mark.name))
        folder.mkdir(parents=True, exist_ok=True)
        write_bytes(mark, run.encode())
