"""The `data` and `sensor` groups as a source of frames."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from omegaconf import DictConfig
from torch import Tensor

from ... import limits
from ...errors import InputError
from ...filters import checks
from ...filters.pulse import Pulse
from ...geometry import Camera, Timing
from ...outputs.writer import Sensor
from ...recordings.live import LiveFrames
from ...recordings.live.arduino import ArduinoStream, reads_lines
from ...recordings.live.stream import Stream
from ...recordings.options import ReadOptions
from ...recordings.photons import Odometry, Tally
from ...recordings.readers.containers import read_array
from ...recordings.recording import Recording, open_recording
from ...recordings.revising import Revision
from ...simulation.conditions import Conditions
from ...simulation.random_scenes import RandomScenes
from ...simulation.simulator import Scene, Simulation
from ..config import build, plain
from ..schema import OpticsKeys, SensorKeys
from .models import names_learned

_CHUNK = 2**19  # pixel-frames read at once: small enough to stay in cache until they are filtered


@dataclass
class Source:
    name: str
    layout: str
    shape: tuple[int, int]
    frame_count: int | None  # None while live
    sensor: Sensor
    pulse: Pulse
    motion: float | None  # 0 for a still scan
    chunks: Callable[[], Iterable[Tensor]]
    truth: Callable[[int], np.ndarray] | None = None
    tally: Callable[[], Tally] | None = None
    notes: list[str] = field(default_factory=list)
    bins: int | None = None  # of its chunks, if they are histograms; a frame is then one of those
    photon_value: Callable[[int], np.ndarray | None] = lambda _: None  # as a `Recording`'s
    told: dict[str, Any] = field(default_factory=dict)  # what a simulation or a profile knows of the sensor
    still: bool = False  # a scan with no order in time
    poses: np.ndarray | None = None  # these three are as in `Photons`
    stamps: tuple[np.ndarray, np.ndarray] | None = None
    odometry: Callable[[str | None], Odometry | None] | None = None


def chunk_size(shape: tuple[int, int]) -> int:
    return max(8, _CHUNK // (shape[0] * shape[1]))


def make_pulse(
    sensor: SensorKeys, shape: tuple[int, ...] | None, usual: Callable[[], float | Pulse]
) -> Pulse:
    given = [f"sensor.{key}" for key in ("pulse_std", "pulse", "pulse_std_map") if sensor[key] is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} both describe the pulse; set all but one to null")
    if sensor.pulse is not None:
        pulse = Pulse.from_histogram(read_array(sensor.pulse), sensor.pulse_bin_width)
    elif sensor.pulse_std_map is not None:
        pulse = Pulse.gaussian(read_array(sensor.pulse_std_map, shape))
    else:
        found = sensor.pulse_std or usual()
        pulse = found if isinstance(found, Pulse) else Pulse.gaussian(found)
    return pulse if sensor.pulse_offsets is None else pulse.delayed(read_array(sensor.pulse_offsets, shape))


def camera_of(sensor: OpticsKeys, shape: tuple[int, int]) -> Camera | None:
    camera = None if sensor.fov_degrees is None else Camera.from_fov(shape, sensor.fov_degrees)
    if sensor.intrinsics is None:
        return camera
    if camera:
        raise InputError("sensor.intrinsics and sensor.fov_degrees both describe the optics; set one to null")
    return Camera(*shape, *sensor.intrinsics)


def _revision(file: Recording | Stream, pulse: Pulse, zero: float | None) -> Revision:
    width_std, is_multizone = (
        (file.setup.width_std, file.setup.profile.multizone) if file.setup else (None, False)
    )
    return Revision(pulse.std, zero, width_std, file.near_return, is_multizone)


def sensor_of(
    config: SensorKeys,
    shape: tuple[int, int],
    period: float,
    pulse: Pulse,
    file: Any = None,
    bins: int | None = None,
) -> Sensor:
    bin_seconds, frame_rate = (
        getattr(file, key, None) if config[key] is None else config[key]
        for key in ("bin_seconds", "frame_rate")
    )
    zero = config.time_offset or getattr(file, "time_offset", None) or 0.0
    timing = None if bin_seconds is None else Timing(bin_seconds, zero, config.refractive_index)
    camera = camera_of(config, shape) or getattr(file, "camera", None)
    return Sensor(
        period,
        pulse.std,
        getattr(file, "histogram_origin" if bins else "origin", 0.0),
        timing,
        camera,
        frame_rate,
        getattr(file, "gate", None),
        None if file is None else _revision(file, pulse, zero or None),
        None if file is None or file.setup is None else file.setup.profile.camera,
    )


def scene_maker(data: DictConfig) -> Callable[[Any], Scene]:
    """Seed -> scene. Most scenes ignore the seed."""
    if "seed" in inspect.signature(hydra.utils.get_object(data.scene._target_)).parameters:
        return lambda seed: build(data.scene, seed=seed)
    scene = build(data.scene)
    return scene if isinstance(scene, RandomScenes) else lambda _: scene


def conditions_of(data: DictConfig) -> Conditions:
    """A scene's config of one's own need not have them."""
    return Conditions(**plain(data.conditions)) if "conditions" in data else Conditions()


def make_simulation(config: DictConfig) -> Simulation:
    data = config.data
    scene = scene_maker(data)(config.seed)
    pulse = make_pulse(
        config.sensor, scene.shape, lambda: checks.number("data.pulse_std", data.pulse_std, 0, exclusive=True)
    )
    return Simulation(
        scene, pulse, data.frames, config.seed, data.bin_width, data.dither, conditions_of(data)
    )


def read_options(config: DictConfig) -> dict[str, Any]:
    """Keywords for `open_recording`, the path among them."""
    data = plain(config.data)
    options = {x.name: data[x.name] for x in fields(ReadOptions) if x.name in data}
    layout = {key: value for key, value in data["layout"].items() if value is not None}
    if layout or options["raw"] is not None:
        options["raw"] = {"preset": options["raw"], **layout}
    options["keep_reflection"] = data.get("keep_reflection") or config.sensor.get("clutter") is not None
    for key in ("profile", "mode", "zone_map", "bin_seconds", "pulses_per_frame"):
        options[key] = config.sensor.get(key)
    return options | {"path": str(data["path"]), "seed": config.seed}


def describe_faults(recording: Recording) -> str:
    return f"{recording.hot_pixels.sum():,} hot and {recording.dead_pixels.sum():,} dead pixels"


def bins_to_read(recording: Recording, config: DictConfig, pulse: Pulse) -> int | None:
    """Cubes and lists are read as histograms. The other filters take a still one in frames, if it fits."""
    if not recording.histogram_count or config.model.get("warm_start"):
        return None
    bins = recording.histogram_bins(pulse.std)
    if recording.shape[0] * recording.shape[1] * bins > limits.MAX_CELLS:
        recording.notes.append(
            "its histograms would be too large, so its photons are dealt into frames (data.gate)"
        )
        return None
    return bins if names_learned(config.model) or not recording.still or recording.is_bright else None


def drop_settled(notes: list[str], sensor: SensorKeys) -> None:
    """The readers do not know the zero that the user gave."""
    notes[:] = [x for x in notes if not (sensor.time_offset and "set sensor.time_offset" in x)]


def clutter_of(file: Recording | Stream, config: DictConfig) -> dict[str, Any]:
    if (clutter := file.clutter()) is None:
        return {}
    if not names_learned(config.model):
        file.notes.append(
            "warning: this filter cannot allow for the calibrated crosstalk; set data.gate past it"
        )
    return {"clutter": clutter}


def _pulse_for(config: DictConfig, file: Recording | Stream, usual: Callable[[], float | Pulse]) -> Pulse:
    """A state holds only the pulse's width. If that is the profile's own, so is the shape."""
    own, width = file.pulse, config.sensor.pulse_std
    if config.get("state") is not None and own is not None and config.sensor.profile and own.std == width:
        return own
    return make_pulse(config.sensor, file.shape, usual)


def _recorded(config: DictConfig) -> Source:
    recording = open_recording(**read_options(config))

    calibration = None if recording.setup is None else recording.setup.profile.calibration

    def measured_std() -> float | Pulse:
        if recording.pulse is not None:
            kind = "reference" if calibration is None or calibration.pulse is None else "calibrated"
            recording.notes.append(
                f"took the sensor's {kind} pulse, of width {recording.pulse_std:.4g} (sensor.pulse)"
            )
            return recording.pulse
        try:
            _ = recording.pulse_std
        except InputError:
            return recording.fallback_pulse_std
        width, pulses = recording.pulse_std, config.sensor.pulses_per_frame
        if pulses is not None and recording.histogram_count:
            width = recording.pulse_std_before_pile_up(pulses)
        recording.notes.append(f"measured a pulse width of {width:.4g} (sensor.pulse_std)")
        if calibration is None and (recording.hot_pixels.any() or recording.dead_pixels.any()):
            recording.notes.append(
                f"found {describe_faults(recording)}; data.mask=hot leaves the hot ones out"
            )
        return width

    pulse = _pulse_for(config, recording, measured_std)
    recording.check_width(pulse.std)
    drop_settled(recording.notes, config.sensor)
    bins = bins_to_read(recording, config, pulse)
    if bins and recording.histogram_count == 1 and config.get("every") not in (None, 1):
        recording.notes.append(f"warning: every={config.every} counts histograms, and the file is one")
    sensor = sensor_of(config.sensor, recording.shape, recording.period, pulse, recording, bins)
    if sensor.timing is None:
        recording.notes.append(
            "no bin width is known, so ranges stay in the file's time unit (sensor.bin_seconds)"
        )
    return Source(
        Path(str(config.data.path)).name,
        recording.layout,
        recording.shape,
        recording.histogram_count if bins else recording.frame_count,
        sensor,
        pulse,
        0.0 if recording.still else None,
        lambda: recording.histograms(bins) if bins else recording.chunks(chunk_size(recording.shape)),
        tally=lambda: recording.tally,
        notes=recording.notes,
        bins=bins,
        photon_value=recording.photon_value,
        told=clutter_of(recording, config),
        still=recording.still,
        poses=recording.poses,
        stamps=recording.stamps,
        odometry=recording.odometry,
    )


def streamed(
    config: DictConfig, live: Stream, name: str, chunks: Callable[[], Iterable[Tensor]] = list
) -> Source:
    def known() -> Pulse:
        if live.pulse is None:
            raise InputError(
                "a live stream cannot be searched for its pulse; set sensor.pulse_std or sensor.pulse"
            )
        return live.pulse

    pulse = _pulse_for(config, live, known)
    drop_settled(live.notes, config.sensor)
    return Source(
        name,
        live.layout,
        live.shape,
        None,
        sensor_of(config.sensor, live.shape, live.period, pulse, live, live.bins),
        pulse,
        None,
        chunks,
        tally=lambda: live.tally,
        notes=live.notes,
        bins=live.bins,
        told=clutter_of(live, config),
    )


def _live(config: DictConfig, when_lost: Callable[[str], None] | None) -> Source:
    options, data = read_options(config), config.data
    path = options.pop("path")
    live: LiveFrames | ArduinoStream
    if reads_lines(path, ReadOptions(**options)):
        live = ArduinoStream(path, data.get("baud", 115200), data.get("send"), when_lost, **options)
    else:
        live = LiveFrames(path, **options)
    return streamed(config, live, "standard input" if path == "-" else path, lambda: live)


def _simulated(config: DictConfig) -> Source:
    simulation, twin = make_simulation(config), make_simulation(config)  # frames are drawn on another thread
    scene, bins = simulation.scene, config.data.get("bins") and checks.count("data.bins", config.data.bins)
    exposure = checks.number("data.exposure", config.data.exposure, 0, exclusive=True) if bins else 1.0
    sensor = sensor_of(config.sensor, scene.shape, scene.period, simulation.pulse)
    camera, timing = getattr(scene, "camera", None), getattr(scene, "timing", None)
    return Source(
        config.data.scene._target_.rpartition(".")[2],
        "simulated",
        scene.shape,
        simulation.frame_count,
        replace(sensor, camera=sensor.camera or camera, timing=sensor.timing or timing),
        simulation.pulse,
        None,
        lambda: simulation.histograms(bins, exposure) if bins else simulation.chunks(chunk_size(scene.shape)),
        truth=lambda consumed: twin.truth(consumed).tof,
        bins=bins,
        told=simulation.calibration(bins, exposure),
    )


def unit_doubts(sensor: Sensor) -> list[str]:
    """No lidar's gate is under a millimetre or over 100 km deep."""
    if sensor.timing is None or 1e-3 < (depth := sensor.period * sensor.timing.metres_per_bin) < 1e5:
        return []
    return [
        f"warning: with bins of {sensor.timing.bin_seconds:g} s the gate is {depth:.3g} m deep, which looks "
        "like the wrong unit: sensor.bin_seconds is in seconds, so 8 ps is 8e-12"
    ]


def open_source(config: DictConfig, when_lost: Callable[[str], None] | None = None) -> Source:
    """With `when_lost`, an unplugged serial port is reported to it and waited for."""
    openers: dict[str, Callable[[DictConfig], Source]] = {
        "simulated": _simulated,
        "recording": _recorded,
        "live": partial(_live, when_lost=when_lost),
    }
    if config.data.source == "varied":
        raise InputError(
            "data=varied is for o3dsp train model=pyramid; to run on a random scene, use data=random"
        )
    checks.choice("data.source", config.data.source, tuple(openers))
    source = openers[config.data.source](config)
    source.notes += unit_doubts(source.sensor)
    return source
