"""Checkpoints and bare weights."""

from collections.abc import Mapping
from typing import Any

# The pyramid of format 2, which stored no config.
FIRST_PYRAMID = {
    "first": {"reader": 16, "recalled": 12, "width": 16, "message": 4, "rounds": (0, 2, 1)},
    "second": {"reader": 48, "recalled": 28, "width": 48, "message": 8, "rounds": (0, 1, 2, 1, 0)},
    "slopes": False,
    "own_inputs": 0,
}


def upgraded(entry: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint of any format says of its filter."""
    options = dict(entry["options"])
    if entry["filter"] == "SurfaceTracker":
        # Format 2 could also hold the network of format 1, trained on with the later update.
        options.setdefault("own_update", entry["version"] == 1)
    if entry["filter"] == "PyramidFilter" and entry["version"] < 3:
        options = {"config": FIRST_PYRAMID, "evidence": 1}
    return entry | {"options": options}


def is_first_pyramid(weights: Mapping[str, Any], prefix: str) -> bool:
    """Whether a bare `state_dict` holds the networks of `FIRST_PYRAMID` under `prefix`."""
    shapes = {"second.recall.read.0.weight": (48, 38), "second.enter.0.weight": (48, 47)}
    return all(getattr(weights.get(prefix + name), "shape", None) == x for name, x in shapes.items())
