"""What --help says of each key: the comment beside it in the config files."""

import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..resources import shipped

_KEY = re.compile(r"( *)(\w+):.*?(?:  # (.*))?")
_INDENT, _WIDTH = 38, 110


def _comments(file: Path, prefix: str) -> Iterator[tuple[str, str]]:
    parents: list[str] = []
    for match in filter(None, map(_KEY.fullmatch, file.read_text("utf-8").splitlines())):
        parents[len(match[1]) // 2 :] = [match[2]]
        if match[3]:
            yield prefix + ".".join(parents), match[3]


def meanings(verb: str, keys: dict[str, Any]) -> dict[str, str]:
    """The file of the chosen scene or model has the last word, since others have keys of the same name."""
    configs, found = shipped("configs"), dict[str, str]()
    targets = [f"_target_: {value}\n" for key, value in keys.items() if key.endswith("_target_")]
    for group in ("data", "model", "sensor"):
        files = sorted(
            (configs / group).glob("*.yaml"), key=lambda x: any(t in x.read_text("utf-8") for t in targets)
        )
        found |= {key: text for file in files for key, text in _comments(file, f"{group}.")}
    return found | {
        key: text for name in ("common", verb) for key, text in _comments(configs / f"{name}.yaml", "")
    }


def explained(verb: str, keys: dict[str, Any]) -> Iterator[str]:
    known = meanings(verb, keys)
    for key, value in keys.items():
        if not key.endswith(("_target_", "data.source")):
            setting = (
                f"  {key}: {value if isinstance(value, str) else json.dumps(value, separators=(',', ':'))} "
            )
            first, indent = setting.ljust(_INDENT), " " * _INDENT
            lines = textwrap.wrap(known.get(key, ""), _WIDTH, initial_indent=first, subsequent_indent=indent)
            yield from lines or [setting]
