"""The node without ROS: blocks of photons in, and maps out that say "unknown" when they are."""

import dataclasses
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np
import torch

from ..errors import InputError
from ..filters.base import PhotonFilter
from ..filters.pyramid.layer import PyramidFilter
from ..geometry import Camera
from ..outputs.sight import Sight
from ..outputs.writer import Sensor, Snapshot
from .blindness import Blindness
from .frame_rate import FrameRate
from .intake import Block, Intake
from .mapping import Mapping, Moment
from .poses import Track
from .right_of_way import RightOfWay

OK, WARN, ERROR = range(3)  # as in diagnostic_msgs
_TROUBLE_SECONDS = 2.0  # for which a fault is still reported
_MOST_HISTOGRAMS = 8  # between two maps; the latest count


class Report(NamedTuple):
    """A map or a scan that is due, or both. With neither, it says that nothing is known."""

    sensor: Sensor
    stamp: int
    frame_id: str
    snapshot: Snapshot | None = None
    sight: Sight | None = None
    arrived: float | None = None  # of its newest photons

    @property
    def is_known(self) -> bool:
        return self.snapshot is not None or self.sight is not None


class Perception:
    """Call `step` over and over from one thread.

    Args:
        sensor: of the layer's times. Its camera is what `optics` gives.
        optics: the camera for images of some (H, W), or None while it is not known.
        rate: reports a second.
        timeout: seconds without input after which the state is dropped and all is unknown.
        shape, frame_id: for the maps that are published before any input.
        blindness: judges each report. One that a blind sensor made says that nothing is known.
        mapping: what a map has beyond the layer's own; by default nothing.
        mapper: makes a pyramid's maps as fast as it can, while the scans keep their rate from the counts.
    """

    def __init__(
        self,
        layer: PhotonFilter[Any],
        sensor: Sensor,
        intake: Intake,
        track: Track,
        optics: Callable[[tuple[int, int]], Camera | None],
        *,
        rate: float,
        timeout: float,
        shape: tuple[int, int] | None,
        frame_id: str,
        blindness: Blindness | None = None,
        mapping: Mapping | None = None,
        mapper: Executor | None = None,
    ) -> None:
        self._layer = layer
        self._sensor = sensor
        self._intake = intake
        self._track = track
        self._optics = optics
        self._interval, self._timeout, self.shape, self._frame_id = 1 / rate, timeout, shape, frame_id
        self._state: Any = None
        self._bins: int | None = None  # of the newest input
        self._make_map, self._restarts, self._missed = mapping or Mapping(layer, intake), 0, 0
        self._latest: tuple[int, float] | None = None  # a stamp, and when it arrived
        self._began = self._due = time.monotonic()
        self._is_new, self._wants_reset, self._frames = False, threading.Event(), 0
        self._scans: deque[tuple[float, float, int]] = deque(maxlen=1000)  # time, latency, frames so far
        self._maps: deque[float] = deque(maxlen=1000)
        self._mapper = mapper if isinstance(layer, PyramidFilter) else None
        self._way = RightOfWay()
        self._mapping: tuple[Future[tuple[Snapshot, Sight]], Report, np.ndarray] | None = None
        self._mapped: tuple[Sight, float] | None = None  # the latest map's, and when it was finished
        self._scene: dict[str, float] = {}
        self._blindness = blindness or Blindness()
        self._why_blind: str | None = None
        self._frame_rate = FrameRate()

    def reset(self) -> None:
        """From any thread."""
        self._wants_reset.set()

    def _forget(self) -> None:
        self._state, self._is_new, self._scene, self._restarts = None, False, {}, self._restarts + 1
        self._why_blind, self._frame_rate = None, FrameRate()
        self._mapping = self._mapped = None
        self._blindness.forget()

    def silence(self) -> float:
        return time.monotonic() - (self._intake.heard or self._began)

    @torch.inference_mode()
    def step(self, clock: Callable[[], int]) -> Report | None:
        """Filter what has come, and give a map if one is due. `clock` stamps those before any input."""
        wait = self._due - time.monotonic()
        if wait > 0:  # a few large calls cost far less than one for each message
            time.sleep(min(wait, self._interval / 3, 0.05))
        blocks = self._intake.take(0.0 if wait > 0 else 0.01)
        if self._wants_reset.is_set():
            self._wants_reset.clear()
            self._forget()
        try:
            self._filter(blocks)
            return self._finished_map() or (self._report(clock) if time.monotonic() >= self._due else None)
        except Exception as error:  # whatever went wrong, the robot must hear that nothing is known
            self._intake.complain("failures", f"{type(error).__name__}: {error}")
            self._forget()
            return self.unknown(clock)

    def unknown(self, clock: Callable[[], int]) -> Report | None:
        """The sensor's clock is carried on from its last stamp."""
        if self.shape is None or (camera := self._optics(self.shape)) is None:
            return None
        stamp = (
            clock()
            if self._latest is None
            else self._latest[0] + round(1e9 * (time.monotonic() - self._latest[1]))
        )
        return Report(dataclasses.replace(self._sensor, camera=camera), stamp, self._frame_id)

    def _report(self, clock: Callable[[], int]) -> Report | None:
        stalled = self.silence() > self._timeout
        if stalled:
            self._forget()
        elif self._state is not None and not self._is_new:
            return None
        self._due = max(self._due + self._interval, time.monotonic() + self._interval / 4)
        if (report := self.unknown(clock)) is None or self._state is None or self._latest is None:
            return report
        frame_rate, self._is_new = self._sensor.frame_rate or self._frame_rate.per_second(), False
        report = report._replace(stamp=self._latest[0], arrived=self._latest[1])
        timed = report._replace(sensor=dataclasses.replace(report.sensor, frame_rate=frame_rate))
        if self._mapper is None:
            snapshot, sight = self._map(self._moment(timed))
            self._take_in(snapshot, sight, self._blindness.newest())
        else:
            snapshot, sight = None, self._counted(timed)
        self._why_blind = self._blindness.reason(report.sensor, sight, "clear_tof" in self._layer.map_names)
        return report if self._why_blind else report._replace(snapshot=snapshot, sight=sight)

    def _counted(self, report: Report) -> Sight:
        """The counts' sight, with what the network added in its latest map. Also starts the next map."""
        assert self._mapper is not None and isinstance(self._layer, PyramidFilter)
        with self._way.taken():
            sight = Sight.counted(report.sensor, *self._layer.obstacles(self._state))
        if self._mapping is None:
            job = self._mapper.submit(self._map, self._moment(report))
            self._mapping = job, report, self._blindness.newest()
        is_recent = self._mapped is not None and time.monotonic() - self._mapped[1] < self._timeout
        return sight.joined(self._mapped[0]) if self._mapped is not None and is_recent else sight

    def _finished_map(self) -> Report | None:
        if self._mapping is None or not self._mapping[0].done():
            return None
        (job, report, photons), self._mapping = self._mapping, None
        snapshot, sight = job.result()
        self._take_in(snapshot, sight, photons)
        self._mapped = sight, time.monotonic()
        sensor = dataclasses.replace(report.sensor, frame_rate=self._sensor.frame_rate)
        return None if self._why_blind else report._replace(sensor=sensor, snapshot=snapshot)

    def _moment(self, report: Report) -> Moment:
        counts = self._restarts, self._frames, self._missed, self._bins
        return Moment(report.sensor, self._state, *counts, report.stamp, self._track.camera_at(report.stamp))

    @torch.inference_mode()
    def _map(self, moment: Moment) -> tuple[Snapshot, Sight]:
        """On the mapper's thread, if there is one."""
        with self._way:
            snapshot = self._make_map(moment)
        return snapshot, Sight.of(snapshot)

    def _take_in(self, snapshot: Snapshot, sight: Sight, photons: np.ndarray) -> None:
        found = snapshot.layers[0].presence.numpy() > 0.5
        self._blindness.check(snapshot, sight, photons, time.monotonic())
        self._scene = {
            "signal share": float(np.median(snapshot.estimate.signal_prob.numpy()[found]))
            if found.any()
            else 0.0,
            "returns a frame": float(snapshot.reflectivity.mean()),
            "surface share": float(found.mean()),
            "unknown share": float(np.mean(~found & (sight.clear == 0))),
        }
        if (motion := snapshot.egomotion) is not None:
            self._scene |= {"camera tracked": int(motion.tracked), "following odometry": int(motion.guided)}

    def published(self, report: Report) -> None:
        if report.arrived is not None and report.sight is not None:
            self._scans.append((time.monotonic(), time.monotonic() - report.arrived, self._frames))
        if report.snapshot is not None:
            self._maps.append(time.monotonic())

    def _filter(self, blocks: list[Block]) -> None:
        run: list[Block] = []
        for block in blocks:
            if run and (block.missed or block.afresh or block.photons.shape[1:] != run[0].photons.shape[1:]):
                self._weigh(run)
                run = []
            run.append(block)
        if run:
            self._weigh(run)

    def _weigh(self, run: list[Block]) -> None:
        """Blocks that follow one another with no gap."""
        first, last, shape = run[0], run[-1], (run[0].photons.shape[1], run[0].photons.shape[2])
        if self._layer.fixed_shape not in (None, shape):
            raise InputError(f"the images are {shape}, and the calibration is for {self._layer.fixed_shape}")
        if first.afresh or shape != self.shape:
            self._forget()
        photons = torch.from_numpy(np.concatenate([block.photons for block in run])).float()
        missed = first.missed
        if photons.ndim == 4 and (late := len(photons) - _MOST_HISTOGRAMS) > 0:
            self._intake.complain("dropped frames", "histograms arrive faster than they are filtered", late)
            photons, missed = photons[late:], missed + late
        self.shape, self._frame_id = shape, last.frame_id or self._frame_id
        if self._state is not None and missed:
            self._state = self._layer.coast(self._state, missed)
            self._missed += missed
        if photons.ndim == 3:
            self._state = self._layer.advance(photons, self._state)
        for counts in photons if photons.ndim == 4 else ():
            self._state = self._layer.forward_counts(counts, self._state)
        self._bins = photons.shape[-1] if photons.ndim == 4 else None
        self._frame_rate.add(last.stamp, missed + len(photons))
        self._blindness.watch(photons.numpy())
        self._latest, self._is_new, self._frames = (
            (last.stamp, last.arrived),
            True,
            self._frames + len(photons),
        )

    def health(self) -> tuple[int, str, dict[str, float]]:
        """A level, a reason and the figures."""
        now, (when, trouble), counts = time.monotonic(), self._intake.trouble, self._intake.counts
        recent = [entry for entry in self._scans if entry[0] > now - 2]
        maps = [when for when in self._maps if when > now - 2]
        seconds = recent[-1][0] - recent[0][0] if recent[1:] else math.inf
        latencies = [1e3 * entry[1] for entry in self._scans] or [math.nan]
        kinds = (
            "messages",
            "frames",
            "dropped frames",
            "malformed messages",
            "size changes",
            "backward stamps",
            "failures",
        )
        figures = {
            "scan rate (Hz)": max(len(recent) - 1, 0) / seconds,
            "map rate (Hz)": (len(maps) - 1) / (maps[-1] - maps[0]) if maps[1:] else 0.0,
            "frame rate (Hz)": (recent[-1][2] - recent[0][2]) / seconds if recent else 0.0,
            "median latency (ms)": float(np.median(latencies)),
            "99th percentile latency (ms)": float(np.percentile(latencies, 99)),
            **{kind: counts[kind] for kind in kinds},
            **self._scene,
        }
        troubled = now - when < _TROUBLE_SECONDS
        if (silence := self.silence()) > self._timeout:
            return ERROR, f"no usable input for {silence:.1f} s" + f": {trouble}" * troubled, figures
        if self.shape is not None and self._optics(self.shape) is None:
            return ERROR, "the optics are unknown; publish a CameraInfo, or set sensor.fov_degrees", figures
        if self._why_blind:
            return ERROR, f"the sensor is blind: {self._why_blind}", figures
        if troubled:
            return WARN if self._state is not None else ERROR, trouble, figures
        if self._scene.get("unknown share", 1.0) > 0.5:
            return (
                WARN,
                "most pixels are unknown: the sensor may be covered, blinded or just started",
                figures,
            )
        return OK, "running", figures
