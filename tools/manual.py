"""The manual's pages that come from the code, and a hook for MkDocs.

python -m tools.manual    # rewrites those pages; a test fails if they are stale
"""

import argparse
import inspect
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect as types

import fedsp
from fedsp import agents, pytorch
from fedsp.cli.arguments import parser
from fedsp.job.catalog import METHODS, PROBLEMS
from fedsp.job.spec import Checkpointing, Stop, Timeouts
from fedsp.tables.options import DataOptions

REFERENCE = Path(__file__).resolve().parents[1] / "docs" / "reference"
NOTICE = "<!-- Written by `python -m tools.manual`. Change the code, and run that. -->\n"
_PLAIN = {
    types.BoolType: "true or false",
    types.IntType: "a whole number",
    types.FloatType: "a number",
    types.StrType: "text",
    types.DictType: "a mapping",
    types.VarTupleType: "a list",
    types.TupleType: "a list",
}


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(c.replace("|", r"\|") for c in line) + " |" for line in lines
    )


def commands() -> Iterator[str]:
    yield "# Commands"
    yield "[Results](results.md) has the exit codes and the files that these write."
    (group,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in group.choices.items():
        yield f"## {name}"
        yield f"`fedsp {name}`: {command.description}."
        actions = [a for a in command._actions if a.help != argparse.SUPPRESS and a.dest != "help"]
        yield table(["Argument", "Meaning"], [[_usage(a), a.help or ""] for a in actions])


def _usage(action: argparse.Action) -> str:
    value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
    return "`" + " ".join(filter(None, [", ".join(action.option_strings), str(value)])) + "`"


def keys() -> Iterator[str]:
    yield "# Every key of a job"
    yield (
        "This lists what each key takes. [The job file](job.md), [problems](problems.md),"
        " [methods](methods.md) and [data files](../guides/data.md) say what they mean."
    )
    sections = {
        "data": DataOptions,
        "stop": Stop,
        "timeouts": Timeouts,
        "checkpoint": Checkpointing,
    }
    for name, kind in sections.items():
        yield f"## {name}"
        yield table(["Key", "Takes", "Default"], _fields(kind))
    yield "## problem"
    rows = [[name, *row] for name, kind in PROBLEMS.items() for row in _fields(kind)]
    yield table(["Problem", "Key", "Takes", "Default"], rows)
    for shape, methods in METHODS.items():
        yield f"## method, for the shape {shape}"
        own = {name: kind for name, kind in methods.items() if kind.__module__.startswith("fedsp.")}
        rows = [[name, *row] for name, kind in own.items() for row in _fields(kind)]
        yield table(["Method", "Key", "Takes", "Default"], rows)


def _fields(kind: type) -> list[list[str]]:
    rows = []
    for field in types.type_info(kind).fields:
        default = "required" if field.required else ""
        if field.default is not msgspec.NODEFAULT and field.default not in (None, ()):
            default = f"`{msgspec.json.encode(field.default).decode()}`"
        rows.append([f"`{field.encode_name}`", _takes(field.type), default])
    return rows


def _takes(kind: types.Type) -> str:
    if isinstance(kind, types.UnionType):
        options = (_takes(each) for each in kind.types if not isinstance(each, types.NoneType))
        return ", or ".join(dict.fromkeys(options))
    if isinstance(kind, types.LiteralType):
        return ", ".join(f"`{value}`" for value in kind.values)
    return _PLAIN.get(type(kind), "a mapping")


def python() -> Iterator[str]:
    yield "# Python names"
    yield (
        "These are public, with [those for plug-ins](../guides/research.md#a-method-of-your-own)."
        " [The guide](../guides/python.md) has examples."
    )
    for module in (fedsp, agents, pytorch):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield f"## {module.__name__}.{name}"
                yield f"`{name}{_signature(value)}`"
                yield inspect.getdoc(value) or ""


def _signature(value: Any) -> str:
    """Without annotations, which name what is private."""
    if not (inspect.isfunction(value) or inspect.isfunction(value.__init__)):
        return ""
    parameters = inspect.signature(value).parameters.values()
    bare = [
        each.replace(annotation=inspect.Parameter.empty)
        for each in parameters
        if each.name[0] != "_"
    ]
    return str(inspect.Signature(bare))


def pages() -> dict[Path, str]:
    return {
        REFERENCE / f"{page.__name__}.md": NOTICE + "\n" + "\n\n".join(page()) + "\n"
        for page in (commands, keys, python)
    }


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """A link to one of the project's other files becomes that file's path, as the site lacks it."""

    def within_site(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(posixpath.dirname(page.file.src_uri), link[2]))
        return f"`{path.removeprefix('../')}`" if path.startswith("../") else link[0]

    return re.sub(r"\[([^\]]*)\]\((\.\./[^)]*)\)", within_site, markdown)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
