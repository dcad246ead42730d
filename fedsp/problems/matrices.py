"""Problems given by matrices: zero-sum games on simplices, and affine operators."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from fedsp.core.errors import InputError
from fedsp.core.form import Form
from fedsp.core.sets import Simplex
from fedsp.core.site import Jacobian, JacobianDiagonal, SiteOracle
from fedsp.core.space import Block
from fedsp.core.vectors import Indices, Vector
from fedsp.problems.base import (
    Place,
    Problem,
    Reporter,
    ReportInput,
    SiteData,
    Source,
    mean_of_terms,
)
from fedsp.problems.findings import Findings, block_sections
from fedsp.tables.arrays import open_array, read_npz
from fedsp.tables.schema import Profile, Schema

# The zero-sum game min_x max_y xᵀAy on two simplices; A is the mean of the sites' matrices.


class Payoffs(SiteData["MatrixGame"]):
    """A site's payoff matrices."""

    def load(self, source: Source) -> Profile:
        array, self.may_be_records = source.read(lambda path: open_array(path, self.options))
        if array.ndim not in (2, 3):
            remedy = "give a matrix or a stack of them"
            raise InputError(f"{source.path}: has shape {array.shape}; {remedy}")
        stack = array[None] if array.ndim == 2 else array[source.rows(len(array))]
        self.arrays = (stack,)
        return Profile(weight=len(stack), shape=stack.shape[1:])

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        (stack,) = self.arrays
        (m, n) = schema.shape

        def on(chosen: Indices | None) -> SiteOracle:
            a = (stack if chosen is None else stack[chosen]).mean(axis=0)
            return SiteOracle(
                lambda z: np.concatenate([a.dot(z[m:]), -z[:m].dot(a)]),
                Jacobian(lambda z: np.block([[np.zeros((m, m)), a], [-a.T, np.zeros((n, n))]])),
                JacobianDiagonal(np.zeros_like),
            )

        return mean_of_terms(on, len(stack))


class MatrixGameReporter(Reporter["MatrixGame"]):
    """The report of a zero-sum game, with both players' strategies."""

    def findings(self, run: ReportInput) -> Findings:
        solution = run.result.solution
        lead = "The player x picks a row to lower the payoff, and its adversary y a column."
        sections = [
            *block_sections({"x": solution["x"]}, "The chance of each row"),
            *block_sections({"y": solution["y"]}, "The adversary's chance of each column"),
        ]
        return Findings("An equilibrium of the zero-sum game", [lead], sections)


class MatrixGame(Problem, frozen=True):
    """A zero-sum game on two simplices."""

    site_data = Payoffs
    reporter_class = MatrixGameReporter
    is_linear_in_a_block = True

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        rows, columns = schema.shape
        return [Block("x", rows, Simplex()), Block("y", columns, Simplex())]

    def form(self, schema: Schema, weights: Vector) -> Form:
        return Form(maximised=("y",))

    def gap(self, schema: Schema, value: Vector) -> float:
        rows = schema.shape[0]
        return max(0.0, float(-value[rows:].min() - value[:rows].min()))


# Fᵢ(z) = Jz + q. Stacks of J and q make Fᵢ the mean of several such terms.


class AffineTerms(SiteData["QuadraticGame"]):
    """A site's matrices and offsets."""

    def load(self, source: Source) -> Profile:
        jacobians, offsets = source.read(lambda path: read_npz(path, ("J", "q")))
        size = offsets.shape[-1]
        least = self.problem.size_x or 1
        if jacobians.shape != (*offsets.shape, size) or size <= least:
            raise InputError(
                f"{source.path}: J has shape {jacobians.shape} and q {offsets.shape}; they need"
                f" (d, d) and (d,), or stacks of those, with d above {least}"
            )
        mine = source.rows(len(offsets)) if offsets.ndim > 1 else slice(None)
        self.arrays = jacobians[mine].reshape(-1, size, size), offsets[mine].reshape(-1, size)
        return Profile(weight=len(self.arrays[1]), shape=(size,))

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        def on(chosen: Indices | None) -> SiteOracle:
            if chosen is not None and chosen.size == 1:
                j, q = (stack[chosen[0]] for stack in self.arrays)
            else:
                j, q = ((s if chosen is None else s[chosen]).mean(axis=0) for s in self.arrays)
            diagonal = JacobianDiagonal(lambda z: abs(j.diagonal()))
            return SiteOracle(lambda z: j.dot(z) + q, Jacobian(lambda z: j), diagonal)

        return mean_of_terms(on, len(self.arrays[1]))


class QuadraticGame(Problem, frozen=True):
    """The affine operator F(z) = Jz + q."""

    site_data = AffineTerms
    size_x: Annotated[int, Meta(ge=1)] | None = None  # by default half of z

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        (size,) = schema.shape
        size_x = self.size_x or size // 2
        return [Block("x", size_x), Block("y", size - size_x)]
