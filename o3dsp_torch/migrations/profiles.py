"""A profile's fields, from earlier versions. A calibration of version 1 only lacks the optional `gains`."""

from typing import Any


def upgraded_profile(content: dict[str, Any]) -> dict[str, Any]:
    """A calibration copies its shipped profile, so it lacks what was learned of that sensor since."""
    if content["version"] > 1:
        return content
    content, sensor = content | {"version": 2}, content.get("sensor")
    if sensor == "ST VL53L8CH":
        content["perpendicular"] = True
    if sensor == "ams OSRAM TMF8828" and "modes" in content:
        content["modes"] = {name: {"bin_spread": 0.02, **mode} for name, mode in content["modes"].items()}
    if sensor == "ams OSRAM TMF8829" and content.get("frame_rate") == 30:  # its rate with histograms off
        del content["frame_rate"]
    return content
