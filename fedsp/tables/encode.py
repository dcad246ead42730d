"""From a site's table and the agreed schema to a matrix of features and a vector of targets."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fedsp.core.errors import InputError, quoted
from fedsp.core.vectors import Indices, Matrix, Vector, pieces
from fedsp.tables.cells import in_threads
from fedsp.tables.names import name_keys, positions_among
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Feature, Schema, is_negative
from fedsp.tables.table import Column, Table

log = logging.getLogger("fedsp")

_BLOCK_NUMBERS = 1 << 17  # so many stay in the processor's cache
# From this width, rows with so few numbers stay sparse
_SPARSE_WIDTH = 200
_SPARSE_SHARE = 0.1


def raw_features(
    table: Table, schema: Schema, fill: Vector | None = None, lenient: bool = False
) -> Any:
    """Dense with `fill` or NaN for gaps, or sparse. Text becomes one indicator per category.

    If `lenient`, a category or an index that the schema lacks counts for nothing.
    """
    if schema.sparse:
        from scipy.sparse import csr_array

        rows = table.sparse
        first = int(not schema.zero_based)
        if lenient:
            padded = (rows.shape[0], max(rows.shape[1], first + schema.width))
            matrix = csr_array((rows.data, rows.indices, rows.indptr), padded)
            return matrix[:, first : first + schema.width]
        indices = rows.indices - first
        if indices.size and not 0 <= indices.min() <= indices.max() < schema.width:
            raise InputError(
                f"{table.path}: has an index outside {first} to {schema.width - 1 + first}"
            )
        return csr_array((rows.data, indices, rows.indptr), shape=(rows.shape[0], schema.width))
    return _dense(table, schema, fill, lenient)


def _parts(
    table: Table, schema: Schema, lenient: bool = False
) -> list[tuple[Vector, Matrix | None]]:
    columns = dict(zip(name_keys([c.name for c in table.columns]), table.columns, strict=True))
    keys = name_keys([feature.name for feature in schema.features])
    if not columns.keys() >= set(keys):
        raise InputError(f"{table.path}: the server's columns are not those of this file")
    pairs = zip(map(columns.__getitem__, keys), schema.features, strict=True)
    return [
        (column.values, _indicators(table, column, feature, lenient)) for column, feature in pairs
    ]


def _codes(values: Vector, indicators: Matrix) -> Indices:
    return np.fmin(values, len(indicators) - 1).astype(np.intp)


def _dense(table: Table, schema: Schema, fill: Vector | None, lenient: bool) -> Matrix:
    """The matrix is the only large array that this makes."""
    parts = _parts(table, schema, lenient)
    matrix = np.empty((table.count, schema.width))

    def write(rows: slice) -> None:
        matrix[rows] = _block(parts, rows, fill)

    blocks = pieces(table.count, max(256, _BLOCK_NUMBERS // schema.width))
    list((in_threads if len(blocks) > 4 else map)(write, blocks))
    return matrix


def _sparse(table: Table, schema: Schema, fill: Vector | None, lenient: bool) -> Any:
    from scipy.sparse import csr_array, vstack

    parts = _parts(table, schema, lenient)
    blocks = pieces(table.count, 256)
    return csr_array(vstack([csr_array(_block(parts, rows, fill)) for rows in blocks]))


def _block(parts: list[tuple[Vector, Matrix | None]], rows: slice, fill: Vector | None) -> Matrix:
    block = np.vstack(
        [
            values[rows] if ones is None else ones.T.take(_codes(values[rows], ones), axis=1)
            for values, ones in parts
        ]
    ).T
    if fill is not None and (gaps := np.isnan(block)).any():
        np.copyto(block, fill, where=gaps)
    return block


def _indicators(table: Table, column: Column, feature: Feature, lenient: bool) -> Matrix | None:
    """A row for each of the site's categories, and a last one for a gap."""
    if not feature.levels:
        return None
    indicators = np.zeros((len(column.levels) + 1, len(feature.levels)))
    indicators[-1] = np.nan
    for code, place in column.places_among(feature.levels).items():
        if place is not None:
            indicators[code, place] = 1.0
        elif lenient and (count := np.sum(column.values == code)):
            log.warning(
                f"{table.path}: no fitted row has {quoted(column.levels[code])} in column"
                f" {quoted(feature.name)}, so it counts for nothing in {count:,} held-out rows"
            )
        elif (rows := column.values == code).any():
            level = quoted(column.levels[code])
            raise InputError(
                f"{table.where(int(rows.argmax()))}: the model has no category {level} in column"
                f" {quoted(feature.name)}; map it to a known one with data.recode",
                private=level,
                details=[table.line(int(rows.argmax()))],
            )
    return indicators


def raw_targets(table: Table, schema: Schema, lenient: bool = False) -> Vector:
    """Numbers; or −1 and 1; or a class's position. If `lenient`, an unknown label is NaN."""
    if schema.has_classes:
        return _places(table.target, schema.labels)
    if not schema.labels:
        return table.target.values
    signs = np.where(is_negative(table.target, table.negatives or schema.labels[:1]), -1.0, 1.0)
    if lenient and not table.negatives:
        signs[np.isnan(_places(table.target, schema.labels))] = np.nan
    return signs


def group_places(table: Table, schema: Schema) -> Indices | None:
    """Each row's group. One that no fitted row has comes after all the others."""
    if table.group is None:
        return None
    return np.fmin(_places(table.group, schema.groups), len(schema.groups)).astype(np.intp)


def _places(column: Column, agreed: Sequence[str]) -> Vector:
    distinct, codes = np.unique(column.values, return_inverse=True)
    if column.levels:
        places = column.places_among(agreed)
        found = [places.get(code) for code in distinct.tolist()]
    else:
        found = positions_among([f"{value + 0.0:.15g}" for value in distinct], agreed)
    return np.array([np.nan if place is None else place for place in found], float)[codes]


def summary(table: Table, schema: Schema) -> Vector:
    """Per column, target last: the count, and the sum; or given means, of squared deviations."""
    targets = raw_targets(table, schema)
    if schema.sparse:
        features = raw_features(table, schema)
        counts = np.full(schema.width + 1, float(targets.size))
        sums = np.append(features.sum(axis=0), targets.sum())
        if schema.arrays:
            squares = np.append(features.multiply(features).sum(axis=0), targets.dot(targets))
            sums = squares - schema.arrays[0] * (2 * sums - counts * schema.arrays[0])
        return np.concatenate([counts, sums])

    def encoded() -> Iterator[Vector]:
        for values, indicators in _parts(table, schema):
            if indicators is None:
                yield values
            else:
                codes = _codes(values, indicators)
                yield from (indicator.take(codes) for indicator in indicators.T)
        yield targets

    found = np.zeros((2, schema.width + 1))
    for k, values in enumerate(encoded()):
        terms = (values - schema.arrays[0][k]) ** 2 if schema.arrays else values
        if (gaps := np.isnan(terms)).any():
            terms = terms[~gaps]
        found[:, k] = terms.size, _sum_in_order(terms)
    return found.ravel()


def _sum_in_order(terms: Vector) -> float:
    """Row after row, so that every release of fedsp gets the same bits."""
    total = 0.0
    for start in range(0, terms.size, _BLOCK_NUMBERS):
        total = np.append(total, terms[start : start + _BLOCK_NUMBERS]).cumsum()[-1]
    return total


def statistic(total: Vector, schema: Schema) -> Vector:
    """A statistic of each column, from the sum of the sites' summaries: the means, then the
    deviations once gaps are filled.
    """
    counts, sums = np.split(total, 2)
    if not schema.arrays:
        return sums / np.maximum(counts, 1)
    deviations = np.sqrt(np.maximum(sums, 0) / schema.rows)
    rounding = 1e-7 * np.abs(schema.arrays[0]) * (1 if schema.sparse else 1e-6)
    return np.where(deviations > rounding, deviations, 1.0)


def scaling(schema: Schema, options: DataOptions) -> tuple[Vector | float, Vector | float]:
    """What standardising subtracts and divides by. Sparse columns are not centred."""
    if not (options.standardize or options.columns):
        return 0.0, 1.0
    return 0.0 if schema.sparse else schema.arrays[0][:-1], schema.arrays[1][:-1]


def features_of(table: Table, schema: Schema, options: DataOptions, lenient: bool = False) -> Any:
    fill = schema.arrays[0][:-1] if options.missing == "mean" or options.columns else None
    is_wide = schema.width >= max(_SPARSE_WIDTH, len(schema.features) / _SPARSE_SHARE)
    if is_wide and table.count and not (schema.sparse or options.standardize or options.columns):
        return _sparse(table, schema, fill, lenient)  # centring would fill it in
    features = raw_features(table, schema, fill, lenient)
    centre, scale = scaling(schema, options)
    if schema.sparse:
        if isinstance(scale, np.ndarray):
            features.data = features.data / scale[features.indices]
        return features
    if options.standardize or options.columns:
        features -= centre
        features /= scale
    return features
