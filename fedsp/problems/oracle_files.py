"""The user's own Python files that an oracle needs, found without running any of them."""

import ast
from collections.abc import Iterator
from pathlib import Path

_IMPORTERS = ("import_module", "__import__")


def python_files(location: str) -> dict[str, Path]:
    """A module's file and all that it imports from beside it, by their paths from its folder.

    `location` is `file.py`, or a module's name, which is looked for in the working folder.
    Installed modules are not among the files. Nor is one whose name is computed at run time.
    """
    if location.endswith(".py"):
        root = Path(location).resolve().parent
        pending = {Path(location).name: Path(location)} if Path(location).is_file() else {}
    else:
        root = Path()
        pending = dict(_files_of(location, root))
    found: dict[str, Path] = {}
    while pending:
        name, path = pending.popitem()
        found[name] = path
        for module in _imports(path, package=name.split("/")[:-1]):
            pending |= {name: file for name, file in _files_of(module, root) if name not in found}
    return dict(sorted(found.items()))


def _files_of(module: str, root: Path) -> Iterator[tuple[str, Path]]:
    """What importing a module runs: its packages' files, and its own."""
    parts = module.split(".")
    if all(part.isidentifier() for part in parts):
        for depth in range(1, len(parts) + 1):
            stem = "/".join(parts[:depth])
            for name in (f"{stem}/__init__.py", f"{stem}.py"):
                if (root / name).is_file():
                    yield name, root / name
                    break


def _imports(path: Path, package: list[str]) -> Iterator[str]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # importing it will say where
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                base = package[: len(package) + 1 - level] if level else []
                base += [module] if module else []
                yield ".".join(base)
                yield from (".".join([*base, alias.name]) for alias in names)
            case ast.Call(
                ast.Name(called) | ast.Attribute(attr=called), [ast.Constant(str(name)), *_]
            ):
                if called in _IMPORTERS:
                    yield name
