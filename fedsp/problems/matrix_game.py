"""The zero-sum game min_x max_y xᵀAy on two simplices; A is the mean of the sites' matrices."""

import numpy as np

from fedsp.data.arrays import open_array
from fedsp.data.schema import Profile, Schema
from fedsp.errors import InputError
from fedsp.geometry.form import Form
from fedsp.geometry.sets import Simplex
from fedsp.geometry.space import Block
from fedsp.methods.capabilities import Jacobian, JacobianDiagonal, SiteOracle
from fedsp.problems.base import Place, Problem, SiteData, Source, mean_of_terms
from fedsp.vectors import Indices, Vector


class Payoffs(SiteData["MatrixGame"]):
    def load(self, source: Source) -> Profile:
        array, self.may_be_records = source.read(lambda path: open_array(path, self.options))
        if array.ndim not in (2, 3):
            remedy = "give a matrix or a stack of them"
            raise InputError(f"{source.path}: has shape {array.shape}; {remedy}")
        stack = array[None] if array.ndim == 2 else array[source.rows(len(array))]
        self.arrays = (stack,)
        return Profile(weight=len(stack), shape=stack.shape[1:])

    def oracle(self, schema: Schema, place: Place) -> SiteOracle:
        (stack,), (m, n) = self.arrays, schema.shape

        def on(chosen: Indices | None) -> SiteOracle:
            a = (stack if chosen is None else stack[chosen]).mean(axis=0)
            return SiteOracle(
                lambda z: np.concatenate([a.dot(z[m:]), -z[:m].dot(a)]),
                Jacobian(lambda z: np.block([[np.zeros((m, m)), a], [-a.T, np.zeros((n, n))]])),
                JacobianDiagonal(np.zeros_like),
            )

        return mean_of_terms(on, len(stack))


class MatrixGame(Problem, frozen=True):
    site_data = Payoffs
    is_linear_in_a_block = True

    def blocks(self, schema: Schema, sites: int) -> list[Block]:
        rows, columns = schema.shape
        return [Block("x", rows, Simplex()), Block("y", columns, Simplex())]

    def form(self, schema: Schema, weights: Vector) -> Form:
        return Form(maximised=("y",))

    def gap(self, schema: Schema, value: Vector) -> float:
        rows = schema.shape[0]
        return max(0.0, float(-value[rows:].min() - value[:rows].min()))
