"""Numbers as people write them: with a decimal point or comma, and with grouped thousands."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fedsp.core.vectors import Vector

USUAL_GAPS = ("", "?", "na", "n/a", "nan", "null", "#n/a", "<na>")
# What SAS, Stata, SPSS, MySQL and German Excel write. Among text, these may be categories.
_MISSING_CODE = re.compile(r"\.[a-z_]?|#null!|#nv|\\n", re.I)
_MISSING_WORDS = frozenset({"none", "missing", "n.a."})
_SIGN = "[-+−]?"
_EXPONENT = r"(?:[eE][-+−]?\d+)?"
_SPACES = " '’\u00a0\u202f"
_PLAIN = b"0123456789eE.+-"
_TWO_POINTS = re.compile(r"\.\d{3}\.")
_QUANTITY = re.compile(r"\W{0,3}\d[\d\W]*[^\W\d]{0,3}|\d.*\d[-/:.]\d\d.*|\d+\W\w{3,9}\W+\d+")
_DATE = re.compile(
    r"\d+[-/.]\d+[-/.]\d+.*|.*\d:\d\d.*|(?:19|20)\d\d[-/][01]?\d|[01]\d[-/](?:19|20)\d\d"
    r"|(?:\d\d?\W+)?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\W+\d[\d\W]+",
    re.I,
)
_AMOUNT = r"[$€£]?\d[\d.,]*\s?[^\W\d]{0,6}%?"
_CLASS = re.compile(
    rf"[<>≤≥]=?\s?{_AMOUNT}|{_AMOUNT}\s?\+.*"  # >50K, 65+
    rf"|[\[(]?{_AMOUNT}\s?(?:[-–—]|to)\s?{_AMOUNT}[\])]?|[\[(].+,.+[\])]"  # 18-24, (0, 5]
    r"|\d+(?:st|nd|rd|th)\.?|\d[a-e]"  # 11th, 3b
    r"|\d\d?\s?[_=:.)-]\s?[^\W\d_]+|\d\s?(?:no|yes)",  # 0_no, 1 = yes
    re.I,
)
_CODES = re.compile(r"[1-9]?\d(?:, ?[1-9]?\d)*", re.ASCII)


class _Convention:
    def __init__(self, mark: str, group: str) -> None:
        m = re.escape(mark)
        groups = f"[{group}{_SPACES}]"
        whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{groups}\d{{3}})+)"
        number = rf"{_SIGN}(?:{whole}(?:{m}\d*)?|{m}\d+){_EXPONENT}"
        doubtful = rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}$"  # 1,234 and 1.234 fit both conventions
        self.number = re.compile(number, re.ASCII)
        self.doubtful = re.compile(rf"^(?=.*{m}){doubtful}", re.M)
        self.proof = re.compile(rf"^(?=.*[.,])(?!{doubtful}){number}$", re.M | re.ASCII)
        self.plain = str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(group + _SPACES))


_CONVENTIONS = {".": _Convention(".", ","), ",": _Convention(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.lower() in USUAL_GAPS


def is_missing_code(cell: str) -> bool:
    return is_missing(cell) or bool(_MISSING_CODE.fullmatch(cell))


def is_missing_number(cell: str) -> bool:
    """Whether it stands for a gap in a column of numbers."""
    return is_missing_code(cell) or cell.lower() in _MISSING_WORDS


def is_number(cell: str) -> bool:
    return any(convention.number.fullmatch(cell) for convention in _CONVENTIONS.values())


def are_plain(cells: Sequence[str]) -> bool:
    """Whether they hold only the characters of numbers such as -1.5e3."""
    text = "".join(cells)
    return text.isascii() and not text.encode().translate(None, _PLAIN)


def looks_like_quantity(cell: str) -> bool:
    """Whether text is a date, or a number with a unit, and so no name of a category."""
    return bool(_QUANTITY.fullmatch(cell)) and (is_date(cell) or not _CLASS.fullmatch(cell))


def is_bound(cell: str) -> bool:
    """Whether it is a measurement beyond what a device can tell, such as <0.7."""
    return cell[:1] in tuple("<>≤≥") and is_number(cell[1:].lstrip("= "))


def stand_in(bound: str) -> str:
    """Half of a lower limit, or an upper limit itself, with the bound's own decimal mark."""
    limit = bound[1:].lstrip("= ")
    if bound[0] in ">≥":
        return limit
    mark = "," if proven_marks([limit]) == {","} else "."
    return f"{parse_numbers([limit], mark)[0] / 2:.12g}".replace(".", mark)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def list_of_codes(cells: Sequence[str]) -> str | None:
    """A cell such as 1,3, if all the cells look like answers to a multiple-choice question."""
    if not all(_CODES.fullmatch(cell) or is_missing_number(cell) for cell in cells):
        return None
    lists = {cell: list(map(int, cell.split(","))) for cell in cells if "," in cell}
    alone = {int(cell) for cell in cells if cell.isdecimal()}
    for codes in lists.values():
        if len(set(codes)) < len(codes) or not (codes == sorted(codes) or alone >= set(codes)):
            return None
    return next(iter(lists), None)


def proven_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    text = "\n".join(cells)
    if "," not in text and "." not in text:
        return set()
    if "," not in text and _CONVENTIONS["."].proof.search(text) and not _TWO_POINTS.search(text):
        return {"."}  # the usual case, which saves a slow search for a proof of commas
    return {mark for mark, convention in _CONVENTIONS.items() if convention.proof.search(text)}


def doubtful_cell(cells: Sequence[str], mark: str) -> str | None:
    text = "\n".join(cells)
    found = _CONVENTIONS[mark].doubtful.search(text) if mark in text else None
    return found[0] if found else None


def parse_numbers(cells: Sequence[str], mark: str) -> Vector:
    """NaN stands for a missing cell, and infinity for one that is not a finite number."""
    if mark == "." and are_plain(cells):
        try:
            filled = [cell or "nan" for cell in cells] if "" in cells else cells
            return np.fromiter(map(float, filled), float, len(cells))
        except ValueError:
            pass
    convention = _CONVENTIONS[mark]

    def parse(cell: str) -> float:
        if convention.number.fullmatch(cell):
            return float(cell.translate(convention.plain))
        return math.nan if is_missing(cell) else math.inf

    known = {cell: parse(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells])
