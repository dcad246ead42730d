"""Regression that is robust to one shift y of all rows (the SVOGS paper's problems 12 and 13).

min_x max_y  (1/2N) Σ (xᵀ(aⱼ + y) − bⱼ)² + (l2_x/2)‖x‖² − (l2_y/2)‖y‖²

It is concave in y only where l2_y ≥ ‖x‖², so a small residual marks a stationary point.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

from fedsp.data.options import DataOptions
from fedsp.data.schema import Profile, Schema
from fedsp.errors import InputError
from fedsp.geometry.form import Form
from fedsp.geometry.sets import Everywhere, L1Ball, L2Ball
from fedsp.geometry.space import Block
from fedsp.methods.capabilities import Jacobian, JacobianDiagonal, SiteOracle
from fedsp.problems.base import Place
from fedsp.problems.tables.findings import TableReporter
from fedsp.problems.tables.rows import EncodedRows
from fedsp.problems.tables.tabular import Tabular
from fedsp.records import NonNegative, Positive
from fedsp.vectors import Matrix, Vector


class StationaryReporter(TableReporter["RobustRegression"]):
    meaning = (
        "It is a stationary point of the pooled problem. That is no proof of a saddle point,"
        " because the problem need not be concave in y."
    )


class RobustRegression(Tabular, frozen=True):
    reporter_class = StationaryReporter
    radius_x: Positive | None = None
    radius_y: NonNegative | None = None
    l2_x: NonNegative = 0.0
    l2_y: NonNegative = 0.0

    def agree(self, profiles: Mapping[str, Profile], options: DataOptions) -> Schema:
        if self.radius_y is None and not self.l2_y:
            raise InputError(
                "robust-regression needs problem.radius_y or problem.l2_y: against a shift of any"
                " size, the best model is all zeros"
            )
        return super().agree(profiles, options)

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        in_x = L1Ball(self.radius_x) if self.radius_x else Everywhere()
        in_y = Everywhere() if self.radius_y is None else L2Ball(self.radius_y)
        unit = 1.0 if self.radius_x else self.target_spread(schema) or 1.0
        return [Block("x", schema.width, in_x, unit=unit), Block("y", schema.width, in_y)]

    def form(self, schema: Schema, weights: Vector) -> Form:
        return Form(maximised=("y",))

    def operator(self, rows: EncodedRows, schema: Schema, place: Place) -> SiteOracle:
        ones, width = np.ones(rows.count), schema.width
        gram, mean, moment = rows.second_moment(ones), rows.mean(ones), rows.mean(rows.targets)
        mean_target = rows.targets.mean()

        def value(z: Vector) -> Vector:
            x, y = z[:width], z[width:]
            shift = x.dot(y)
            error = mean.dot(x) + shift - mean_target
            in_x = gram(x) + shift * mean - moment + error * y + self.l2_x * x
            return np.concatenate([in_x, self.l2_y * y - error * x])

        @cache
        def whole_gram() -> Matrix:
            return rows.gram(ones)

        def jacobian(z: Vector) -> Matrix:
            x, y, identity = z[:width], z[width:], np.eye(width)
            in_x = whole_gram() + np.outer(mean + y, y) + np.outer(y, mean) + self.l2_x * identity
            across = np.outer(mean + y, x) + (mean.dot(x) + x.dot(y) - mean_target) * identity
            return np.block([[in_x, across], [-across.T, self.l2_y * identity - np.outer(x, x)]])

        def diagonal(z: Vector) -> Vector:
            in_x = np.zeros(width) if self.radius_x else rows.mean_squares() + self.l2_x
            return np.append(in_x, np.zeros(width))

        return SiteOracle(value, Jacobian(jacobian), JacobianDiagonal(diagonal))
