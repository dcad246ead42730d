"""site.yaml: a standing site's data sets, their rules, and whose budgets each spends."""

import logging
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from msgspec import Struct
from msgspec.structs import replace

from fedsp.client import ledger
from fedsp.client.policy import Policy
from fedsp.client.records import QUERIES_FILE, Records
from fedsp.client.rules import Rules, as_key
from fedsp.core import limits
from fedsp.core.errors import FedspError, InputError, quoted
from fedsp.core.files import read_bytes
from fedsp.core.settings import Setting, convert, entries_of
from fedsp.job import plugins
from fedsp.job.parse import job_settings
from fedsp.job.roster import slug
from fedsp.job.spec import Job
from fedsp.problems.base import Source
from fedsp.standing.settings import WatchedFile
from fedsp.storage.files import make_folder, write_bytes
from fedsp.tables.names import name_key
from fedsp.tables.options import READER_KEYS, DataOptions
from fedsp.wire.address import Address, dialable

log = logging.getLogger("fedsp")

_SOURCE = "source"  # in a folder of budgets: the file or oracle that has spent from it
_LIMITS = ("problems", "analysts", "min_rows", "require_masks", "max_queries", "max_epsilon")


class _DatasetKeys(Struct, frozen=True, kw_only=True):
    data: str | None = None
    test: str | None = None
    oracle: str | None = None
    read: DataOptions = DataOptions()
    show_columns: bool = False
    columns: tuple[str, ...] | None = None
    rules: Rules = Rules()
    budget: str | None = None

    def __post_init__(self) -> None:
        if self.data is None and self.oracle is None:
            raise ValueError("needs `data: FILE`, or `oracle: file.py:make`")
        if self.oracle is not None and self.columns is not None:
            raise ValueError("an oracle reads what it likes, so `columns` cannot hold; remove it")


class _SiteKeys(Struct, frozen=True, kw_only=True):
    server: str
    kit: str
    state: str
    datasets: dict[str, _DatasetKeys]
    rules: Rules = Rules()
    plugins: tuple[str, ...] = ()
    audit_log: bool = False


class Dataset(Struct, frozen=True, kw_only=True):
    """One data set that a standing site offers."""

    data: str | None
    test: str | None
    oracle: str | None
    reader: dict[str, Any]
    show_columns: bool
    columns: tuple[str, ...] | None  # the only ones that a job may read
    rules: Rules  # the site's, and over them its own
    budget: str | None  # the name whose budgets it spends, if that is stated
    origin: str  # its file and oracle, as they stay when the site's folder moves

    def offered_of(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        offered = {name_key(name) for name in self.columns or columns}
        return tuple(name for name in columns if name_key(name) in offered)

    def is_stricter_than(self, before: "Dataset") -> bool:
        """Whether a job that is at work could do what it now forbids, and `objection` not tell."""
        rules = self.rules
        offered = before.columns
        return (
            (rules.min_rows or limits.MIN_ROWS) > (before.rules.min_rows or limits.MIN_ROWS)
            or (before.rules.min_rows is None and (rules.min_rows or 1) > 1)
            or (rules.max_queries or math.inf) < (before.rules.max_queries or math.inf)
            or (self.columns is not None and (not offered or self.offered_of(offered) != offered))
        )

    def source(self, job: Job) -> Source:
        """Where a job reads it from.

        A job that holds rows out by itself, or scores none, does not get the `test` file.
        """
        wants_test = self.test and job.terms.problem.takes_test and not job.terms.data.holdout
        return Source(self.data, self.oracle, test=Source(self.test) if wants_test else None)


class SiteSettings(Struct, frozen=True, kw_only=True):
    """The content of site.yaml."""

    server: Address
    kit: Path
    state: Path
    datasets: dict[str, Dataset]
    rules: Rules
    plugins: tuple[str, ...] = ()
    audit_log: bool

    def job_folder(self, job_id: str) -> Path:
        return self.state / "jobs" / job_id

    def latest_folder(self, dataset: str) -> Path:
        """A link to the folder of the data set's last answer."""
        return self.state / "latest" / slug(dataset)

    def budgets_by_name(self) -> dict[str, Records]:
        """All that this site has ever spent from."""
        return {folder.name: self.budgets_named(folder.name) for folder in self._budget_folders()}

    def budgets_named(self, name: str) -> Records:
        return Records(self.state, shared_budgets=self.state / "datasets" / name)

    def rules_for(self, dataset: str) -> Rules:
        return self.datasets[dataset].rules if dataset in self.datasets else self.rules

    def records(self, dataset: str) -> Records:
        return Records(self.state, shared_budgets=self._budget_folder(dataset))

    def policy(self, job: Job, columns: tuple[str, ...] | None = None) -> Policy:
        """`columns` are those of a study, which holds the job to them."""
        name = job.dataset or ""
        dataset = self.datasets[name]
        return Policy(
            rules=dataset.rules,
            records=self.records(name),
            columns=dataset.columns if columns is None else dataset.offered_of(columns),
            named=as_key,
            pinned=job,
            is_signed=True,
        )

    def claim_budgets(self, name: str) -> None:
        """Tie a data set's budgets to its file. Raise if it may be an old one under a new name."""
        dataset = self.datasets[name]
        folder = self._budget_folder(name)
        has_cap = dataset.rules.max_queries is not None or dataset.rules.max_epsilon is not None
        if has_cap and dataset.budget is None and not self._has_spent(folder):
            in_use = {self._budget_folder(other) for other in self.datasets}
            left = [f.name for f in self._budget_folders() - in_use if self._has_spent(f)]
            if left and _origin_in(folder) is None:
                raise FedspError(
                    f"the budgets of {quoted(min(left))} belong to no data set any more; the site"
                    f" must give {quoted(name)} `budget: {min(left)}` to go on with them, or"
                    f" `budget: {name}` if it is other data"
                )
        if _origin_in(folder) != dataset.origin:
            make_folder(folder)
            write_bytes(folder / _SOURCE, dataset.origin.encode())

    def _budget_folder(self, name: str) -> Path:
        """Budgets follow the data: a new name for the same file spends the old name's."""
        dataset = self.datasets[name]
        root = self.state / "datasets"
        own = root / slug(dataset.budget or name)
        if dataset.budget is not None or self._has_spent(own):
            return own
        alike = sorted(f for f in self._budget_folders() if _origin_in(f) == dataset.origin)
        namesakes = [n for n, other in self.datasets.items() if other.origin == dataset.origin]
        candidates = [*alike, *(root / slug(each) for each in namesakes)]
        return next(filter(self._has_spent, candidates), candidates[0])

    def _budget_folders(self) -> set[Path]:
        return Records(self.state).folders_in(self.state / "datasets")

    def _has_spent(self, folder: Path) -> bool:
        records = Records(self.state)
        return any(records.has_begun(folder / name) for name in (ledger.FILE, QUERIES_FILE))


def _origin_in(folder: Path) -> str | None:
    path = folder / _SOURCE
    return path.read_text("utf-8") if path.is_file() else None


def load_site(path: str | Path) -> SiteSettings:
    """Read site.yaml.

    From now on, this process knows the plug-ins that the file names and no others.
    """
    root = job_settings(path, ())
    folder = Path(path).absolute().parent
    keys = convert(root, _SiteKeys, "")
    _stated_rules(root, "")

    def dataset(name: str, given: _DatasetKeys) -> Dataset:
        entry = root.value["datasets"].value[name]
        key = f"datasets.{name}."
        read = entries_of(entry.value.get("read", Setting({}, "")), key + "read", READER_KEYS)
        own_rules = {rule: getattr(given.rules, rule) for rule in _stated_rules(entry, key)}
        is_file = given.oracle and given.oracle.rpartition(":")[0].endswith(".py")
        files = [given.data and os.path.normpath(given.data), given.oracle]
        return Dataset(
            data=given.data and str(folder / given.data),
            test=given.test and str(folder / given.test),
            oracle=str(folder / given.oracle) if given.oracle and is_file else given.oracle,
            reader={key: getattr(given.read, key) for key in read},
            show_columns=given.show_columns,
            columns=given.columns,
            rules=replace(keys.rules, **own_rules),
            budget=given.budget,
            origin=" ".join(filter(None, files)),
        )

    server = os.environ.get("FEDSP_SERVER") or keys.server  # a rehearsal's, on one host
    settings = SiteSettings(
        server=dialable(server, f"{root.value['server'].where}: server"),
        kit=folder / keys.kit,
        state=folder / keys.state,
        datasets={name: dataset(name, given) for name, given in keys.datasets.items()},
        rules=keys.rules,
        audit_log=keys.audit_log,
        plugins=tuple(plugins.located(each, folder) for each in keys.plugins),
    )
    plugins.load_only(settings.plugins)
    return settings


def state_only(path: str | Path) -> SiteSettings:
    """Settings with the file's `state` and no data set, whatever mistakes the rest may have."""
    root = job_settings(path, ())
    if not isinstance(root.value, dict) or "state" not in root.value:
        return load_site(path)
    state = Path(path).absolute().parent / convert(root.value["state"], str, "state")
    return SiteSettings(
        server=Address("", 0), kit=Path(), state=state, datasets={}, rules=Rules(), audit_log=False
    )


def _stated_rules(parent: Setting, prefix: str) -> list[str]:
    """The keys under `rules`. A limit that is left empty must not pass for no limit."""
    rules = parent.value.get("rules", Setting({}, "")).value or {}
    entries = {f"rules.{name}": entry for name, entry in rules.items()}
    entries |= {key: parent.value[key] for key in {"columns"} & parent.value.keys()}
    for name, entry in entries.items():
        if entry.value is None:
            raise entry.error(prefix + name, "has no value; give one, or remove the key")
    return list(rules)


class SiteFile(WatchedFile[SiteSettings]):
    """A site's settings as its file changes. One that is cut short loosens nothing.

    A file that was rewritten in place and has lost its end keeps the earlier limits.
    """

    def __init__(self, path: Path) -> None:
        self._handle: BinaryIO | None = None
        super().__init__(path, load_site)
        self._note_as_whole(self.current)

    def reloaded(self) -> SiteSettings:
        is_in_place = self._seen[-1:] == self._inode
        if is_in_place and self._ends_a_line and not read_bytes(str(self.path)).endswith(b"\n"):
            raise InputError(f"{self.path}: ends in the middle of a line; end it with a new line")
        settings = super().reloaded()
        if is_in_place and self._last_key not in _keys_in(job_settings(self.path, ())):
            kept = _with_limits_of(self._whole, settings)
            if kept != settings:
                log.warning(
                    f"{self.path} has lost its end, as if it were cut short. The limits that are"
                    " gone still hold until this client is restarted"
                )
            return kept
        self._note_as_whole(settings)
        return settings

    def _note_as_whole(self, settings: SiteSettings) -> None:
        self._whole = settings
        self._inode = self._seen[-1:]
        *_, self._last_key = _keys_in(job_settings(self.path, ()))
        self._ends_a_line = read_bytes(str(self.path)).endswith(b"\n")
        if os.name == "posix":  # while it is open, no file that takes its place gets its number
            if self._handle is not None:
                self._handle.close()
            self._handle = open(self.path, "rb")  # noqa: SIM115


def _keys_in(setting: Setting, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The path to each key, in the file's order."""
    for key, entry in setting.value.items() if isinstance(setting.value, dict) else ():
        yield (*above, key)
        yield from _keys_in(entry, (*above, key))


def _with_limits_of(old: SiteSettings, new: SiteSettings) -> SiteSettings:
    """The new settings, with each limit that they no longer state."""

    def limited(name: str, dataset: Dataset) -> Dataset:
        before = old.rules_for(name)
        gone = {k: getattr(before, k) for k in _LIMITS if getattr(dataset.rules, k) is None}
        if before.require_masks is False:  # which is no limit
            gone.pop("require_masks", None)
        if (before.min_rows or 0) < limits.MIN_ROWS:
            gone.pop("min_rows", None)
        rules = replace(
            dataset.rules, **gone, max_delta=min(before.max_delta, dataset.rules.max_delta)
        )
        if name not in old.datasets:
            return replace(dataset, rules=rules)
        return replace(dataset, rules=rules, columns=dataset.columns or old.datasets[name].columns)

    datasets = {name: limited(name, dataset) for name, dataset in new.datasets.items()}
    return replace(new, datasets=datasets, audit_log=new.audit_log or old.audit_log)
