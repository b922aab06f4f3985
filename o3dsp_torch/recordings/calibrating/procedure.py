"""From the two captures to a profile."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ...errors import InputError
from ...geometry import Camera, Timing
from ..options import ReadOptions
from ..profiles.applying import chosen_profile
from ..profiles.calibration import Calibration
from ..profiles.profile import Mode, Profile, ZoneMap
from ..readers.raw import RawLayout
from ..recording import Recording, open_recording
from .board import Board, side_camera
from .capture import Capture, added_up
from .empty import Empty, measure_empty
from .wall import Wall, gains_between, measure_wall, zero_and_delays

_WITHIN = 1 / 3  # of the gate: where the sensor's own light peaks
_AROUND = 80  # pulse widths on either side of the wall, where it is read again more finely
_ALIVE = 20  # photons that a pixel's silence must fall short of
_OFF_METRES, _OFF_SHARE = 0.05, 0.1  # between the wall and where the sensor's usual zero puts it
_SETTLED = ("the zero of range", "took the gate", "nothing tells the sensor's mode", "differ in bin width")
_NARROW = "warning: took the wall as equally far in every pixel, as in a narrow view; set sensor.fov_degrees"


class Given(NamedTuple):
    """What the user says of the sensor, over what its files and its shipped profile do."""

    pulse_std: float | None
    frame_rate: float | None
    camera_for: Callable[[tuple[int, int]], Camera | None]
    refractive_index: float


class Findings(NamedTuple):
    profile: Profile
    capture: Capture  # of nothing
    empty: Empty
    wall: Wall | None
    notes: list[str]


def _opened(path: str, options: dict[str, Any], **more: Any) -> Recording:
    return open_recording(path, check=False, **options | {"keep_reflection": True} | more)


def _described(recording: Recording, options: ReadOptions, given: Given) -> Profile:
    """The sensor's profile without a calibration, narrowed to how it was set up and read."""
    setup, camera = recording.setup, given.camera_for(recording.shape) or recording.camera
    profile = Profile() if setup is None else dataclasses.replace(setup.profile)
    zones = ZoneMap(recording.shape) if setup is None else setup.zone_map
    if camera is not None and camera != zones.camera:
        optics = [camera.fx, camera.fy, camera.cx, camera.cy]
        zones = dataclasses.replace(zones, fov_degrees=None, intrinsics=optics)
    profile.zone_maps = {(setup and setup.zone_map_name) or "own": zones}
    profile.frame_rate = given.frame_rate or profile.frame_rate or recording.frame_rate
    profile.gated = profile.gated or options.kind == "gated"
    profile.reverse = recording.reversed_from or profile.reverse
    if options.raw is not None:
        layout = RawLayout.described(options, [], profile)
        profile.raw = {name: value for name, value in vars(layout).items() if value is not None}
    return profile


def _mode(recording: Recording, given: Given) -> tuple[str, Mode]:
    setup = recording.setup
    mode = Mode(zero=recording.time_offset) if setup is None else setup.mode
    return (setup and setup.mode_name) or "own", dataclasses.replace(
        mode,
        bin_seconds=recording.bin_seconds,
        pulse_std=given.pulse_std or mode.pulse_std,
    )


def _from_empty(path: str, options: dict[str, Any], given: Given) -> Findings:
    with _opened(path, options) as recording:
        profile, setup = _described(recording, ReadOptions(**options), given), recording.setup
        if options.get("mode") or options.get("bin_seconds") or given.pulse_std or len(profile.modes) < 2:
            profile.modes = dict([_mode(recording, given)])
        capture, shape = added_up(recording), recording.shape
    empty, notes = measure_empty(capture, shape), recording.notes
    if profile.multizone:  # a zone has many SPADs, and more light in one is the room's
        empty = empty._replace(hot=np.zeros_like(empty.hot))
    profile.checked = "Calibrated on a capture of nothing."
    profile.calibration = Calibration(
        (empty.crosstalk * capture.unit).reshape(*shape, -1).astype(np.float32),
        capture.start,
        capture.step,
        bool(recording.histogram_count),
        np.zeros(shape, bool),
        reference_peak=None if setup is None else setup.reference_peak,
        reference_counts=None if setup is None else setup.reference_counts,
    )
    pooled = empty.crosstalk.sum(0)
    late = round(_WITHIN * len(pooled))
    peak = late + int(pooled[late:].argmax())
    if pooled[peak] > 2 * pooled[late] + empty.ambient.sum() / len(pooled):
        notes.append(
            f"warning: the capture of nothing has a peak at {capture.time_of(peak):.6g}, and a surface there "
            "will be taken for the sensor's own light; if something was in view, give empty= another capture"
        )
    return Findings(profile, capture, empty, None, notes)


def _read_wall(
    path: str, options: dict[str, Any], found: Findings, given: Given
) -> tuple[Recording, Capture, float]:
    """With the pulse's width, and in cells that resolve it."""
    options = options | {"profile": found.profile, "reverse": found.profile.reverse or options.get("reverse")}
    found.profile.name = "the capture of nothing"
    with _opened(path, options) as recording:
        capture, std = added_up(recording), given.pulse_std or recording.pulse_std
    if capture.step > max(std / 2, 1.5 * recording.tick):
        excess = capture.counts.sum(0) - _crosstalk_in(capture, recording, found).sum(0)
        middle, reach = float(capture.time_of(excess.argmax())), _AROUND * std + 2 * capture.step
        gate = (
            max(recording.gate[0], math.floor(middle - reach)),
            min(recording.gate[1], math.ceil(middle + reach)),
        )
        with _opened(path, options, gate=gate) as finer:
            capture = added_up(finer)
    return recording, capture, std


def _crosstalk_in(capture: Capture, recording: Recording, found: Findings) -> np.ndarray:
    assert found.profile.calibration is not None and recording.setup is not None
    rates = found.profile.calibration.crosstalk_between(capture.edges)
    return rates * capture.exposures * recording.setup.exposure / capture.unit


def _measured_wall(
    path: str, distance: float, options: dict[str, Any], found: Findings, given: Given
) -> tuple[Wall, np.ndarray, np.ndarray, tuple[str, Mode]]:
    """With each pixel's true time of flight, whether it is dead, and the sensor's mode."""
    recording, capture, std = _read_wall(path, options, found, given)
    found.notes.extend(x for x in recording.notes if x.startswith("warning:") and x not in found.notes)
    for doubt in (x for x in recording.doubts() if "data.reverse" in x):
        raise InputError(f"{path}: {doubt}")
    name, mode = _mode(recording, given)
    if mode.bin_seconds is None:
        raise InputError("the wall's distance needs the length of a time bin; set sensor.bin_seconds")
    wall = measure_wall(capture, _crosstalk_in(capture, recording, found), std)
    flights = np.full(
        len(capture.counts), distance / Timing(mode.bin_seconds, 0.0, given.refractive_index).metres_per_bin
    )
    if (camera := recording.camera) is not None:
        flights /= camera.rays(camera.pixels(torch.zeros(0, dtype=torch.float64)))[..., 2].flatten().numpy()
    elif len(flights) > 1 and _NARROW not in found.notes:
        found.notes.append(_NARROW)
    seen = distance * float(np.nanmedian((wall.arrivals - (mode.zero or 0.0)) / flights))
    if mode.zero is not None and abs(seen - distance) > _OFF_METRES + _OFF_SHARE * distance:
        raise InputError(
            f"{path}: the sensor's usual zero puts the wall at {seen:.3g} m; check distance= (in metres) and "
            "sensor.mode, or set sensor.profile=none if that zero is wrong"
        )
    totals = capture.counts.sum(-1)
    return wall, flights, (totals == 0) & (np.median(totals) > _ALIVE), (name, mode)


def _with_walls(
    walls: Sequence[tuple[str, float]], options: dict[str, Any], found: Findings, given: Given
) -> Findings:
    profile, measured = found.profile, found.profile.calibration
    assert measured is not None
    if len(walls) > 1 and not measured.in_histograms:
        raise InputError("bin widths are measured only for histograms; give one wall")
    spreads = {name: mode.bin_spread for name, mode in profile.modes.items()}
    # The walls must show the timers as they are, without what the firmware's distances would mend.
    profile.modes = {name: dataclasses.replace(mode, bin_spread=None) for name, mode in profile.modes.items()}
    seen, flights, dead, modes = zip(
        *(_measured_wall(*wall, options, found, given) for wall in walls), strict=True
    )
    (name, mode), shape = modes[0], measured.mask.shape
    gains = gains_between(seen, flights) if len(walls) > 1 else None
    zero, delays = zero_and_delays(seen[0], flights[0] * (1 if gains is None else 1 + gains))
    profile.modes = {
        name: Mode(mode.bin_seconds, zero, bin_spread=spreads.get(name) if gains is None else None)
    }
    places = " and ".join(f"{distance:g} m" for _, distance in walls)
    profile.checked = f"Calibrated on a capture of nothing, and on a wall at {places}."
    profile.calibration = measured._replace(
        delays=None if delays is None else delays.reshape(shape),
        gains=None if gains is None else gains.reshape(shape),
        pulse=seen[0].pulse,
        pulse_step=seen[0].step,
        mask=dead[0].reshape(shape),
    )
    return found._replace(wall=seen[0])


def with_camera(path: str, board: Board, options: dict[str, Any], given: Given) -> tuple[Profile, float]:
    """The profile that reads the board's captures, with the camera. Second comes the fit's miss in metres."""
    with open_recording(path, check=False, **options) as recording:
        profile, setup = _described(recording, ReadOptions(**options), given), recording.setup
        profile.calibration = None if setup is None else setup.profile.calibration
        profile.modes = dict([_mode(recording, given)])
        optics = given.camera_for(recording.shape) or recording.camera
        profile.camera, miss = side_camera(board, recording, optics, given.refractive_index)
    return profile, miss


def calibrate(
    empty: str, walls: Sequence[tuple[str, float]], options: dict[str, Any], given: Given
) -> Findings:
    """A wall is a path and its distance in metres along the axis. `options` are `open_recording`'s."""
    if (earlier := chosen_profile(ReadOptions(**options))) is not None:
        options = options | {"profile": dataclasses.replace(earlier)}  # which leaves out its calibration
        options["profile"].name = earlier.name
    found = _from_empty(empty, options, given)
    found = _with_walls(walls, options, found, given) if walls else found
    found.notes[:] = [x for x in found.notes if not any(words in x for words in _SETTLED)]
    measured = found.profile.calibration
    assert measured is not None
    # A hot pixel that still shows the wall is of use.
    useless = found.empty.hot & (True if found.wall is None else np.isnan(found.wall.arrivals))
    found.profile.calibration = measured._replace(mask=measured.mask | useless.reshape(measured.mask.shape))
    return found
