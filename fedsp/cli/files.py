"""`init` and `predict`."""

import logging
import shlex
import sys
from argparse import Namespace
from pathlib import Path

from fedsp.core.errors import InputError, printable, quoted, suggestion
from fedsp.core.files import spreadsheet
from fedsp.job.draft import EXAMPLES, NOT_PUBLIC, drafted_job, job_template, private_job
from fedsp.job.parse import reader_settings
from fedsp.linear.model import predictions, read_model
from fedsp.storage.files import PUBLIC, write_bytes
from fedsp.tables.options import DataOptions

log = logging.getLogger("fedsp")


def init(arguments: Namespace) -> int:
    if arguments.problem not in EXAMPLES:
        raise InputError(
            f"--problem {quoted(arguments.problem)} is unknown;"
            f" {suggestion(arguments.problem, EXAMPLES)}"
        )
    if (
        arguments.private
        and not arguments.data
        and arguments.file.is_file()
        and arguments.file.suffix not in (".yaml", ".yml")
    ):
        arguments.file, arguments.data = Path("job.yaml"), [str(arguments.file)]  # it is the table
    if arguments.file.exists():
        raise InputError(f"{arguments.file} exists; give another name, or remove it")
    if arguments.data:
        options = DataOptions(target=arguments.target).with_reader(reader_settings(arguments.set))
        if arguments.private:
            text = private_job(arguments.problem, arguments.data, options)
            log.warning(NOT_PUBLIC)
        else:
            text = drafted_job(arguments.problem, arguments.data, options)
        next_step = shlex.join(["fedsp", "run", str(arguments.file), "--data", *arguments.data])
        advice = f"read its choices, above all the target, then try `{next_step}`"
    elif arguments.target or arguments.set or arguments.private:
        raise InputError("--target, --set and --private describe a table; give it with --data FILE")
    else:
        text = job_template(arguments.problem)
        advice = f"edit it, then try `fedsp check {arguments.file} --data FILE`"
    write_bytes(arguments.file, text.encode(), PUBLIC)
    print(f"wrote {arguments.file}; {advice}")
    return 0


def predict(arguments: Namespace) -> int:
    model = read_model(arguments.result)
    columns = predictions(model, arguments.data, reader_settings(arguments.set), arguments.force)
    if len(model.labels) == 2 and not model.classes:
        log.info(f"scores and probabilities are those of the class {quoted(model.labels[1])}")
    if model.site:
        log.info(f"this is the model that {printable(model.site)} has for itself")
    elif model.products is not None:  # a regression
        log.info("this is the model that all sites share; a site's own is in that site's folder")
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    text = spreadsheet([list(columns), *rows])
    if arguments.out is None:
        sys.stdout.write(text)
    else:
        _require_replaceable(arguments.out, list(columns))
        write_bytes(arguments.out, text.encode())
    return 0


def _require_replaceable(path: Path, header: list[str]) -> None:
    """Raise unless the file is absent, empty, or holds predictions with this header.

    Only predictions like these may be written over.
    """
    if not path.is_file():
        return
    expected = spreadsheet([header]).encode()
    with path.open("rb") as file:
        if file.read(len(expected)) not in (b"", expected):
            raise InputError(f"--out {path} holds something else; give another name, or remove it")
