"""Running a config that a run saved."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ..migrations.configs import implied_by, is_whole
from ..resources import shipped


def _kind(section: Any) -> str:
    """What a `data` or `model` section builds, by a name that no move of a module changes."""
    target = OmegaConf.select(section, "scene._target_") or section.get("_target_") or section.get("source")
    return str(target).rpartition(".")[2]


def _groups_of(saved: DictConfig) -> Iterator[str]:
    """Or the keys of the default groups, which another scene or filter does not take, would be mixed in."""
    for group in ("data", "model"):
        for file in sorted((shipped("configs") / group).glob("*.yaml")):
            if _kind(OmegaConf.load(file)) == _kind(saved[group]):
                yield f"{group}={file.stem}"
                break


def with_implied(overrides: Sequence[str], config_dir: str | None) -> list[str]:
    """`overrides`, after those that a saved config which they choose from `config_dir` needs."""
    typed = {key.lstrip("+~"): value for key, _, value in (x.partition("=") for x in overrides)}
    needed: list[str] = []
    for key, value in typed.items() if config_dir else ():
        file = Path(str(config_dir), key.partition("@")[0], f"{value.removesuffix('.yaml')}.yaml")
        saved = OmegaConf.load(file) if os.path.isfile(file) else None  # noqa: PTH113 - it may be no path
        if isinstance(saved, DictConfig) and is_whole(saved):
            needed += _groups_of(saved)
            needed += [f"++{name}={json.dumps(x)}" for name, x in implied_by(saved).items()]
    return [x for x in needed if x.lstrip("+").partition("=")[0] not in typed] + list(overrides)
