"""Merging the categories that the sites hold in one column."""

from collections.abc import Iterator, Mapping
from itertools import combinations, islice
from typing import NamedTuple

from fedsp.data import numbers
from fedsp.data.doubts import Doubt, stop_for
from fedsp.data.names import (
    code_key,
    level_key,
    may_be_different_codes,
    meaning_among,
    tells_codes_apart,
)
from fedsp.data.options import DataOptions
from fedsp.data.schema import OTHER
from fedsp.errors import quoted

Held = Mapping[str, tuple[str, ...]]  # by site
_SHORT_LISTS = range(2, 7)  # categories


class Merging(NamedTuple):
    """What decides which spellings are one category, and the warnings that come of it."""

    options: DataOptions
    warnings: list[str]

    def levels(self, held: Held, name: str) -> tuple[str, ...]:
        """Each category once, in sorted order. "(other)" is last, and so never the reference."""
        named = {site: tuple(w for w in own if w != OTHER) for site, own in held.items()}
        rest = (OTHER,) if named != held else ()
        return self._named_levels(named, name) + rest

    def _named_levels(self, held: Held, name: str) -> tuple[str, ...]:
        spellings = list(dict.fromkeys(level for own in held.values() for level in own))
        if self.options.is_verbatim(name):
            return tuple(sorted(spellings, key=lambda level: (_order(level_key(level)), level)))
        if any(map(tells_codes_apart, set(held.values()))):
            codes = {code_key(level): level for level in reversed(spellings)}
            return tuple(
                codes[k] for k in sorted(codes, key=lambda k: (_order(level_key(codes[k])), k))
            )
        for sites, example in islice(_merged_codes(held), 1):
            stop_for([Doubt("case", name, example)], sites, self.options)
        return union(held)

    def compare(self, held: Held, name: str) -> None:
        """Sites may have their own categories, such as wards. Two short lists are likelier one."""
        for one, other in islice(_disjoint_sites(held), 1):
            if len(held[one]) == len(held[other]) in _SHORT_LISTS:
                stop_for([Doubt("words", name)], f"{one} and {other}", self.options)
            elif not self.options.is_confirmed(name):
                self.warnings.append(
                    f"{one} and {other} share no category in column {quoted(name)}"
                )


def _order(key: str) -> tuple[int, float, str]:
    return (0, float(key), "") if numbers.is_number(key) else (1, 0.0, key)


def _merged_codes(held: Held) -> Iterator[tuple[str, str]]:
    """Pairs of sites, with two spellings that would be read as one category."""
    first: dict[str, tuple[str, str]] = {}
    for own, site in {own: site for site, own in reversed(list(held.items()))}.items():
        for level in own:
            other, there = first.setdefault(level_key(level), (level, site))
            if (
                other != level
                and len(level) + len(other) > 2
                and may_be_different_codes(level, other)
            ):
                yield f"{site} and {there}", f"{quoted(level)} and {quoted(other)}"


def union(held: Held) -> tuple[str, ...]:
    """Each category once, sorted, and spelt as at the first site."""
    spellings = list(dict.fromkeys(level for own in held.values() for level in own))
    meaning = meaning_among(spellings)
    levels = {meaning(level): level for level in reversed(spellings)}
    return tuple(levels[key] for key in sorted(levels, key=_order))


def _disjoint_sites(held: Held) -> Iterator[tuple[str, str]]:
    kinds = {own: site for site, own in reversed(list(held.items())) if own}
    meaning = meaning_among({level for own in kinds for level in own})
    meanings = [(site, set(map(meaning, own))) for own, site in islice(kinds.items(), 300)]
    for (second, theirs), (first, mine) in combinations(meanings, 2):
        # A site that has categories of both shows that they are words of one list.
        if mine.isdisjoint(theirs) and not any(
            mine & each and theirs & each for _, each in meanings
        ):
            yield first, second
