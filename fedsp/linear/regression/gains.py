"""The stage that says who gains: the answer beside the pooled fit and each site's own, row by row.

Both rivals are ridge fits whose penalty is chosen as the answer's are, by the marginal likelihood.
"""

from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import ProtocolError
from fedsp.core.form import Likelihood
from fedsp.core.method import Exchanges, Remark, Task, pump
from fedsp.core.result import Result
from fedsp.core.site import Site
from fedsp.core.vectors import Layout, Matrix, Vector
from fedsp.linear.families import Family
from fedsp.linear.findings import interval
from fedsp.linear.held_out import MODELS, HeldOut, evaluation
from fedsp.linear.regression.design import RegressionDesign
from fedsp.linear.regression.effects import ProfileLoss, SiteLoss, likelihood_of, own_fit
from fedsp.linear.regression.newton import ridge_fit
from fedsp.problems.base import StageInput, StageOutput, gathered, summed

# Whether held-out outcomes match what the model expected, from sums over bins of its score.


BINS = 128
_POINTS = 10
_ROWS_IN_A_POINT = 20
_SHORTEST_RUN = 5


def binned(scores: Vector, expected: Vector, seen: Vector, min_rows: int) -> Matrix:
    """For each bin: its rows, and the sums of what was expected and seen.

    Rows go into bins in runs of neighbours, so that no bin holds only a few of a site's.
    """
    order = np.argsort(scores, kind="stable")
    runs = max(scores.size // max(min_rows, _SHORTEST_RUN), 1)
    run = np.arange(scores.size) * runs // max(scores.size, 1)
    middles = (np.bincount(run, scores[order]) / np.bincount(run))[run]
    bins = np.minimum((1 + np.tanh(middles / 4)) / 2 * BINS, BINS - 1).astype(np.intp)
    parts = np.ones(scores.size), expected[order], seen[order]
    return np.transpose([np.bincount(bins, part, BINS) for part in parts])


def calibration_points(bins: Matrix, shift: float, min_rows: int = 1) -> list[dict[str, float]]:
    """Up to ten groups of about equal size, from the lowest scores to the highest."""
    counts = np.rint(bins[:, 0])
    count = np.clip(counts.sum() // _ROWS_IN_A_POINT, 1, _POINTS)
    places = (counts.cumsum() - counts / 2) * count // max(counts.sum(), 1)
    groups: list[Vector] = []
    for place in np.unique(places[counts > 0]):
        sums = bins[places == place].sum(axis=0)
        # Beside a crowded bin, a group may be left with a few rows.
        if groups and min(sums[0], groups[-1][0]) < min_rows - 0.5:
            sums += groups.pop()
        groups.append(sums)
    return [
        {"rows": round(rows), "predicted": expected / rows + shift, "observed": seen / rows + shift}
        for rows, expected, seen in np.reshape(groups, (-1, 3)).tolist()
    ]


# The stage that says who gains: the answer beside the pooled fit and each site's own, row by row.


FEWEST_ROWS = 20  # with fewer, the losses' skew makes an interval of their mean too narrow
_POOLED_ROUNDS = 12  # the pooled fit seldom takes half as many
_OWN_INTERCEPT = 0.1  # a weak pull to the overall intercept, for a site that has seen one class

# For each of MODELS: sums of its loss less the answer's, of that squared, and of pairs of rows.
_REPLY = Layout(rows=(), gains=3, squares=3, concordant=3, pairs=(), bins=(BINS, 3))
_PLAIN = ProfileLoss("none")


class Rivals(HeldOut):
    """A site's held-out rows, scored under the answer, the pooled fit and its own."""

    def models(self, site: Site, points: list[Vector]) -> list[Vector]:
        """The coefficients of the three at this site."""
        form = likelihood_of(site)
        loss = site.oracle.need(SiteLoss)
        if len(points) != 2:
            raise ProtocolError("asked for figures of a wrong number of models")
        answer, pooled = (z[: form.size] for z in points)
        if not self.rows.count:
            return [answer] * 3
        if self._alone is None:
            self._alone = _alone(loss, form)
        return [answer + own_fit(loss, form, form.effects, points[0]).effects, pooled, self._alone]

    def scores(self, site: Site, points: list[Vector]) -> list[Vector]:
        return list(map(self.rows.scores, self.models(site, points)))

    def gains(self, site: Site, points: list[Vector]) -> Vector:
        family = self.family
        rows = self.rows
        form = likelihood_of(site)
        coefficients = self.models(site, points)
        models = list(map(rows.scores, coefficients))
        losses = np.array([family.terms(scores, rows)[0] for scores in models])
        concordant, pairs = np.transpose([family.concordance(scores, rows) for scores in models])
        order, expected, seen = family.calibration(models[0], rows, coefficients[0], self.fitted)
        centre = form.start[-1] if form.intercepts and rows.offsets is None else 0.0
        return _REPLY.pack(
            rows=rows.count,
            gains=(losses - losses[0]).sum(axis=1),
            squares=((losses - losses[0]) ** 2).sum(axis=1),
            concordant=concordant,
            pairs=pairs[0],
            bins=binned((order - centre) / form.unit, expected, seen, self.min_rows),
        )


def _alone(loss: SiteLoss, form: Likelihood) -> Vector:
    pull = 0.0 if form.target_spread else _OWN_INTERCEPT
    form = replace(form, rows=max(loss.rows, 1), intercept_precision=pull)

    def ask(z: Vector) -> Exchanges[Vector]:
        yield from ()
        return _PLAIN.reply(loss, form, z)

    return pump(ridge_fit(form, ask), lambda event: None)


class SumGains(Task, frozen=True):
    """The vectors are the answer and the pooled fit."""

    discloses = "how much better the model predicts its held-out rows, and their outcomes in groups"
    summed = "plainly"
    scores_models = True

    def perform(self, site: Site, state: object, *vectors: Vector) -> tuple[object, Vector]:
        return state, site.oracle.need(Rivals).gains(site, list(vectors))


def gains(run: StageInput, design: RegressionDesign) -> Exchanges[StageOutput]:
    form = run.context.form.likelihood
    assert form is not None
    if run.context.queries_left < _POOLED_ROUNDS * (1 + form.size):
        yield Remark("held-out rows were not scored, to keep within a site's cap on queries")
        return StageOutput()
    size = _PLAIN.layout(form).size
    rest = np.zeros(run.point.size - form.size)

    def ask(z: Vector) -> Exchanges[Vector]:
        return summed(run, _PLAIN, (np.append(z[: form.size], rest),), size)

    pooled = np.append((yield from ridge_fit(form, ask)), rest)
    figures = (yield from evaluation(run, design.family, pooled)).fields["evaluation"]
    total, by_site = yield from gathered(run, SumGains(), (run.point, pooled), _REPLY.size)
    _add_gains({model: figures[model]["all"] for model in MODELS}, total, design.family)
    for name, reply in by_site.items():
        _add_gains({model: figures[model]["sites"][name] for model in MODELS}, reply, design.family)
    points = calibration_points(
        _REPLY.unpack(total)["bins"], design.target_shift, run.schema.min_rows
    )
    return StageOutput({"evaluation": figures, "calibration": points}, (pooled,))


def with_own_gains(
    site: Site, name: str, told: Result, points: list[Vector], shift: float
) -> Result:
    rivals = site.oracle.need(Rivals)
    known = told.evaluation or {}
    own = rivals.own_figures(site, points)
    reply = rivals.gains(site, points)
    _add_gains(own, reply, rivals.family)
    return told.changed(
        evaluation={
            model: scopes | {"sites": {name: own[model]}} for model, scopes in known.items()
        },
        calibration=calibration_points(_REPLY.unpack(reply)["bins"], shift),
    )


def _add_gains(figures: dict[str, dict[str, Any]], reply: Vector, family: Family) -> None:
    """A rival's `gain` is its mean loss less the answer's, with a paired 95% interval."""
    sums = _REPLY.unpack(reply)
    rows = round(float(sums["rows"]))
    pairs = float(sums["pairs"])
    for k, model in enumerate(MODELS):
        if family.has_events:
            figures[model]["concordance"] = (
                float(sums["concordant"][k]) / pairs if pairs > 0.5 else None
            )
        if model == "answer":
            continue
        mean = float(sums["gains"][k]) / max(rows, 1)
        variance = max(sums["squares"][k] - rows * mean**2, 0) / max(rows - 1, 1)
        ends = interval(mean, (variance / rows) ** 0.5 if rows >= FEWEST_ROWS else 0.0, rows - 1)
        figures[model] |= {
            "gain": mean if rows else None,
            "gain_low": ends["low"],
            "gain_high": ends["high"],
        }
