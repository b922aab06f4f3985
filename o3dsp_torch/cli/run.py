"""o3dsp run: filter a simulated scene, a recording or a live stream."""

import time
from contextlib import ExitStack

import torch
from omegaconf import DictConfig
from tqdm import tqdm

from .. import scoring
from ..errors import InputError
from ..states import save_state
from .folder import Results, write_json
from .models import available_device, make_filter, told_of
from .run_report import describe_run, print_report
from .snapshots import take_snapshot
from .sources import open_source
from .stream_end import stop_on_interrupt, until_failure
from .stream_start import continue_like_state, open_stream
from .writers import RESULTS, open_writers


def main(config: DictConfig) -> None:
    results = Results(config, "run", RESULTS)
    if config.state is not None:
        continue_like_state(config)
    source, device, out = open_source(config), available_device(config.device), results.out
    told = source.told | told_of(config.sensor, config.model)
    layer = make_filter(config.model, source.sensor.period, source.pulse, source.motion, told).to(device)
    for note in source.notes:
        print(f"- {note}", flush=True)
    said, blank = len(source.notes), torch.full(source.shape, torch.nan, device=device)
    with torch.no_grad():  # compile now, or the first frames would wait for it
        fused = layer.runs_fused(blank)
        if source.frame_count is None or not source.bins:
            layer.estimate(
                layer.forward_counts(blank[..., None].expand(-1, -1, source.bins))
                if source.bins
                else layer(blank)
            )
    stream = open_stream(config, source, layer, device)
    skipped, failures = stream.frame if config.state is not None else 0, list[Exception]()
    watched = ["tensorboard"] if config.outputs.tensorboard else []

    with results.staged(watched) as stage, stop_on_interrupt(stream) as interrupts:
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
            for shown in until_failure(stream, failures):
                last, sums = take_snapshot(source, layer, shown, shown.frame - skipped)
                maps, total = maps + 1, total if sums is None else total + sums
                for writer in writers:
                    writer.add(last)
                if config.model.get("batch"):
                    stream.state = layer.initial_state(blank)
                bar.update(shown.frame - skipped - bar.n)
            seconds = time.perf_counter() - began
            if last is None:
                raise InputError("no whole frame arrived; check the source, and data.raw and data.layout")

        metrics = describe_run(source, layer, stream, fused=fused, skipped=skipped, seconds=seconds)
        metrics |= {"maps": maps, "interrupted": bool(interrupts or failures)}
        if source.truth is not None:
            metrics |= {"accuracy": scoring.scores(total), "accuracy_last_map": last.scores}
        write_json(stage / "metrics.json", metrics)
        if config.outputs.state:
            save_state(stage / "state.npz", layer, stream.state, frame=stream.frame, gate=source.sensor.gate)
    for note in source.notes[said:]:
        print(f"- {note}")
    print_report(metrics, out)
    if failures:
        raise failures[0]
