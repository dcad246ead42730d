"""The report of a comparison: who wins at each cost, with the settings and the seeds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fedsp.core.errors import listed
from fedsp.job.spec import Job
from fedsp.problems.findings import Cell, Findings, Item, Section, Shown, TextTable
from fedsp.report.curves import AXES, comparison
from fedsp.sweep.trial import Group, Row, best_groups, grouped, in_words

_COSTS = {
    "rounds": "rounds",
    "all_rounds": "rounds with checks",
    "bytes": "bytes",
    "oracle_calls": "oracle calls",
    "modelled_seconds": "modelled seconds",
}
_COLUMNS = {
    "rounds": "Rounds",
    "check_rounds": "Checks",
    "bytes": "Bytes",
    "oracle_calls": "Oracle calls",
    "modelled_seconds": "Modelled seconds",
    "residual": "Residual",
    "distance": "Distance",
}


class Ranking(NamedTuple):
    """The methods that meet the tolerance, each at its best settings for one cost, best first."""

    cost: str
    groups: list[Group]

    @property
    def winners(self) -> list[Group]:
        """All that tie for the first place."""
        least = self.groups[0].score(self.cost)[0]
        return [group for group in self.groups if group.score(self.cost)[0] == least]

    @property
    def runner_up(self) -> Group | None:
        return next(iter(self.groups[len(self.winners) :]), None)

    @property
    def is_close(self) -> bool:
        """Whether the runner-up's best seed is as good as the winner's worst."""
        second = self.runner_up
        return bool(second and second.spread(self.cost)[1] <= self.groups[0].spread(self.cost)[2])


def rankings(rows: Sequence[Row]) -> list[Ranking]:
    """One for each cost, or none if no method meets the tolerance."""
    rows = [row | {"all_rounds": row["rounds"] + row["check_rounds"]} for row in rows]
    found = []
    for cost in _COSTS:
        groups = [g for g in best_groups(rows, cost).values() if g.score(cost)[0] < math.inf]
        if groups:
            found.append(Ranking(cost, sorted(groups, key=lambda group: group.score(cost))))
    return found


def verdicts(rows: Sequence[Row]) -> list[str]:
    """Who wins, in sentences."""
    if not (ranked := rankings(rows)):
        return ["No method met the tolerance on most of its seeds, so none wins."]
    costs: dict[tuple[str, ...], list[str]] = {}
    for ranking in ranked:
        winners = tuple(group.method for group in ranking.winners)
        costs.setdefault(winners, []).append(_COSTS[ranking.cost])
    sentences = [
        f"{_joined(winners)} {'tie' if winners[1:] else 'wins'} in {_joined(won)}."
        for winners, won in costs.items()
    ]
    finishers = {group.method for group in ranked[0].groups}
    if others := list(dict.fromkeys(r["method"] for r in rows if r["method"] not in finishers)):
        sentences.append(f"The tolerance was not met on most seeds by {listed(others)}.")
    return sentences


def findings(
    rows: Sequence[Row], job: Job, by: str, tuning_seeds: Sequence[int], measures: Mapping[str, str]
) -> Findings:
    best = best_groups(rows, by)
    seeds = list(dict.fromkeys(str(row["seed"]) for row in rows))
    terms = job.terms
    how = [
        f"A run ends when its {terms.measure} meets the tolerance of {job.stop.tolerance:g}, or"
        f" after {job.stop.max_rounds:,} rounds."
    ]
    if seeds[1:]:
        how.append(f"Figures are medians over the seeds {listed(seeds)}, with their range.")
    else:
        how.append(f"Each method ran with one seed, {seeds[0]}.")
    if tuning_seeds:
        how.append(f"Settings were tuned on other seeds: {listed(list(map(str, tuning_seeds)))}.")
    elif len(grouped(rows)) > len(best):
        how.append(
            "The best settings were picked on these same runs, which flatters them a little."
        )
    curves = {method: [row["curve"] for row in group.rows] for method, group in best.items()}
    plots: list[Item] = [
        comparison(curves, axis, *measure) for measure in measures.items() for axis in AXES
    ]
    plotted = (
        f"Each method has its best settings by {_COSTS[by]}. A band is the range of its seeds."
    )
    sections = [
        *_winners(rankings(rows)),
        Section("All methods and settings", [_table(rows), " ".join(how)]),
    ]
    if any(row["curve"]["rounds"] for row in rows):
        sections.append(Section("Convergence", [plotted, *plots]))
    methods = f"{len(best):,} method{'s' * (len(best) > 1)}"
    title = (
        f"{methods} on {terms.problem_name}, across {terms.sites:,} site{'s' * (terms.sites > 1)}"
    )
    return Findings(title, verdicts(rows), sections)


def _winners(ranked: Sequence[Ranking]) -> Iterator[Section]:
    rows: list[Sequence[Cell]] = []
    for ranking in ranked:
        second = ranking.runner_up
        for group in ranking.winners:
            winner = group.method, _settings(group), _median(group, ranking.cost)
            after = second and second.method, second and _median(second, ranking.cost)
            rows.append([_COSTS[ranking.cost].capitalize(), *winner, *after])
    header = ["Cost", "Winner", "Its settings", "It takes", "Runner-up", "That takes"]
    items: list[Item] = [TextTable(header, rows)]
    if close := [_COSTS[ranking.cost] for ranking in ranked if ranking.is_close]:
        items.append(f"In {_joined(close)} the two ranges overlap, so other seeds may swap them.")
    if rows:
        yield Section("Who wins", items)


def _table(rows: Sequence[Row]) -> TextTable:
    columns = [key for key in _COLUMNS if any(row[key] is not None for row in rows)]
    body = [
        [_called(group), group.status, *(_median(group, key) for key in columns)]
        for group in grouped(rows)
    ]
    return TextTable(["Method and settings", "Status", *map(_COLUMNS.__getitem__, columns)], body)


def _called(group: Group) -> str:
    return ", ".join(filter(None, [group.method, in_words(group.settings)]))


def _settings(group: Group) -> str:
    return in_words(group.settings) or "defaults"


def _median(group: Group, figure: str) -> Cell:
    median = group.spread(figure)[0]
    return None if median is None else Shown(median, group.shown(figure))


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
