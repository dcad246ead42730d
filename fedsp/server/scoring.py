"""What the driver makes of measurements: the answer so far, when to stop, and its warnings."""

import logging
import math
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from fedsp.core.errors import DivergenceError, InputError, quoted
from fedsp.core.method import Assessed, Certified, Context, Measured, Remark, Scored, Trained
from fedsp.core.vectors import EPSILON, Oracle, Vector, norm
from fedsp.job.spec import Job, Terms
from fedsp.server.history import HeldOutCurve, History, Progress
from fedsp.server.timing import mean_round
from fedsp.solvers.diagnosis import TRAIL, Pair, sign_evidence, sign_warning, suspected_error
from fedsp.tables.schema import Schema

log = logging.getLogger("fedsp")


# What the driver makes of measurements: the answer so far, divergence, and doubts about both.


_WATCHED_ROUNDS = 20  # for the sign warning; fewer where vectors are long, as it reads them
_LONG = 100_000


class Scorer:
    """Keeps the best point that has been measured, and notices divergence."""

    def __init__(
        self, terms: Terms, schema: Schema, context: Context, progress: Progress, history: History
    ) -> None:
        self.terms = terms
        self.schema = schema
        self.context = context
        self.progress = progress
        self.history = history
        self.latest = 0.0  # the last residual measured
        self.candidate: Measured | None = None  # the last point within the tolerance

    def estimated(self, residual: float) -> None:
        self.progress.estimate = self.relative(residual)
        self.history.measured = (self.progress.estimate, None, None)

    def measured(self, event: Measured) -> None:
        progress = self.progress
        if progress.initial == 0:
            return  # the start is a solution, and no later point can be compared with it
        if progress.initial is None:
            rounding = 8 * EPSILON * (norm(event.value) + norm(event.point))
            here = 0.0 if event.residual <= min(rounding, 1e-9) else event.residual
            progress.initial = max(here, progress.reference)
        residual = self.relative(event.residual)
        gap = self.terms.problem.gap(self.schema, event.value)
        self.history.measured = (residual, gap, event.consensus)
        if residual <= progress.residual:
            self.accept(event)
        if self.terms.method.estimates_error:
            if min(residual, event.scaled) <= self.context.tolerance > 0:
                self.candidate = event
        elif self.context.tolerance and event.point.size < _LONG:
            trail = progress.trail
            progress.trail = (*trail[:1], *trail[1:][1 - TRAIL :], (event.point, event.value))
        progress.earlier, progress.signs = self._watch(
            progress.earlier, (event.point, event.value), progress.signs
        )

    def accept(self, event: Measured, error: float | None = None) -> None:
        """Make this the point to return."""
        progress = self.progress
        problem = self.terms.problem
        progress.point = event.point
        progress.residual = self.relative(event.residual)
        progress.gap = problem.gap(self.schema, event.value)
        progress.error = error
        progress.consensus = event.consensus
        progress.losses = event.losses
        if event.losses is None:
            progress.losses = problem.losses(self.schema, event.value)

    def certified(self, event: Certified) -> None:
        progress = self.progress
        scale = self.terms.problem.objective_unit(self.schema)
        if not math.isfinite(event.upper + event.lower):
            raise DivergenceError("the bounds overflowed")
        if scale * event.upper <= progress.upper:
            progress.point = event.point
            progress.upper = scale * event.upper
            progress.consensus = event.consensus
        progress.lower = max(progress.lower, scale * event.lower)
        progress.gap = progress.residual = max(0.0, progress.upper - progress.lower)
        self.history.measured = (progress.gap, progress.gap, event.consensus)

    def assessed(self, event: Assessed) -> None:
        progress = self.progress
        progress.point = event.point
        progress.residual = event.residual
        progress.upper = event.objective
        progress.gap = event.gap
        self.history.measured = (event.residual, event.gap, None)

    def remark(self, remark: Remark) -> None:
        progress = self.progress
        if remark.is_warning and not progress.warning:
            progress.warning = remark.text
        elif not remark.is_warning and remark.text not in progress.remarks:
            progress.remarks += (remark.text,)
        else:
            return
        log.warning(remark.text)

    def doubt(self) -> None:
        """A published method has met its rule. Warn if the run shows that this may mislead."""
        progress = self.progress
        context = self.context
        if progress.initial == 0 and context.form.is_custom:
            fault = "the start is already stationary, which for a problem that is not monotone need"
            self.remark(Remark(f"{fault} not make it a solution; try another `start`", True))
            return
        is_known = progress.trail and not context.private_blocks
        if error := is_known and suspected_error(context, progress.trail):
            progress.error = error if math.isfinite(error) else None
            text = (
                "the residual is small, but F is far weaker in some directions than in others,"
                " so the answer may be far off in those; use method: auto, which checks that"
            )
            self.remark(Remark(text, True))

    def own_value(self, oracle: Oracle, z: Vector) -> Vector:
        """Call the oracle of the server's own site, which costs no round."""
        progress = self.progress
        value = oracle(z)
        progress.oracle_calls += 1
        progress.earlier_own, progress.own_signs = self._watch(
            progress.earlier_own, (z, value), progress.own_signs
        )
        return value

    def relative(self, residual: float) -> float:
        self.latest = residual / self.progress.initial if self.progress.initial else 0.0
        # `auto` tries bold points on purpose, and its safeguard brings it back.
        bound = 1e100 if self.terms.method_name == "auto" else 1e12
        if not (self.latest < bound and math.isfinite(residual)):
            raise DivergenceError("the residual grew without bound")
        return self.latest

    def judge_signs(self) -> None:
        progress = self.progress
        space = self.context.space
        for evidence, what in (
            (progress.signs, "F"),
            (progress.own_signs, "the server's own oracle"),
        ):
            if warning := sign_warning(space, evidence, what):
                self.remark(Remark(warning, True))
        progress.signs = progress.own_signs = None

    def _watch(
        self, earlier: Pair | None, here: Pair, signs: Vector | None
    ) -> tuple[Pair | None, Vector | None]:
        """Gather evidence of a wrong sign in a custom oracle, in the first rounds."""
        if not self.context.form.is_custom:
            return None, None
        if self.progress.rounds > (_WATCHED_ROUNDS if here[0].size < _LONG else 3):
            self.judge_signs()
            return None, None
        return here, sign_evidence(self.context.space, [earlier, here], signs) if earlier else signs


# What the driver makes of a training run: its answer so far, when to stop, and its warnings.


_WEIGHTS_IN_HISTORY = 20
_OVERFITTED = 1.1  # the last test loss over the lowest
# A site with a hard task gains weight too. It is named sooner, at so many times an even share, if
# its loss is still so near the first mean loss, or so far above the median of the others'.
_GAINED = 1.5
_UNLEARNT = 0.9
_OUTLYING = 2.0
_LEARNT = 0.6  # of the first mean loss


def in_words(progress: Progress) -> str:
    """The live status."""
    if progress.mean_loss is None or progress.losses is None:
        return ", ".join(f"{name.replace('_', ' ')} {v:.4g}" for name, v in progress.figures)
    text = f"mean loss {progress.mean_loss:.4g}, worst {progress.losses.max():.4g}"
    if curve := progress.held_out:
        text += (
            f", {curve.part} {curve.last:.4g} (best {curve.best:.4g}, round {curve.best_round:,})"
        )
    return text


class TrainingMonitor:
    """Keeps a training run's answer and curves, and says when it should stop."""

    def __init__(self, job: Job, context: Context, progress: Progress, history: History) -> None:
        self._job = job
        self._context = context
        self._progress = progress
        self._history = history
        places = job.terms.present or range(job.terms.sites)
        self._weight_columns = [f"q_{place + 1}" for place in places]

    @property
    def columns(self) -> list[str]:
        """Those that the run adds to its history."""
        form = self._context.form.training
        terms = self._job.terms.whole()
        if form is None:
            return []
        if form.players:
            return [*form.loss_columns, *form.held_out_columns]
        weights = [f"q_{k + 1}" for k in range(terms.sites)]
        shown = weights if len(weights) <= _WEIGHTS_IN_HISTORY else []
        return ["mean_loss", "worst_loss", *shown, "validation_loss", "test_loss"]

    def _show(self, figures: Mapping[str, float]) -> None:
        self._history.extra |= figures
        self._progress.figures = tuple({**dict(self._progress.figures), **figures}.items())

    def trained(self, event: Trained) -> None:
        self._show(event.figures)
        progress = self._progress
        weights = self._context.weights
        progress.losses = event.losses
        progress.q = event.q
        if progress.best_round is None:
            progress.point = event.point
        if (losses := event.losses) is not None:
            progress.mean_loss = float(
                weights.dot(losses) if losses.size == weights.size else losses.mean()
            )
            progress.first_loss = progress.first_loss or progress.mean_loss
            lowest = losses if progress.lowest_losses is None else progress.lowest_losses
            progress.lowest_losses = np.minimum(lowest, losses)
            self._history.extra |= {"mean_loss": progress.mean_loss, "worst_loss": losses.max()}
            self._history.extra |= zip(self._weight_columns, event.q, strict=False)
            self._require_no_noise()

    def _require_no_noise(self) -> None:
        """Stop before a site that learns nothing, while the others do, spoils their model."""
        progress = self._progress
        form = self._context.form.training
        terms = self._job.terms
        losses = progress.losses
        first = progress.first_loss
        if form is None or terms.privacy or progress.q is None or losses is None or not first:
            return
        shares = self._context.weights
        weights = (1 - form.fairness) * shares + form.fairness * progress.q
        site = int(np.argmax(weights - shares))
        even = max(shares[site], 1 / shares.size)
        name = self._job.roster[site]
        if shares.size < 2 or weights[site] < min(_GAINED * even, (1 + even) / 2):
            return
        others = np.median(np.delete(losses, site))
        is_noise = losses[site] > _UNLEARNT * first > 0 and others < _LEARNT * first
        lowest = losses if progress.lowest_losses is None else progress.lowest_losses
        is_noise &= lowest[site] > _LEARNT * first  # one that has learnt may have bad rounds too
        if is_noise and not terms.data.is_confirmed(name):
            raise InputError(
                f"{quoted(name)} has learnt nothing: its loss is {losses[site]:.3g}, where the"
                f" others have {others:.3g}, so fairness would spoil the model for all; check its"
                " labels, or set problem.fairness to 0 and add --fresh. If it is right as it is,"
                " list the site in data.confirm"
            )

    def scored(self, event: Scored) -> None:
        self._show(event.figures)
        if event.loss is None:
            return
        progress = self._progress
        curve = self._progress.held_out
        self._history.extra[f"{event.part}_loss"] = event.loss
        if curve is not None and event.loss >= curve.best:
            progress.held_out = replace(curve, last=event.loss, misses=curve.misses + 1)
            return
        progress.held_out = HeldOutCurve(
            part=event.part, last=event.loss, best=event.loss, best_round=progress.rounds
        )
        if progress.best_round is not None:
            progress.point = event.point

    @property
    def is_out_of_patience(self) -> bool:
        curve = self._progress.held_out
        patience = self._job.stop.patience
        return bool(patience and curve and curve.part == "validation" and curve.misses >= patience)

    def conclude(self, cautions: tuple[str, ...]) -> None:
        """Add the warnings that only the whole run can give."""
        found = [self._overfitting(), self._dominance()]
        for text in filter(None, found):
            log.warning(text)
        texts = filter(None, [self._progress.warning, *cautions, *found])
        self._progress.warning = ". Warning: ".join(texts)
        if (timing := mean_round(self._job.terms, self._progress.times)) and timing["advice"]:
            log.info(timing["advice"])

    def _overfitting(self) -> str:
        curve = self._progress.held_out
        if curve is None or curve.part != "test" or not curve.last > _OVERFITTED * curve.best > 0:
            return ""
        return (
            f"the test loss was {curve.best:.3g} at round {curve.best_round:,} and has risen to"
            f" {curve.last:.3g}, so the network may have overfitted; give each Learner a"
            " `validation` to get the best model"
        )

    def _dominance(self) -> str:
        """A site whose labels are noise keeps the largest loss, and so gathers the weight."""
        progress = self._progress
        form = self._context.form.training
        if form is None or progress.q is None or progress.losses is None or progress.q.size < 2:
            return ""
        shares = self._context.weights
        losses = progress.losses
        weights = (1 - form.fairness) * shares + form.fairness * progress.q
        site = int(np.argmax(weights - shares))
        even = max(shares[site], 1 / shares.size)
        others = np.median(np.delete(losses, site))
        most = (1 + even) / 2  # halfway to all of the weight
        if losses[site] > _UNLEARNT * (progress.first_loss or 0):
            most = min(most, _GAINED * even)
        elif losses[site] > _OUTLYING * others:
            most = min(most, max(0.5, _GAINED * even))
        if weights[site] < most:
            return ""
        return (
            f"{quoted(self._job.roster[site])} has taken {weights[site]:.0%} of the weight, with a"
            f" loss of {losses[site]:.3g} where the others have {others:.3g}; if its labels are"
            " wrong or noisy that harms every site, so check them, or lower problem.fairness"
        )
