"""Configs that a run saved."""

from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from .names import MOVED

_RETIRED = (
    "data.as_frames",
    "data.rare",
    "data.repair",
    "data.scene.skew",
    "data.scene.skew_share",
    "large_sides",
    "loader.states",
    "outputs.bag_version",
    "outputs.every_still_map",
    "outputs.stop_when_blind",
    "small_side",
    "threaded_side",
)
_TABLE_READERS = ("text_table", "zone_rows", "zone_columns", "bin_columns")
# What release 0.1 did, by the keys that were added since.
_OF_THE_FIRST = {"data.keep_reflection": True, "learning.optimizer": "adam", "outputs.report": False}


def is_whole(config: Any) -> bool:
    """As a verb saves it, unlike a group or an experiment that sets a few keys."""
    sections = isinstance(config, DictConfig) and {"out", "seed", "data", "model", "sensor"} <= config.keys()
    return sections and "refractive_index" in config.sensor


def implied_by(saved: DictConfig) -> dict[str, Any]:
    """The keys that it lacks, where today's default would change its meaning."""
    if not is_whole(saved):
        return {}
    implied: dict[str, Any] = {}
    if "every" in saved and "odometry" not in saved:
        implied |= {"odometry": False, "scale": 1}
    is_file, sensor = saved.data.source == "recording", saved.sensor
    if is_file and (
        "profile" not in sensor or (saved.data.get("repair") is False and sensor.profile is None)
    ):
        implied["sensor.profile"] = "none"
    for key, value in _OF_THE_FIRST.items() if "clutter" not in sensor else ():
        section, name = key.split(".")
        if section in saved and name not in saved[section] and (is_file or section != "data"):
            implied[key] = value
    return implied


def upgrade(config: DictConfig) -> None:
    """In place. A config of today stays as it is."""
    for key, value in implied_by(config).items():
        OmegaConf.update(config, key, value, force_add=True)
    if is_whole(config) and config.data.get("format") in _TABLE_READERS:
        config.data.format = "tables"
    for key in _RETIRED:
        path, _, name = key.rpartition(".")
        if isinstance(section := OmegaConf.select(config, path), DictConfig):
            with open_dict(section):
                section.pop(name, None)
    if (target := OmegaConf.select(config, "data.scene._target_")) in MOVED:
        config.data.scene._target_ = MOVED[target]
