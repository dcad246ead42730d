"""Writing into a folder that may hold the user's own files, none of which is ever replaced."""

import contextlib
import hashlib
import itertools
import json
import logging
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from fedsp.storage.atomic import (
    PRIVATE,
    PUBLIC,
    Content,
    open_private,
    put_in_place,
    write_error,
    write_new,
)

log = logging.getLogger("fedsp")

_WRITTEN = ".fedsp-written"  # by name, the digest of each file as fedsp left it


def write_together(
    folder: Path,
    files: Mapping[str, Content],
    stale: Iterable[str] = (),
    public: Collection[str] = (),
) -> None:
    """Write the files and remove the stale ones. Any that the user made or edited are moved aside.

    Nothing is touched until every file is on disk. The last one then goes first and comes last, so
    that whoever sees it finds the rest to match.
    """
    drafts = {name: folder / f".{name}.new" for name in files}
    name = ""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            write_new(drafts[name], content, PUBLIC if name in public else PRIVATE)
        digests = {name: _digest(draft) for name, draft in drafts.items()}
        written = _written(folder)
        present = [each for each in (*files, *stale) if (folder / each).is_file()]
        move_aside(
            folder,
            [n for n in present if _digest(folder / n) not in (written.get(n), digests.get(n))],
        )
        for old in (name, *stale):
            (folder / old).unlink(missing_ok=True)
        for name, draft in drafts.items():
            put_in_place(draft, folder / name)
        # If a crash loses this, files are only moved aside without need.
        with open(folder / _WRITTEN, "w", encoding="utf-8", opener=open_private) as file:
            json.dump(written | digests, file)
    except OSError as error:
        raise write_error(folder / name, error) from error
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def write_public(path: Path, content: bytes) -> None:
    write_together(path.parent, {path.name: content}, public=[path.name])


def move_aside(folder: Path, names: Iterable[str]) -> None:
    """Put these files in a new folder of their own. Nothing else is touched."""
    if not (present := [name for name in names if os.path.lexists(folder / name)]):
        return
    aside = next(f for k in itertools.count(1) if not (f := folder / f"earlier-{k}").exists())
    try:
        aside.mkdir()
        for name in present:
            (folder / name).rename(aside / name)
    except OSError as error:
        raise write_error(aside, error) from error
    log.info(f"moved the earlier {', '.join(present)} to {aside}")


def _written(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _WRITTEN).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
