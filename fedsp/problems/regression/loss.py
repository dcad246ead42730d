"""A family's loss on a site's rows, as the method sees it."""

from fedsp.methods.regression.effects import SiteLoss
from fedsp.problems.regression.conditional import conditional_logistic
from fedsp.problems.tables.families import Family
from fedsp.problems.tables.rows import EncodedRows
from fedsp.vectors import Matrix, Vector

_MOST_CONDITIONED = 200  # rows; with more, the plain likelihood is as good


class RowLosses(SiteLoss):
    def __init__(self, family: Family, encoded: EncodedRows) -> None:
        self.family, self.encoded, self.rows = family, encoded, encoded.count

    def value(self, x: Vector) -> float:
        return float(self.family.terms(self.encoded.scores(x), self.encoded)[0].sum())

    def derivatives(self, x: Vector) -> tuple[float, Vector, Matrix]:
        losses, slopes = self.family.terms(scores := self.encoded.scores(x), self.encoded)
        hessian = self.family.hessian(scores, self.encoded)
        return float(losses.sum()), self.encoded.gradient(slopes), hessian

    def conditional(self, x: Vector) -> tuple[float, Vector, Matrix] | None:
        if self.family.target != "two classes" or self.rows > _MOST_CONDITIONED:
            return None
        return conditional_logistic(self.encoded.scores(x), self.encoded)
