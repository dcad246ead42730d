"""A site's tables: the rows that it fits, and those that it holds out."""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import Faults, InputError, ProtocolError, listed, quoted
from fedsp.core.result import Result
from fedsp.core.site import Site, SiteOracle
from fedsp.core.vectors import Matrix, Vector
from fedsp.linear.design import Bounded
from fedsp.linear.held_out import HeldOut
from fedsp.linear.problem import Tabular
from fedsp.linear.rows import EncodedRows
from fedsp.linear.small_cells.screening import Screening
from fedsp.linear.small_cells.site import Screen, SiteRows
from fedsp.problems.base import Extras, Place, SiteData, Source, digest, mean_of_terms, too_few_rows
from fedsp.tables.declared import Oddities, read_declared
from fedsp.tables.doubts import Doubt, Note, stop_for
from fedsp.tables.encode import group_places, summary
from fedsp.tables.names import Lookup, name_key
from fedsp.tables.options import Reading
from fedsp.tables.schema import Profile, Schema, is_negative, table_profile
from fedsp.tables.signs import (
    TOTALS,
    Scale,
    Signal,
    differences,
    doubts_about,
    notes_about,
    row_checksums,
    scale_of,
    without_repeats,
)
from fedsp.tables.table import Column, Table, open_table, without_missing

log = logging.getLogger("fedsp")


# Whether a site's features tell anything of its target.
#
# A model that must be fair to a site whose labels are noise ends up predicting nothing for anyone.


_MOST_ROWS = 5_000  # evenly spread
_MOST_COLUMNS = 300
_ROWS_PER_COLUMN = 3  # at least


def signal_of(table: Table, has_classes: bool) -> Signal:
    """How well the features explain the target, from a plain least-squares fit to the site's own
    rows.
    """
    table = table.take(slice(None, None, max(1, math.ceil(table.count / _MOST_ROWS))))
    width = sum(len(column.levels) or 1 for column in table.columns)
    if not 0 < width <= min(_MOST_COLUMNS, table.count / _ROWS_PER_COLUMN):
        return Signal()
    features = np.hstack([_centred(column, bool(column.levels)) for column in table.columns])
    target = table.target
    if table.negatives:
        target = Column(target.name, is_negative(target, table.negatives).astype(float))
    targets = _centred(target, has_classes)
    if not (total := float(np.sum(targets**2))):
        return Signal()
    features /= np.where((sizes := np.abs(features).max(axis=0)) > 0, sizes, 1)
    solved, _, rank, _ = np.linalg.lstsq(features, targets, rcond=None)
    noise = float(np.sum((targets - features @ solved) ** 2)) / (table.count - rank - 1)
    explained = 1 - noise * (table.count - 1) / total
    # What R² shows by chance has about this deviation.
    chance = math.sqrt(2 * max(int(rank), 1)) / table.count
    return Signal(round(explained, 2), float(f"{noise:.2g}"), chance, table.count)


def _centred(column: Column, is_categorical: bool) -> Matrix:
    values = column.values[:, None]
    if is_categorical:
        values = (values == np.unique(column.present)).astype(float)
    return np.nan_to_num(values - (np.nanmean(values, axis=0) if column.present.size else 0))


# A site's tables: the rows that it fits, and those that it holds out.


P = TypeVar("P", bound=Tabular)


class TableData(SiteData[P]):
    """A site's table: the rows that it fits, and those that it holds out."""

    def load(self, source: Source) -> Profile:
        self.oddities: dict[str, Oddities] = {}  # of declared columns
        self.screening = ""  # the one that it has adopted
        self.min_rows = self.place.guard.min_rows
        self._known_scales: dict[tuple[str, ...], list[Scale]] = {}
        whole = self.read(source)
        self.fitted, self.held_out = self._split(whole, source.test)
        self._doubted = [whole, self.held_out] if source.test and self.held_out else [whole]
        self._notes = self.notes(whole)
        self.warnings += [note.told(whole.path) for note in self._notes]
        self._checksums = () if self.options.columns else row_checksums(whole)
        self.has_own_result = self.held_out is not None
        return self.current_profile()

    def current_profile(self) -> Profile:
        """The profile of the rows as they are now, with all their words."""
        table = self.fitted
        profile = Profile(weight=table.count, rows=table.count)
        if not self.options.columns:
            profile = replace(
                self.table_profile(table),
                compared=tuple(column.name for column in self.compared()),
                confirmed=self.options.confirm,
                notes=tuple(note.packed() for note in self._notes),
                unused_recodes=table.unused_recodes,
                checksums=self._checksums,
            )
        return replace(profile, held_out=self.held_out.count if self.held_out else 0)

    @property
    def has_classes(self) -> bool:
        """Whether the target is certainly a class. A number may look like one at some sites."""
        return self.problem.family.target != "number" or bool(self.fitted.target.levels)

    def inputs_of(self, table: Table) -> Table:
        """The same rows, with the file's own columns in place of a formula's."""
        return table

    def notes(self, table: Table) -> list[Note]:
        """What the analyst is told of the table."""
        return list(notes_about(self.inputs_of(table)))

    def table_profile(self, table: Table) -> Profile:
        kind = self.problem.family.target
        return table_profile(table, self.options, kind == "two classes", kind == "classes")

    def read(self, source: Source) -> Table:
        options = self.options
        group = self.problem.grouped_by
        if not options.columns:
            two_classes = self.problem.family.target == "two classes"
            whole = source.read(lambda path: open_table(path, options, two_classes, group))
            table = without_missing(whole.take(source.rows_of(whole)), options)
            return without_repeats(table) if options.repeated_rows == "drop" else table
        declared, oddities = source.read(lambda path: read_declared(path, options, group))
        self.oddities = self.oddities or oddities
        own = declared.take(source.rows_of(declared))
        # Under privacy the count is public, so a row with no target stays.
        is_whole = ~np.isnan(own.target.values + (own.group.values if own.group else 0))
        return own if self.place.is_private else own.take(np.flatnonzero(is_whole))

    def require_no_doubts(self) -> None:
        tables = self._doubted
        self._doubted = []
        for table in tables:
            doubts = list(self.doubts(table))
            if self.place.is_private:  # whether it stops must not depend on the rows' values
                for doubt in doubts:
                    log.warning(doubt.error(table.path))
                doubts = [doubt for doubt in doubts if doubt.kind == "hidden"]
            stop_for(doubts, table.path, self.options)

    def doubts(self, table: Table) -> Iterator[Doubt]:
        return doubts_about(table, self.options)

    def _split(self, table: Table, test: Source | None) -> tuple[Table, Table | None]:
        if test is not None and self.options.holdout:
            raise InputError("give either --test or data.holdout, not both")
        if test is not None:
            return table, _with_columns_of(table, self.read(test))
        if (count := min(round(self.options.holdout * table.count), table.count - 1)) <= 0:
            return table, None
        random = np.random.default_rng([self.place.seed, self.place.on_roster, table.count])
        order = random.permutation(table.count)
        return table.take(np.sort(order[count:])), table.take(np.sort(order[:count]))

    def fingerprint(self) -> tuple[bytes, int]:
        parts: list[Any] = []
        for table in filter(None, (self.fitted, self.held_out)):
            for c in filter(None, (*table.columns, table.target, table.group)):
                parts += [c.values, repr((c.name, c.levels))]
            if (rows := table.sparse) is not None:
                parts += [rows.data, rows.indices.astype(float), rows.indptr.astype(float)]
        if self.min_rows > 1:  # which decides the rows that are left
            parts.append(f"min_rows {self.min_rows}")
        return digest(*parts), 0

    @cached_property
    def _screen(self) -> Screen:
        """The site's half of dealing with small cells.

        It keeps the rows as they were read, whichever screening is adopted later.
        """
        fitted = self.fitted
        held_out = self.held_out or fitted.take(np.empty(0, int))
        rows = SiteRows(fitted, held_out, self.inputs_of(fitted), self.has_classes)
        parts = self.problem.formula_parts(self.options)
        return Screen(rows, parts, Reading.of(self.options), self.place.guard)

    def first_profile(self) -> Profile:
        return self._screen.first_profile(self.profile) if self.min_rows > 1 else self.profile

    def count_cells(self, screening: str) -> Vector:
        return self._screen.counts(Screening.from_text(screening))

    def adopt(self, screening: str) -> bool:
        if self.min_rows == 1 or screening in ("", self.screening):
            return False
        settled = Screening.from_text(screening)
        screened = self._screen.apply(settled)
        self.fitted = screened.fitted
        self.held_out = self.held_out and screened.held_out
        self.require_screened_rows()
        self.profile = self._screen.last_profile(self.current_profile(), screened, settled)
        self.screening = screening
        self._known_scales = {}
        return True

    def require_screened_rows(self) -> None:
        if not self.fitted.count:
            target = quoted(self.fitted.target.name)
            remedy = f"it has too few rows, in all or of one class of {target}; leave this site out"
            raise too_few_rows(self.min_rows, "no row is left", remedy)

    @property
    def own_min_rows(self) -> int:
        """The fewest rows behind a figure of this site's alone. Masked totals need no such rule."""
        return 1 if self.place.guard.is_pooled else self.min_rows

    def summarise(self, schema: Schema, groups: bool) -> Vector:
        if groups and (places := group_places(self.fitted, schema)) is not None:
            return np.bincount(places, minlength=len(schema.groups)).astype(float)
        if groups or len(schema.arrays) >= self.problem.summaries(self.options):
            return super().summarise(schema, groups)
        return summary(self.fitted, schema)

    def compared(self) -> list[Column]:
        """The columns that it compares with the other sites'."""
        table = self.inputs_of(self.fitted)
        return [] if table.sparse is not None else [*table.columns, table.target]

    def scale(self, column: Column) -> Scale:
        scale = scale_of(column, self.min_rows)
        if self.problem.leans_on_worst_site and column is self.fitted.target:
            return scale._replace(signal=signal_of(self.fitted, self.has_classes))
        return scale

    def _scales(self, names: tuple[str, ...]) -> list[Scale]:
        """A confirmed column is neither doubted nor held against other sites."""
        if names not in self._known_scales:
            columns = self.compared()
            lookup = Lookup([column.name for column in columns])
            places = [None if self.options.is_confirmed(n) else lookup.get(n) for n in names]
            scales = [Scale() if k is None else self.scale(columns[k]) for k in places]
            self._known_scales = {names: scales}
        return self._known_scales[names]

    def scales(self, schema: Schema) -> Vector:
        if self.options.columns:
            return super().scales(schema)
        return np.ravel([scale.summand() for scale in self._scales(schema.compared)])

    def review(self, schema: Schema) -> None:
        if self.options.columns or not schema.totals:
            return
        if len(schema.totals) != TOTALS * len(schema.compared):
            raise ProtocolError("sent totals that do not fit the columns")
        totals = np.reshape(schema.totals, (-1, TOTALS))
        found = map(differences, schema.compared, self._scales(schema.compared), totals)
        stop_for(chain.from_iterable(found), self.fitted.path, self.options)

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        problem = self.problem
        design = self.problem.design(schema, self.options)
        rows = design.encode(self.fitted)
        oracle = mean_of_terms(lambda j: problem.operator(rows.take(j), schema, place), rows.count)
        test = rows.take(np.empty(0, int))
        if self.held_out and self.held_out.count:
            test = self._with_known_labels(design.encode(self.held_out, True), self.held_out.path)
        if place.is_private:
            oracle = oracle.extended(Bounded(design.family, rows, schema))
        labelled = rows.take(np.flatnonzero(~np.isnan(rows.targets)) if place.is_private else None)
        return oracle.extended(
            HeldOut(design.family, labelled, test, len(schema.groups), self.own_min_rows)
        )

    def _with_known_labels(self, rows: EncodedRows, path: str) -> EncodedRows:
        if (is_known := ~np.isnan(rows.targets)).all():
            return rows
        fault = "held-out rows have a label that no fitted row has"
        if not (is_known.any() or self.place.is_private):
            raise InputError(f"{path}: all its {fault}; write them alike, or use data.recode")
        log.warning(f"{path}: {np.sum(~is_known):,} {fault}, and are not scored")
        return rows.take(np.flatnonzero(is_known))

    def own_result(self, site: Site, name: str, told: Result, extras: Extras) -> Result | None:
        held_out = site.oracle.need(HeldOut)
        x = told.solution["x"].ravel()
        if not (held_out.rows.count and (told.evaluation or told.privacy)):
            return None
        empty: dict[str, Any] = {"all": {}, "worst": {}, "groups": {}}
        known = told.evaluation or {"answer": empty, "alone": empty}
        own = held_out.own_figures(site, [x, *(extras if told.evaluation else [x])])
        figures = {model: scopes | {"sites": {name: own[model]}} for model, scopes in known.items()}
        return told.changed(evaluation=figures)


def _with_columns_of(fitted: Table, test: Table) -> Table:
    if (fitted.sparse is None) != (test.sparse is None):
        raise InputError(f"{test.path}: must be LIBSVM exactly if {fitted.path} is")
    theirs = {name_key(column.name): column for column in (*test.columns, test.target)}
    mine = (*fitted.columns, fitted.target)
    if lacking := [quoted(column.name) for column in mine if name_key(column.name) not in theirs]:
        raise InputError(f"{test.path}: lacks {listed(lacking)}, which {fitted.path} has")
    columns = [theirs[name_key(column.name)] for column in mine]
    for own, other in zip(mine, columns, strict=True):
        if bool(own.levels) != bool(other.levels) and own.present.size and other.present.size:
            raise InputError(
                f"{test.path}: column {quoted(own.name)} holds"
                f" {'text' if other.levels else 'numbers'},"
                f" unlike in {fitted.path}; write it alike, or list it in data.categorical"
            )
    return replace(test, columns=tuple(columns[:-1]), target=columns[-1])


def review_together(sites: Sequence[SiteData[Any]], schema: Schema) -> None:
    """Compare tables that are all in this process, as their sites would."""
    if not schema.compared:
        return
    totals = np.sum([site.scales(schema) for site in sites], axis=0)
    faults = Faults()
    for site in sites:
        with faults.noted():
            site.review(replace(schema, totals=tuple(totals.tolist())))
    faults.raise_any()
