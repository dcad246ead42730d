"""Loading plug-ins: files and entry points that register methods.

Only a party's own flags, settings and job file load one. Nothing that a peer sends does.
"""

import importlib.util
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fedsp.core.errors import FedspError, InputError, quoted
from fedsp.core.method import Method, Shape
from fedsp.job.catalog import METHODS
from fedsp.problems.custom import guarded

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

_GROUP = "fedsp.plugins"


class _Entry(NamedTuple):
    shape: Shape
    name: str
    kind: type[Method[Any]]


# By a file's absolute path or an entry point's name: the methods that it registered
_LOADED: dict[str, list[_Entry]] = {}


def is_plugin(kind: type) -> bool:
    """Whether a class of method or task comes from outside fedsp."""
    return not kind.__module__.startswith("fedsp.")


def located(plugin: str, folder: str | Path = "") -> str:
    """A plug-in's name in a form that holds in any working folder."""
    return os.path.abspath(Path(folder, plugin)) if plugin.endswith(".py") else plugin


def load(plugins: Iterable[str]) -> None:
    """Load some plug-ins.

    Each is `file.py`, or the name of an entry point. It runs once in a process.
    """
    for given in plugins:
        if (plugin := located(given)) not in _LOADED:
            _LOADED[plugin] = _registered_by(plugin, given)
        for shape, name, kind in _LOADED[plugin]:
            METHODS[shape][name] = kind


def load_only(plugins: Iterable[str]) -> None:
    """Load these plug-ins and no others, for settings that are read again: a plug-in that they no
    longer name is withdrawn.
    """
    named = list(map(located, plugins))
    load(named)
    for plugin in _LOADED.keys() - named:
        for shape, name, kind in _LOADED[plugin]:
            if METHODS[shape].get(name) is kind:
                del METHODS[shape][name]


def load_installed(method: str) -> None:
    """For a method in this party's own job that is not known yet: try the entry points."""
    if not any(method in methods for methods in METHODS.values()):
        names = list(_installed())
        load([method] if method in names else names)


def in_use() -> list[str]:
    """What another process must load to know the methods that this one has loaded."""
    return [
        plugin
        for plugin, entries in _LOADED.items()
        if any(METHODS[shape].get(name) is kind for shape, name, kind in entries)
    ]


def origin(kind: type) -> str | None:
    """The plug-in that registered a method, unless the program did so itself."""
    found = (p for p, entries in _LOADED.items() if any(kind is e.kind for e in entries))
    return next(found, None)


def _registered_by(plugin: str, given: str) -> list[_Entry]:
    before = _entries()
    module = None
    if plugin.endswith(".py"):
        if not os.path.isfile(plugin):
            raise InputError(f"{given}: no such file; check the plug-in's path")
        run: Any = lambda: _run_file(Path(plugin))  # noqa: E731
    elif point := _installed().get(plugin):
        # The program may have imported it already
        run = point.load
        module = point.module
    else:
        raise InputError(
            f"the plug-in {quoted(given)} is neither a .py file nor an installed entry point of"
            f" {_GROUP}"
        )
    try:
        guarded("it", run)
    except FedspError as error:
        for shape, name, _ in set(_entries()) - set(before):
            del METHODS[shape][name]
        raise InputError(f"could not load the plug-in {given}: {error}") from error.__cause__
    added = [e for e in _entries() if e not in before or e.kind.__module__ == module]
    if not added:
        raise InputError(f"the plug-in {given} registers no method; use fedsp.extend.register")
    return added


def _entries() -> list[_Entry]:
    return [_Entry(shape, *each) for shape in METHODS for each in METHODS[shape].items()]


def _installed() -> dict[str, "EntryPoint"]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=_GROUP)}


def _run_file(path: Path) -> None:
    """Checkpoints name a plug-in's states by its module, so that depends on no folder."""
    spec = importlib.util.spec_from_file_location(f"fedsp_plugin_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
