"""The `outputs` keys as writers."""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ...errors import InputError, require
from ...filters.base import PhotonFilter
from ...odometry.layer import OdometryFilter
from ...outputs.animation import AnimationWriter
from ...outputs.dense import OfDense
from ...outputs.depth_png import DepthPngWriter
from ...outputs.journey import MergedCloud, TrajectoryWriter
from ...outputs.plots import SummaryWriter
from ...outputs.ply import PlyWriter
from ...outputs.report.writer import Facts, ReportWriter
from ...outputs.rerun_view import RerunWriter
from ...outputs.result import ResultWriter
from ...outputs.ros_bag import BagWriter
from ...outputs.writer import Dispensable, LastOnly, Sensor, Writer
from ...terminal import printable
from ..parts.sources import Source
from ..schema import Run, RunOutputs
from .dense import DenseRun
from .motion import clock_of
from .stream_start import pace

RESULTS = (
    "result.npz",
    "metrics.json",
    "summary.png",
    "animation.gif",
    "report.html",
    "state.npz",
    "view.rrd",
    "trajectory.txt",
    "merged.ply",
)


def check_outputs(outputs: RunOutputs, sensor: Sensor) -> None:
    """One error names all that the chosen outputs lack."""
    in_metres = [f"outputs.{key}" for key in ("ply", "depth_png", "bag", "rerun") if outputs[key]]
    lacking = sensor.lacks() if in_metres else []
    if outputs.bag and sensor.frame_rate is None:
        lacking.append("sensor.frame_rate (frames a second, for the stamps)")
    problems = [f"set {' and '.join(lacking)}"] if lacking else []
    for key, module, extra in (("bag", "rosbags", "ros"), ("rerun", "rerun", "rerun")):
        try:
            if outputs[key]:
                require(module, extra)
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError(f"for {' and '.join(in_metres)}: {'; also, '.join(problems)}")


def _numbers(
    outputs: RunOutputs, source: Source, dense: DenseRun | None, stage: Path, with_speed: bool
) -> Iterator[Writer]:
    sensor, single = source.sensor, LastOnly if source.still else lambda writer: writer
    if outputs.ply:
        yield single(PlyWriter(stage / "ply"))
    if outputs.depth_png:
        yield single(DepthPngWriter(stage / "depth", sensor, outputs.depth_unit))
    if dense is not None and outputs.ply:
        yield single(OfDense(PlyWriter(stage / "dense_ply")))
    if dense is not None and outputs.depth_png:
        yield single(OfDense(DepthPngWriter(stage / "dense_depth", dense.sensor, outputs.depth_unit)))
    if outputs.bag:
        start = time.time() if outputs.start_time is None else outputs.start_time
        names = str(outputs.frame_id), str(outputs.namespace)
        yield BagWriter(stage / "bag", sensor, *names, start, with_speed)
    if outputs.rerun:
        yield RerunWriter(None if outputs.rerun == "live" else stage / "view.rrd", sensor)
    if outputs.result:
        yield ResultWriter(stage / "result.npz")


def open_writers(
    config: Run,
    source: Source,
    layer: PhotonFilter[Any],
    dense: DenseRun | None,
    stage: Path,
    skipped: int,
    facts: Callable[[], Facts],
) -> Iterator[Writer]:
    """Those that can refuse come first. TensorBoard's files go straight to `out`, to be watched.

    `skipped` frames came before the source's first.
    """
    outputs, sensor, model, merged = config.outputs, source.sensor, type(layer).__name__, None
    yield from _numbers(outputs, source, dense, stage, "velocity" in layer.map_names)
    if isinstance(layer, OdometryFilter):
        model, clock = f"{type(layer.layer).__name__} with odometry", clock_of(config, source) or float
        if outputs.poses:
            yield TrajectoryWriter(stage / "trajectory.txt", lambda frames: clock(frames - skipped))
        if outputs.poses or outputs.report:
            yield (merged := MergedCloud(stage / "merged.ply" if outputs.poses else None))
    title = printable(f"{model} on {source.name}")
    every, notes = pace(config, source)[0], source.notes
    if outputs.figure:
        yield Dispensable(stage / "summary.png", lambda path: SummaryWriter(path, title), notes)
    if outputs.animation:
        width = sensor.pulse_std * (sensor.timing.metres_per_bin if sensor.timing else 1)
        yield Dispensable(stage / "animation.gif", lambda path: AnimationWriter(path, width), notes)
    if outputs.report:
        maps = math.ceil(source.frame_count / every) if source.frame_count and every else None
        yield Dispensable(
            stage / "report.html",
            lambda path: ReportWriter(path, title, source.pulse, facts, maps, model, merged),
            notes,
        )
    if outputs.tensorboard:
        from ...outputs.tensorboard import TensorBoardWriter

        yield Dispensable(
            stage.parent / "tensorboard", lambda path: TensorBoardWriter(path, stage.name), notes
        )
