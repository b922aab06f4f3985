"""Between ROS parameters and the node's settings."""

import difflib
import json
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from ...terminal import say
from ..config import compose, flattened, plain

_ROS_OWN = ("use_sim_time", "qos_overrides", "start_type_description_service")
_GROUPS = ("data", "model", "sensor", "hydra.searchpath")  # they decide which keys there are
_SECTIONS = ("data.", "model.", "sensor.", "input.", "outputs.")
# Keys of our sections that other nodes have too, outside any section.
_COMMON = ("frame_id", "frame_rate", "namespace", "timeout", "camera_info", "odometry", "path", "backend")


def _as_setting(name: str, value: Any) -> str:
    if isinstance(value, str):
        return f"{name}={value}"
    return f"{name}={json.dumps(np.asarray(value).tolist(), separators=(',', ':'))}"


def _keys(arguments: list[str]) -> Collection[str]:
    """Those of the config that these arguments choose."""
    words = [part for x in arguments for part in (x.split("=", 1) if x.startswith("--config-dir=") else [x])]
    folder = words[words.index("--config-dir") + 1] if "--config-dir" in words[:-1] else None
    groups = [x for x in words if "=" in x and (x.partition("=")[0] in _GROUPS or x.startswith("+"))]
    return flattened(OmegaConf.to_container(compose("ros", groups, folder)))


def _hint(name: str, keys: Collection[str]) -> str | None:
    """What to do about a parameter that is no key, if it seems to be meant for this node."""
    if name.startswith("data.") and not any(key.startswith("data.") for key in keys):
        return "add data=recording, or another source"
    leaf = name.rpartition(".")[2]
    misplaced = name.startswith(_SECTIONS) or (name == leaf and leaf not in _COMMON)
    close = [key for key in keys if misplaced and key.rpartition(".")[2] == leaf]
    if close := close or difflib.get_close_matches(name.lower(), [*keys, *_GROUPS], 1, 0.75):
        return f"did you mean {close[0]}?"
    return "o3dsp ros --help lists the keys" if name.startswith(_SECTIONS) else None


def with_parameters(node: Any, arguments: list[str]) -> list[str]:
    """The `arguments`, with the node's parameters over them. Those of other nodes are left out."""
    given = {
        name: x.value
        for name, x in node.get_parameters_by_prefix("").items()
        if not name.startswith(_ROS_OWN)
    }
    typed = [argument for argument in arguments if argument.partition("=")[0] not in given]
    groups = [_as_setting(name, given.pop(name)) for name in _GROUPS if name in given]
    keys = _keys([*typed, *groups])
    for name in sorted(given.keys() - keys):
        node.undeclare_parameter(name)
        if hint := _hint(name, keys):
            say(
                f"warning: the parameter {name} is ignored, since the node has no such key; {hint}",
                file=sys.stderr,
            )
    return [*typed, *groups, *(_as_setting(name, value) for name, value in given.items() if name in keys)]


def declare(node: Any, config: DictConfig) -> None:
    """Show the settings as parameters. They cannot change while the node runs."""
    from rcl_interfaces.msg import SetParametersResult

    for key, value in flattened(plain(config)).items():
        if value not in (None, []) and not key.endswith("_target_") and not node.has_parameter(key):
            node.declare_parameter(
                key,
                [float(x) if isinstance(x, int | float) else str(x) for x in value]
                if isinstance(value, list)
                else value,
            )
    node.add_on_set_parameters_callback(
        lambda changes: SetParametersResult(
            successful=all(change.name.startswith(_ROS_OWN) for change in changes),
            reason="restart the node to change it",
        )
    )
