"""The `data` section of a job."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import asdict, force_setattr, replace

from fedsp.core import limits
from fedsp.core.records import CountOrZero, Finite
from fedsp.tables.names import code_key, position_of

# How one file was saved, as opposed to what the federation does with it. A site may set its own.
SAVING_KEYS = (
    *("separator", "decimal", "encoding", "header", "header_rows", "sheet", "skip"),
    *("hidden_rows", "value_labels"),
)
_BY_COLUMN = ("rename", "recode", "scale")
READER_KEYS = (*SAVING_KEYS, *_BY_COLUMN, "confirm")


class Declared(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What is publicly known of a column."""

    range: tuple[Finite, Finite] | None = None
    values: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if (self.range is None) != bool(self.values):
            raise ValueError("give either range or values")
        if self.range and not self.range[0] < self.range[1]:
            raise ValueError("a range is [lowest, highest], and they must differ")
        if not len(set(self.values)) == len(self.values) <= limits.CATEGORIES:
            raise ValueError(f"values must all differ, and be at most {limits.CATEGORIES:,}")


class DataOptions(Struct, frozen=True, kw_only=True):
    """The `data` section of a job."""

    target: str | None = None
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: Literal["error", "mean", "drop"] = "error"
    standardize: bool = False
    negative: str | tuple[str, ...] | None = None
    separator: Literal[",", ";", "|", "tab", "space", "none"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    skip: CountOrZero | None = None
    missing_values: tuple[str, ...] | dict[str, tuple[str, ...]] | None = None
    rename: dict[str, str] = {}
    recode: dict[str, dict[str, str | None]] = {}
    header_rows: Annotated[int, Meta(ge=1, le=20)] | None = None
    holdout: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    columns: dict[str, Declared] = {}
    formula: str | None = None
    filter: str | None = None
    event: str | None = None
    reference: dict[str, str] = {}
    verbatim: tuple[str, ...] = ()
    repeated_rows: Literal["keep", "drop"] | None = None
    scale: dict[str, tuple[Finite, ...]] = {}  # a factor, or that and then an offset
    hidden_rows: Literal["keep", "drop"] | None = None
    value_labels: bool = True
    confirm: tuple[str, ...] = ()  # columns in which what looks wrong is right

    def __post_init__(self) -> None:
        for key in (*_BY_COLUMN, "drop", "categorical", "verbatim", "confirm", "reference"):
            if len(getattr(self, key)) > limits.TABLE_COLUMNS:
                raise ValueError(f"{key} is limited to {limits.TABLE_COLUMNS:,} columns")
        gaps = self.missing_values or ()
        lists = [self.negatives, *(gaps.values() if isinstance(gaps, dict) else [gaps])]
        if max(map(len, lists)) > limits.LISTED_VALUES:
            raise ValueError(
                f"missing_values and negative take at most {limits.LISTED_VALUES:,} values"
            )
        for name, known in self.columns.items():
            if len(set(map(code_key, known.values))) < len(known.values) and not self.is_verbatim(
                name
            ):
                raise ValueError(f"the values of {name} must all differ, or it must be in verbatim")
        if not all(len(by) in (1, 2) and by[0] for by in self.scale.values()):
            raise ValueError("scale takes a factor other than 0, or [factor, offset]")
        if self.columns and self.repeated_rows == "drop":
            raise ValueError("with columns each row is read by itself; remove repeated_rows")
        if isinstance(self.negative, tuple) and len(self.negative) < 2:
            force_setattr(self, "negative", self.negative[0] if self.negative else None)

    @property
    def negatives(self) -> tuple[str, ...]:
        return (self.negative,) if isinstance(self.negative, str) else self.negative or ()

    def is_verbatim(self, name: str) -> bool:
        return _is_among(name, self.verbatim)

    def is_confirmed(self, name: str) -> bool:
        return bool(name) and _is_among(name, self.confirm)

    def with_reader(self, own: Mapping[str, Any]) -> "DataOptions":
        """The options with a site's own keys. Those that go by column add to the job's."""
        added = {key: getattr(self, key) | own[key] for key in _BY_COLUMN if key in own}
        confirmed = tuple(dict.fromkeys((*self.confirm, *own.get("confirm", ()))))
        return replace(self, **{**own, **added, "confirm": confirmed})

    def is_own(self, key: str) -> bool:
        """Whether the data's owner chose a reader's key, or chose to leave it out."""
        return True

    @property
    def checks_skipped_rows(self) -> bool:
        """Readers then give the skipped rows too, so that none but titles are passed over."""
        return bool(self.skip and not self.is_own("skip") and not self.columns)


class Reading(DataOptions, frozen=True, kw_only=True):
    """A job's options, with what one site adds to them when it reads its file."""

    own_keys: Collection[str] = READER_KEYS  # the others came from a server that is not trusted
    offered: tuple[str, ...] | None = None  # the only columns that a job may read
    own_renames: dict[str, str] = {}
    is_private: bool = False  # no one cell may decide whether the file is read
    # The job's own recodes, where the site must know which rows they and other keys edit
    watched_recodes: dict[str, dict[str, str | None]] | None = None

    @classmethod
    def of(cls, options: DataOptions, **changes: Any) -> "Reading":
        return cls(**asdict(options) | changes)

    def is_own(self, key: str) -> bool:
        return key in self.own_keys


def _is_among(name: str, given: tuple[str, ...]) -> bool:
    called = [f"column {each}" if each.isdecimal() else each for each in given]
    return name in given or position_of(name, called) is not None
