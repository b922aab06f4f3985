"""The node's slow work: a map from the counts so far, with the camera's motion and the dense image."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ..errors import InputError
from ..filters.base import PhotonFilter
from ..odometry.layer import OdometryFilter
from ..odometry.state import Egomotion, OdometryState
from ..outputs.dense import DenseMaker
from ..outputs.writer import Sensor, Snapshot
from .intake import Intake

_UNSEEN = 1.0  # the variance of a motion that nothing has watched, in radians and metres


class Moment(NamedTuple):
    """Counts since the node began, so that two moments tell what lies between them."""

    sensor: Sensor
    state: Any
    restarts: int  # of the state
    frames: int
    missed: int
    bins: int | None
    stamp: int
    pose: np.ndarray | None  # by the robot's odometry


class Mapping:
    """Call it from one thread. All the photons between two calls are aligned as one block.

    The camera's pose is in its first optical frame, and goes on through a restart with far more doubt.
    """

    def __init__(
        self,
        layer: PhotonFilter[Any],
        intake: Intake,
        follows: bool = False,
        scale: int = 1,
        is_guided: bool = False,
    ) -> None:
        self._layer = layer
        self._intake = intake
        self.follows = follows
        self.scale = scale
        self._is_guided = is_guided
        self._last: Moment | None = None
        self._motion: OdometryState | None = None
        self._start, self._doubt, self._pose = np.eye(4), 0.0, np.eye(4)

    def _prepare(self, now: Moment) -> None:
        parts: Any = self._layer, now.sensor.camera, now.sensor.own_timing()
        self._reader: Any = OdometryFilter(*parts) if self.follows else self._layer
        if self.scale > 1:
            self._dense = DenseMaker(
                self._reader, now.sensor, tuple(now.state.unseen.shape), self.scale, self._is_guided
            )

    def _followed(self, now: Moment, last: Moment | None) -> OdometryState:
        if last is None or self._motion is None:
            self._start, self._doubt = self._pose, self._doubt + _UNSEEN * (self._motion is not None)
            state, frames = self._reader.initial_state(now.state.unseen), 0
        else:
            state = self._reader.coast(self._motion, now.missed - last.missed)
            frames = now.frames - last.frames
        self._motion = self._reader.caught_up(state, now.state, frames, now.pose)
        return self._motion

    def _egomotion(self, state: OdometryState) -> Egomotion:
        motion, self._pose = self._reader.egomotion(state), self._start @ state.pose.double().numpy()
        return motion._replace(
            pose=torch.from_numpy(self._pose), covariance=motion.covariance + self._doubt * torch.eye(6)
        )

    def _guide(self, stamp: int) -> np.ndarray | None:
        if (guide := self._intake.guide_at(stamp)) is None:
            return None
        try:
            self._dense.check(guide.shape[1:])
        except InputError as error:
            self._intake.complain("malformed messages", error)
            return None
        return guide

    def __call__(self, now: Moment) -> Snapshot:
        last, self._last = self._last, None  # a failure starts afresh
        if last is None or (last.sensor.camera, last.restarts) != (now.sensor.camera, now.restarts):
            last = None
            self._prepare(now)
        state = self._followed(now, last) if self.follows else now.state
        snapshot = Snapshot.of(now.sensor, now.frames, maps := self._reader.all_maps(state), now.bins)
        snapshot.egomotion = self._egomotion(state) if self.follows else None
        snapshot.dense = (
            self._dense(snapshot, state, maps, self._guide(now.stamp)) if self.scale > 1 else None
        )
        self._last = now._replace(state=None)
        return snapshot
