"""How a run's stream starts: afresh, from a saved state, or warmed up by a histogram."""

import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from ...filters import checks
from ...filters.base import PhotonFilter
from ...filters.histogram import PooledHistogram
from ...filters.o3dsp.layer import O3DSP
from ...states import load_state, state_header
from ..parts.sources import Source, chunk_size
from ..schema import Run
from .snapshots import RunStream

_FRAMES_PER_MAP = 16  # at least, by default: a read-out costs about as much as that many steps
_LIVE_RATE = 30.0


def _warm_start(
    layer: PhotonFilter[Any], chunks: Iterable[Tensor], count: int, device: torch.device
) -> tuple[Any, Iterable[Tensor], int]:
    """A state from the cross-correlation of the first frames, the remaining frames, and how many it took."""
    if not isinstance(layer, O3DSP):
        raise InputError("model.warm_start is for the paper's filter; remove it")
    histogram = PooledHistogram(layer.period, pulse=layer.pulse, pool=0.8, threshold=3.0)
    counts, taken, chunks = None, 0, iter(chunks)
    for chunk in chunks:
        first, rest = chunk[: count - taken], chunk[count - taken :]
        counts, taken = histogram.advance(first.to(device), counts), taken + len(first)
        if len(rest) and counts is not None:
            return layer.state_from(histogram.estimate(counts)), itertools.chain([rest], chunks), taken
    raise InputError(f"model.warm_start={count} leaves none of the {taken} frames to filter; lower it")


def continue_like_state(config: Run) -> None:
    """Take the gate and pulse width from the saved state, where they would be measured anew."""
    header = state_header(Path(str(config.state)).expanduser())
    if header["gate"] is not None and config.data.source != "simulated":
        if config.data.gate not in (None, header["gate"]):
            raise InputError(
                f"{config.state} was saved with data.gate={header['gate']}; use that, or leave it out"
            )
        config.data.gate = header["gate"]
        if all(config.sensor[key] is None for key in ("pulse_std", "pulse", "pulse_std_map")):
            config.sensor.pulse_std = header["pulse_std"]
    config.outputs.state = True  # or overwriting in place would lose the state


def pace(config: Run, source: Source) -> tuple[int | None, float | None]:
    """Frames between maps, or else maps a second."""
    every, rate = config.model.get("batch") or config.every, config.rate
    if every is not None or rate is not None:
        return every, rate
    if source.frame_count is None:
        return None, _LIVE_RATE
    spread = math.ceil(source.frame_count / config.maps)
    return 1 if source.bins else max(_FRAMES_PER_MAP, spread), None


def maps_pictured(config: Run, source: Source) -> float:
    """How many maps the animation and the report will be given, at most."""
    if not (config.outputs.animation or config.outputs.report):
        return 0
    every = pace(config, source)[0]
    if source.frame_count is None or every is None:
        return math.inf
    return math.ceil(source.frame_count / checks.count("every", every))


def open_stream(config: Run, source: Source, layer: PhotonFilter[Any], device: torch.device) -> RunStream:
    state, chunks, start = None, source.chunks(), 0
    if config.state is not None:
        state, start = load_state(Path(str(config.state)).expanduser(), layer, device)
        if tuple(state[0].shape[-2:]) != source.shape or state[0].dtype != torch.float32:
            raise InputError(
                f"{config.state} is a {state[0].dtype} state of {tuple(state[0].shape[-2:])} pixels, not "
                f"float32 of {source.shape}; remove state="
            )
    elif checks.count("model.warm_start", config.model.get("warm_start", 0), 0):
        if source.bins:
            raise InputError("model.warm_start is for frames, and the source gives histograms; remove it")
        state, chunks, start = _warm_start(layer, chunks, config.model.warm_start, device)
    every, rate = pace(config, source)
    usual = (
        max(1, 4 * chunk_size(source.shape) // source.bins) if source.bins else 4 * chunk_size(source.shape)
    )
    capacity = usual if config.queue.capacity is None else config.queue.capacity
    return RunStream(
        layer,
        chunks,
        every=every,
        rate=rate,
        capacity=capacity,
        overflow=config.queue.overflow,
        state=state,
        start=start,
        device=device,
        histograms=bool(source.bins),
    )
