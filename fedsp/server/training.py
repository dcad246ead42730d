"""What the driver makes of a training run: its answer so far, when to stop, and its warnings."""

import logging

import numpy as np
from msgspec.structs import replace

from fedsp.errors import InputError, quoted
from fedsp.job.spec import Job
from fedsp.methods.base import Context, Scored, Trained
from fedsp.server.history import History
from fedsp.server.progress import HeldOutCurve, Progress

log = logging.getLogger("fedsp")

_WEIGHTS_IN_HISTORY = 20
_OVERFITTED = 1.1  # the last test loss over the lowest
# A site with a hard task gains weight too. It is named sooner, at so many times an even share, if
# its loss is still so near the first mean loss, or so far above the median of the others'.
_GAINED, _UNLEARNT, _OUTLYING = 1.5, 0.9, 2.0
_LEARNT = 0.6  # of the first mean loss


def history_columns(job: Job) -> list[str]:
    if not job.terms.problem.needs_training:
        return []
    weights = [f"q_{k + 1}" for k in range(job.terms.sites)]
    shown = weights if len(weights) <= _WEIGHTS_IN_HISTORY else []
    return ["mean_loss", "worst_loss", *shown, "validation_loss", "test_loss"]


def in_words(progress: Progress) -> str:
    """The live status."""
    if progress.mean_loss is None or progress.losses is None:
        return ""
    text = f"mean loss {progress.mean_loss:.4g}, worst {progress.losses.max():.4g}"
    if curve := progress.held_out:
        text += (
            f", {curve.part} {curve.last:.4g} (best {curve.best:.4g}, round {curve.best_round:,})"
        )
    return text


class TrainingMonitor:
    def __init__(self, job: Job, context: Context, progress: Progress, history: History) -> None:
        self._job, self._context, self._progress, self._history = job, context, progress, history
        places = job.terms.present or range(job.terms.sites)
        self._weight_columns = [f"q_{place + 1}" for place in places]

    def trained(self, event: Trained) -> None:
        progress, weights = self._progress, self._context.weights
        progress.losses, progress.q = event.losses, event.q
        if progress.best_round is None:
            progress.point = event.point
        if (losses := event.losses) is not None:
            progress.mean_loss = float(
                weights.dot(losses) if losses.size == weights.size else losses.mean()
            )
            progress.first_loss = progress.first_loss or progress.mean_loss
            self._history.extra |= {"mean_loss": progress.mean_loss, "worst_loss": losses.max()}
            self._history.extra |= zip(self._weight_columns, event.q, strict=False)
            self._require_no_noise()

    def _require_no_noise(self) -> None:
        """Stop before a site that learns nothing, while the others do, spoils their model."""
        progress, form, terms = self._progress, self._context.form.training, self._job.terms
        losses, first = progress.losses, progress.first_loss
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
        if is_noise and not terms.data.is_confirmed(name):
            raise InputError(
                f"{quoted(name)} has learnt nothing: its loss is {losses[site]:.3g}, where the"
                f" others have {others:.3g}, so fairness would spoil the model for all; check its"
                " labels, or set problem.fairness to 0 and add --fresh. If it is right as it is,"
                " list the site in data.confirm"
            )

    def scored(self, event: Scored) -> None:
        progress, curve = self._progress, self._progress.held_out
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
        curve, patience = self._progress.held_out, self._job.stop.patience
        return bool(patience and curve and curve.part == "validation" and curve.misses >= patience)

    def conclude(self, cautions: tuple[str, ...]) -> None:
        """Add the warnings that only the whole run can give."""
        found = [self._overfitting(), self._dominance()]
        for text in filter(None, found):
            log.warning(text)
        texts = filter(None, [self._progress.warning, *cautions, *found])
        self._progress.warning = ". Warning: ".join(texts)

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
        progress, form = self._progress, self._context.form.training
        if form is None or progress.q is None or progress.losses is None or progress.q.size < 2:
            return ""
        shares, losses = self._context.weights, progress.losses
        weights = (1 - form.fairness) * shares + form.fairness * progress.q
        site = int(np.argmax(weights - shares))
        even, others = max(shares[site], 1 / shares.size), np.median(np.delete(losses, site))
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
