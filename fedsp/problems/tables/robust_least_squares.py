"""Least squares against perturbed targets: min_x max_y ‖Ax − y‖² − penalty·‖y − b‖².

The shared y has an entry per row, so it discloses every target.
"""

from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from fedsp.data.schema import Schema
from fedsp.geometry.form import Form
from fedsp.geometry.space import Block
from fedsp.methods.capabilities import JacobianDiagonal, SiteOracle
from fedsp.problems.base import Place
from fedsp.problems.tables.rows import EncodedRows
from fedsp.problems.tables.tabular import Tabular
from fedsp.vectors import Vector


class RobustLeastSquares(Tabular, frozen=True):
    answers_by_row = True

    penalty: Annotated[float, Meta(gt=1, lt=1e300)] = 3.0

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        return [Block("x", schema.width), Block("y", schema.rows)]

    def form(self, schema: Schema, weights: Vector) -> Form:
        return Form(jacobian_shows_rows=True)

    def operator(self, rows: EncodedRows, schema: Schema, place: Place) -> SiteOracle:
        width, total = schema.width, schema.rows
        chosen = np.arange(rows.count) if rows.chosen is None else rows.chosen
        mine = width + place.first_row + chosen

        def value(z: Vector) -> Vector:
            error = rows.features @ z[:width] - z[mine]
            in_y = error + self.penalty * (z[mine] - rows.targets)
            result: Any = np.bincount(mine, in_y * (2 * total / rows.count), z.size)
            result[:width] = 2 * total * rows.mean(error)
            return result

        def diagonal(z: Vector) -> Vector:
            return np.append(total * rows.mean_squares(), np.full(total, self.penalty - 1))

        return SiteOracle(value, JacobianDiagonal(diagonal))
