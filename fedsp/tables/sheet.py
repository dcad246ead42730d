"""A table's named columns of cells, with the keys that go by column applied."""

import contextlib
import difflib
import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fedsp.core.errors import InputError, listed, quoted, suggestion
from fedsp.core.vectors import Indices, Vector
from fedsp.tables import numbers
from fedsp.tables.cells import UNCALCULATED, Cells, Grid, Origin, row_identities
from fedsp.tables.doubts import Doubt
from fedsp.tables.frames import Frame, frame_grid
from fedsp.tables.names import code_key, level_key, name_key, position_of, tells_codes_apart
from fedsp.tables.opening import grid_in
from fedsp.tables.options import DataOptions, Reading

log = logging.getLogger("fedsp")


_RECALCULATE = "is a formula with no stored value; open the workbook in a spreadsheet and save it"
_MISSPELT = 0.8  # difflib's ratio
_MOST_ABSENT = 50  # of a key's columns that are looked at one by one
LISTS_CODES = (
    "looks like a list of several codes, not a number with a decimal comma; give each code a"
    " column, or list the column in data.categorical or data.drop"
)


class Sheet:
    """Named columns. Given a Grid, it leaves errors of whole lines in `faults` for the caller."""

    def __init__(
        self, raw: bytes | Frame | Grid, path: str, options: DataOptions, numbers_only: bool = False
    ) -> None:
        raw = frame_grid(raw) if isinstance(raw, Frame) else raw
        grid = raw if isinstance(raw, Grid) else grid_in(raw, path, options, numbers_only)
        self.path = path
        self.options = options
        self.faults = grid.faults
        self.lines = grid.lines
        self.unit = grid.unit
        self.separator = grid.separator
        self._hidden_lines = grid.hidden_lines
        self.barred: set[int] = set()
        self.doubts: list[Doubt] = []
        self.columns = list(grid.columns)
        self.named = grid.header is not None
        for note in grid.notes:
            log.warning(note)
        if grid is not raw:
            self.faults.raise_any(path)
        unnamed = (f"column {k}" for k in range(1, len(self.columns) + 1))
        self.names = [" ".join(name.split()) for name in grid.header or unnamed]
        if any(name.startswith(UNCALCULATED) for name in self.names):
            raise InputError(f"{path}: a cell of the header {_RECALCULATE}")
        if self.separator == "," and not (self.named or options.separator or options.columns):
            self._refuse_split_decimals()
        reading = Reading.of(options)
        self.barred = self._barred_columns(reading)
        self.rename(options.rename)
        for k in self.barred:
            self.names[k] = ""
            self.columns[k] = Cells([""], np.zeros(self.lines.size, np.int32))
        self.verbatim = set(self.find(options.verbatim, "", required=False))
        self.origin: Origin | None = None
        if reading.watched_recodes is not None:
            identities = row_identities(grid.columns, self.lines.size)
            self.origin = Origin(self.lines, identities, self._edits(reading.watched_recodes))
        # For each value of data.recode, in order: its column, and whether no row holds it
        self._recoded: list[tuple[list[int], bool]] = []
        for name, codes in options.recode.items():
            used = [self._recode(k, codes) for k in self._find_renamed(name)]
            places = self._find_renamed(name)
            self._recoded += [(places, not (used and old in used[0])) for old in codes]
        self._scales = {
            k: by for name, by in options.scale.items() for k in self._find_renamed(name)
        }
        self.note_absent(
            [n for n in options.scale if not self._find_renamed(n)], "data.scale", options.scale
        )

    def note_absent(self, names: Iterable[str], key: str, given: Iterable[str] = ()) -> None:
        """Note the columns that a key names and this file has not.

        Each may be another site's, or a slip. `given` are the key's other names.
        """
        places = self._places(names)
        absent = [name for name, place in places.items() if place is None]
        taken = {*places.values(), *self._places(given).values()}
        others = {name_key(own): own for k, own in enumerate(self.names) if k not in taken}
        for name in absent[:_MOST_ABSENT]:
            if close := difflib.get_close_matches(name_key(name), others, 1, _MISSPELT):
                self.doubts.append(Doubt("misspelt", others[close[0]], f"{key} has {quoted(name)}"))
            else:
                log.warning(f"{self.path}: has no column {quoted(name)} for {key}")
        if more := len(absent[_MOST_ABSENT:]):
            log.warning(f"{self.path}: lacks {more:,} more of the columns in {key}")

    @property
    def hidden_rows(self) -> int:
        return int(np.isin(self.lines, list(self._hidden_lines)).sum()) if self._hidden_lines else 0

    def unused_recodes(self, used: Collection[int]) -> tuple[bool, ...]:
        """For each value of data.recode, whether no row holds it.

        A site that guards its rows does not tell what the columns that a job drops hold.
        """
        return tuple(
            is_unused and (self.origin is None or all(k in used for k in places))
            for places, is_unused in self._recoded
        )

    def _barred_columns(self, reading: Reading) -> set[int]:
        """The columns that the site does not offer. No rename of a job's can bring one in."""
        if reading.offered is None:
            return set()
        as_read = self.names, self.named
        self.rename(reading.own_renames)
        offered = self.find(reading.offered, "the site's list of columns", is_secret=True)
        self.names, self.named = as_read
        return set(range(len(self.names))).difference(offered)

    def _edits(self, recodes: Mapping[str, Iterable[str]]) -> dict[tuple[str, str], Indices]:
        """The lines that hold each value which the job recodes, or takes for a gap."""
        named = [(k, codes) for name, codes in recodes.items() for k in self._find_renamed(name)]
        for k in range(len(self.names)):
            gaps = [word for word in self.own_gaps(k) or () if not numbers.is_missing_number(word)]
            named += [(k, gaps)] if gaps else []
        edits = {}
        for k, values in named:
            cells = self.columns[k].as_text()
            key = self._recode_key(k, cells)
            keys = list(map(key, cells.texts))
            for value, wanted in zip(values, map(key, values), strict=True):
                rows = cells.rows_with([each == wanted for each in keys])
                edits[self.names[k], value] = self.lines[rows]
        return edits

    def _recode_key(self, k: int, cells: Cells) -> Callable[[str], str]:
        """What makes two spellings the same value in this column."""
        if k in self.verbatim:
            return str
        is_coded = k in self.find(self.options.categorical, "", required=False)
        return code_key if is_coded and tells_codes_apart(cells.texts) else _cell_key

    def _find_renamed(self, name: str) -> list[int]:
        return self.find([self.options.rename.get(name, name), name], "", required=False)[:1]

    def _recode(self, k: int, codes: Mapping[str, str | None]) -> set[str]:
        """Return the old values that occur."""
        cells = self.columns[k].as_text()
        key = self._recode_key(k, cells)
        new = {key(old): (value or "").strip() for old, value in codes.items()}
        keys = list(map(key, cells.texts))
        self.columns[k] = Cells.coded(list(map(new.get, keys, cells.texts)), cells.places)
        held = set(keys)
        return {old for old in codes if key(old) in held}

    def rename(self, renames: Mapping[str, str]) -> None:
        """Apply `data.rename`. A name that this file lacks may be another site's, and is passed."""
        names = self.names.copy()
        keys = list(map(name_key, self.names))
        renamed = set()
        for old, new in renames.items():
            is_for_others = self.named and name_key(old) not in keys and name_key(new) in keys
            for k in () if is_for_others else self.find([old], "", required=False):
                names[k] = " ".join(new.split())
                renamed.add(k)
        by_number = sum(map(str.isdecimal, renames))
        self.names = names
        self.named = self.named or len(names) == len(renamed) >= by_number

    def _places(self, wanted: Iterable[str]) -> dict[str, int | None]:
        by_key: dict[str, list[int]] = {}
        for k, name in enumerate(self.names):
            by_key.setdefault(name_key(name), []).append(k)

        def place(name: str) -> int | None:
            if alike := by_key.get(name_key(name)):
                exact = position_of(name, self.names) if alike[1:] else None
                return alike[0] if exact is None else exact
            is_number = name.isdecimal() and len(name) < 10
            return int(name) - 1 if is_number and 1 <= int(name) <= len(self.names) else None

        return {name: place(name) for name in dict.fromkeys(wanted)}

    def find(
        self, wanted: Iterable[str], key: str, required: bool = True, is_secret: bool = False
    ) -> list[int]:
        """The positions of columns given by name, or by number from 1.

        If it `is_secret`, an error tells no other party of the columns that there are.
        """
        wanted = list(wanted)
        places = self._places(wanted)
        found = []
        for name in wanted:
            if (place := places[name]) is not None:
                found.append(place)
            elif required:
                names = list(filter(None, self.names))
                hint = (
                    suggestion(name, names) if self.named else "it has no header, so use a number"
                )
                if self.barred:
                    hint = f"the site offers only {listed(names, 50)}"
                # With declared columns nothing has checked that the first row is a header.
                raise InputError(
                    f"{self.path}: no column {quoted(name)} for {key}; {hint}",
                    private=hint if self.options.columns or is_secret else None,
                )
        return found

    def leave_out(self, rows: Iterable[int]) -> None:
        kept = np.delete(np.arange(self.lines.size), list(rows))
        self.lines = self.lines[kept]
        for k, cells in enumerate(self.columns):
            self.columns[k] = cells.take(kept)

    def own_gaps(self, column: int) -> tuple[str, ...] | None:
        """What `missing_values` gives in place of the usual spellings."""
        given = self.options.missing_values
        return self._gaps_by_column.get(column) if isinstance(given, dict) else given

    def gap_test(self, column: int, usual: Callable[[str], bool]) -> Callable[[str], bool]:
        if (own := self.own_gaps(column)) is None:
            return usual
        keys = set(map(_cell_key, own))
        return lambda cell: not cell or _cell_key(cell) in keys

    def numbers(self, column: int) -> Vector:
        """NaN stands for a missing cell, and infinity for one that is not a finite number."""
        cells = self.columns[column]
        mark = self._decimal_mark(column)
        if cells.samples and mark != cells.mark:
            cells = cells.as_text()
        parsed = numbers.parse_numbers(cells.texts, mark)
        is_gap = self.gap_test(column, numbers.is_missing_number)
        for k in np.flatnonzero(~np.isfinite(parsed)):
            parsed[k] = np.nan if is_gap(cells.texts[k]) else np.inf
        values = cells.spread(parsed)
        codes = [float(level_key(c)) for c in self.own_gaps(column) or () if numbers.is_number(c)]
        values = np.where(np.isin(values, codes), np.nan, values) if codes else values
        return self.scaled(column, values)

    def scaled(self, column: int, values: Vector) -> Vector:
        if (by := self._scales.get(column)) is None:
            return values
        factor, offset = (*by, 0.0)[:2]
        with np.errstate(all="ignore"):
            return np.where(np.isfinite(values), values * factor + offset, values)

    def error(self, row: int, column: int, problem: str, detail: str = "") -> InputError:
        """An error about one cell.

        `detail` is a part of `problem` that counts rows, and so stays at the site.
        """
        cells = self.columns[column]
        text = (cells if cells.text_at(row) is not None else cells.as_text()).text_at(row) or ""
        if text.startswith(UNCALCULATED):
            text = text[1:]
            problem = _RECALCULATE
        return InputError(
            f"{self.where(row)}, {self.called(column)}: {quoted(text)} {problem}",
            private=quoted(text),
            details=[self.where(row).removeprefix(self.path), detail],
        )

    def where(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.lines[row]}"

    def called(self, column: int) -> str:
        name = self.names[column]
        numbered = f"column {column + 1}"
        return numbered if name in ("", numbered) else f"column {quoted(name)}"

    @cached_property
    def _gaps_by_column(self) -> dict[int, tuple[str, ...]]:
        given = self.options.missing_values
        assert isinstance(given, dict)
        return {k: given[name] for name in given for k in self.find([name], "", required=False)}

    @cached_property
    def _proofs(self) -> list[set[str]]:
        return [numbers.proven_marks([*cells.samples, *cells.texts]) for cells in self.columns]

    @cached_property
    def _file_proofs(self) -> set[str]:
        return set().union(*self._proofs)

    def _decimal_mark(self, column: int) -> str:
        if self.options.decimal:
            return self.options.decimal
        cells = self.columns[column]
        proven = self._proofs[column] or self._file_proofs
        has_points = "." in self._file_proofs or self.unit == "row"
        if self._proofs[column] == {","} and has_points:
            cells = cells.as_text()
            if cell := numbers.list_of_codes(cells.texts):
                problem = f"is among decimal points in other columns, and {LISTS_CODES}"
                raise self.error(cells.first_row(cell), column, problem)
        if len(proven) == 1:
            return next(iter(proven))
        for mark in ",." if self.separator == ";" or proven else ",":
            if numbers.doubtful_cell([*cells.samples, *cells.texts], mark) or (
                proven and cells.samples
            ):
                cells = cells.as_text()
            if cell := numbers.doubtful_cell(cells.texts, mark):
                problem = (
                    'may hold a decimal mark or group thousands; set data.decimal to "." or ","'
                )
                raise self.error(cells.first_row(cell), column, problem)
        return "."

    def _refuse_split_decimals(self) -> None:
        if len(self.columns) != 2 or self.columns[1].samples:
            return
        wholes, parts = (cells.as_text().texts for cells in self.columns)
        if all(map(str.isdecimal, parts)) and (
            wholes == ["0"] or any(part[0] == "0" and part[1:] for part in parts)
        ):
            raise InputError(
                f"{self.path}: may be two columns, or one with decimal commas;"
                ' set data.separator to "," or none'
            )


def _cell_key(cell: str) -> str:
    return level_key(cell) or cell.strip()


# Rows among a table's data that are not data: a second header, and totals.


_TOTAL = re.compile(
    r"\b(?:(?:sub|sous-)?tota(?:ls?|le|al|ux)|sum|summe|suma|somme|(?:ins)?gesamt(?:ergebnis)?"
    r"|razem|итого|всего|合計|合计|总计)\b|^(?:all|overall|average|avg|mean|mittelwert|moyenne)\W*$",
    re.I,
)
_MOST_HEADERS = 4


def leave_out_extra_rows(sheet: Sheet, columns: Sequence[int]) -> None:
    """Leave out rows of totals, and a second header.

    `columns` are those that may hold quantities. A second header is noted as a fault.
    """
    if extra := further_headers(sheet, columns):
        rows = extra + (sheet.options.header_rows or 1)
        remedy = f"to skip it and keep the names, set data.header_rows to {rows}"
        fault = f"{sheet.where(0)}: is a second header, with text above the numbers"
        sheet.faults.append(
            InputError(f"{fault}; {'remove it' if sheet.unit == 'row' else remedy}")
        )
        sheet.leave_out(range(extra))
    totals = _labelled_totals(sheet, columns) or _unlabelled_total(sheet, columns)
    if totals:
        lines = listed([str(sheet.lines[row]) for row in totals])
        log.warning(
            f"{sheet.path}, {sheet.unit} {lines}: left out as a total of the other rows, not data"
        )
        sheet.leave_out(totals)


def _quantities(sheet: Sheet, columns: Sequence[int]) -> Iterator[Vector]:
    for k in columns:
        with contextlib.suppress(InputError):  # reported when the column is read
            yield sheet.numbers(k)


def _is_only_once(cells: Cells, row: int) -> bool:
    return np.count_nonzero(cells.places == cells.places[row]) == 1


def further_headers(sheet: Sheet, columns: Sequence[int]) -> int:
    def is_words(row: int) -> bool:
        texts = (sheet.columns[k].text_at(row) for k in columns)
        return not any(
            text is None
            or text.startswith(UNCALCULATED)
            or numbers.is_number(text)
            or numbers.looks_like_quantity(text)
            for text in texts
        )

    most = min(_MOST_HEADERS, sheet.lines.size - 1) if sheet.named else 0
    count = next((row for row in range(most + 1) if not is_words(row)), 0)
    if not count or count == sheet.lines.size:
        return 0
    above_numbers = [
        np.isinf(values[:count])
        for values in _quantities(sheet, columns)
        if np.isfinite(values[count:]).any()
    ]
    found = np.sum(above_numbers, axis=0) if above_numbers else np.zeros(count)
    # One word above numbers may be a slip, unless nothing in its row occurs again.
    is_clear = found[0] > 1 or all(_is_only_once(sheet.columns[k], 0) for k in columns)
    return int(np.flatnonzero(found)[-1]) + 1 if found[0] and is_clear else 0


def _labelled_totals(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """Rows with a label such as Total whose numbers add up. The word alone may be a category."""
    last = sheet.lines.size - 1
    for name, cells in zip(sheet.names, sheet.columns, strict=True):
        ends = [cells.text_at(row) or "" for row in (0, last)]
        if len(cells.texts) > 10_000 and not any(map(_TOTAL.search, ends)):
            continue
        if numbers.are_plain(cells.texts):
            continue
        is_label = [bool(_TOTAL.search(text)) for text in cells.texts]
        if not any(is_label):
            continue
        marked = np.flatnonzero(cells.rows_with(is_label))
        alone = [row for row in (last, 0) if row in marked and _is_only_once(cells, row)]
        for rows in (marked, *(np.array([row]) for row in alone)):
            if _add_up(list(_quantities(sheet, columns)), rows):
                return rows.tolist()
        if last in alone and last > 2:
            sheet.doubts.append(
                Doubt("total", name or "column 1", f"{sheet.unit} {sheet.lines[last]}")
            )
    return []


def _add_up(quantities: list[Vector], rows: Indices) -> bool:
    """Whether each row is in some column a sum, or is in every column the mean."""
    is_sum = False
    means = []
    for values in quantities:
        stated = values[rows]
        data = np.where(np.isfinite(values), values, 0.0)
        data[rows] = 0
        if not np.isfinite(stated).any() or np.count_nonzero(data) < 2:
            continue
        sections = np.diff(data.cumsum()[rows], prepend=0)
        sums = _near(stated, sections) | _near(stated, data.sum())
        is_mean = _near(stated, data.sum() / np.isfinite(np.delete(values, rows)).sum(), 0.01)
        if np.abs(stated).max() > np.abs(data).max():
            is_sum |= bool(sums.any() and (sums | is_mean).all())
        means.append(bool(is_mean.all()))
    return is_sum or (rows.size == 1 and len(means) > 1 and all(means))


def _unlabelled_total(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """The last row, if each of its numbers is the sum of its column."""
    last = sheet.lines.size - 1
    proofs = 0
    for values in _quantities(sheet, columns):
        if np.isfinite(values[last]):
            if not _near(values[last], np.sum(values[:last], where=np.isfinite(values[:last]))):
                return []
            data = np.abs(values[:last][np.isfinite(values[:last])])
            proofs += bool(np.count_nonzero(data) >= 5 and abs(values[last]) > data.max())
    return [last] if proofs > 1 else []


def _near(stated: Vector, exact: Vector | float, rounding: float = 0.001) -> NDArray[np.bool_]:
    return np.abs(stated - exact) <= rounding * np.abs(exact)
