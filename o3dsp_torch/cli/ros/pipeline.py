"""The node's settings as the parts that lead from photons to messages. They need no ROS."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import torch

from ... import limits
from ...errors import InputError
from ...filters import checks
from ...filters.base import PhotonFilter
from ...geometry import Camera
from ...outputs.dense import chosen_scale
from ...outputs.ros_messages import DENSE_TOPICS, MOTION_TOPICS, SPEED_TOPICS, TOPICS, MessageBuilder
from ...recordings.live.images import ProfiledImages
from ...recordings.options import ReadOptions
from ...recordings.profiles.applying import chosen_profile
from ...recordings.readers.containers import read_array
from ...robot.blindness import Blindness
from ...robot.intake import Intake
from ...robot.mapping import Mapping
from ...robot.messenger import Messenger
from ...robot.perception import Perception
from ...robot.poses import Track
from ...terminal import say
from ..parts.models import (
    compile_for,
    filter_that_fits,
    follow_files,
    follows,
    make_filter,
    sight_of,
    told_of,
)
from ..parts.sources import Source, make_pulse, open_source, sensor_of, streamed, unit_doubts
from ..schema import NodeOutputs, Ros


def _from_topics(config: Ros, shape: tuple[int, int] | None) -> Source:
    """What the settings alone say of a sensor whose photons are still to come."""
    has_pulse = any(config.sensor[key] is not None for key in ("pulse_std", "pulse", "pulse_std_map"))
    needs = {
        "period": config.period,
        "sensor.pulse_std": has_pulse or None,
        "sensor.bin_seconds": config.sensor.bin_seconds,
    }
    if lacking := [key for key, value in needs.items() if value is None]:
        raise InputError(
            f"the messages do not say {' or '.join(lacking)}; set {'it' if len(lacking) == 1 else 'them'}"
        )
    pulse = make_pulse(config.sensor, shape, float)
    sensor = sensor_of(config.sensor, shape or (1, 1), float(config.period or 0), pulse)
    return Source("topics", "", shape or (1, 1), None, sensor, pulse, None, list, notes=unit_doubts(sensor))


def _profiled(config: Ros, shape: tuple[int, int] | None) -> ProfiledImages | None:
    sensor, period = config.sensor, config.period
    if (profile := chosen_profile(ReadOptions(profile=sensor.profile))) is None:
        return None
    given = {"mode": sensor.mode, "zone_map": sensor.zone_map, "keep_reflection": sensor.clutter is not None}
    return ProfiledImages(profile, shape, period, **given)


def _from_profile(config: Ros, images: ProfiledImages) -> Source:
    source = streamed(config, images, "topics")
    if source.sensor.timing is None:
        raise InputError("neither the messages nor the profile say sensor.bin_seconds; set it")
    # The profile's rate is only the usual one, and the stamps tell the true one.
    source.sensor = dataclasses.replace(source.sensor, frame_rate=config.sensor.frame_rate)
    return source


def _replayed(config: Ros, intake: Intake) -> Source:
    def when_lost(reason: str) -> None:
        intake.complain("failures", reason)
        say(f"o3dsp ros: {reason}")

    source = open_source(config, when_lost)
    lacking = source.sensor.lacks()
    if source.frame_count is not None and source.sensor.frame_rate is None:
        lacking.append("sensor.frame_rate (frames a second, to replay at)")
    if lacking:
        raise InputError(f"the node needs more settings; set {' and '.join(lacking)}")
    return source


def _scan_options(outputs: NodeOutputs) -> dict[str, Any]:
    low, high = outputs.scan_heights or (-math.inf, math.inf)
    if low >= high:
        raise InputError(f"outputs.scan_heights must be [LOW,HIGH] with LOW below HIGH, got {[low, high]}")
    return {"scan_heights": (low, high), "unknown_range": outputs.unknown_range}


class Pipeline:
    """Photons go into `intake` and poses into `track`; `perception` makes reports, and `messenger` messages.

    `make` gives a message, as `MessageBuilder` wants it. `mapper` is that of `Perception`.
    """

    def __init__(self, config: Ros, make: Callable[..., Any], mapper: Executor | None = None) -> None:
        given, outputs = config.input, config.outputs
        self._config, self._replays = config, "data" in config
        shape = None if config.shape is None else limits.image_shape(config.shape)
        self.intake = Intake(given.capacity)
        self.correct = None if self._replays else _profiled(config, shape)  # each block from a topic
        if self._replays:
            source = _replayed(config, self.intake)
        else:
            source = _from_profile(config, self.correct) if self.correct else _from_topics(config, shape)
        self.source, self.shape = source, source.shape if self._replays or self.correct else shape
        follow_files(config)
        told = source.told | told_of(config.sensor, config.model) | sight_of(config.sensor, source.sensor)
        build = partial(
            make_filter, period=source.sensor.period, pulse=source.pulse, motion=source.motion, told=told
        )
        layer = filter_that_fits(
            config, lambda: build(config.model), self.shape or (8, 8), source.bins, source.notes
        )
        is_guided = given.guide is not None
        scale = chosen_scale(config.scale, layer, source.sensor, self.shape, is_guided)
        mapping = Mapping(layer, self.intake, follows(config.odometry, layer, []), scale, is_guided)

        self.track = Track(list(given.mount or [0.0] * 6))
        self.empty = checks.numbers("input.empty", given.empty, None, "")
        self.mask = None if given.mask is None else read_array(str(given.mask), self.shape) != 0
        mask = None if self._replays else self.mask  # it applies to topics
        rate, timeout = config.rate, given.timeout
        if self._replays and (period := 1 / (source.sensor.frame_rate or math.inf)) > timeout:
            source.notes.append(
                f"warning: input comes every {period:.2g} s, so the node goes silent in between; raise "
                "input.timeout, or make the sensor faster"
            )
        scan_options = {"up": self.track.up, "mask": mask, **_scan_options(outputs)}

        say(*(f"- {note}" for note in source.notes), "Preparing the filter")
        self._warm_up(layer)
        with_speed = "velocity" in layer.map_names
        builder_for = partial(MessageBuilder, make, with_speed=with_speed, **scan_options)
        parts = (
            (TOPICS, True),
            (SPEED_TOPICS, with_speed),
            (MOTION_TOPICS, mapping.follows),
            (DENSE_TOPICS, scale > 1),
        )
        self.messenger = Messenger(builder_for, {x: part[x] for part, has in parts if has for x in part})
        self.perception = Perception(
            layer,
            source.sensor,
            self.intake,
            self.track,
            self._optics,
            rate=rate,
            timeout=timeout,
            shape=self.shape,
            frame_id=str(outputs.frame_id),
            blindness=Blindness(outputs.max_unknown, outputs.min_surface, timeout, mask),
            mapping=mapping,
            mapper=mapper,
        )

    @torch.no_grad()
    def _warm_up(self, layer: PhotonFilter[Any]) -> None:
        blank = torch.full(layer.fixed_shape or self.shape or (8, 8), torch.nan)
        histograms = None if self._config.input.histograms is None else 16
        for bins in {self.source.bins} if self._replays or self.correct else {None, histograms}:
            compile_for(layer, blank, bins)

    def _optics(self, size: tuple[int, int]) -> Camera | None:
        heard, known = self.intake.camera, self.source.sensor.camera
        if heard is not None and (heard.height, heard.width) == size:
            return heard
        if self._replays:
            return known
        if self._config.sensor.fov_degrees is not None:
            return Camera.from_fov(size, self._config.sensor.fov_degrees)
        return known and Camera(*size, known.fx, known.fy, known.cx, known.cy)
