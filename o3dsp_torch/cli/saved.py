"""Configs that a run saved, which must mean today what they meant to the release that saved them."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ..resources import shipped

# What version 0.1 did, by the keys that were added since.
_OF_VERSION_1 = {
    "data.as_frames": True,
    "data.keep_reflection": True,
    "learning.optimizer": "adam",
    "outputs.every_still_map": True,
    "outputs.report": False,
}


def _is_whole(config: Any) -> bool:
    """As a verb saves it, unlike a group or an experiment that sets a few keys."""
    sections = isinstance(config, DictConfig) and {"out", "seed", "data", "model", "sensor"} <= config.keys()
    return sections and "refractive_index" in config.sensor


def is_of_version_1(config: DictConfig) -> bool:
    return _is_whole(config) and "clutter" not in config.sensor


def implied_by(saved: DictConfig) -> dict[str, Any]:
    """The keys that it lacks, where today's default would change its meaning."""
    is_unrepaired = _is_whole(saved) and saved.data.source == "recording" and "repair" not in saved.data
    before_profiles = {"data.repair": False} if is_unrepaired else {}
    if not is_of_version_1(saved):
        return before_profiles
    sections = set(saved) - (set() if saved.data.source == "recording" else {"data"})
    parts = {key: key.split(".") for key in _OF_VERSION_1}
    return before_profiles | {
        key: _OF_VERSION_1[key]
        for key, (section, name) in parts.items()
        if section in sections and name not in saved[section]
    }


def set_keys(config: DictConfig, values: dict[str, Any]) -> None:
    for key, value in values.items():
        OmegaConf.update(config, key, value, merge=False, force_add=True)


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
        if isinstance(saved, DictConfig) and _is_whole(saved):
            needed += _groups_of(saved)
            needed += [f"++{name}={json.dumps(x)}" for name, x in implied_by(saved).items()]
    return [x for x in needed if x.lstrip("+").partition("=")[0] not in typed] + list(overrides)
