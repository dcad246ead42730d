"""The stage that scores the answer, the pooled fit and each site's own on held-out rows."""

import math
from typing import Any

import numpy as np
from msgspec.structs import replace

from fedsp.geometry.sets import Box
from fedsp.geometry.space import Space
from fedsp.methods.base import Exchanges, Poll, Remark, Request, Solve
from fedsp.problems.base import StageInput, StageOutput
from fedsp.problems.tables.families import Family
from fedsp.problems.tables.held_out import MODELS, NO_AUC, CountRanks, SumFigures, metrics_of
from fedsp.problems.tables.metrics import SUMS, auc_of, worst_of
from fedsp.vectors import Vector


def evaluation(
    run: StageInput, family: Family, pooled: Vector | None = None
) -> Exchanges[StageOutput]:
    context, schema = run.context, run.schema
    points: tuple[Vector, ...] = (run.point,)
    if pooled is not None:
        points += (pooled,)
    elif context.form.worst_of is not None:
        points += ((yield from _pooled_fit(run)),)
    models, scopes = 2 * len(points) - 1, 1 + len(schema.groups)
    layout, everyone = SumFigures.layout(scopes - 1), dict.fromkeys(range(context.sites), 1.0)
    size, replies = models * layout.size, list[Vector]()
    if context.masked:
        total = yield Request(SumFigures(), points, size, everyone)
    else:
        replies = yield Poll(SumFigures(), points, [size] * context.sites)
        total = np.sum(replies, axis=0)
    sums = layout.unpack(total.reshape(models, -1))["sums"]
    if (scored := round(float(SUMS.unpack(sums[0, 0])["rows"]))) < schema.held_out:
        yield Remark(
            f"{schema.held_out - scored:,} of the {schema.held_out:,} held-out rows were not"
            " scored, as they have a label that no fitted row has"
        )
    by_site = [layout.unpack(reply.reshape(models, -1)) for reply in replies]
    aucs: Any = np.full((models, scopes), None)
    if family.target != "number":
        classes, parts = len(schema.labels) if schema.has_classes else 1, SUMS.unpack(sums[:, 0])
        bins, rows = 4096 if scopes * classes <= 8 else 1024, np.maximum(parts["rows"], 1)
        centres, shape = parts["rank"] / rows, (models, scopes, classes, 2, bins)
        spreads = np.sqrt(np.maximum(parts["rank_squares"] / rows - centres**2, 1e-24))
        task = CountRanks(bins, tuple(centres.tolist()), tuple(spreads.tolist()))
        counts = yield Request(task, points, math.prod(shape), everyone)
        aucs = [list(map(auc_of, each)) for each in counts.reshape(shape)]
    figures = {}
    for k, model in enumerate(MODELS[:models]):
        overall, *groups = (metrics_of(family, *e) for e in zip(sums[k], aucs[k], strict=True))
        own = [(each["sums"][k, 0], float(each["auc"][k])) for each in by_site]
        sites = [metrics_of(family, s, None if auc == NO_AUC else auc) for s, auc in own]
        figures[model] = {
            "all": overall,
            "worst": worst_of(groups or sites, overall),
            "sites": dict(zip(run.roster, sites, strict=False)),
            "groups": dict(zip(schema.groups, groups, strict=True)),
        }
    return StageOutput({"evaluation": figures}, for_sites=points[1:])


def _pooled_fit(run: StageInput) -> Exchanges[Vector]:
    """With q held at the shares of the rows, every fairness gives the pooled mean loss."""
    form, (x, q) = run.context.form, run.context.space.blocks
    assert form.worst_of is not None
    if not form.worst_of.fairness:
        return run.point
    shares = form.worst_of.shares
    space = Space([x, replace(q, set=Box(shares, shares))], run.point)
    plain = replace(form, worst_of=replace(form.worst_of, fairness=0.0))
    point, is_solved = yield Solve(space, plain)
    if not is_solved:
        yield Remark("the pooled fit that the answer is compared with did not converge")
    return point
