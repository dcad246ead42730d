"""What a site adds to its profile so that mistakes in its table show: scales and doubts."""

import numpy as np
from msgspec.structs import replace

from fedsp.data.comparison import TOTALS, Scale, differences, scale_of
from fedsp.data.doubts import Doubt
from fedsp.data.names import position_of
from fedsp.data.schema import Profile, Schema
from fedsp.data.table import Table
from fedsp.errors import ProtocolError
from fedsp.vectors import Vector


def with_review(
    profile: Profile, table: Table, doubts: list[Doubt], is_masked: bool, min_rows: int
) -> Profile:
    """With masks, scales and doubts are not sent."""
    columns = () if is_masked or table.sparse is not None else (*table.columns, table.target)
    told = [] if is_masked else doubts
    return replace(
        profile,
        scales=tuple(float(figure) for c in columns for figure in scale_of(c, min_rows)),
        doubts=tuple(f"{doubt.kind} {doubt.column}" for doubt in told),
        unused_recodes=table.unused_recodes,
    )


def _scales(table: Table, schema: Schema, min_rows: int) -> list[tuple[str, Scale]]:
    """In the order of the schema's columns."""
    names = [column.name for column in table.columns]
    exact = {name: k for k, name in enumerate(names)}
    places = [
        exact[f.name] if f.name in exact else position_of(f.name, names) for f in schema.features
    ]
    if None in places:
        raise ProtocolError("sent columns that this site does not have")
    columns = [*(table.columns[k] for k in places if k is not None), table.target]
    return [(column.name, scale_of(column, min_rows)) for column in columns]


def scale_summands(table: Table, schema: Schema, min_rows: int) -> Vector:
    return np.concatenate([scale.summand() for _, scale in _scales(table, schema, min_rows)])


def own_differences(table: Table, schema: Schema, min_rows: int) -> list[str]:
    """The site's warnings from the totals over all sites."""
    if len(schema.totals) != TOTALS * (len(schema.features) + 1):
        return []
    pairs = zip(
        _scales(table, schema, min_rows), np.reshape(schema.totals, (-1, TOTALS)), strict=True
    )
    return [
        f"{table.path}: {warning}"
        for (name, scale), totals in pairs
        for warning in differences(name, scale, totals, "this site", "the other sites")
    ]
