"""The losses of linear models. All that depends on which one a job names is in its class."""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedsp.core.vectors import Indices, Layout, Matrix, Vector
from fedsp.linear.rows import EncodedRows
from fedsp.tables.declared import TargetKind

# Held-out figures, from sums that add up across sites.


Metrics = dict[str, Any]

# What is added up over held-out rows. Tallies and ranks are the family's.
SUMS = Layout(rows=(), loss=(), tally=(), squares=(), rank=(), rank_squares=())
_LOWER_IS_WORSE = ("accuracy", "auc", "r2")
_TIED = 1e-13  # of the largest score: a matrix product may round two equal rows differently


def histograms(ranks: Matrix, positives: Matrix, bins: int, centre: float, spread: float) -> Matrix:
    """For each AUC, the counts of negative and of positive rows in bins of about equal mass."""
    places = (np.tanh(0.6 * (ranks - centre) / spread) + 1) / 2 * bins
    which = positives + 2 * np.arange(ranks.shape[1])
    cells = np.minimum(places.astype(np.intp), bins - 1) + bins * which
    counts = np.bincount(cells.ravel(), minlength=2 * bins * ranks.shape[1])
    return counts.reshape(-1, 2, bins).astype(float)


def coarsened(ranks: Matrix, positives: Matrix, least: int) -> Matrix:
    """Each rank as the mean of a run of at least so many neighbours of its own class.

    No bins, however fine, can then part a run. Short runs lose the least of the AUC.
    """
    means = ranks.copy()
    for column, is_positive in zip(means.T, positives.T, strict=True):
        for side in (np.flatnonzero(is_positive), np.flatnonzero(~is_positive)):
            rows = side[np.argsort(column[side], kind="stable")]
            runs = np.arange(rows.size) * max(rows.size // least, 1) // max(rows.size, 1)
            column[rows] = (np.bincount(runs, column[rows]) / np.bincount(runs))[runs]
    return means


def auc_of(counts: Matrix) -> float | None:
    """Ties count half. With several classes it is the mean of each one's against the rest."""
    below = counts[:, 0]
    above = counts[:, 1]
    pairs = below.sum(axis=1) * above.sum(axis=1)
    wins = (above * (below.cumsum(axis=1) - below / 2)).sum(axis=1)
    return float((wins / pairs).mean()) if pairs.min() > 0.5 else None


def tied_ranks(scores: Vector) -> Indices:
    """Each score's place among the distinct ones."""
    distinct, places = np.unique(scores, return_inverse=True)
    largest = np.abs(distinct[np.isfinite(distinct)]).max(initial=0.0)
    return np.append(0, np.cumsum(np.diff(distinct) > _TIED * largest))[places]


def exact_auc(ranks: Matrix, positives: Matrix) -> float | None:
    each = []
    for column, is_positive in zip(ranks.T, positives.T, strict=True):
        size = (places := tied_ranks(column)).max(initial=0) + 1
        counts = np.bincount(places + size * is_positive, minlength=2 * size)
        each.append(auc_of(counts.reshape(1, 2, -1).astype(float)))
    known = [auc for auc in each if auc is not None]
    return sum(known) / len(known) if len(known) == len(each) else None


def worst_of(parts: list[Metrics], like: Metrics) -> Metrics:
    """Each figure at the part where it is worst, and the rows of the part with the largest loss."""
    worst: Metrics = {}
    for name in like:
        known = [part[name] for part in parts if part[name] is not None]
        worst[name] = (min if name in _LOWER_IS_WORSE else max)(known, default=None)
    largest = max(parts, key=lambda part: part.get("loss") or 0.0, default={"rows": None})
    return worst | {"rows": largest["rows"]}


# The losses of linear models. All that depends on which one a job names is in its class.


Predictions = dict[str, NDArray[Any]]


class Family(ABC):
    """A loss of a linear model, with its derivatives, predictions and metrics.

    A score is a row's linear predictor: one number, or with many classes one for each.
    """

    link: str  # its name in model.json
    target: TargetKind = "number"
    has_dispersion = False  # scores are in the target's units, and the noise has a variance to find
    largest_curvature: float | None = None  # in the score; `privacy` needs such a bound
    least_target = -np.inf
    ratio = ""  # what exp(coefficient) is called, where it means something
    has_events = False  # the target is a time, and each site's baseline replaces the intercept

    @abstractmethod
    def terms(self, scores: Vector, rows: EncodedRows) -> tuple[Vector, Vector]:
        """Each row's loss, and its slope in the score."""

    @abstractmethod
    def hessian(self, scores: Vector, rows: EncodedRows) -> Matrix:
        """The Hessian of the sum of the losses, in the coefficients."""

    @abstractmethod
    def predictions(self, scores: Vector, labels: Sequence[str]) -> Predictions:
        """The columns that `fedsp predict` writes."""

    def score_of_mean(self, mean: float) -> float:
        """The best constant score, or a guess at it, given the mean of the targets."""
        return 0.0

    def row_gradients(self, scores: Vector, rows: EncodedRows) -> Matrix:
        """Each row's share in the gradient, for robust standard errors. Rows must be dense."""
        slopes = self.terms(scores, rows)[1].reshape(rows.count, 1, rows.outputs)
        ones = np.ones((rows.count, int(rows.has_intercept)))
        return (np.hstack([rows.features, ones])[:, :, None] * slopes).reshape(-1, rows.size)

    def calibration(
        self, scores: Vector, rows: EncodedRows, x: Vector, fitted: EncodedRows
    ) -> tuple[Vector, Vector, Vector]:
        """For each held-out row: a score to order it by, what is expected, and what was seen.

        The model `x` gave the scores, and was fitted to the site's rows in `fitted`.
        """
        return scores, rows.targets + self.terms(scores, rows)[1], rows.targets

    def pearson(self, scores: Vector, rows: EncodedRows) -> float:
        """Pearson's statistic, where the family fixes a variance that data often exceeds."""
        return 0.0

    def concordance(self, scores: Vector, rows: EncodedRows) -> tuple[float, float]:
        """Where there are events: the pairs of rows that the scores order rightly, and all."""
        return 0.0, 0.0

    def tallies(self, scores: Vector, rows: EncodedRows) -> Vector:
        """A number for each held-out row, whose sum and sum of squares `metrics` is given."""
        return rows.targets

    def metrics(self, sums: dict[str, float], auc: float | None) -> Metrics:
        """Held-out figures, from the parts of `metrics.SUMS`. An undefined figure is None."""
        rows = round(sums["rows"])
        return {"rows": rows, "loss": sums["loss"] / rows if rows else None}

    def ranks(self, scores: Vector) -> Matrix:
        """A column per AUC. It orders the rows as the class's chance does, with light tails."""
        return np.arcsinh(scores)[:, None]

    def positives(self, rows: EncodedRows) -> Matrix:
        """For each column of `ranks`, whether a row is of that class."""
        return rows.targets[:, None] == 1


class Squared(Family):
    """Half the squared error."""

    link = "identity"
    has_dispersion = True
    largest_curvature = 1.0

    def terms(self, scores: Vector, rows: EncodedRows) -> tuple[Vector, Vector]:
        errors = scores - rows.targets
        return errors * errors / 2, errors

    def hessian(self, scores: Vector, rows: EncodedRows) -> Matrix:
        return rows.weighted_gram(np.ones(scores.size))

    def predictions(self, scores: Vector, labels: Sequence[str]) -> Predictions:
        if not labels:
            return {"prediction": scores}
        return {"score": scores, "prediction": _classes(labels)[(scores > 0).astype(int)]}

    def metrics(self, sums: dict[str, float], auc: float | None) -> Metrics:
        found = super().metrics(sums, auc)
        variation = sums["squares"] - sums["tally"] * sums["tally"] / max(found["rows"], 1)
        r2 = 1 - 2 * sums["loss"] / variation if variation > 1e-12 * sums["squares"] else None
        return found | {"rmse": found["loss"] and (2 * found["loss"]) ** 0.5, "r2": r2}


class Classifier(Family):
    """A family whose target is a class.

    Its tallies are 1 for a row whose class it predicts, and else 0.
    """

    target: TargetKind = "two classes"
    largest_curvature = 0.25

    def metrics(self, sums: dict[str, float], auc: float | None) -> Metrics:
        found = super().metrics(sums, auc)
        accuracy = sums["tally"] / found["rows"] if found["rows"] else None
        return found | {"accuracy": accuracy, "auc": auc}


class Logistic(Classifier):
    """Targets are −1 and 1."""

    link = "logistic"
    ratio = "odds ratio"

    def terms(self, scores: Vector, rows: EncodedRows) -> tuple[Vector, Vector]:
        losses = np.logaddexp(0.0, -rows.targets * scores)
        return losses, rows.targets * np.expm1(-losses)

    def hessian(self, scores: Vector, rows: EncodedRows) -> Matrix:
        odds = np.exp(-np.abs(scores))
        return rows.weighted_gram(odds / (1 + odds) ** 2)

    def predictions(self, scores: Vector, labels: Sequence[str]) -> Predictions:
        chances = np.exp(-np.logaddexp(0, -scores))
        guesses = (scores > 0).astype(int)
        return {"score": scores, "probability": chances, "prediction": _classes(labels)[guesses]}

    def score_of_mean(self, mean: float) -> float:
        return 2 * float(np.arctanh(np.clip(mean, -1 + 1e-9, 1 - 1e-9)))

    def calibration(
        self, scores: Vector, rows: EncodedRows, x: Vector, fitted: EncodedRows
    ) -> tuple[Vector, Vector, Vector]:
        return scores, np.exp(-np.logaddexp(0, -scores)), (rows.targets + 1) / 2

    def tallies(self, scores: Vector, rows: EncodedRows) -> Vector:
        return (np.where(scores > 0, 1, -1) == rows.targets).astype(float)


class Ranking(Logistic):
    """The family for the problem `auc`, whose scores only order the rows."""

    link = "rank"
    terms = Squared.terms
    hessian = Squared.hessian

    def predictions(self, scores: Vector, labels: Sequence[str]) -> Predictions:
        return {"score": scores}

    def metrics(self, sums: dict[str, float], auc: float | None) -> Metrics:
        return {"rows": round(sums["rows"]), "auc": auc}


class Softmax(Classifier):
    """Targets are the classes' positions."""

    link = "softmax"
    target = "classes"
    ratio = "odds ratio"

    def terms(self, scores: Vector, rows: EncodedRows) -> tuple[Vector, Vector]:
        logs = _log_chances(scores)
        own = (np.arange(rows.count), rows.targets.astype(np.intp))
        slopes = np.exp(logs)
        slopes[own] = np.expm1(logs[own])
        return -logs[own], slopes

    def hessian(self, scores: Vector, rows: EncodedRows) -> Matrix:
        chances = np.exp(_log_chances(scores))
        classes = rows.outputs
        hessian = np.zeros((rows.size // classes, classes) * 2)
        for a, b in combinations(range(classes), 2):
            # The diagonal is the sum of the rest, which stays accurate as a chance nears 1.
            gram = rows.weighted_gram(chances[:, a] * chances[:, b])
            hessian[:, a, :, b] = hessian[:, b, :, a] = -gram
            hessian[:, a, :, a] += gram
            hessian[:, b, :, b] += gram
        return hessian.reshape(rows.size, -1)

    def predictions(self, scores: Vector, labels: Sequence[str]) -> Predictions:
        chances = zip(labels, np.exp(_log_chances(scores)).T, strict=True)
        guesses = _classes(labels)[scores.argmax(axis=1)]
        return {"prediction": guesses} | {f"probability_{label}": each for label, each in chances}

    def calibration(
        self, scores: Vector, rows: EncodedRows, x: Vector, fitted: EncodedRows
    ) -> tuple[Vector, Vector, Vector]:
        """The calibration of the class that it predicts."""
        chances = np.exp(_log_chances(scores).max(axis=1))
        return np.sinh(self.ranks(scores).max(axis=1)), chances, self.tallies(scores, rows)

    def tallies(self, scores: Vector, rows: EncodedRows) -> Vector:
        return (scores.argmax(axis=1) == rows.targets).astype(float)

    def ranks(self, scores: Vector) -> Matrix:
        logs = _log_chances(scores)
        return np.arcsinh(logs - np.log(np.maximum(-np.expm1(logs), 1e-300)))

    def positives(self, rows: EncodedRows) -> Matrix:
        return rows.targets[:, None] == np.arange(rows.outputs)


# By a job's `loss`
FAMILIES: dict[str, Family] = {"logistic": Logistic(), "squared": Squared(), "softmax": Softmax()}


def _log_chances(scores: Matrix) -> Matrix:
    shifted = scores - scores.max(axis=1, keepdims=True)
    others = np.exp(shifted)
    others[np.arange(len(scores)), shifted.argmax(axis=1)] = 0.0
    return shifted - np.log1p(others.sum(axis=1, keepdims=True))


def _classes(labels: Sequence[str]) -> NDArray[Any]:
    """Whole numbers stay numbers, so that the class −1 is not guarded as a formula."""
    classes = [int(c) if c.removeprefix("-").isdecimal() else c for c in labels]
    return np.array(classes, dtype=None if len(set(map(type, classes))) == 1 else object)


# The families for counts and for times to an event. Only `regression` takes them.


_LARGEST_EXPONENT = 30.0  # so that masked sums can hold what a wild row expects


class Poisson(Family):
    """Half the deviance of a count whose mean is exp(score)."""

    link = "log"
    ratio = "rate ratio"
    least_target = 0.0

    def terms(self, scores: Vector, rows: EncodedRows) -> tuple[Vector, Vector]:
        counts = rows.targets
        means = np.exp(scores)
        excess = scores - np.log(np.where(counts > 0, counts, 1))
        return np.where(counts > 0, counts * (np.expm1(excess) - excess), means), means - counts

    def hessian(self, scores: Vector, rows: EncodedRows) -> Matrix:
        return rows.weighted_gram(np.exp(scores))

    def predictions(self, scores: Vector, labels: Sequence[str]) -> Predictions:
        return {"score": scores, "prediction": np.exp(scores)}

    def pearson(self, scores: Vector, rows: EncodedRows) -> float:
        return float(np.sum((rows.targets - (means := np.exp(scores))) ** 2 / (means + 1e-300)))

    def score_of_mean(self, mean: float) -> float:
        return float(np.log(mean)) if mean > 0 else 0.0


class Cox(Family):
    """The negative partial log-likelihood of one stratum, with Efron's rule for ties."""

    link = "cox"
    ratio = "hazard ratio"
    least_target = 0.0
    has_events = True

    def terms(self, scores: Vector, rows: EncodedRows) -> tuple[Vector, Vector]:
        sets = _RiskSets(scores, rows)
        losses = sets.mean_over_ties(np.log(sets.totals)) - sets.is_event * sets.scores
        return losses, sets.accumulated(1.0) - sets.is_event

    def hessian(self, scores: Vector, rows: EncodedRows) -> Matrix:
        sets = _RiskSets(scores, rows)
        means = sets.means(rows.features)
        return rows.weighted_gram(sets.accumulated(1.0)) - means.T @ means

    def row_gradients(self, scores: Vector, rows: EncodedRows) -> Matrix:
        """Lin and Wei's score residuals."""
        sets = _RiskSets(scores, rows)
        slopes = self.terms(scores, rows)[1]
        means = sets.means(rows.features).T
        shifts = np.array([sets.mean_over_ties(each) - sets.accumulated(each) for each in means])
        return slopes[:, None] * rows.features + shifts.T

    def predictions(self, scores: Vector, labels: Sequence[str]) -> Predictions:
        return {"score": scores, "relative_hazard": np.exp(scores)}

    def calibration(
        self, scores: Vector, rows: EncodedRows, x: Vector, fitted: EncodedRows
    ) -> tuple[Vector, Vector, Vector]:
        """Events expected under the baseline hazard of the fitted rows, and events seen.

        A baseline from the held-out rows would expect just what they show. That of the fitted
        rows ends with their longest time, so follow-up is cut there.
        """
        assert rows.events is not None
        own = fitted.scores(x)
        times, hazard = _RiskSets(own, fitted).baseline()
        expected = np.append(0.0, hazard)[np.searchsorted(times, rows.targets, "right")]
        if own.size:
            expected *= np.exp(np.minimum(scores - own.max(), _LARGEST_EXPONENT))
        is_followed = rows.targets <= fitted.targets.max(initial=-np.inf)
        return scores, expected, (rows.events > 0) * is_followed.astype(float)

    def concordance(self, scores: Vector, rows: EncodedRows) -> tuple[float, float]:
        """Harrell's: an event is paired with each row that outlasted it. Ties count half."""
        assert rows.events is not None
        turns = 2 * np.unique(rows.targets, return_inverse=True)[1] - (rows.events > 0)
        order = np.argsort(-turns, kind="stable")
        ranks = tied_ranks(scores)[order]
        is_event = rows.events[order] > 0
        later = np.searchsorted(-turns[order], -turns[order][is_event])
        lower, up_to = (_count_below(ranks, later, ranks[is_event] + k) for k in (0, 1))
        return (lower + up_to) / 2, float(later.sum())


class _RiskSets:
    """The sets of rows that are at risk at each event.

    There is one for each event. The l-th of d tied events sees l/d less of the tied rows.
    """

    def __init__(self, scores: Vector, rows: EncodedRows) -> None:
        assert rows.events is not None
        self.scores = scores - scores.max(initial=-np.inf)
        self.is_event = rows.events > 0
        times, self._time = np.unique(rows.targets, return_inverse=True)
        self._distinct = times
        self._times = times.size
        self._risks = np.exp(self.scores)
        self._when = np.sort(self._time[self.is_event])
        self._ties = np.bincount(self._when, minlength=times.size)
        place = np.arange(self._when.size) - np.searchsorted(self._when, self._when)
        self._gone = place / self._ties[self._when]
        self.totals = self._summed(self._risks)

    def _summed(self, by_row: Vector) -> Vector:
        at_risk = np.bincount(self._time, by_row, self._times)[::-1].cumsum()[::-1]
        tied = np.bincount(self._time, by_row * self.is_event, self._times)
        return at_risk[self._when] - self._gone * tied[self._when]

    def baseline(self) -> tuple[Vector, Vector]:
        """The distinct times, and the cumulative hazard at each of a row with the top score."""
        return self._distinct, np.bincount(self._when, 1 / self.totals, self._times).cumsum()

    def means(self, features: Matrix) -> Matrix:
        """The means of the features in each set, weighted by risk."""
        sums = [self._summed(self._risks * column) for column in features.T]
        return (np.reshape(sums, (features.shape[1], self.totals.size)) / self.totals).T

    def accumulated(self, by_set: Vector | float) -> Vector:
        """For each row, the sum over the sets of its share in the set's risk, times a value."""
        terms = by_set / self.totals
        so_far = np.bincount(self._when, terms, self._times).cumsum()[self._time]
        gone = np.bincount(self._when, terms * self._gone, self._times)[self._time]
        return self._risks * (so_far - self.is_event * gone)

    def mean_over_ties(self, by_set: Vector) -> Vector:
        """For each row with an event, over the sets of its time; 0 for other rows."""
        means = np.bincount(self._when, by_set, self._times) / np.maximum(self._ties, 1)
        return self.is_event * means[self._time]


def _count_below(ranks: Indices, lengths: Indices, bounds: Indices) -> float:
    """Σₖ how many of ranks[:lengths[k]] are below bounds[k]. A prefix is a few aligned blocks."""
    total = 0
    span = ranks.size + 1
    for bit in range(ranks.size.bit_length()):
        keys = np.sort((np.arange(ranks.size) >> bit) * span + ranks)
        has_block = (lengths >> bit) % 2 == 1
        block = (lengths[has_block] >> bit) - 1
        total += int(
            (np.searchsorted(keys, block * span + bounds[has_block]) - (block << bit)).sum()
        )
    return float(total)


ALL_FAMILIES = ChainMap[str, Family]({"poisson": Poisson(), "cox": Cox()}, FAMILIES)
