"""Where a site keeps what outlasts its jobs: its budgets, and the rows that they have used.

To lose one of these files would renew a budget. So each has a mark elsewhere in the site's state,
and a file that is marked and missing stops the site.
"""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import platformdirs

from fedsp.errors import InputError
from fedsp.storage.atomic import make_folder, write_bytes

_MARKS = "begun"
ROWS = "rows.sqlite"


class Records(NamedTuple):
    """With no `state`, all of it lasts as long as the process."""

    state: Path | None = None
    shared_budgets: Path | None = None  # where other jobs' processes spend from them too
    rows_only: Path | None = None  # for the rows alone, where there is no `state`
    is_marked: bool = True

    @classmethod
    def of_user(cls, site: str, data: object) -> "Records":
        """For a client with no --state, which must still know what its earlier jobs used."""
        where = os.path.abspath(data) if isinstance(data, str) else ""
        name = hashlib.sha256(os.fsencode(f"{site}\0{where}")).hexdigest()[:16]
        return cls(rows_only=platformdirs.user_state_path("fedsp") / name)

    @property
    def budgets(self) -> Path | None:
        return self.shared_budgets or self.state

    @property
    def rows(self) -> Path | None:
        folder = self.state or self.rows_only
        return folder and folder / ROWS

    def has_begun(self, path: Path) -> bool:
        mark = self._mark(path)
        return path.exists() or (mark is not None and mark.exists())

    def folders_in(self, parent: Path) -> set[Path]:
        """Those that are there, and those that were."""
        places = filter(None, (parent, self._mark(parent)))
        return {parent / found.name for place in places for found in place.glob("*")}

    def require_kept(self, path: Path) -> None:
        """Raise if the file has been lost, and mark it if it is there."""
        if (mark := self._mark(path)) is None:
            return
        if path.exists() and not mark.exists():
            make_folder(mark.parent)
            write_bytes(mark, b"")
        elif mark.exists() and not path.exists():
            raise InputError(
                f"{path} is missing, so what this site has given out is unknown; restore it from a"
                f" backup, or delete {mark} to begin anew"
            )

    def _mark(self, path: Path) -> Path | None:
        if self.state is None or not self.is_marked:
            return None
        return self.state.joinpath(_MARKS, path.relative_to(self.state))
