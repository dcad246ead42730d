"""YAML in which a user's text stays text, for every program that reads a manifest."""

import re
from typing import Any

import yaml


def literal(text: str) -> str:
    """Compose and Kubernetes both expand `$`."""
    return text.replace("$", "$$")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        # Other parsers take `1e3` for a number and `y` for true, so only plain words go bare.
        is_word = re.fullmatch(r"(--)?[A-Za-z/][\w./-]+", data, re.ASCII)
        style = None if is_word else "|" if "\n" in data else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        """Words and numbers share a line, and mounts and mappings have one each."""
        is_flat = not any(isinstance(each, dict | list) or ":/" in str(each) for each in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_flat)


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(list, _Dumper.represent_list)


def to_yaml(*documents: Any) -> bytes:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=1 << 20).encode()


def comment(text: str) -> bytes:
    return "".join(f"# {line}".rstrip() + "\n" for line in text.splitlines()).encode()
