"""o3dsp calibrate: measure a profile of one's own sensor."""

import shlex
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from ..errors import InputError
from ..outputs.calibration_plot import draw_calibration
from ..recordings.calibrating.board import Board
from ..recordings.calibrating.procedure import Findings, Given, calibrate, with_camera
from ..recordings.profiles.profile import CALIBRATION_FILE, FILE, Profile, save_profile
from ..recordings.profiles.response import pulse_of
from ..terminal import say
from .parts.folder import Results
from .parts.sources import camera_of, read_options
from .schema import Calibrate

_PICTURE = "calibration.png"


def _summary(found: Findings) -> list[str]:
    measured, empty = found.profile.calibration, found.empty
    assert measured is not None
    pooled, each = empty.crosstalk.mean(0), "histogram" if measured.in_histograms else "frame"
    lines = [
        f"Crosstalk    {pooled.sum():.4g} photons a pixel and {each}, most at "
        f"{found.capture.time_of(pooled.argmax()):.6g}"
        if pooled.any()
        else "Crosstalk    none shows",
        f"Pixels       {empty.hot.sum():,} hot; {measured.mask.sum():,} are left out as hot or dead",
    ]
    if measured.pulse is None:
        return [
            *lines,
            "Wall         none; wall=FILE distance=METRES adds the pulse, the delays and the zero",
        ]
    (mode,), delays = found.profile.modes.values(), measured.delays
    return [
        *lines,
        f"Pulse width  {pulse_of(measured.pulse, measured.pulse_step).std:.4g}",
        "Delays       none beyond the noise"
        if delays is None
        else f"Delays       from {np.min(delays):.3g} to {np.max(delays):.3g}",
        *([] if measured.gains is None else [f"Bin widths   {np.ptp(measured.gains):.1%} apart"]),
        f"Zero range   at {mode.zero:.6g}",
    ]


def _board(config: Calibrate) -> Board | None:
    if len({config[key] is None for key in ("board", "images", "square")}) > 1:
        raise InputError("board=FILE, images=FOLDER and square=METRES go together; give all three, or none")
    if config.board is None:
        return None
    return Board(str(config.images), (config.corners[0], config.corners[1]), config.square or 0)


def _of_camera(profile: Profile, miss: float) -> list[str]:
    assert profile.camera is not None
    x, y, z = (1e3 * metres for metres in profile.camera.pose[:3])
    turn = np.degrees(Rotation.from_quat(profile.camera.pose[3:]).magnitude())
    return [
        f"Camera       {x:.0f} mm right, {y:.0f} mm down and {z:.0f} mm ahead, turned by {turn:.1f} degrees",
        f"Its fit      leaves the sensor's points {1e3 * miss:.1f} mm from the wall",
    ]


def main(config: Calibrate) -> None:
    if config.data.source != "recording" or config.data.path is not None:
        raise InputError(
            "calibration reads files; give them as empty= and wall=, and remove data= and data.path"
        )
    walls = []
    for wall, distance in (("wall", "distance"), ("far_wall", "far_distance")):
        if (config[wall] is None) != (config[distance] is None):
            raise InputError(f"{wall}=FILE and {distance}=METRES go together; give both, or neither")
        if config[wall] is not None:
            walls.append((str(config[wall]), float(config[distance])))
    if config.empty is None and (walls or config.board is None):
        raise InputError(
            "empty has no value; add empty=FILE, which a wall needs too, or board=FILE for a camera alone"
        )
    board = _board(config)
    results, options = Results(config, "calibrate", (FILE, CALIBRATION_FILE, _PICTURE)), read_options(config)
    del options["path"]
    for key in ("mask", "offsets"):
        if options[key] is not None:
            raise InputError(f"calibration measures what data.{key} gives; remove it")
    sensor, lines = config.sensor, []
    given = Given(sensor.pulse_std, sensor.frame_rate, partial(camera_of, sensor), sensor.refractive_index)
    found = None if config.empty is None else calibrate(str(config.empty), walls, options, given)
    if found is not None:
        options["profile"] = profile = found.profile
        lines += [*(f"- {note}" for note in found.notes), *_summary(found)]
    if board is not None:
        profile, miss = with_camera(str(config.board), board, options, given)
        lines += _of_camera(profile, miss)
    with results.staged() as stage:
        save_profile(profile, stage)
        if found is not None:
            draw_calibration(found).savefig(stage / _PICTURE, dpi=110)
    say(*lines, *[f"Picture      {results.path_of(_PICTURE)}"] * (found is not None))
    saved = results.path_of(FILE)
    setting = shlex.quote(f"sensor.profile={saved.parent if saved.name == FILE else saved}")
    say("", f"o3dsp run data=recording data.path=FILE {setting}")
