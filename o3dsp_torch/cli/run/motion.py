"""The `odometry`, `poses` and `mount` keys: whether a run follows its camera, and what it is told of it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...errors import InputError
from ...filters.base import PhotonFilter
from ...odometry.layer import OdometryFilter
from ...odometry.poses import is_rigid
from ...odometry.trajectory import STALE, Trajectory, mounted
from ...recordings.readers import containers, tables
from ..parts.memory import check_memory
from ..parts.models import follows
from ..parts.sources import Source
from ..schema import Run

Poses = Callable[[int], np.ndarray | None]  # the camera's, after so many of the source's frames
_MOUNT = "[x,y,z,roll,pitch,yaw]"
_ALIGNMENTS, _FEWEST_FRAMES, _USUAL_FRAMES = 30.0, 32, 100  # a second; and frames for each, without a rate


def clock_of(config: Run, source: Source) -> Callable[[int], float] | None:
    """The time in seconds after so many of the source's frames, if that is known."""
    given, rate = config.outputs.start_time, source.sensor.frame_rate
    if (stamps := source.stamps) is not None and given is None:
        return lambda frames: float(np.interp(frames, *stamps))
    return None if rate is None else lambda frames: (given or 0.0) + frames / rate


def with_odometry(
    config: Run, source: Source, layer: PhotonFilter[Any], beside: int | None
) -> PhotonFilter[Any]:
    """`layer`, inside an `OdometryFilter` if the run has one. That must fit `beside` so many bytes."""
    wanted, sensor = config.odometry, source.sensor
    if config.poses not in (None, "none"):
        if wanted is False:
            raise InputError("poses are for the odometry; remove poses= or odometry=false")
        wanted = True
    if not follows(wanted, layer, sensor.lacks()) or (source.frame_count == 1 and not wanted):
        return layer
    frames = (
        _USUAL_FRAMES
        if sensor.frame_rate is None
        else max(_FEWEST_FRAMES, round(sensor.frame_rate / _ALIGNMENTS))
    )
    parts: Any = layer, sensor.camera, sensor.own_timing()
    moving = OdometryFilter(*parts, block=(frames, 2 * frames)).to(layer.pulse_table.device)
    try:
        if beside is not None:
            check_memory(moving, source.shape, source.bins, beside)
    except InputError as error:
        if wanted:
            raise
        source.notes.append(f"{str(error).partition(';')[0]}, so the camera is not followed (odometry)")
        return layer
    return moving


def _read_tum(path: Path) -> Trajectory:
    with containers.named(path):
        rows = tables.read_numbers(path)
        if rows.shape[1] != 8:
            raise InputError(
                f"it has {rows.shape[1]} columns; give a TUM file, whose lines are: seconds x y z qx qy qz qw"
            )
        return Trajectory.of(rows)


def _by_time(name: str, trajectory: Trajectory, config: Run, source: Source) -> Poses:
    clock, count, stamps = clock_of(config, source), source.frame_count, trajectory.stamps
    if count is None:
        raise InputError("a live run has no clock for poses; use o3dsp ros, which takes a robot's odometry")
    if clock is None and len(stamps) != count:
        raise InputError(
            f"{name} has {len(stamps):,} poses for {count:,} frames, whose times are unknown; set "
            "sensor.frame_rate"
        )
    step = 0.0 if clock is None else 1.01 * (clock(count) - clock(0)) / count
    # One for each frame is that frame's own, whether it is stamped at the frame's start or at its end.
    if len(stamps) == count and (
        clock is None or all(abs(clock(k + 1) - x) <= step for k, x in enumerate(stamps))
    ):
        return lambda frames: trajectory.poses[frames - 1]
    assert clock is not None
    usual = float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0.0

    def at(frames: int) -> np.ndarray | None:
        time = clock(frames)
        is_inside = stamps[0] <= time <= stamps[-1]
        return trajectory.at(time, max(STALE, usual) if is_inside else min(max(step, usual), STALE))

    covered = np.mean([at(round(frames)) is not None for frames in np.linspace(1, count, 200)])
    spans = (
        f"its stamps run from {stamps[0]:.3f} to {stamps[-1]:.3f} s, "
        f"and the recording's from {clock(0):.3f} to {clock(count):.3f} s"
    )
    if covered < 0.5:
        raise InputError(
            f"{name} misses the recording: {spans}; set outputs.start_time to the recording's start on that "
            "clock, and check sensor.frame_rate"
        )
    if covered < 0.98:
        source.notes.append(
            f"warning: {name} covers {covered:.0%} of the recording ({spans}); the photons alone lead "
            "elsewhere"
        )
    return at


def given_poses(config: Run, source: Source) -> Poses | None:
    """From a TUM file, from the bag's odometry, or from the log itself."""
    named = None if config.poses is None else str(config.poses)
    if named == "none":
        return None
    mount = None if config.mount is None else mounted(list(config.mount))
    if named is not None and (source.odometry is None or Path(named).expanduser().is_file()):
        name, trajectory = named, _read_tum(Path(named).expanduser())
    elif source.odometry is not None and (found := source.odometry(named)) is not None:
        name, trajectory, mount = found.topic, found.trajectory, found.mount if mount is None else mount
        if mount is None:
            lacks = f"the bag does not place the sensor on the robot of {name}; set mount={_MOUNT}"
            if named is not None:
                raise InputError(lacks)
            source.notes.append(f"left out the odometry, since {lacks}")
            return None
    elif (own := source.poses) is not None:
        for number in np.flatnonzero(~is_rigid(torch.from_numpy(own)).numpy())[:1]:
            raise InputError(
                f"the pose of capture {number + 1} is no rigid motion; mend it, or set poses=none"
            )
        source.notes.append("took the camera's poses from the log (poses)")
        return lambda frames: own[frames - 1]
    else:
        return None
    poses = _by_time(
        name,
        trajectory if mount is None else trajectory._replace(poses=trajectory.poses @ mount),
        config,
        source,
    )
    source.notes.append(f"took the camera's poses from {name} (poses)")
    return poses
