"""o3dsp run: filter a simulated scene, a recording or a live stream."""

import itertools
import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor
from tqdm import tqdm

from .. import scoring
from ..errors import InputError
from ..filters import checks
from ..filters.base import PhotonFilter
from ..filters.histogram import PooledHistogram
from ..filters.o3dsp import O3DSP
from ..outputs.writer import Snapshot
from ..states import load_state, save_state, state_header
from ..streaming import Map, MapStream
from .folder import Results, write_json
from .models import make_filter
from .sources import Source, chunk_size, open_source
from .writers import RESULTS, open_writers

_FRAMES_PER_MAP = 16  # at least, by default: a read-out costs about as much as that many steps
_LIVE_RATE = 30.0


@contextmanager
def _stop_on_interrupt(stream: MapStream) -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM ends the stream in good order; a second one is not caught."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.getsignal(number) for number in numbers}

    def handle(number: int, _: Any) -> None:
        caught.append(number)
        signal.signal(number, earlier[signal.Signals(number)])
        stream.stop()

    for number in numbers:
        signal.signal(number, handle)
    try:
        yield caught
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"device={name} is not available ({str(error).splitlines()[0][:80]}); use device=cpu"
        ) from error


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


def _continue_like_state(config: DictConfig) -> None:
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


def _until_failure(stream: MapStream, failures: list[Exception]) -> Iterator[Map]:
    """The stream's maps. If its source fails after the first, what was filtered is still worth keeping."""
    try:
        yield from stream
    except (InputError, OSError) as error:
        if not stream.filtered:
            raise
        failures.append(error)


def _open_stream(
    config: DictConfig, source: Source, layer: PhotonFilter[Any], device: torch.device
) -> MapStream:
    state, chunks, start = None, source.chunks(), 0
    if config.state is not None:
        state, start = load_state(Path(str(config.state)).expanduser(), layer, device)
        if tuple(state[0].shape[-2:]) != source.shape or state[0].dtype != torch.float32:
            raise InputError(
                f"{config.state} is a {state[0].dtype} state of {tuple(state[0].shape[-2:])} pixels, not "
                f"float32 of {source.shape}; remove state="
            )
    elif checks.count("model.warm_start", config.model.get("warm_start", 0), 0):
        state, chunks, start = _warm_start(layer, chunks, config.model.warm_start, device)
    every, rate = config.model.get("batch") or config.every, config.rate
    if every is None and rate is None:
        if source.frame_count is None:
            rate = _LIVE_RATE
        else:
            every = max(_FRAMES_PER_MAP, math.ceil(source.frame_count / checks.count("maps", config.maps)))
    capacity = 4 * chunk_size(source.shape) if config.queue.capacity is None else config.queue.capacity
    return MapStream(
        layer,
        chunks,
        every=every,
        rate=rate,
        capacity=capacity,
        overflow=config.queue.overflow,
        state=state,
        start=start,
        device=device,
    )


def _snapshot(
    source: Source, layer: PhotonFilter[Any], shown: Map, consumed: int
) -> tuple[Snapshot, Tensor | None]:
    """The map in the file's time origin, and its error sums where the truth is known."""
    estimate = type(shown.estimate)(*(field.cpu() for field in shown.estimate))
    with torch.no_grad():
        extras = {name: image.cpu() for name, image in layer.extra_maps(shown.state, shown.estimate).items()}
    if "second_tof" in extras:
        extras["second_tof"] = extras["second_tof"].double() + source.sensor.origin
    snapshot = Snapshot(
        source.sensor,
        shown.frame,
        estimate._replace(tof=estimate.tof.double() + source.sensor.origin),
        extras,
    )
    if source.truth is None:
        return snapshot, None
    snapshot.truth = source.truth(consumed)
    sums = scoring.error_sums(estimate, torch.from_numpy(snapshot.truth), source.sensor.pulse_std)
    snapshot.scores = scoring.scores(sums)
    return snapshot, sums


def _report(metrics: dict[str, Any], out: Path) -> None:
    height, width = metrics["shape"]
    photons = "" if metrics["photons"] is None else f", {metrics['photons']:,} photons"
    print(
        f"Read {metrics['source']} ({metrics['layout']}): {metrics['frames']:,} frames of "
        f"{height}x{width}{photons}"
    )
    for reason, count in metrics["photons_dropped"].items():
        print(f"Dropped {count:,} photons: {reason}")
    if metrics["frames_dropped"]:
        print(f"Dropped {metrics['frames_dropped']:,} more frames: the queue was full")
    print(
        f"{metrics['model']} on the {metrics['backend']} path: {metrics['frames_per_second']:,.0f} frames a "
        "second "
        f"({metrics['filter_frames_per_second']:,.0f} in the filter alone), {metrics['maps']} "
        f"map{'s' * (metrics['maps'] != 1)}"
    )
    if metrics["live"]:
        print(
            f"Latency: median {1e3 * metrics['latency_median']:.2f} ms, 99th percentile "
            f"{1e3 * metrics['latency_p99']:.2f} ms"
        )
    if accuracy := metrics.get("accuracy"):
        print(
            f"Over all maps: {accuracy['gross']:.2%} gross errors, the rest {accuracy['fine']:.2f} pulse "
            "widths RMS"
        )
    print(f"{'Interrupted; results so far' if metrics['interrupted'] else 'Results'} are in {out}")


def main(config: DictConfig) -> None:
    results = Results(config, "run", RESULTS)
    if config.state is not None:
        _continue_like_state(config)
    source, device, out = open_source(config), _device(config.device), results.out
    layer = make_filter(config.model, source.sensor.period, source.pulse, source.motion).to(device)
    for note in source.notes:
        print(f"- {note}", flush=True)
    said, blank = len(source.notes), torch.full(source.shape, torch.nan, device=device)
    with torch.no_grad():  # compile now, or the first frames would wait for it
        fused = layer.runs_fused(blank)
        layer.estimate(layer(blank))
    stream = _open_stream(config, source, layer, device)
    skipped, failures = stream.frame if config.state is not None else 0, list[Exception]()
    watched = ["tensorboard"] if config.outputs.tensorboard else []

    with results.staged(watched) as stage, _stop_on_interrupt(stream) as interrupts:
        with ExitStack() as stack:
            writers = []
            for writer in open_writers(
                config.outputs, source.sensor, f"{type(layer).__name__} on {source.name}", stage, out
            ):
                stack.callback(writer.close)
                writers.append(writer)
            bar = stack.enter_context(
                tqdm(
                    total=source.frame_count,
                    unit=" frames",
                    leave=False,
                    disable=None if config.progress else True,
                )
            )
            began, maps, total, last = time.perf_counter(), 0, torch.zeros(len(scoring.SUMS)), None
            for shown in _until_failure(stream, failures):
                last, sums = _snapshot(source, layer, shown, shown.frame - skipped)
                maps, total = maps + 1, total if sums is None else total + sums
                for writer in writers:
                    writer.add(last)
                if config.model.get("batch"):
                    stream.state = layer.initial_state(blank)
                bar.update(shown.frame - skipped - bar.n)
            seconds = time.perf_counter() - began
            if last is None:
                raise InputError("no whole frame arrived; check the source, and data.raw and data.layout")

        tally = source.tally() if source.tally else None
        metrics = {
            "source": source.name,
            "layout": source.layout,
            "live": source.frame_count is None,
            "shape": source.shape,
            "origin": source.sensor.origin,
            "period": source.sensor.period,
            "pulse_std": source.sensor.pulse_std,
            "bin_seconds": source.sensor.timing and source.sensor.timing.bin_seconds,
            "notes": source.notes,
            "model": type(layer).__name__,
            "backend": "fused" if fused else "torch",
            "maps": maps,
            "frames": stream.frame - skipped - stream.dropped,
            "frames_dropped": stream.dropped,
            "interrupted": bool(interrupts or failures),
            "photons": tally and tally.total,
            "photons_dropped": dict(tally.dropped) if tally else {},
            "frames_per_second": stream.filtered / seconds,
            "filter_frames_per_second": stream.filtered / stream.filter_seconds,
            "latency_median": stream.latency(0.5),
            "latency_p99": stream.latency(0.99),
        }
        if source.truth is not None:
            metrics |= {"accuracy": scoring.scores(total), "accuracy_last_map": last.scores}
        write_json(stage / "metrics.json", metrics)
        if config.outputs.state:
            save_state(stage / "state.npz", layer, stream.state, frame=stream.frame, gate=source.sensor.gate)
    for note in source.notes[said:]:
        print(f"- {note}")
    _report(metrics, out)
    if failures:
        raise failures[0]
