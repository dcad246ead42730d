"""What the server makes of the sites' profiles: one schema, and warnings."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, islice
from typing import NamedTuple

from fedsp.core import limits
from fedsp.core.errors import Faults, InputError, listed, quoted
from fedsp.tables import numbers
from fedsp.tables.doubts import Doubt, stop_for, told_notes
from fedsp.tables.names import (
    code_key,
    level_key,
    may_be_different_codes,
    meaning_among,
    name_key,
    name_keys,
    positions_among,
    tells_codes_apart,
    usual_negative,
)
from fedsp.tables.options import DataOptions
from fedsp.tables.schema import OTHER, Feature, Profile, Schema, either, named_levels
from fedsp.tables.table import FEW_CATEGORIES, NEARLY_ALL

log = logging.getLogger("fedsp")


# Merging the categories that the sites hold in one column.


Held = Mapping[str, tuple[str, ...]]  # by site
_SHORT_LISTS = range(2, 7)  # categories


class Merging(NamedTuple):
    """What decides which spellings are one category, and the warnings that come of it."""

    options: DataOptions
    warnings: list[str]

    def levels(self, held: Held, name: str) -> tuple[str, ...]:
        """Each category once, in sorted order. "(other)" is last, and so never the reference."""
        named = {site: named_levels(own) for site, own in held.items()}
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
        named = {site: named_levels(own) for site, own in held.items()}
        for one, other in islice(_disjoint_sites(named), 1):
            has_unnamed = OTHER in (*held[one], *held[other])  # which they may well share
            if len(named[one]) == len(named[other]) in _SHORT_LISTS:
                stop_for([Doubt("words", name)], f"{one} and {other}", self.options)
            elif not (has_unnamed or self.options.is_confirmed(name)):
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


# What the server makes of the sites' profiles: one schema, and warnings.


_MOST_WARNINGS = 30
_ROWS_FOR_BOTH_CLASSES = 30  # so many of several labels, none of them negative, are no chance


def agree_on_tables(
    profiles: Mapping[str, Profile],
    options: DataOptions,
    many: bool = False,
    group: str | None = None,
    allows_empty: bool = False,
) -> Schema:
    """Columns come in the first site's order, and categories in sorted order.

    `many` is for softmax. Of two labels, one such as case or died is positive, or else the later.
    """
    first = next(iter(profiles.values()))
    require_same_layout(profiles)
    faults = Faults()
    zero_based = any(profile.zero_based for profile in profiles.values())
    widest = max(profile.shape[0] for profile in profiles.values())
    if first.sparse and not widest + zero_based:
        raise InputError("no site has any feature")
    warnings: list[str] = []
    merging = merging_for(profiles, options, warnings)
    rows = sum(profile.rows for profile in profiles.values())
    features = agreed_features(profiles, merging, faults)
    for empty in (f.name for f in features if not (f.numeric or f.levels or allows_empty)):
        fault = f"column {quoted(empty)} is empty at every site"
        faults.append(InputError(f"{fault}; list it in data.drop"))
    with faults.noted():
        labels = _agreed_classes(profiles, merging) if many else _agreed_labels(profiles, merging)
    with faults.noted():
        by_group = {s: Feature(name=group or "group", levels=p.groups) for s, p in profiles.items()}
        groups = _merged(by_group, merging, rows).levels if first.groups else ()
    faults.raise_any()
    if not (many or options.negatives) and labels and usual_negative(labels) == labels[1]:
        labels = labels[::-1]
    _require_different_rows(profiles, options)
    warnings += told_notes({site: profile.notes for site, profile in profiles.items()})
    warnings += _idle_recodes(profiles, merging.options)
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"there are {more:,} more warnings like these"]
    schema = Schema(
        rows=rows,
        shape=(widest + zero_based,),
        features=tuple(features),
        target=first.target,
        labels=labels,
        groups=groups,
        held_out=sum(profile.held_out for profile in profiles.values()),
        has_classes=many,
        named=first.named,
        sparse=first.sparse,
        zero_based=zero_based,
        compared=first.compared,
        warnings=tuple(warnings),
    )
    if not first.sparse and schema.width > limits.TABLE_COLUMNS:
        raise InputError(
            f"with a column for each category the table has {schema.width:,}, and the limit is"
            f" {limits.TABLE_COLUMNS:,}; use data.drop, or merge categories with data.recode"
        )
    for warning in warnings:
        log.warning(warning)
    return schema


def merging_for(
    profiles: Mapping[str, Profile], options: DataOptions, warnings: list[str]
) -> Merging:
    """What any site confirms of a column holds for its words at all of them."""
    confirmed = [name for profile in profiles.values() for name in profile.confirmed]
    return Merging(options.with_reader({"confirm": confirmed}), warnings)


def require_same_layout(profiles: Mapping[str, Profile]) -> None:
    """Raise unless all sites have the same kind of table, with the same columns."""
    first_site, first = next(iter(profiles.items()))
    faults = Faults()
    for site, profile in profiles.items():
        with faults.noted():
            _require_same_layout(site, profile, first_site, first)
    faults.raise_any()


def agreed_features(
    profiles: Mapping[str, Profile], merging: Merging, faults: Faults
) -> list[Feature]:
    """The first site's columns, each with the categories of all sites."""
    rows = sum(profile.rows for profile in profiles.values())
    by_site = {
        site: dict(zip(name_keys([f.name for f in p.features]), p.features, strict=True))
        for site, p in profiles.items()
    }
    features = []
    for key in next(iter(by_site.values())):
        with faults.noted():
            found = {site: each[key] for site, each in by_site.items()}
            features.append(merged := _merged(found, merging, rows))
            merging.compare({site: own.levels for site, own in found.items()}, merged.name)
    return features


def _require_different_rows(profiles: Mapping[str, Profile], options: DataOptions) -> None:
    """Two sites hold the same rows if all of them agree, or two of their buckets."""
    holders: dict[tuple[int, int], str] = {}
    for site, profile in () if options.repeated_rows == "keep" else profiles.items():
        matches: Counter[str] = Counter()
        for bucket, checksum in enumerate(profile.checksums):
            if checksum and (other := holders.setdefault((bucket, checksum), site)) != site:
                matches[other] += 1 if bucket else 2
        if twins := [other for other, count in matches.items() if count >= 2]:
            raise InputError(
                f"{twins[0]} and {site} hold the same rows, or nearly, which would count twice;"
                " check each --data, or set data.repeated_rows to keep"
            )


def _idle_recodes(profiles: Mapping[str, Profile], options: DataOptions) -> Iterator[str]:
    """Warnings of values that no site has. If that is all of a column's, it raises."""
    recodes = [(name, old) for name, codes in options.recode.items() for old in codes]
    unused = [profile.unused_recodes for profile in profiles.values()]
    if any(len(each) != len(recodes) for each in unused):
        return
    idle: dict[str, list[str]] = {}
    for (name, old), *at_sites in zip(recodes, *unused, strict=True):
        if all(at_sites):
            idle.setdefault(name, []).append(quoted(old))
    for name, values in idle.items():
        if len(values) == len(options.recode[name]):
            stop_for([Doubt("recode", name)], "every site", options)
        else:
            yield f"no site has {listed(values)} in column {quoted(name)}, which data.recode names"


def _require_same_layout(site: str, profile: Profile, first_site: str, first: Profile) -> None:
    def kind(p: Profile) -> str:
        return "LIBSVM" if p.sparse else f"a table with {'a' if p.named else 'no'} header"

    if len(profile.shape) != 1 or not profile.rows or not (profile.sparse or profile.features):
        raise InputError(f"{site} reports no rows or no columns")
    if kind(profile) != kind(first):
        raise InputError(
            f"{site} has {kind(profile)} but {first_site} has {kind(first)}; make them alike"
        )
    if not (profile.named or profile.sparse) and profile.shape != first.shape:
        raise InputError(
            f"{site} has {profile.shape[0]} columns but {first_site} has {first.shape[0]};"
            " without a header they must match one to one"
        )
    named = ([*(f.name for f in p.features), p.target] for p in (profile, first))
    mine, theirs = (dict(zip(name_keys(names), names, strict=True)) for names in named)
    lacking = [quoted(name) for key, name in theirs.items() if key not in mine]
    extra = [quoted(name) for key, name in mine.items() if key not in theirs]
    if faults := [
        f"{verb} {listed(n)}" for verb, n in (("lacks", lacking), ("also has", extra)) if n
    ]:
        raise InputError(
            f"columns differ: beside {first_site}, {site} {' and '.join(faults)};"
            " match them with data.rename, or list them in data.drop"
        )
    if name_key(profile.target) != name_key(first.target):
        raise InputError(
            f"the target is {quoted(profile.target)} at {site} but {quoted(first.target)} at"
            f" {first_site}; give its name in data.target"
        )


def _merged(by_site: Mapping[str, Feature], merging: Merging, rows: int) -> Feature:
    name = next(iter(by_site.values())).name
    column = f"column {quoted(name)}"
    numeric = next((site for site, feature in by_site.items() if feature.numeric), None)
    text = next((site for site, feature in by_site.items() if feature.levels), None)
    if numeric and text:
        raise InputError(
            f"{column} holds text at {text} but numbers at {numeric};"
            " make them alike with data.recode, or list it in data.drop"
        )
    held = {site: feature.levels for site, feature in by_site.items()}
    levels = merging.levels(held, name)
    if len(levels) > limits.CATEGORIES:
        fault = f"has more than {limits.CATEGORIES:,} different values across the sites"
        raise InputError(f"text {column} {fault}; list it in data.drop")
    if len(levels) > max(FEW_CATEGORIES, NEARLY_ALL * rows):
        fault = f"has more than {FEW_CATEGORIES} different values across the sites"
        raise InputError(f"text {column} {fault}, nearly one for each row; list it in data.drop")
    return Feature(name=name, levels=levels, numeric=bool(numeric))


def _agreed_classes(profiles: Mapping[str, Profile], merging: Merging) -> tuple[str, ...]:
    held = {site: profile.labels for site, profile in profiles.items()}
    classes = merging.levels(held, next(iter(profiles.values())).target)
    if not 2 <= len(classes) <= limits.CLASSES:
        raise InputError(
            f"the sites have {len(classes)} classes in all; softmax needs from 2 to"
            f" {limits.CLASSES}"
        )
    return classes


def _agreed_labels(profiles: Mapping[str, Profile], merging: Merging) -> tuple[str, ...]:
    options = merging.options
    target = next(iter(profiles.values())).target
    held = {site: profile.labels for site, profile in profiles.items()}
    labels = union(held)
    if options.is_verbatim(target) or (OTHER in labels and not options.negatives):
        labels = merging.levels(held, target)
    if not labels:
        return ()
    for site, own in held.items():
        if not own:
            raise InputError(
                f"the target holds numbers at {site} but text elsewhere;"
                " make them alike with data.recode"
            )
    negatives = options.negatives
    if negatives and (others := _positive_labels(profiles, labels, merging)):
        name = " or ".join(negatives)
        is_alone = len(others) == 1 and others[0] != OTHER
        return name, others[0] if is_alone else f"not {name}"
    if len(labels) > 2 and not negatives:
        seen = listed([f"{site}: {', '.join(map(quoted, own))}" for site, own in held.items()], 4)
        raise InputError(
            f"the sites use more than two labels ({seen}); make them alike with data.recode,"
            " or list every negative one in data.negative"
        )
    if len(labels) < 2 or negatives:
        raise InputError(
            f"every row of every site has the label {either(labels)}; two classes are needed"
        )
    return labels


def _positive_labels(
    profiles: Mapping[str, Profile], labels: Sequence[str], merging: Merging
) -> list[str]:
    negatives = merging.options.negatives
    target = next(iter(profiles.values())).target
    held = {label for profile in profiles.values() for label in profile.labels}
    absent = [label for label in negatives if label not in held]
    if len(absent) == len(negatives):
        raise InputError(f"no site has the label {either(absent)} of data.negative; correct it")
    if absent:
        stop_for([Doubt("negative", target, either(absent))], "every site", merging.options)
    lacking = [site for site, p in profiles.items() if set(negatives).isdisjoint(p.labels)]
    for site in lacking:
        if OTHER in profiles[site].labels and profiles[site].rows >= _ROWS_FOR_BOTH_CLASSES:
            stop_for([Doubt("negative", target, either(negatives))], site, merging.options)
    if lacking:
        merging.warnings.append(f"all rows of {listed(lacking)} are positive")
    places = positions_among(labels, negatives)
    return [label for label, place in zip(labels, places, strict=True) if place is None]
