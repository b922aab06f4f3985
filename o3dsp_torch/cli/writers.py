"""The `outputs` keys as writers."""

import time
from collections.abc import Iterator
from pathlib import Path

from omegaconf import DictConfig

from ..filters import checks
from ..outputs.animation import AnimationWriter
from ..outputs.depth_png import DepthPngWriter
from ..outputs.plots import SummaryWriter
from ..outputs.ply import PlyWriter
from ..outputs.rerun_view import RerunWriter
from ..outputs.result import ResultWriter
from ..outputs.ros_bag import BagWriter
from ..outputs.writer import Sensor, Writer

RESULTS = (
    "result.npz",
    "metrics.json",
    "summary.png",
    "animation.gif",
    "state.npz",
    "ply",
    "depth",
    "bag",
    "view.rrd",
    "tensorboard/events*",
)


def open_writers(outputs: DictConfig, sensor: Sensor, title: str, stage: Path, out: Path) -> Iterator[Writer]:
    """Those that can refuse come first. TensorBoard's files go straight to `out`, to be watched."""
    for key in ("result", "figure", "animation", "tensorboard", "state", "ply", "depth_png", "bag"):
        checks.switch(f"outputs.{key}", outputs[key])
    if outputs.rerun not in (True, False):
        checks.choice("outputs.rerun", outputs.rerun, ("file", "live"))
    if outputs.ply:
        sensor.geometry()
        yield PlyWriter(stage / "ply")
    if outputs.depth_png:
        yield DepthPngWriter(stage / "depth", sensor, outputs.depth_unit)
    if outputs.bag:
        start = (
            time.time()
            if outputs.start_time is None
            else checks.number("outputs.start_time", outputs.start_time, 0, 2**31 - 1)
        )
        yield BagWriter(stage / "bag", sensor, str(outputs.frame_id), str(outputs.namespace), start)
    if outputs.rerun:
        yield RerunWriter(None if outputs.rerun == "live" else stage / "view.rrd", sensor)
    if outputs.result:
        yield ResultWriter(stage / "result.npz")
    if outputs.figure:
        yield SummaryWriter(stage / "summary.png", title)
    if outputs.animation:
        yield AnimationWriter(
            stage / "animation.gif", sensor.pulse_std * (sensor.timing.metres_per_bin if sensor.timing else 1)
        )
    if outputs.tensorboard:
        from ..outputs.tensorboard import TensorBoardWriter

        yield TensorBoardWriter(out / "tensorboard")
