"""The `data` and `sensor` groups as a source of frames."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
import numpy as np
from omegaconf import DictConfig
from torch import Tensor

from ..errors import InputError
from ..filters import checks
from ..filters.pulse import Pulse
from ..geometry import Camera, Timing
from ..outputs.writer import Sensor
from ..recordings.live import LiveFrames
from ..recordings.photons import Tally
from ..recordings.readers.containers import read_array
from ..recordings.recording import Recording, open_recording
from ..simulation.random_scenes import RandomScenes
from ..simulation.simulator import Scene, Simulation
from .config import build, plain

_CHUNK = 2**19  # pixel-frames read at once: small enough to stay in cache until they are filtered


@dataclass
class Source:
    name: str
    layout: str
    shape: tuple[int, int]
    frame_count: int | None  # None while live
    sensor: Sensor
    pulse: Pulse
    motion: float | None  # where it is known
    chunks: Callable[[], Iterable[Tensor]]
    truth: Callable[[int], np.ndarray] | None = None
    tally: Callable[[], Tally] | None = None
    notes: list[str] = field(default_factory=list)


def chunk_size(shape: tuple[int, int]) -> int:
    return max(8, _CHUNK // (shape[0] * shape[1]))


def make_pulse(sensor: DictConfig, shape: tuple[int, ...] | None, usual_std: Callable[[], float]) -> Pulse:
    given = [f"sensor.{key}" for key in ("pulse_std", "pulse", "pulse_std_map") if sensor[key] is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} both describe the pulse; set all but one to null")
    if sensor.pulse is not None:
        pulse = Pulse.from_histogram(read_array(sensor.pulse), sensor.pulse_bin_width)
    elif sensor.pulse_std_map is not None:
        pulse = Pulse.gaussian(read_array(sensor.pulse_std_map, shape))
    else:
        pulse = Pulse.gaussian(
            checks.number("sensor.pulse_std", sensor.pulse_std, 0, exclusive=True) if given else usual_std()
        )
    return pulse if sensor.pulse_offsets is None else pulse.delayed(read_array(sensor.pulse_offsets, shape))


def _sensor(
    config: DictConfig, shape: tuple[int, int], period: float, pulse: Pulse, file: Any = None
) -> Sensor:
    bin_seconds, frame_rate = (
        getattr(file, key, None) if config[key] is None else config[key]
        for key in ("bin_seconds", "frame_rate")
    )
    timing = None if bin_seconds is None else Timing(bin_seconds, config.time_offset, config.refractive_index)
    camera = None if config.fov_degrees is None else Camera.from_fov(shape, config.fov_degrees)
    if config.intrinsics is not None:
        if camera or not hasattr(config.intrinsics, "append") or len(config.intrinsics) != 4:
            raise InputError(
                "sensor.intrinsics must be [fx,fy,cx,cy], without sensor.fov_degrees; "
                f"got {config.intrinsics}"
            )
        camera = Camera(*shape, *config.intrinsics)
    if frame_rate is not None:
        checks.number("sensor.frame_rate", frame_rate, 0, exclusive=True)
    return Sensor(
        period,
        pulse.std,
        getattr(file, "origin", 0.0),
        timing,
        camera,
        frame_rate,
        getattr(file, "gate", None),
    )


def scene_maker(data: DictConfig) -> Callable[[Any], Scene]:
    """Seed -> scene. Most scenes ignore the seed."""
    if "seed" in inspect.signature(hydra.utils.get_object(data.scene._target_)).parameters:
        return lambda seed: build(data.scene, seed=seed)
    scene = build(data.scene)
    return scene if isinstance(scene, RandomScenes) else lambda _: scene


def make_simulation(config: DictConfig) -> Simulation:
    data = config.data
    scene = scene_maker(data)(config.seed)
    pulse = make_pulse(
        config.sensor, scene.shape, lambda: checks.number("data.pulse_std", data.pulse_std, 0, exclusive=True)
    )
    return Simulation(scene, pulse, data.frames, config.seed, data.bin_width, data.dither)


def read_options(config: DictConfig) -> dict[str, Any]:
    """Keywords for `open_recording`, the path among them."""
    options = plain(config.data)
    del options["source"]
    layout = {key: value for key, value in options.pop("layout").items() if value is not None}
    if layout or options["raw"] is not None:
        options["raw"] = {"preset": options["raw"], **layout}
    return options | {"path": str(options["path"]), "seed": config.seed}


def describe_faults(recording: Recording) -> str:
    return f"{recording.hot_pixels.sum():,} hot and {recording.dead_pixels.sum():,} dead pixels"


def _recorded(config: DictConfig) -> Source:
    recording = open_recording(**read_options(config))

    def measured_std() -> float:
        recording.notes.append(f"measured a pulse width of {recording.pulse_std:.4g} (sensor.pulse_std)")
        if recording.hot_pixels.any() or recording.dead_pixels.any():
            recording.notes.append(
                f"found {describe_faults(recording)}; data.mask=hot leaves the hot ones out"
            )
        return recording.pulse_std

    pulse = make_pulse(config.sensor, recording.shape, measured_std)
    sensor = _sensor(config.sensor, recording.shape, recording.period, pulse, recording)
    if sensor.timing is None:
        recording.notes.append(
            "no bin width is known, so ranges stay in the file's time unit (sensor.bin_seconds)"
        )
    return Source(
        Path(str(config.data.path)).name,
        recording.layout,
        recording.shape,
        recording.frame_count,
        sensor,
        pulse,
        0.0 if recording.still else None,
        lambda: recording.chunks(chunk_size(recording.shape)),
        tally=lambda: recording.tally,
        notes=recording.notes,
    )


def _live(config: DictConfig) -> Source:
    def unknown() -> float:
        raise InputError(
            "a live stream cannot be searched for its pulse; set sensor.pulse_std or sensor.pulse"
        )

    live = LiveFrames(**read_options(config))
    pulse = make_pulse(config.sensor, live.shape, unknown)
    sensor = _sensor(config.sensor, live.shape, live.period, pulse, live)
    name = "standard input" if config.data.path == "-" else str(config.data.path)
    return Source(
        name,
        "live raw frames",
        live.shape,
        None,
        sensor,
        pulse,
        None,
        lambda: live,
        tally=lambda: live.tally,
        notes=live.notes,
    )


def open_source(config: DictConfig) -> Source:
    checks.choice("data.source", config.data.source, ("simulated", "recording", "live"))
    if config.data.source != "simulated":
        return _recorded(config) if config.data.source == "recording" else _live(config)
    simulation, twin = make_simulation(config), make_simulation(config)  # frames are drawn on another thread
    scene = simulation.scene
    return Source(
        config.data.scene._target_.rpartition(".")[2],
        "simulated",
        scene.shape,
        simulation.frame_count,
        _sensor(config.sensor, scene.shape, scene.period, simulation.pulse),
        simulation.pulse,
        scene.motion,
        lambda: simulation.chunks(chunk_size(scene.shape)),
        truth=lambda consumed: twin.truth(consumed).tof,
    )
