"""The `ToFFrame` messages in which the ROS 2 driver mini_tof publishes a multizone sensor's histograms."""

from contextlib import suppress
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError, require
from ..logs import Log, chosen_captures, in_metres, rate_of, tmf882x_with
from ..options import ReadOptions

TYPE = "mini_tof_interfaces/msg/ToFFrame"
# Bags of ROS 2 Humble do not define their messages.
_FIELDS = {
    "ToFHistogram": "float64[] histogram",
    "DepthEstimate": "float64[] depth_estimates, float64[] confidences",
    "AmbientLight": "float64[] ambient_lights",
    "ToFFrame": "ToFHistogram reference_histogram, ToFHistogram[] histograms, int64 i2c_address, "
    "int64 measurement_num, int64 temperature, int64 num_valid_results, int64 tick, "
    "DepthEstimate[] depth_estimates, AmbientLight[] ambient_lights, string serial_port, string sensor_model",
}


def _store(link: Any) -> Any:
    typesys = require("rosbags.typesys", "ros")
    store, own = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE), getattr(link.msgdef, "data", link.msgdef)
    usual = {TYPE.replace("ToFFrame", name): x.replace(", ", "\n") for name, x in _FIELDS.items()}
    for name, definition in ({TYPE: own} if own else usual).items():
        store.register(typesys.get_types_from_msg(definition, name))
    return store


def read(reader: Any, links: list[Any], options: ReadOptions) -> Log:
    store, stamped, size = _store(links[0]), [], 0
    for _, time, data in reader.messages(links):
        limits.loadable("its histograms", [size := size + len(data)], 2)
        if (message := store.deserialize_cdr(data, TYPE)).histograms:
            stamped.append((time, message))
    if not stamped:
        raise InputError("its messages hold no histograms; turn them on in the sensor's firmware")
    settings = [
        f"{x.sensor_model} at {x.serial_port} ({len(x.histograms)}x{len(x.histograms[0].histogram)} values)"
        for _, x in stamped
    ]
    times, messages = zip(*chosen_captures(stamped, settings, options), strict=True)
    counts = np.array([[zone.histogram for zone in x.histograms] for x in messages])
    log = Log(counts, frame_rate=rate_of(times, 1e-9), heeded=frozenset({"captures"}))
    if all(len(x.reference_histogram.histogram) == log.shape[-1] for x in messages):
        log.references = np.array([x.reference_histogram.histogram for x in messages])
    with suppress(ValueError):  # they are only a check on the mode
        found = np.array([[part.depth_estimates for part in x.depth_estimates] for x in messages], float)
        # The driver sends a list for each target, and the message could also hold one for each zone.
        found = found if found.shape[1:2] == log.shape[1:2] else found.transpose(0, 2, 1)
        log.distances = in_metres(found) if found.shape[1] == log.shape[1] and found.size else None
    model = messages[0].sensor_model.lower()
    log.sensor = (
        "vl53l7ch" if "vl53l7" in model else "vl53l8ch" if "vl53" in model else tmf882x_with(log.shape[1])
    )
    return log
