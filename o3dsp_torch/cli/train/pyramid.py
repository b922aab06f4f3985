"""What `o3dsp train model=pyramid` learns from, and what it says of the result."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from ...data.clips import Clip, RecordedClips, SimulatedClips
from ...data.collections import CollectedClips, paired
from ...data.examples import Example, Source, varied_examples
from ...data.lessons import LessonData
from ...data.modules import SPLITS
from ...data.teaching import Taught
from ...errors import InputError
from ...filters import checks
from ...filters.pulse import Pulse
from ...filters.pyramid.calibration import sensor_of
from ...filters.pyramid.layer import PyramidFilter
from ...recordings.readers.containers import read_array
from ...recordings.recording import open_recording
from ...simulation.episodes.generator import KINDS
from ...simulation.simulator import Simulation
from ...training.pyramid_training import PyramidModule
from ..config import plain
from ..parts.models import make_filter, told_of
from ..parts.sources import bins_to_read, clutter_of, conditions_of, make_pulse, read_options, scene_maker
from ..schema import Train


def _recorded(config: Train, told: dict[str, Any]) -> Callable[..., Clip]:
    def clips(path: Any, truth: Any, is_split: bool = True) -> RecordedClips:
        options: dict[str, Any] = {**read_options(config), "path": str(path)}
        recording = open_recording(**options)
        pulse = make_pulse(config.sensor, recording.shape, lambda: recording.pulse or recording.pulse_std)
        bins = bins_to_read(recording, config, pulse)
        if truth is not None:
            origin = recording.histogram_origin if bins else recording.origin
            truth = torch.from_numpy(read_array(str(truth)).astype(float) - origin).float()
        motion: dict[str, Any] = {"motion": 0.0 if recording.still else "auto"}
        sensor = sensor_of(recording.period, pulse, **(motion | clutter_of(recording, config) | told))
        return RecordedClips(recording, sensor, pulse.std, bins, config.loader.frames, truth, is_split)

    path, truth = config.data.path, config.data.get("truth")
    if truth is not None and Path(str(truth)).expanduser().is_dir():
        return CollectedClips(paired(Path(str(path)).expanduser(), Path(str(truth)).expanduser()), clips)
    return clips(path, truth)


def _simulated(config: Train, told: dict[str, Any]) -> SimulatedClips:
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
    if not isinstance(given := data.get("odds") or {}, Mapping):
        raise InputError(f"data.odds must be a mapping in quotes, as in 'data.odds={{veil:1}}', got {given}")
    odds = dict(given)
    for name, weight in odds.items():
        checks.choice("each key of data.odds", name, tuple(KINDS))
        checks.number(f"data.odds.{name}", weight, 0)
    if odds and not any(odds.values()):
        raise InputError("data.odds are all 0; raise one, or set data.odds=null")
    return partial(varied_examples, odds=odds)


def _with_panes(source: Source, seed: tuple[int, ...]) -> Iterator[Example]:
    """A pane before a wall is the easiest obstacle to unlearn, so it gets more than its share."""
    often = 8 if seed[1] == SPLITS["train"] else 3
    return varied_examples(seed, {"veil": 1}) if seed[-1] // 2 % often == 0 else source(seed)


def assemble(config: Train) -> tuple[PyramidModule, LessonData]:
    """Any data but the varied episodes are mixed with as many of those, so that nothing is forgotten."""
    # Each example has its own sensor.
    layer = make_filter(config.model, 200.0, Pulse.gaussian(1.0), None, learnable=True)
    if not isinstance(layer, PyramidFilter) or config.loader.episodes is None:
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
        sources = {"": Taught(make(config, told), layer), "fixed_": partial(_with_panes, sources[""])}
    sizes = {key: config.loader[key] for key in ("episodes", "batch_size", "passes", "val_sequences")}
    data = LessonData(sources, layer, seed=config.seed, **sizes)
    return PyramidModule(layer, tuple(sources), one_sensor=False, **plain(config.learning)), data
