"""The node's settings as the parts that lead from photons to messages. They need no ROS."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig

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


def _from_topics(config: DictConfig, shape: tuple[int, int] | None) -> Source:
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
    period = checks.number("period", config.period, 0, exclusive=True)
    pulse = make_pulse(config.sensor, shape, float)
    sensor = sensor_of(config.sensor, shape or (1, 1), period, pulse)
    return Source("topics", "", shape or (1, 1), None, sensor, pulse, None, list, notes=unit_doubts(sensor))


def _profiled(config: DictConfig, shape: tuple[int, int] | None) -> ProfiledImages | None:
    sensor, period = config.sensor, config.period
    if (profile := chosen_profile(ReadOptions(profile=sensor.get("profile")))) is None:
        return None
    period = None if period is None else checks.number("period", period, 0, exclusive=True)
    given = {"mode": sensor.mode, "zone_map": sensor.zone_map, "keep_reflection": sensor.clutter is not None}
    return ProfiledImages(profile, shape, period, **given)


def _from_profile(config: DictConfig, images: ProfiledImages) -> Source:
    source = streamed(config, images, "topics")
    if source.sensor.timing is None:
        raise InputError("neither the messages nor the profile say sensor.bin_seconds; set it")
    # The profile's rate is only the usual one, and the stamps tell the true one.
    source.sensor = dataclasses.replace(source.sensor, frame_rate=config.sensor.frame_rate)
    return source


def _replayed(config: DictConfig, intake: Intake) -> Source:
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


def _scan_options(outputs: DictConfig) -> dict[str, Any]:
    low, high, unknown_range = -math.inf, math.inf, outputs.unknown_range
    if outputs.scan_heights is not None:
        low, high = checks.numbers("outputs.scan_heights", outputs.scan_heights, 2, "[LOW,HIGH]")
    if low >= high:
        raise InputError(f"outputs.scan_heights must be [LOW,HIGH] with LOW below HIGH, got {[low, high]}")
    if unknown_range is not None:
        checks.number("outputs.unknown_range", unknown_range, 0, exclusive=True)
    return {"scan_heights": (low, high), "unknown_range": unknown_range}


class Pipeline:
    """Photons go into `intake` and poses into `track`; `perception` makes reports, and `messenger` messages.

    `make` gives a message, as `MessageBuilder` wants it. `mapper` is that of `Perception`.
    """

    def __init__(self, config: DictConfig, make: Callable[..., Any], mapper: Executor | None = None) -> None:
        given, outputs = config.input, config.outputs
        self._config, self._replays = config, "data" in config
        shape = None if config.shape is None else limits.image_shape(config.shape)
        self.intake = Intake(checks.count("input.capacity", given.capacity))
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

        self.track = Track(checks.numbers("input.mount", given.mount or [0] * 6, 6, "[x,y,z,roll,pitch,yaw]"))
        self.empty = checks.numbers("input.empty", given.empty, None, "")
        self.mask = None if given.mask is None else read_array(str(given.mask), self.shape) != 0
        mask = None if self._replays else self.mask  # it applies to topics
        rate, timeout = (
            checks.number(key, value, 0, 1e4, exclusive=True)
            for key, value in (("rate", config.rate), ("input.timeout", given.timeout))
        )
        if self._replays and (period := 1 / (source.sensor.frame_rate or math.inf)) > timeout:
            source.notes.append(
                f"warning: input comes every {period:.2g} s, so the node goes silent in between; raise "
                "input.timeout, or make the sensor faster"
            )
        max_unknown, min_surface = (
            checks.number(f"outputs.{key}", outputs[key], 0, 1) for key in ("max_unknown", "min_surface")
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
            blindness=Blindness(max_unknown, min_surface, timeout, mask),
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
