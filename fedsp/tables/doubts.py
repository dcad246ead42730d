"""Doubts that a table is read as its owner meant. Each stops the job until a key settles it.

Honest files can raise them too, so `data.confirm` settles any doubt about a column.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from fedsp.core.errors import Faults, InputError, listed, quoted
from fedsp.tables.options import DataOptions

# What each kind says of a column, or of the table, and after a semicolon the key that settles it
DOUBTS = {
    "identifier": "looks like an identifier of rows; list it in data.drop",
    "padded": "has leading zeros, as codes do; list it in data.categorical or data.drop",
    "categories": "has the type of categories, but holds numbers; list it in data.categorical",
    "na": "holds NA among other codes; say what its gaps are in data.missing_values",
    "code": "holds a number that may stand for a gap; list it in data.missing_values",
    "none": (
        "holds None but no 0; if it means 0, give it {None: 0} in data.recode, and otherwise list"
        " it in data.missing_values"
    ),
    "case": (
        "holds codes that differ only in case or spacing; to keep them apart, list the column in"
        " data.verbatim"
    ),
    "hidden": "has hidden or filtered rows; set data.hidden_rows to drop, or to keep",
    "subjects": (
        "names the same subject in several rows, which would make standard errors too small; set"
        " data.repeated_rows to drop, or to keep"
    ),
    "copies": (
        "has many rows that are copies of others, which would make standard errors too small; set"
        " data.repeated_rows to drop, or to keep"
    ),
    "total": "labels the last row like a total, which it is not; remove that row if it is no data",
    "misspelt": "is nearly a name that a key gives and no column has; correct the key",
    "unread": "mostly holds what its declaration does not allow; check data.columns and decimal",
    "clipped": "often lies outside its declared range; use data.scale or data.missing_values",
    "codes": (
        "is the target, and holds a few codes that may be classes or a quantity; correct any stray"
        " one with data.recode, or name problem.loss, or give data.negative"
    ),
    "counts": "is the target, and may hold counts, as there is an offset; name problem.loss",
    "censored": (
        "is called as if 1 meant no event; say in data.event which rows have one, with == 0 or == 1"
    ),
    "word": "lacks a word that a condition names; spell them alike with data.recode",
    # Beside other sites
    "zeros": (
        "is 0, or one code, in many rows, and hardly ever at the other sites; if that stands for a"
        " value that was not measured, list it in data.missing_values"
    ),
    "unit": "may be in another unit than at other sites; convert it with data.scale at one end",
    "coding": "is coded unlike at other sites; if they mean the same, match them with data.recode",
    "noise": (
        "is the target, and unlike at other sites the features tell nothing of it, so fairness"
        " would spoil the model for all; check its labels, leave the site out, or set"
        " problem.fairness to 0"
    ),
    "words": "has no category in common there; match their words with data.recode",
    "recode": "holds none of the values that data.recode gives for it; check their spelling",
    "condition": "has hardly a row with the words that a condition names; check their spelling",
    "negative": "lacks a label of data.negative; spell them alike with data.recode",
}

# What the analyst is told of a site's table, while the job goes on
NOTES = {
    "empty": "is empty, so all of it is filled in",
    "undescribed": "holds identifiers, names or dates, so it is not described",
    "merged": (
        "has categories of too few rows there, which count as (other) or as its commonest;"
        " with masks over three sites or more, only their totals would matter"
    ),
    "withheld": (
        "has values of too few rows there, and those rows are left out;"
        " with masks over three sites or more, only their totals would matter"
    ),
    "thinned": (
        "left out a few rows at random, as the job's rows would differ in too few from the whole"
        " table or an earlier job's; the estimates move a little"
    ),
    "absent": (
        "gives no rows, as it has too few, in all or of one outcome;"
        " with masks over three sites or more, only their totals would matter"
    ),
}

_SETTLED_BY_THEIR_KEYS = ("hidden", "subjects", "copies", "counts", "censored")


class Doubt(NamedTuple):
    """The kind and the column may leave the site. The example stays."""

    kind: str
    column: str = ""
    example: str = ""

    def error(self, where: str) -> InputError:
        fault, _, remedy = DOUBTS[self.kind].partition(";")
        example = f" ({self.example})" if self.example else ""
        message = f"{where}: {_subject(self.column)}{fault}{example};{remedy}"
        if self.kind not in _SETTLED_BY_THEIR_KEYS:
            message += ". If it is right as it is, list it in data.confirm"
        return InputError(message, details=[example])


class Note(NamedTuple):
    """Something that the analyst is told of a site's table, while the job goes on."""

    kind: str
    column: str = ""

    def told(self, where: str) -> str:
        return f"{where}: {_subject(self.column)}{NOTES[self.kind]}"

    @classmethod
    def unpacked(cls, text: str) -> "Note":
        kind, _, column = text.partition(" ")
        return cls(kind, column)

    def packed(self) -> str:
        return f"{self.kind} {self.column}"


def stop_for(doubts: Iterable[Doubt], where: str, options: DataOptions) -> None:
    """Raise one error for all of them that are not confirmed."""
    unsettled = [doubt for doubt in doubts if not options.is_confirmed(doubt.column)]
    Faults(doubt.error(where) for doubt in unsettled).raise_any(where)


def told_notes(by_site: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """Each packed note once, with the sites that have it."""
    noting: dict[str, list[str]] = {}
    for site, notes in by_site.items():
        for packed in notes:
            noting.setdefault(packed, []).append(site)
    for packed, sites in noting.items():
        if (note := Note.unpacked(packed)).kind in NOTES:
            yield note.told(listed(sites))


def _subject(column: str) -> str:
    return f"column {quoted(column)} " if column else ""
