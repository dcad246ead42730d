"""A fitted linear model in the data's own units, and its predictions for new rows."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from fedsp.core.errors import InputError, quoted
from fedsp.core.result import Result
from fedsp.core.vectors import Matrix, Vector
from fedsp.linear.design import INTERCEPT, Design, by_class, column_names
from fedsp.linear.families import ALL_FAMILIES, Family, Predictions, Ranking
from fedsp.linear.products import Product, multiplied
from fedsp.tables.cells import Cells, Grid
from fedsp.tables.declared import read_declared
from fedsp.tables.encode import raw_features
from fedsp.tables.frames import Frame
from fedsp.tables.model_frame import Analysis, derived, input_features
from fedsp.tables.names import name_key, name_keys, position_of
from fedsp.tables.opening import libsvm_rows, open_grid
from fedsp.tables.options import SAVING_KEYS, DataOptions
from fedsp.tables.schema import Feature, Schema
from fedsp.tables.sheet import Sheet, leave_out_extra_rows
from fedsp.tables.signs import TOTALS, Usual
from fedsp.tables.table import Column, LibsvmFile, Table, typed_column

# Reading rows for a fitted model: its features are known, and the target may be absent.


def read_new_rows(
    source: str | Frame, options: DataOptions, target: str, features: Sequence[Feature], named: bool
) -> Table:
    found = open_grid(source, options)
    path = str(source)
    if isinstance(found, str) == bool(features):
        raise InputError(f"{path}: the model needs {'a table' if features else 'LIBSVM rows'}")
    if isinstance(found, str):
        return LibsvmFile(path, libsvm_rows(found)).take(slice(None))
    if isinstance(source, Frame) and not named:  # a frame cannot be without names
        found = replace(found, header=None)
    grid = found if found.header else _with_target(found, path, target, features, options)
    sheet = Sheet(grid, path, options)
    if sheet.named != named:
        raise InputError(
            f"{path}: needs {'a' if named else 'no'} header,"
            " like the files that the model was fitted to"
        )
    return _features_in(sheet, target, features)


def _features_in(sheet: Sheet, target: str, features: Sequence[Feature]) -> Table:
    keys = name_keys(sheet.names)
    places = {}
    for feature in features:
        k = position_of(feature.name, sheet.names)
        if k is not None and keys.count(keys[k]) == 1 and k not in places:
            places[k] = feature
        else:
            fault = f"needs exactly one column {quoted(feature.name)}; data.rename can give one"
            sheet.faults.append(InputError(f"{sheet.path}: {fault}"))
    quantities = [k for k, feature in places.items() if not feature.levels]
    leave_out_extra_rows(sheet, quantities + sheet.find([target], "", required=False))
    columns = []
    for k, feature in places.items():
        with sheet.faults.noted():
            column = typed_column(sheet, k, True) if feature.levels else _quantity(sheet, k)
            columns.append(replace(column, name=feature.name))
    sheet.faults.raise_any(sheet.path)
    return Table(
        sheet.path, sheet.lines, Column(target, np.empty(0)), tuple(columns), unit=sheet.unit
    )


def _quantity(sheet: Sheet, k: int) -> Column:
    values = sheet.numbers(k)
    if np.isinf(values).any():
        raise sheet.error(int(np.isinf(values).argmax()), k, "is not a number; correct it")
    return Column(sheet.names[k], values)


def _with_target(
    grid: Grid, path: str, target: str, features: Sequence[Feature], options: DataOptions
) -> Grid:
    """Columns with no header go by their numbers, so a target that was left out is put back."""
    number_of = {name_key(new): old.split()[-1] for old, new in options.rename.items()}
    names = (target, *(feature.name for feature in features), *options.drop)
    given = [number_of.get(name_key(n), name_key(n).removeprefix("column")) for n in names]
    if not all(map(str.isdecimal, given[: 1 + len(features)])):
        return grid
    width = max(int(number) for number in given if number.isdecimal())
    count = len(grid.columns)
    if count not in (width, width - 1):
        raise InputError(
            f"{path}: has {count} columns; the model needs {width},"
            f" or {width - 1} without the target"
        )
    k = int(given[0]) - 1
    blank = Cells([""], np.zeros(grid.lines.size, np.int32))
    return replace(grid, columns=grid.columns[:k] + [blank] * (width - count) + grid.columns[k:])


# A fitted linear model in the data's own units, and its predictions for new rows.


FORMAT = 4


class FittedModel(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A linear model in the data's own units, as model.json holds it.

    With softmax, each coefficient and the intercept is a list with a number per class.
    """

    format: int
    converged: bool
    link: str
    target: str
    labels: tuple[str, ...]
    features: tuple[Feature, ...]
    named: bool
    zero_based: bool
    coefficients: list[float | list[float]]
    intercept: float | list[float] | None
    fill: list[float] | None  # what stands in for a missing value
    data: DataOptions
    products: tuple[Product, ...] | None = None  # what the coefficients are of, if not the features
    offsets: tuple[int, ...] = ()  # features that are added to the score as they are
    site: str | None = None  # whose own model it is
    read: dict[str, Any] = {}  # the reader's keys of the site that holds this file
    usual: dict[str, Usual] = {}  # by column of the fitted files

    @property
    def family(self) -> Family:
        return {each.link: each for each in (Ranking(), *ALL_FAMILIES.values())}[self.link]

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes that have coefficients of their own."""
        return self.labels if self.family.target == "classes" else ()

    @property
    def row_names(self) -> list[str]:
        names = column_names(self.features, len(self.coefficients), self.zero_based)
        if self.products is not None:
            names = [product.name for product in self.products]
        return names + [INTERCEPT] * (self.intercept is not None)

    def table(self) -> Matrix:
        return np.array(self.coefficients + [self.intercept] * (self.intercept is not None))

    def named_coefficients(self) -> list[tuple[str, float]]:
        names = by_class(self.row_names, self.classes)
        return list(zip(names, self.table().ravel().tolist(), strict=True))


def fitted(design: Design, result: Result, reader: Mapping[str, Any]) -> FittedModel:
    schema = design.schema
    options = design.options
    table = design.coefficients(result.solution["x"].ravel())
    table[design.width :] += design.target_shift
    rows = (table if design.classes else table[:, 0]).tolist()
    is_filled = (options.missing == "mean" or options.columns) and not schema.sparse
    return FittedModel(
        format=FORMAT,
        converged=result.status in ("converged", "trained"),
        link=design.family.link,
        target=schema.target,
        labels=schema.labels,
        features=schema.features,
        named=schema.named,
        zero_based=schema.zero_based,
        coefficients=rows[: design.width],
        intercept=rows[-1] if len(rows) > design.width else None,
        fill=schema.arrays[0][:-1].tolist() if is_filled else None,
        data=options,
        read=msgspec.to_builtins(dict(reader)),
        usual=_usual(schema),
    )


def _usual(schema: Schema) -> dict[str, Usual]:
    by_column = zip(schema.compared, np.reshape(schema.totals, (-1, TOTALS)), strict=False)
    return {name: usual for name, totals in by_column if (usual := Usual.of(totals))}


def read_model(location: Path | Result) -> FittedModel:
    if isinstance(location, Result):
        if location._model is None:
            raise InputError("this result holds no model; give the result of a run on tables")
        return msgspec.json.decode(location._model, type=FittedModel)
    path = location / "model.json" if location.is_dir() else location.with_name("model.json")
    try:
        values = json.loads(path.read_bytes())
        if values["format"] > FORMAT:
            raise InputError(f"{path}: was written by a newer fedsp; upgrade")
        (model := msgspec.convert(values, FittedModel)).named_coefficients()  # its parts must fit
        return model
    except OSError:
        remedy = "give the --out folder of a run on tables"
        raise InputError(f"{location}: holds no model.json; {remedy}") from None
    except (ValueError, TypeError, KeyError, msgspec.ValidationError):
        raise InputError(f"{path}: is damaged; run the job again to rewrite it") from None


def predictions(
    model: FittedModel,
    rows: str | Frame,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
) -> Predictions:
    """The columns that `fedsp predict` writes. `overrides` are reader keys for these rows."""
    if not (model.converged or force):
        raise InputError(
            "the model's run did not finish, so it may be poor; run the job on, or add --force"
        )
    # The job's keys were for files that may well be saved in another way. A site's own still hold.
    options = replace(model.data, **{key: None for key in SAVING_KEYS if key != "value_labels"})
    own = msgspec.convert(model.read, DataOptions)
    options = options.with_reader({key: getattr(own, key) for key in model.read})
    table = _new_rows(model, rows, options.with_reader(overrides or {}), force)
    return {"line": table.lines, **model.family.predictions(_scores(model, table), model.labels)}


def _new_rows(model: FittedModel, path: str | Frame, options: DataOptions, force: bool) -> Table:
    """Read rows to be scored, with the model's features. The file need not have the target."""
    if options.columns:
        unused = {name_key(name) for name in options.drop}
        used = {n: c for n, c in options.columns.items() if name_key(n) not in unused}
        return read_declared(path, replace(options, columns=used), None, with_target=False)[0]
    variables = Analysis.of(options).variables_behind(model.features) if options.formula else None
    features = model.features
    if variables is not None:
        features = input_features(variables, options, features)
    table = read_new_rows(path, options, model.target, features, model.named)
    if not force:
        _require_usual(table, model.usual, options)
    return table if variables is None else replace(table, columns=tuple(derived(table, variables)))


def _require_usual(table: Table, usual: Mapping[str, Usual], options: DataOptions) -> None:
    known = {name_key(name): each for name, each in usual.items()}
    for column in table.columns:
        if column.levels or options.is_confirmed(column.name):
            continue
        if (fitted := known.get(name_key(column.name))) and (
            fault := fitted.misfit(column.present)
        ):
            raise InputError(
                f"{table.path}: column {quoted(column.name)} {fault}; convert it with data.scale or"
                " data.recode, or if it is right as it is, add --force"
            )


def _scores(model: FittedModel, table: Table) -> Vector:
    schema = Schema(
        shape=(len(model.coefficients),),
        features=model.features,
        sparse=not model.features,
        zero_based=model.zero_based,
    )
    features = raw_features(table, schema, None if model.fill is None else np.array(model.fill))
    if model.features and np.isnan(features).any():
        row, column = np.argwhere(np.isnan(features))[0]
        name = column_names(model.features, 0, True)[column]
        raise InputError(
            f"{table.where(row)}: no value for {quoted(name)};"
            " fill it in, or fit the model with data.missing: mean"
        )
    offsets = features[:, model.offsets].sum(axis=1) if model.offsets else 0.0
    if model.products is not None and model.features:
        features = multiplied(features, model.products)
    found = features @ np.array(model.coefficients) + np.array(model.intercept or 0.0)
    return (found.T + offsets).T
