"""Merging the categories that the sites hold in one column."""

from collections.abc import Iterator, Mapping
from itertools import combinations, islice
from typing import NamedTuple

from fedsp.data import numbers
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
        self.warnings.extend(islice(_merged_codes(held, name), 1))
        return union(held)


def _order(key: str) -> tuple[int, float, str]:
    return (0, float(key), "") if numbers.is_number(key) else (1, 0.0, key)


def _merged_codes(held: Held, name: str) -> Iterator[str]:
    first: dict[str, tuple[str, str]] = {}
    for own, site in {own: site for site, own in reversed(list(held.items()))}.items():
        for level in own:
            other, there = first.setdefault(level_key(level), (level, site))
            if (
                other != level
                and len(level) + len(other) > 2
                and may_be_different_codes(level, other)
            ):
                yield (
                    f"{quoted(level)} at {site} and {quoted(other)} at {there} are read as one"
                    f" category of column {quoted(name)}; data.verbatim keeps them apart"
                )


def union(held: Held) -> tuple[str, ...]:
    """Each category once, sorted, and spelt as at the first site."""
    spellings = list(dict.fromkeys(level for own in held.values() for level in own))
    meaning = meaning_among(spellings)
    levels = {meaning(level): level for level in reversed(spellings)}
    return tuple(levels[key] for key in sorted(levels, key=_order))


def disjoint_sites(held: Held, column: str) -> Iterator[str]:
    kinds = {own: site for site, own in reversed(list(held.items())) if own}
    meaning = meaning_among({level for own in kinds for level in own})
    meanings = [(site, set(map(meaning, own))) for own, site in islice(kinds.items(), 300)]
    for (second, theirs), (first, mine) in combinations(meanings, 2):
        # A site that has categories of both shows that they are words of one list.
        if mine.isdisjoint(theirs) and not any(
            mine & each and theirs & each for _, each in meanings
        ):
            yield (
                f"{first} and {second} share no category in {column};"
                " if they mean the same in other words, match them with data.recode"
            )
            return
