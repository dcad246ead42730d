"""The model whose estimates are reported: unpenalised, and with a reference for each category.

Its columns are some of those of the job's own model, so the sites need no second design. The server
holds the other coefficients at 0.
"""

from collections import defaultdict
from itertools import product

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.form import Likelihood
from fedsp.methods.base import Exchanges
from fedsp.methods.regression.effects import ProfileLoss
from fedsp.methods.regression.newton import fitted_point
from fedsp.problems.base import StageInput
from fedsp.problems.regression.design import RegressionDesign
from fedsp.problems.regression.sums import summed
from fedsp.vectors import Matrix, Vector, from_triangle, triangle


class ReportedModel:
    def __init__(self, design: RegressionDesign, form: Likelihood) -> None:
        self._whole_design = design
        self._whole_form = form
        reduced = replace(design, has_references=True, is_reduced=True)
        places = {each.factors: k for k, each in enumerate(design.columns.products)}
        columns = np.array([places[each.factors] for each in reduced.columns.products], np.intp)
        arrays = design.schema.arrays
        arrays = (*arrays[:2], *(by_column[columns] for by_column in arrays[2:]))
        self.design = replace(reduced, schema=replace(design.schema, arrays=arrays))
        by_row = np.arange(form.size).reshape(-1, len(design.classes) or 1)
        self._entries = np.append(by_row[columns], by_row[design.width :])
        self.form = replace(
            form,
            start=form.start[self._entries],
            effects="none" if form.effects == "none" else "intercepts",
            is_penalised=False,
        )

    @property
    def is_the_jobs_own(self) -> bool:
        return self.form.size == self._whole_form.size and not self._whole_form.is_penalised

    def fit(self, run: StageInput, most_rounds: float) -> Exchanges[Vector | None]:
        """Its coefficients as solved, or None if Newton's method does not settle."""
        if self.is_the_jobs_own:
            return run.point
        task = ProfileLoss(self.form.effects)
        layout = task.layout(self._whole_form)

        def ask(x: Vector) -> Exchanges[Vector]:
            total = yield from summed(run, task, (self.widened(x, run.point),), layout.size)
            return task.layout(self.form).pack(**self.narrowed(layout.unpack(total)))

        start = run.point[self._entries]
        slopes = self.rewritten(run.point[: self._whole_form.size])[: self.design.width]
        start[: self.form.slopes] = (slopes * self.design.scaling[1][:, None]).ravel()
        return (yield from fitted_point(self.form, start, ask, most_rounds))

    def widened(self, x: Vector, like: Vector) -> Vector:
        z = np.zeros(like.size)
        z[self._entries] = x
        return z

    def narrowed(self, sums: dict[str, Vector]) -> dict[str, Vector]:
        """Sums over the job's columns, cut down to its own."""
        both = np.ix_(self._entries, self._entries)
        cut = {name: part for name, part in sums.items() if part.size}
        for name in cut.keys() & {"hessian", "scatter"}:
            cut[name] = triangle(from_triangle(cut[name])[both])
        if "gradient" in cut:
            cut["gradient"] = cut["gradient"][self._entries]
        return cut

    def rewritten(self, x: Vector) -> Matrix:
        """The coefficients, in the data's units, that give the scores of this x of the job's."""
        whole = self._whole_design
        table = whole.estimates(x).reshape(-1, len(whole.classes) or 1)
        if whole.classes:
            table = table - table[:, :1]
        if self.design.width == whole.width:
            return table
        # A number for each product of columns that are no references
        rows: dict[frozenset[int], int] = defaultdict(lambda: len(rows))
        entries = [
            _without_references(design, self.design, rows) for design in (whole, self.design)
        ]
        matrices = [np.zeros((len(rows), d.width + d.is_centred)) for d in (whole, self.design)]
        for matrix, its_entries in zip(matrices, entries, strict=True):
            for row, column, sign in its_entries:
                matrix[row, column] += sign
        return np.linalg.lstsq(matrices[1], matrices[0] @ table, rcond=None)[0].astype(float)


def _without_references(
    design: RegressionDesign, reduced: RegressionDesign, rows: dict[frozenset[int], int]
) -> list[tuple[int, int, int]]:
    """Each column as a signed sum of products. A reference is 1 less the other categories."""
    others = reduced.columns.beside_references
    columns = [each.factors for each in design.columns.products] + [()] * design.is_centred
    entries = []
    for column, factors in enumerate(columns):
        choices = [
            [((), 1), *(((k,), -1) for k in others[factor])]
            if factor in others
            else [((factor,), 1)]
            for factor in factors
        ]
        for chosen in product(*choices):
            places = frozenset(place for some, _ in chosen for place in some)
            entries.append((rows[places], column, int(np.prod([sign for _, sign in chosen]))))
    return entries
