"""Min-max problems on rows: robust regression, robust least squares, and AUC maximisation."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from fedsp.core.errors import InputError, number
from fedsp.core.form import Form
from fedsp.core.records import NonNegative, Positive
from fedsp.core.sets import Everywhere, L1Ball, L2Ball
from fedsp.core.site import Jacobian, JacobianDiagonal, SiteOracle
from fedsp.core.space import Block
from fedsp.core.vectors import Matrix, Vector, norm
from fedsp.linear.design import column_names
from fedsp.linear.families import Family, Ranking
from fedsp.linear.findings import TableReporter
from fedsp.linear.problem import Tabular
from fedsp.linear.rows import EncodedRows
from fedsp.linear.site_data import TableData
from fedsp.problems.base import Place, ReportInput
from fedsp.problems.findings import Section, TextTable, block_sections, tidy
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import Profile, Schema

# Regression that is robust to one shift y of all rows (the SVOGS paper's problems 12 and 13).
#
# min_x max_y  (1/2N) Σ (xᵀ(aⱼ + y) − bⱼ)² + (l2_x/2)‖x‖² − (l2_y/2)‖y‖²
#
# It is concave in y only where l2_y ≥ ‖x‖², so a small residual marks a stationary point.


class StationaryReporter(TableReporter["RobustRegression"]):
    """A report that claims only a stationary point."""

    meaning = (
        "It is a stationary point of the pooled problem. That is no proof of a saddle point,"
        " because the problem need not be concave in y."
    )

    def adversary(self, run: ReportInput) -> list[Section]:
        schema = run.schema
        shift = run.result.solution["y"]
        names = column_names(schema.features, schema.width, schema.zero_based)
        unit = "standard deviations" if run.options.standardize else "the columns' own units"
        note = (
            f"The adversary adds y to every row, to do the model the most harm. It is in {unit},"
            f" and its length is {number(norm(shift), 4)}."
        )
        rows = list(zip(names, tidy(shift).tolist(), strict=True))
        return [
            Section("The adversary's shift", [note, TextTable(["Column", "y"], rows, digits=4)])
        ]


class RobustRegression(Tabular, frozen=True):
    """Regression that is robust to one shift of all rows."""

    site_data = TableData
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
        ones = np.ones(rows.count)
        width = schema.width
        gram = rows.second_moment(ones)
        mean = rows.mean(ones)
        moment = rows.mean(rows.targets)
        mean_target = rows.targets.mean()

        def value(z: Vector) -> Vector:
            x = z[:width]
            y = z[width:]
            shift = x.dot(y)
            error = mean.dot(x) + shift - mean_target
            in_x = gram(x) + shift * mean - moment + error * y + self.l2_x * x
            return np.concatenate([in_x, self.l2_y * y - error * x])

        @cache
        def whole_gram() -> Matrix:
            return rows.gram(ones)

        def jacobian(z: Vector) -> Matrix:
            x = z[:width]
            y = z[width:]
            identity = np.eye(width)
            in_x = whole_gram() + np.outer(mean + y, y) + np.outer(y, mean) + self.l2_x * identity
            across = np.outer(mean + y, x) + (mean.dot(x) + x.dot(y) - mean_target) * identity
            return np.block([[in_x, across], [-across.T, self.l2_y * identity - np.outer(x, x)]])

        def diagonal(z: Vector) -> Vector:
            in_x = np.zeros(width) if self.radius_x else rows.mean_squares() + self.l2_x
            return np.append(in_x, np.zeros(width))

        return SiteOracle(value, Jacobian(jacobian), JacobianDiagonal(diagonal))


# Least squares against perturbed targets: min_x max_y ‖Ax − y‖² − penalty·‖y − b‖².
#
# The shared y has an entry per row, so it discloses every target.


class PerturbedReporter(TableReporter["RobustLeastSquares"]):
    """A report that has the adversary's targets too."""

    def adversary(self, run: ReportInput) -> list[Section]:
        return block_sections(
            {"y": run.result.solution["y"]}, "The adversary's target for each row"
        )


class RobustLeastSquares(Tabular, frozen=True):
    """Least squares against perturbed targets."""

    site_data = TableData
    reporter_class = PerturbedReporter
    answers_by_row = True

    penalty: Annotated[float, Meta(gt=1, lt=1e300)] = 3.0

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        return [Block("x", schema.width), Block("y", schema.rows)]

    def form(self, schema: Schema, weights: Vector) -> Form:
        return Form(jacobian_shows_rows=True)

    def operator(self, rows: EncodedRows, schema: Schema, place: Place) -> SiteOracle:
        width = schema.width
        total = schema.rows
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


# AUC maximisation with the square loss, in the min-max form of Ying, Wen and Lyu.
#
# min_{x,a,b} max_α  mean of [ c(xᵀaⱼ − m)² − 2(1 + α)·c·bⱼ·xᵀaⱼ ] − p(1 − p)α² + (l2/2)‖x‖²
#
# Here p is the pooled share of positives. A positive row (bⱼ = 1) has c = 1 − p and m = a; a
# negative one has c = p and m = b.


class AUC(Tabular, frozen=True):
    """AUC maximisation with the square loss."""

    site_data = TableData
    reporter_class = TableReporter
    l2: NonNegative = 1e-3

    @property
    def family(self) -> Family:
        return Ranking()

    def summaries(self, options: DataOptions) -> int:
        return max(1, super().summaries(options))

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        return [Block("x", schema.width), Block("a", 1), Block("b", 1), Block("alpha", 1)]

    def form(self, schema: Schema, weights: Vector) -> Form:
        return Form(maximised=("alpha",))

    def operator(self, rows: EncodedRows, schema: Schema, place: Place) -> SiteOracle:
        p = (schema.arrays[0][-1] + 1) / 2
        above = (1 - p) * (rows.targets > 0)
        below = p * (rows.targets < 0)
        gram = rows.second_moment(above + below)
        high = rows.mean(above)
        low = rows.mean(below)
        high_mass = above.mean()
        low_mass = below.mean()

        def value(z: Vector) -> Vector:
            x = z[:-3]
            (a, b, alpha) = z[-3:]
            in_x = gram(x) - (1 + alpha + a) * high + (1 + alpha - b) * low + self.l2 / 2 * x
            up = high.dot(x)
            down = low.dot(x)
            rest = [high_mass * a - up, low_mass * b - down, up - down + p * (1 - p) * alpha]
            return 2 * np.concatenate([in_x, rest])

        def jacobian(z: Vector) -> Matrix:
            in_x = rows.gram(above + below) + self.l2 / 2 * np.eye(schema.width)
            across = np.column_stack([-high, -low, low - high])
            rest = np.diag([high_mass, low_mass, p * (1 - p)])
            return 2 * np.block([[in_x, across], [(across * (1, 1, -1)).T, rest]])

        def diagonal(z: Vector) -> Vector:
            return np.append(rows.mean_squares() + self.l2, np.ones(3))

        return SiteOracle(value, Jacobian(jacobian), JacobianDiagonal(diagonal))
