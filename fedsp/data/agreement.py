"""What the server makes of the sites' profiles: one schema, and warnings."""

import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fedsp import limits
from fedsp.data.categories import Held, Merging, disjoint_sites, union
from fedsp.data.columns import FEW_CATEGORIES, NEARLY_ALL
from fedsp.data.comparison import Scale, compared
from fedsp.data.doubts import told_doubts
from fedsp.data.faults import Faults
from fedsp.data.names import name_key, name_keys, positions_among, usual_negative
from fedsp.data.options import DataOptions
from fedsp.data.schema import OTHER, Feature, Profile, Schema, either
from fedsp.errors import InputError, listed, quoted

log = logging.getLogger("fedsp")

_MOST_WARNINGS = 30


def agree_on_tables(
    profiles: Mapping[str, Profile],
    options: DataOptions,
    many: bool = False,
    event_is_positive: bool = False,
    group: str | None = None,
) -> Schema:
    """Columns come in the first site's order, and categories in sorted order.

    `many` is for softmax. Of two labels the later is positive, or with `event_is_positive` one such
    as case or died.
    """
    first = next(iter(profiles.values()))
    require_same_layout(profiles)
    faults = Faults()
    zero_based = any(profile.zero_based for profile in profiles.values())
    widest = max(profile.shape[0] for profile in profiles.values())
    if first.sparse and not widest + zero_based:
        raise InputError("no site has any feature")
    warnings: list[str] = []
    merging = Merging(options, warnings)
    rows = sum(profile.rows for profile in profiles.values())
    features = agreed_features(profiles, merging, faults)
    with faults.noted():
        labels = _agreed_classes(profiles, merging) if many else _agreed_labels(profiles, merging)
    with faults.noted():
        by_group = {s: Feature(name=group or "group", levels=p.groups) for s, p in profiles.items()}
        groups = _merged(by_group, merging, rows).levels if first.groups else ()
    faults.raise_any()
    if not (many or options.negatives) and labels and usual_negative(labels) == labels[1]:
        if event_is_positive:
            labels = labels[::-1]
        else:
            warnings.append(
                f"the model predicts {quoted(labels[1])}, as that label sorts last; to predict"
                f" {quoted(labels[0])}, set data.negative to {quoted(labels[1])}"
            )
    warnings += [*_of_numbers(profiles), *_of_files(profiles, options)]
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
        needs_totals=len(profiles) > 1 and not (first.sparse or first.scales),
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
            named = {
                site: tuple(level for level in feature.levels if level != OTHER)
                for site, feature in found.items()
            }
            merging.warnings.extend(disjoint_sites(named, f"column {quoted(merged.name)}"))
    return features


def _of_numbers(profiles: Mapping[str, Profile]) -> Iterator[str]:
    names: dict[str, str] = {}
    columns: dict[str, dict[str, Scale]] = {}
    for site, profile in profiles.items():
        own = [*(feature.name for feature in profile.features), profile.target]
        if len(profile.scales) == len(own) * len(Scale._fields):
            rows = np.reshape(profile.scales, (len(own), -1)).tolist()
            for key, name, row in zip(name_keys(own), own, rows, strict=True):
                names.setdefault(key, name)
                columns.setdefault(key, {})[site] = Scale(*row)
    for key, scales in columns.items():
        yield from compared(names[key], scales)


def _of_files(profiles: Mapping[str, Profile], options: DataOptions) -> Iterator[str]:
    holding: dict[tuple[int, int], list[str]] = {}
    for site, profile in profiles.items():
        holding.setdefault((profile.checksum, profile.rows), []).append(site)
    for (checksum, _), sites in holding.items():
        if checksum and len(sites) > 1:
            yield f"{listed(sites)} hold the same rows, which so count again; check each --data"
    yield from told_doubts({site: profile.doubts for site, profile in profiles.items()})
    recodes = [(name, old) for name, codes in options.recode.items() for old in codes]
    unused = [profile.unused_recodes for profile in profiles.values()]
    if all(len(each) == len(recodes) for each in unused):
        idle: dict[str, list[str]] = {}
        for (name, old), *at_sites in zip(recodes, *unused, strict=True):
            if all(at_sites):
                idle.setdefault(name, []).append(quoted(old))
        for name, values in idle.items():
            fault = f"no site has {listed(values)} in a column {quoted(name)}"
            yield f"data.recode has no effect there: {fault}; check the spelling"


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
    if not numeric and not text:
        raise InputError(f"{column} is empty at every site; list it in data.drop")
    held = {site: feature.levels for site, feature in by_site.items()}
    levels = merging.levels(held, name)
    if len(levels) > limits.CATEGORIES:
        fault = f"has more than {limits.CATEGORIES:,} different values across the sites"
        raise InputError(f"text {column} {fault}; list it in data.drop")
    if len(levels) > max(FEW_CATEGORIES, NEARLY_ALL * rows):
        fault = f"has more than {FEW_CATEGORIES} different values across the sites"
        raise InputError(f"text {column} {fault}, nearly one for each row; list it in data.drop")
    return Feature(name=name, levels=levels, numeric=not levels)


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
    if negatives and (others := _positive_labels(held, labels, negatives, merging.warnings)):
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
    held: Held, labels: Sequence[str], negatives: Sequence[str], warnings: list[str]
) -> list[str]:
    absent = [label for label in negatives if all(label not in own for own in held.values())]
    if len(absent) == len(negatives):
        raise InputError(f"no site has the label {either(absent)} of data.negative; correct it")
    if absent:
        warnings.append(f"no site has the label {either(absent)} of data.negative")
    for site, own in held.items() if len(held) <= 100 else ():
        if set(negatives).isdisjoint(own):
            warnings.append(
                f"{site} has no label {either(negatives)}, so all its rows are positive"
            )
    places = positions_among(labels, negatives)
    return [label for label, place in zip(labels, places, strict=True) if place is None]
