"""o3dsp run: filter a simulated scene, a recording or a live stream."""

import math
import sys
import time
from collections import deque
from contextlib import ExitStack
from typing import Any

import torch

from ... import scoring
from ...errors import InputError
from ...filters.base import PhotonFilter
from ...states import save_state
from ...terminal import progress, say
from ..parts.folder import Results, write_json
from ..parts.memory import memory_beside, memory_needed
from ..parts.models import (
    available_device,
    compile_for,
    filter_that_fits,
    follow_files,
    make_filter,
    sight_of,
    spare_the_compiler,
    told_of,
)
from ..parts.sources import open_source
from ..schema import Run
from ..signals import Stopped
from .comparison import open_comparison
from .dense import open_dense
from .motion import given_poses, with_odometry
from .report import describe_run, facts_of, print_report
from .snapshots import take_snapshot
from .stream_end import stop_on_interrupt, until_failure
from .stream_start import continue_like_state, maps_pictured, open_stream, pace
from .writers import RESULTS, check_outputs, open_writers


def main(config: Run) -> None:
    follow_files(config)
    results = Results(config, "run", RESULTS)
    if config.state is not None:
        continue_like_state(config)
    source, device = open_source(config), available_device(config.device)
    check_outputs(config.outputs, source.sensor)
    told = source.told | told_of(config.sensor, config.model) | sight_of(config.sensor, source.sensor)

    def make() -> PhotonFilter[Any]:
        return make_filter(config.model, source.sensor.period, source.pulse, source.motion, told).to(device)

    beside = memory_beside(source.shape, source.bins, maps_pictured(config, source))
    layer = (
        filter_that_fits(config, make, source.shape, source.bins, source.notes, beside)
        if device.type == "cpu"
        else make()
    )
    if source.bins and source.frame_count:  # both paths count histograms alike, so a state stays the same
        spare_the_compiler(
            layer, math.prod(source.shape), source.frame_count / (pace(config, source)[0] or 1)
        )
    inner, layer = layer, with_odometry(config, source, layer, beside if device.type == "cpu" else None)
    poses, dense = None if layer is inner else given_poses(config, source), open_dense(config, source, layer)
    say(*(f"- {note}" for note in source.notes))
    said, blank = len(source.notes), torch.full(source.shape, torch.nan, device=device)
    stream = open_stream(config, source, layer, device)
    beside += memory_needed(layer, source.shape, source.bins)
    stream.comparison, started = open_comparison(config, source, told, device, beside), time.perf_counter()
    for each in (inner, stream.comparison.layer) if stream.comparison else (inner,):
        compile_for(each, blank, source.bins)
    compiling = time.perf_counter() - started
    if source.layout == "simulated":
        stream.take_turns()
    stream.recent = deque() if config.outputs.report else None
    skipped, failures = stream.frame if config.state is not None else 0, list[Exception]()
    metrics: dict[str, Any] = {}
    stream.poses = poses and (lambda frames: poses(frames - skipped))

    with stop_on_interrupt(stream) as interrupts, results.staged(["tensorboard/events*"]) as stage:
        with ExitStack() as stack:
            unit = " histograms" if source.bins else " frames"
            bar = stack.enter_context(
                progress(desc="Filtering", shown=config.progress, total=source.frame_count, unit=unit)
            )
            writers = []
            for writer in open_writers(
                config, source, layer, dense, stage, skipped, lambda: facts_of(metrics)
            ):
                stack.callback(writer.close)
                writers.append(writer)
            began, maps, total, last = time.perf_counter(), 0, torch.zeros(len(scoring.SUMS)), None
            for shown in until_failure(stream, failures):
                last, sums = take_snapshot(source, stream, shown, shown.frame - skipped)
                if dense is not None:
                    with torch.no_grad():
                        last.dense = dense(last, shown.state, stream.maps, shown.frame - skipped)
                maps, total = maps + 1, total if sums is None else total + sums
                for writer in writers:
                    writer.add(last)
                if config.model.get("batch"):
                    stream.state = layer.initial_state(blank)
                bar.update(shown.frame - skipped - bar.n)
            done, wanted = stream.frame - skipped, source.frame_count
            is_partial = wanted is not None and bool(failures or (interrupts and done < wanted))
            if last is None and is_partial:
                raise Stopped(interrupts[0])
            if last is None:
                raise InputError("no whole frame arrived; check the source, and data.raw and data.layout")
            seconds, fused = time.perf_counter() - began, inner.runs_fused(blank)
            metrics |= describe_run(source, inner, stream, fused=fused, skipped=skipped, seconds=seconds)
            ended_early = bool(interrupts or failures) if wanted is None else is_partial
            metrics |= {"maps": maps, "interrupted": ended_early}
            if source.truth is not None:
                metrics |= {"accuracy": scoring.scores(total), "accuracy_last_map": last.scores}
            bar.set_description("Drawing", refresh=sys.stderr.isatty())

        metrics |= {"seconds": time.perf_counter() - started, "compile_seconds": compiling}
        write_json(stage / "metrics.json", metrics)
        if config.outputs.state:
            save_state(stage / "state.npz", layer, stream.state, frame=stream.frame, gate=source.sensor.gate)
        has_page = (stage / "report.html").exists()
        if is_partial:
            results.keep_apart()
    say(*(f"- {note}" for note in source.notes[said:]))
    print_report(metrics, results.folder, results.path_of("report.html") if has_page else None)
    if failures:
        raise failures[0]
    if is_partial:
        raise Stopped(
            interrupts[0], f"{results.folder} holds {done:,} of {wanted:,}{unit}; run it again for all"
        )
