"""What `o3dsp train model=pyramid` learns from, and what it says of the result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from omegaconf import DictConfig

from ..data.clips import Clip, RecordedClips, SimulatedClips
from ..data.examples import Source, varied_examples
from ..data.lessons import LessonData
from ..data.teaching import Taught
from ..errors import InputError
from ..filters import checks
from ..filters.pulse import Pulse
from ..filters.pyramid.calibration import sensor_of
from ..filters.pyramid.layer import PyramidFilter
from ..recordings.readers.containers import read_array
from ..recordings.recording import open_recording
from ..simulation.episodes.generator import KINDS
from ..simulation.simulator import Simulation
from ..training.pyramid_training import PyramidModule
from .config import plain
from .models import make_filter, told_of
from .sources import bins_to_read, clutter_of, conditions_of, make_pulse, read_options, scene_maker


def _recorded(config: DictConfig, told: dict[str, Any]) -> RecordedClips:
    recording = open_recording(**read_options(config))
    pulse = make_pulse(config.sensor, recording.shape, lambda: recording.pulse or recording.pulse_std)
    bins, truth = bins_to_read(recording, config, pulse), None
    if config.data.get("truth") is not None:
        origin = recording.histogram_origin if bins else recording.origin
        truth = torch.from_numpy(read_array(str(config.data.truth)).astype(float) - origin).float()
    told = clutter_of(recording, config) | told
    told = {"motion": 0.0 if recording.still else "auto", **told}
    sensor = sensor_of(recording.period, pulse, **told)
    return RecordedClips(recording, sensor, pulse.std, bins, config.loader.frames, truth)


def _simulated(config: DictConfig, told: dict[str, Any]) -> SimulatedClips:
    data, scenes = config.data, scene_maker(config.data)
    # `sensor` is what the filter believes; the photons come from `data.pulse_std`.
    pulse = make_pulse(config.sensor, scenes(config.seed).shape, lambda: data.pulse_std)
    emitted = Pulse.gaussian(data.pulse_std) if config.sensor.pulse_std is not None else pulse

    def simulate(seed: Any) -> Simulation:
        return Simulation(
            scenes(seed), emitted, data.frames, seed, data.bin_width, data.dither, conditions_of(data)
        )

    return SimulatedClips(simulate, {"pulse": pulse} | told, data.get("bins"), data.get("exposure", 1.0))


def _varied(data: DictConfig) -> Source:
    odds = dict(data.get("odds") or {})
    for name, weight in odds.items():
        checks.choice("each key of data.odds", name, tuple(KINDS))
        checks.number(f"data.odds.{name}", weight, 0)
    if odds and not any(odds.values()):
        raise InputError("data.odds are all 0; raise one, or set data.odds=null")
    return partial(varied_examples, odds=odds)


def assemble(config: DictConfig) -> tuple[PyramidModule, LessonData]:
    """Any data but the varied episodes are mixed with as many of those, so that nothing is forgotten."""
    layer = make_filter(
        config.model, 200.0, Pulse.gaussian(1.0), None, learnable=True
    )  # each example has its sensor
    if not isinstance(layer, PyramidFilter) or config.loader.get("episodes") is None:
        raise InputError(
            "loader.episodes and a pyramid's weights go together; add model=pyramid, or remove them"
        )
    sources: dict[str, Source] = {"": _varied(config.data)}
    if config.data.source != "varied":
        if config.data.source not in ("recording", "simulated"):
            raise InputError("training reads its data many times; save the stream, and use data=recording")
        told = told_of(config.sensor, config.model) | (
            {} if config.model.get("motion") is None else {"motion": layer.motion}
        )
        make: Callable[..., Callable[..., Clip]] = (
            _recorded if config.data.source == "recording" else _simulated
        )
        sources = {"": Taught(make(config, told), layer), "fixed_": sources[""]}
    sizes = {key: config.loader[key] for key in ("episodes", "batch_size", "passes", "val_sequences")}
    data = LessonData(sources, layer, seed=config.seed, **sizes)
    return PyramidModule(layer, tuple(sources), one_sensor=False, **plain(config.learning)), data
