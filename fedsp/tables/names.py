"""When two spellings are the same column, or the same category."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

from fedsp.tables import numbers

_TRUTH = dict.fromkeys(("yes", "true", "y", "t"), "yes") | dict.fromkeys(
    ("no", "false", "n", "f"), "no"
)
_ZEROS = re.compile(r"[-+]?(?P<leading>0*)\d+(?:[.,](?P<fraction>\d*))?", re.ASCII)
_WORD = r"(?:[^\W\d_]?[^\W\d_A-Z]+|[^\W\d_a-z]+)"  # lower case, capitalised or upper case
_WORDS = re.compile(rf"(?=.*[^\W\d_]{{3}}){_WORD}(?:(?:[\W_]+\w+))*\.?|[mMfF]")
_IDENTIFYING = re.compile(
    r"(?:^|[\W_])(?i:id|no|nr|number|key|index|row|rownames|mrn|unnamed: 0)\.?$"
    r"|[a-z](?:Id|ID|No|Nr|Number)$|^(?i:id[\W_]|(?:pat|patient|subject|record|case)(?:id|num)?$)"
)
_BAND = re.compile(r"^[<>≤≥]|\d(?i:st|nd|rd|th)$")
_NO_EVENT = frozenset({
    *("no", "not", "non", "none", "never", "without", "false", "negative", "neg", "absent"),
    *("control", "controls", "healthy", "normal", "benign", "alive", "living", "censored"),
})  # fmt: skip
_EVENT = frozenset({
    *("yes", "true", "positive", "pos", "present", "case", "cases", "event", "malignant"),
    *("died", "dead", "death", "deceased", "expired", "ill", "sick", "disease", "diseased"),
    *("abnormal", "cancer", "relapse", "recurrence", "readmitted", "fraud", "default", "churn"),
})  # fmt: skip


def name_key(name: str) -> str:
    """Names match whatever their case, spacing and underscores."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def name_keys(names: Sequence[str]) -> list[str]:
    """`name_key`; but underscores count among names that differ in nothing else, as rx___1 does."""
    counts = Counter(keys := list(map(name_key, names)))
    pairs = zip(keys, names, strict=True)
    return [key if counts[key] == 1 else _with_underscores(name) for key, name in pairs]


def _with_underscores(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def position_of(name: str, names: Sequence[str]) -> int | None:
    """The first match, and among several the one with the same underscores."""
    key = name_key(name)
    matches = [k for k, other in enumerate(names) if name_key(other) == key]
    exact = (k for k in matches if _with_underscores(names[k]) == _with_underscores(name))
    return next(exact, matches[0] if matches else None)


def level_key(level: str) -> str:
    """Categories and labels match whatever their case, and numbers whatever their spelling."""
    level = unicodedata.normalize("NFKC", level)
    if numbers.is_number(level):
        value = numbers.parse_numbers([level], "," if "," in level else ".")[0]
        return f"{value + 0.0:.15g}"
    return " ".join(level.casefold().split()).removesuffix(".")


def code_key(level: str) -> str:
    """`level_key`; but the zeros of 0117 and 250.10 count. Those of 117.0 come from an export."""
    key = level_key(level)
    found = _ZEROS.fullmatch(level)
    if not found:
        return key
    fraction = found["fraction"] or "0"
    # A workbook's reader adds a zero to three decimals.
    trailing = (
        0 if fraction == "0" or len(fraction) > 3 else len(fraction) - len(fraction.rstrip("0"))
    )
    return f"{key}\0{len(found['leading'])}\0{trailing}" if found["leading"] or trailing else key


def tells_codes_apart(levels: Sequence[str]) -> bool:
    """Whether one file writes both 0117 and 117, which then must be two codes."""
    numeric = list(filter(numbers.is_number, levels))
    return len(set(map(level_key, numeric))) < len(set(map(code_key, numeric)))


def may_be_different_codes(one: str, other: str) -> bool:
    """Of two spellings that match: whether they are more than a word typed in two ways."""
    if numbers.is_number(one) or numbers.is_number(other):
        return code_key(one) != code_key(other)
    one, other = (unicodedata.normalize("NFKC", level) for level in (one, other))
    cores = {"".join(level.split()).removesuffix(".") for level in (one, other)}
    is_word = all(_WORDS.fullmatch(level) for level in (one, other))
    is_class = all(_BAND.search(level) for level in (one, other))
    return len(cores) > 1 and not (is_word or is_class or is_yes_or_no(one))


def usual_negative(labels: Sequence[str]) -> str | None:
    """Of two labels, the one that stands for no event: control beside case, alive beside died."""
    words = [set(re.findall(r"[^\W\d_]+", level_key(label))) for label in labels]
    signs = [-1 if each & _NO_EVENT else int(bool(each & _EVENT)) for each in words]
    is_clear = len(labels) == 2 and signs[0] != signs[1]
    return labels[signs.index(min(signs))] if is_clear else None


def is_usual_label(level: str) -> bool:
    """Whether it is a code or a word for an outcome that any table might have."""
    key = level_key(level)
    return key in ("-1", "0", "1", "2") or key in _TRUTH or key in _EVENT or key in _NO_EVENT


def is_yes_or_no(level: str) -> bool:
    return level_key(level) in _TRUTH


def meaning_among(levels: Iterable[str]) -> Callable[[str], str]:
    """`level_key`; but in a column of nothing but yes and no, TRUE and Y are `yes` too."""
    keys = set(map(level_key, levels))
    letters = {key for key in keys if len(key) == 1}
    is_paired = letters <= {"y", "n"} or letters <= {"t", "f"} or len(letters) == 4
    if is_paired and keys <= _TRUTH.keys():
        return lambda level: _TRUTH[level_key(level)]
    return level_key


def positions_among(
    levels: Sequence[str], agreed: Sequence[str], verbatim: bool = False
) -> list[int | None]:
    """Where each of a site's categories is among the agreed ones, by the closest spelling."""
    meaning = meaning_among([*levels, *agreed])
    # Where 0117 and 117 are both agreed, 00117 is neither.
    are_codes = tells_codes_apart(agreed)
    found: list[int | None] = [None] * len(levels)
    for key in (str,) if verbatim else (str, code_key, level_key, meaning):
        if None in found:
            keys = list(map(key, agreed))
            counts = Counter(keys)
            places = {each: k for k, each in enumerate(keys) if counts[each] < 2 or not are_codes}
            pairs = zip(levels, found, strict=True)
            found = [places.get(key(level)) if k is None else k for level, k in pairs]
    return found


def is_named_as_identifier(name: str) -> bool:
    return bool(_IDENTIFYING.search(name))


# Finding many names among a table's columns, as `names.position_of` finds one.


def exact_key(name: str) -> str:
    """A name's key with its underscores kept.

    It tells rx___1 from rx____1.
    """
    return "_".join(map(name_key, name.split("_")))


class Lookup:
    """Finds names among a table's columns."""

    def __init__(self, names: Sequence[str]) -> None:
        last_first = list(enumerate(names))[::-1]
        self._exact = {exact_key(name): k for k, name in last_first}
        self._loose = {name_key(name): k for k, name in last_first}

    def get(self, name: str) -> int | None:
        return self._exact.get(exact_key(name), self._loose.get(name_key(name)))
