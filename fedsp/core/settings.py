"""Settings from YAML or Python, converted to typed structs with the line of each mistake.

YAML scalars stay text until the struct says what they are. So `1e-6` is a number where one is
expected, and `no` or `010` is a name where a name is.
"""

import contextlib
import re
from collections.abc import Callable, Mapping
from functools import cache
from os import PathLike
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec import Struct, inspect

from fedsp.core.errors import InputError, quoted, suggestion

T = TypeVar("T")

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = re.compile(r"[-+]?((\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?|\.?inf)", re.ASCII | re.I)
_MOST_NODES = 1_000_000
_MOST_REPEATED = 4_000_000  # characters, by aliases
_LONG_TEXT = (
    100_000  # characters; past that, the compiled parser's speed outweighs its terser errors
)


class Setting(Struct):
    """A value from a job or a flag, with where it was written."""

    value: Any  # None, a scalar, a list of Settings or a dict of them
    where: str

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: entry.plain() for key, entry in self.value.items()}
        return [item.plain() for item in self.value] if isinstance(self.value, list) else self.value

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.where}: {key + ': ' if key else ''}{problem}")


def parse_yaml(text: str, path: str, lines: bool = True) -> Setting:
    import yaml

    def where(mark: Any) -> str:
        return f"{path}, line {mark.line + 1}" if lines and mark else path

    if text.count(",") + text.count("\n") > _MOST_NODES:  # before the parser spends seconds on it
        raise InputError(f"{path}: has more than {_MOST_NODES:,} values, which is the limit")
    budget = iter(range(_MOST_NODES))

    characters_left = len(text) + _MOST_REPEATED

    def walk(node: yaml.Node) -> Setting:
        nonlocal characters_left
        here = where(node.start_mark)
        if next(budget, None) is None:
            raise InputError(f"{path}: expands to more than {_MOST_NODES:,} values")
        keys = [key for key, _ in node.value] if isinstance(node, yaml.MappingNode) else [node]
        characters_left -= sum(len(key.value) for key in keys if isinstance(key, yaml.ScalarNode))
        if characters_left < 0:
            fault = f"its aliases repeat more than {_MOST_REPEATED:,} characters"
            raise InputError(f"{path}: {fault}, which is the limit")
        if isinstance(node, yaml.SequenceNode):
            return Setting([walk(item) for item in node.value], here)
        if isinstance(node, yaml.ScalarNode):
            is_null = not node.style and node.value in ("", "~", "null", "Null", "NULL")
            return Setting(None if is_null else node.value, here)
        entries: dict[str, Setting] = {}
        inherited: dict[str, Setting] = {}
        for key, value in node.value:
            if not isinstance(key.value, str) or key.value in entries:
                fault = (
                    f"the key {quoted(key.value)} is repeated"
                    if isinstance(key.value, str)
                    else "a key must be text"
                )
                raise InputError(f"{where(key.start_mark)}: {fault}")
            entry = Setting(walk(value).value, where(key.start_mark))
            if key.value == "<<" and isinstance(entry.value, dict):
                inherited |= entry.value
            else:
                entries[key.value] = entry
        return Setting(inherited | entries, here)

    # Editors and web pages put in spaces and quotation marks that YAML would take as text.
    text = text.translate({0xA0: " ", 0x201C: '"', 0x201D: '"'})
    try:
        is_long = len(text) > _LONG_TEXT and yaml.__with_libyaml__
        loader = _quick_loader() if is_long else yaml.BaseLoader
        root = yaml.compose(text.replace("\t", "    "), loader)
        return Setting(None, path) if root is None else walk(root)
    except yaml.MarkedYAMLError as error:
        if lines and error.problem_mark and (line := _tab_to_blame(text, error.problem_mark.line)):
            raise InputError(
                f"{path}, line {line}: is indented with a tab, unlike other lines; use spaces"
            ) from None
        context = f" ({error.context}, {where(error.context_mark)})" if error.context_mark else ""
        raise InputError(
            f"{where(error.problem_mark)}: not valid YAML: {error.problem}{context}"
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None


@cache
def _quick_loader() -> Any:
    """libyaml's parser under Python's composer. Its own would crash on deep nesting."""
    import yaml
    from yaml.cyaml import CParser  # type: ignore[attr-defined]

    class Loader(yaml.composer.Composer, CParser, yaml.resolver.BaseResolver):
        def __init__(self, text: str) -> None:
            CParser.__init__(self, text)
            yaml.composer.Composer.__init__(self)
            yaml.resolver.BaseResolver.__init__(self)

    return Loader


def _tab_to_blame(text: str, failed_at: int) -> int | None:
    """The nearest line that is indented with a tab, if tabs of another width make valid YAML."""
    import yaml

    tabbed = [k for k, line in enumerate(text.split("\n")) if re.match(r" *\t\s*[^\s#]", line)]
    for width in (2, 1, 3, 8) if tabbed else ():
        with contextlib.suppress(yaml.YAMLError, RecursionError):
            yaml.compose(text.replace("\t", " " * width), yaml.BaseLoader)
            return 1 + max((k for k in tabbed if k <= failed_at), default=tabbed[0])
    return None


def from_python(value: Any, where: str) -> Setting:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return Setting({str(k): from_python(v, where) for k, v in value.items()}, where)
    if isinstance(value, list | tuple):
        return Setting([from_python(item, where) for item in value], where)
    return Setting(str(value) if isinstance(value, PathLike) else value, where)


def entries_of(setting: Setting, key: str, allowed: Any) -> dict[str, Setting]:
    if setting.value is None:
        return {}
    if not isinstance(setting.value, dict):
        raise setting.error(key, "expected keys and values, each written as `key: value`")
    for name, entry in setting.value.items():
        if name not in allowed:
            hint = suggestion(name, allowed) if allowed else "it takes no settings"
            raise entry.error(key, f"unknown key {quoted(name)}; {hint}")
    return setting.value


def convert(setting: Setting, kind: type[T], key: str) -> T:
    return _convert(setting, _type_info(kind), key)


_type_info: Callable[[Any], inspect.Type] = cache(inspect.type_info)


def _convert(setting: Setting, kind: inspect.Type, key: str) -> Any:
    value = setting.value
    if isinstance(kind, inspect.UnionType):
        if value is None and kind.includes_none:
            return None
        options = [option for option in kind.types if not isinstance(option, inspect.NoneType)]
        fitting = [option for option in options if _has_shape_of(value, option)]
        for option in fitting[:-1]:
            if isinstance(option, inspect.LiteralType) and str(value) in option.values:
                return str(value)
        return _convert(setting, (fitting or options)[-1 if fitting[1:] else 0], key)
    if isinstance(kind, inspect.StructType):
        return _struct(setting, kind, key)
    if isinstance(kind, inspect.DictType):
        entries = entries_of(setting, key, value)
        return {name: _convert(e, kind.value_type, f"{key}.{name}") for name, e in entries.items()}
    if isinstance(kind, inspect.VarTupleType):
        items = value if isinstance(value, list) else [] if value is None else [setting]
        if isinstance(kind.item_type, inspect.StrType) and any(i.value is None for i in items):
            raise setting.error(key, 'expected text; write "" or "NULL" in quotation marks')
        return tuple(_convert(item, kind.item_type, key) for item in items)
    if isinstance(kind, inspect.TupleType):
        if not isinstance(value, list) or len(value) != len(kind.item_types):
            raise setting.error(key, f"expected a list of {len(kind.item_types)} values")
        return tuple(_convert(v, t, key) for v, t in zip(value, kind.item_types, strict=True))
    if value is None or isinstance(value, list | dict):
        raise setting.error(key, "expected a single value")
    return _scalar(setting, kind, key)


def _has_shape_of(value: Any, kind: inspect.Type) -> bool:
    takes_keys = isinstance(kind, inspect.StructType | inspect.DictType)
    takes_list = isinstance(kind, inspect.VarTupleType | inspect.TupleType)
    return (takes_keys, takes_list) == (isinstance(value, dict), isinstance(value, list))


def _struct(setting: Setting, kind: inspect.StructType, key: str) -> Any:
    fields = {field.encode_name: field for field in kind.fields}
    entries = entries_of(setting, key, fields)
    values = {}
    for name, field in fields.items():
        if name in entries:
            values[field.name] = _convert(entries[name], field.type, f"{key}.{name}".lstrip("."))
        elif field.required:
            raise setting.error(key, f"the key {name} is required")
    try:
        return kind.cls(**values)
    except (ValueError, msgspec.ValidationError) as error:
        raise setting.error(key, str(error)) from None


def _scalar(setting: Setting, kind: inspect.Type, key: str) -> Any:
    text = str(setting.value)
    if isinstance(kind, inspect.StrType):
        return text
    if isinstance(kind, inspect.LiteralType):
        if text not in kind.values:
            hint = suggestion(text, map(str, kind.values))
            raise setting.error(key, f"{quoted(text)} is not an option; {hint}")
        return text
    if isinstance(kind, inspect.BoolType):
        if text.lower() not in _TRUTH:
            raise setting.error(key, f"expected true or false, not {quoted(text)}")
        return _TRUTH[text.lower()]
    assert isinstance(kind, inspect.IntType | inspect.FloatType)
    whole = isinstance(kind, inspect.IntType)
    if _NUMBER.fullmatch(text):
        digits = text.lower().replace("_", "").replace(".inf", "inf")
        number = int(digits) if whole and digits.isdecimal() and len(digits) < 30 else float(digits)
        bounds = (
            (kind.gt is not None and not number > kind.gt, f"above {kind.gt}"),
            (kind.ge is not None and not number >= kind.ge, f"at least {kind.ge}"),
            (kind.lt is not None and not number < kind.lt, f"below {kind.lt}"),
            (
                kind.le is not None and not number <= kind.le,
                f"at most {kind.le or 0:,}, which is the limit",
            ),
        )
        for broken, rule in bounds:
            if broken:
                raise setting.error(key, f"must be {rule}, not {text[:40]}")
        if not whole or float(number).is_integer():
            return int(number) if whole else number
    hint = "; write it with a decimal point and no commas" if "," in text else ""
    expected = "a whole number" if whole else "a number"
    raise setting.error(key, f"expected {expected}, not {quoted(text)}{hint}")
