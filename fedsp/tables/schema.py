"""What each site tells the server about its data, and what all of them then agree on."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from fedsp.core import limits
from fedsp.core.errors import InputError, quoted
from fedsp.core.records import State, stored
from fedsp.core.vectors import Vector
from fedsp.tables import numbers
from fedsp.tables.names import level_key, name_keys
from fedsp.tables.options import DataOptions
from fedsp.tables.table import Column, Table, present_levels, two_labels

OTHER = "(other)"


def named_levels(levels: Sequence[str]) -> tuple[str, ...]:
    """The categories without "(other)", which a site lists whether or not any row has it."""
    return tuple(level for level in levels if level != OTHER)


@stored
class Feature(State, frozen=True):
    """A column, by its name and its categories."""

    name: str
    levels: tuple[str, ...] = ()  # of a text column
    numeric: bool = False  # a column with no value at a site is neither


@stored
class Tensor(State, frozen=True):
    """One of a network's parameters or buffers."""

    name: str
    shape: tuple[int, ...]
    kind: str  # trainable, buffer, frozen, or unsaved: a buffer that is not persistent
    digest: str = ""  # of a frozen one's values


class Profile(Struct, frozen=True, eq=False, kw_only=True):
    """What a site tells the server about its data."""

    weight: float = 1.0
    rows: int = 0
    shape: tuple[int, ...] = ()
    features: tuple[Feature, ...] = ()
    target: str = ""
    labels: tuple[str, ...] = ()  # the classes, where the target is one
    named: bool = False
    sparse: bool = False
    zero_based: bool = False
    private_set: bool = False
    groups: tuple[str, ...] = ()
    held_out: int = 0  # rows
    tensors: tuple[Tensor, ...] = ()
    compared: tuple[str, ...] = ()  # the columns of its file that the sites compare
    confirmed: tuple[str, ...] = ()  # its data.confirm
    notes: tuple[str, ...] = ()  # each a packed `doubts.Note`
    unused_recodes: tuple[bool, ...] = ()
    unused_words: tuple[bool, ...] = ()  # for each of a job's conditions on words
    has_few_codes: bool = False  # its target, which may so be classes
    checksums: tuple[int, ...] = ()
    validation_rows: int = 0
    metrics: tuple[str, ...] = ()
    weighs_rows: bool = False  # its loss is a mean over class weights or tokens
    loss_is_no_mean: bool = False
    min_rows: int = 0  # above 1, its words are only those of so many rows, until it is screened
    marks: tuple[str, ...] = ()  # the names of the cells that its job's keys single out
    remembered: tuple[str, ...] = ()  # the keys of the sets of rows that earlier jobs used
    held_back: tuple[str, ...] = ()  # as `notes`: what it merged or left out by itself
    players: tuple[str, ...] = ()
    maximised: tuple[str, ...] = ()
    sets: tuple[str, ...] = ()  # each player's, as JSON
    has_own_losses: bool = False  # each player lowers a loss of its own
    trains: bool = False  # it has rows, and the job's method takes minibatches of them
    threads: tuple[int, ...] = ()  # one number: those that it would give PyTorch

    @property
    def words(self) -> frozenset[str]:
        """All of a table's text that it holds."""
        columns = (word for feature in self.features for word in (feature.name, *feature.levels))
        return frozenset([*columns, self.target, *self.labels, *self.groups])


@stored
class Schema(State, frozen=True):
    """What all sites have agreed on before round 1."""

    rows: int = 0
    shape: tuple[int, ...] = ()
    features: tuple[Feature, ...] = ()
    target: str = ""
    labels: tuple[str, ...] = ()  # the negative class, then the positive; or all classes
    named: bool = False
    sparse: bool = False
    zero_based: bool = False
    private_set: bool = False
    arrays: tuple[Vector, ...] = ()  # a table's means and deviations, or a barycenter's cost
    groups: tuple[str, ...] = ()
    group_rows: tuple[int, ...] = ()
    held_out: int = 0
    has_classes: bool = False  # the target is one of `labels`, for softmax
    tensors: tuple[Tensor, ...] = ()  # those that travel
    validation_rows: int = 0
    metrics: tuple[str, ...] = ()
    weighs_rows: bool = False
    compared: tuple[str, ...] = ()  # columns of the sites' files
    totals: tuple[float, ...] = ()  # of the sites' scales of each
    warnings: tuple[str, ...] = ()  # they stay at the server
    cautions: tuple[str, ...] = ()  # likewise, but about a training run and not its data
    screening: str = ""  # JSON: how the sites deal with small cells
    min_rows: int = 1  # the most that any site asks for; it stays at the server
    frozen: tuple[Tensor, ...] = ()  # the tensors that do not travel; likewise
    players: tuple[str, ...] = ()
    maximised: tuple[str, ...] = ()
    sets: tuple[str, ...] = ()
    has_own_losses: bool = False
    trains: bool = False
    threads: tuple[int, ...] = ()  # PyTorch's at each site, on which the bits of a run depend

    @property
    def positive_class(self) -> str | None:
        return self.labels[1] if len(self.labels) == 2 and not self.has_classes else None

    @property
    def width(self) -> int:
        """The number of columns once text is encoded."""
        return self.shape[0] if self.sparse else sum(len(f.levels) or 1 for f in self.features)


def is_schema_for(schema: Schema, profile: Profile, options: DataOptions) -> bool:
    """Whether it takes the site's columns for what they are.

    One that took numbers for classes would make a column of the rows that hold one value.
    """
    if not profile.rows:  # a filter has left it none
        return True
    # Numbers that only looked like classes here may be a count elsewhere.
    may_be_numbers = not options.negatives and all(map(numbers.is_number, profile.labels))
    if not (profile.labels if schema.labels else may_be_numbers):
        return False
    if schema.has_classes and (options.negatives or not schema.labels):
        return False
    own = dict(zip(name_keys([f.name for f in profile.features]), profile.features, strict=True))
    told = zip(name_keys([f.name for f in schema.features]), schema.features, strict=True)
    return not any(
        own[key].numeric if feature.levels else own[key].levels
        for key, feature in told
        if key in own
    )


def table_profile(table: Table, options: DataOptions, classes: bool, many: bool = False) -> Profile:
    sparse = table.sparse is not None
    rows = table.lines.size
    indices = table.sparse.indices if sparse else np.empty(0)
    is_label = classes or options.negative is not None or bool(table.target.levels)
    return Profile(
        weight=rows,
        rows=rows,
        shape=(int(indices.max(initial=0)) if sparse else table.width,),
        features=tuple(_feature(column) for column in table.columns),
        target=table.target.name,
        labels=_classes(table, options) if many else _labels(table, options) if is_label else (),
        groups=tuple(present_levels(table.group)) if table.group else (),
        named=table.named,
        sparse=sparse,
        zero_based=bool((indices == 0).any()),
    )


def _feature(column: Column) -> Feature:
    if column.levels:
        return Feature(name=column.name, levels=tuple(present_levels(column)))
    return Feature(name=column.name, numeric=not np.isnan(column.values).all())


def is_negative(target: Column, labels: Sequence[str]) -> NDArray[np.bool_]:
    if target.levels:
        found = target.places_among(labels)
        return np.isin(target.values, [k for k, place in found.items() if place is not None])
    keys = filter(numbers.is_number, map(level_key, labels))
    return np.isin(target.values, list(map(float, keys)))


def _labels(table: Table, options: DataOptions) -> tuple[str, ...]:
    target = table.target
    negatives = options.negatives
    if not negatives:
        return two_labels(table)
    found = tuple(label for label in negatives if is_negative(target, [label]).any())
    if not found and all(bool(target.levels) == numbers.is_number(n) for n in negatives):
        raise InputError(
            f"{table.path}: the target holds {'text' if target.levels else 'numbers'}, unlike"
            f" data.negative, which is {either(negatives)};"
            " write the labels alike everywhere, or use data.recode"
        )
    others = present_levels(target.take(np.flatnonzero(~is_negative(target, negatives))))
    return found + (tuple(others) if len(others) < 2 else (OTHER,))


def _classes(table: Table, options: DataOptions) -> tuple[str, ...]:
    classes = present_levels(table.target)
    if options.negatives:
        raise InputError("softmax fits every class, so data.negative has no meaning; remove it")
    if len(classes) > limits.CLASSES or any("." in c for c in classes if not table.target.levels):
        raise InputError(
            f"{table.path}: the target {quoted(table.target.name)} holds fractions or more than"
            f" {limits.CLASSES} values, so it is no class; use loss: squared, or list it in"
            " data.categorical"
        )
    return tuple(classes)


def either(labels: Sequence[str]) -> str:
    return " or ".join(map(quoted, labels))
