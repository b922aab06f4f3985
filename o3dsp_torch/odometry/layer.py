"""`OdometryFilter`: the pyramid on a camera that moves."""

from typing import Any

import torch
from torch import Tensor

from ..filters import checks
from ..filters.backends import full_precision
from ..filters.base import Estimate
from ..filters.learned import LearnedFilter
from ..filters.named import replaced
from ..filters.pyramid import paths
from ..filters.pyramid.counting import in_cells
from ..filters.pyramid.layer import FALSE_ALARMS, PyramidFilter
from ..filters.pyramid.state import STILL_MEMORY, PyramidState, as_volume, fresh_state
from ..geometry import Camera, Timing
from . import poses
from .following import Rig, faded, followed, in_view
from .state import OdometryState
from .views import Grid

_FEWEST_FRAMES = 32  # that are aligned together
_FIXED = 0.02  # the share of the clutter's peak from which a cell is the sensor's own, and is not moved


class OdometryFilter(LearnedFilter[OdometryState]):
    """Finds the camera's motion from its own photons, so that the pyramid's long memories stay sharp.

    It has the interface of every layer. `forward`, `advance` and `forward_counts` also take a `pose`
    (..., 4, 4): the camera's optical frame at the end of those photons, in metres and in any fixed frame.
    That is a prior, which the photons correct where they know better.

    >>> layer, camera = PyramidFilter(200.0, 1.0), Camera.from_fov((16, 16), 40)
    >>> moving = OdometryFilter(layer, camera, Timing(1e-10))
    >>> state = moving.advance(80 + torch.randn(400, 16, 16))
    >>> bool(state.tracked), bool(state.pose[:3, 3].norm() < 0.01)
    (True, True)

    Args:
        layer: the pyramid that counts and makes the maps.
        camera: the optics.
        timing: how the layer's times become metres.
        block: the most frames that are aligned together. The image should move by under a pixel in them.
    """

    state_type = OdometryState
    map_names = PyramidFilter.map_names

    def __init__(self, layer: PyramidFilter, camera: Camera, timing: Timing, *, block: int = 200) -> None:
        if not isinstance(layer, PyramidFilter):
            raise TypeError(f"layer must be a PyramidFilter, got {type(layer).__name__}")
        if not isinstance(camera, Camera) or not isinstance(timing, Timing):
            raise TypeError("camera must be a Camera and timing a Timing, in that order")
        super().__init__(layer.period, None, layer.pulse, layer.backend)
        self.layer, self.camera, self.timing, self.motion = layer, camera, timing, layer.motion
        self.block, self._pixels = checks.count("block", block), ("the camera", (camera.height, camera.width))

    def forward(self, frame: Tensor, state: OdometryState | None = None, pose: Any = None) -> OdometryState:
        checks.photon_times("frame", frame, ("H", "W"))
        return self._after_frames(frame.unsqueeze(-3), self._state_for(frame, frame.shape, state), pose)

    def advance(self, frames: Tensor, state: OdometryState | None = None, pose: Any = None) -> OdometryState:
        return self._after_frames(frames, self._state_before(frames, state), pose)

    def forward_counts(
        self, counts: Tensor, state: OdometryState | None = None, pose: Any = None
    ) -> OdometryState:
        checks.histograms("counts", counts)
        return self._weigh_histogram(counts, self._state_for(counts, counts.shape[:-1], state), pose)

    def all_maps(self, state: OdometryState, *, features: bool = False) -> dict[str, Tensor]:
        """The pyramid's, in the present view. The unmoved counts overrule them, and bound `clear_tof`."""
        state = self.check_state(state)
        plain = self.layer.settled(state.plain)
        moved, is_moved = self._in_view(state, plain)
        maps = self.layer.maps_of(moved, plain, features)
        # Moved memories show only what moves by itself.
        closing = (
            self.camera.rays(self.camera.pixels(state.gain)) * state.velocity[..., None, None, 3:]
        ).sum(-1)
        return maps | {"velocity": maps["velocity"] - self.time_unit * closing * is_moved}

    def obstacles(self, state: OdometryState, false_alarms: float = FALSE_ALARMS) -> tuple[Tensor, Tensor]:
        """The pyramid's, from the unmoved counts."""
        return self.layer.obstacles(self.check_state(state).plain, false_alarms)

    def reset(self, state: OdometryState, where: Tensor) -> OdometryState:
        """A reset of any pixel starts a new key frame. The pose is kept, unless all pixels are reset."""
        state = self.check_state(state)
        plain, mask = self.layer.reset(state.plain, where), where.to(state.gain.device).expand_as(state.gain)
        fresh, fields = self._initial_state(state.gain), {}
        for name in OdometryState._fields[len(plain) :]:
            old, new = getattr(state, name), getattr(fresh, name)
            chosen = (
                mask.flatten(-2).all(-1)
                if name in ("pose", "covariance", "key_doubt")
                else mask.flatten(-2).any(-1)
            )
            new = torch.full_like(old, -1) if name == "waiting" else new
            fields[name] = torch.where(chosen.view(*chosen.shape, *[1] * (old.ndim - chosen.ndim)), new, old)
        return OdometryState(*plain, **fields)

    def check_state(self, state: Any) -> OdometryState:
        state = self._typed(state)
        return self._state_for(state.unseen, state.unseen.shape, state)

    def _typed(self, state: Any) -> OdometryState:
        if type(state) not in (OdometryState, tuple, list) or len(state) != len(OdometryState._fields):
            raise TypeError(
                f"state must be the OdometryState that this layer returned, got {type(state).__name__}"
            )
        return OdometryState(*state)

    def _state_for(self, like: Tensor, shape: tuple[int, ...], state: Any) -> OdometryState:
        if state is None or tuple(shape[-2:]) != self.fixed_shape:
            return super()._state_for(like, shape, None)
        state, key = (
            self._typed(state),
            self._rig(self.layer._state_for(like, shape, tuple(state[:6]))).key.camera,
        )
        if state.key_counts.shape[:-2] != (*shape[:-2], key.height, key.width):
            raise ValueError("the state's key frame is for another camera; pass state=None to start afresh")
        return state

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        return self.layer._state_axes()

    def _rig(self, plain: PyramidState) -> Rig:
        sensor, unit = self.layer.sensor(plain), self.time_unit
        moves = plain.age.new_ones(sensor.cells)
        if sensor.clutter is not None:
            moves = moves * (sensor.clutter.amax((0, 1)) <= _FIXED * sensor.clutter.max())
        grid, margin = (
            Grid(self.camera, sensor.cell, self.timing.time_offset / unit),
            max(1, self.camera.height // 8),
        )
        return Rig(sensor, grid, margin, self.timing.metres_per_bin * unit, moves)

    def _initial_state(self, frame: Tensor) -> OdometryState:
        plain, batch = self.layer.initial_state(frame), frame.shape[:-2]
        rig, still = self._rig(plain), poses.identity(frame).repeat(*batch, 1, 1)
        key, memories = (rig.key.camera.height, rig.key.camera.width), len(rig.sensor.memories)
        shapes = {
            "covariance": (6, 6),
            "tracked": (),
            "waiting": (0, *frame.shape[-2:]),
            "gain": frame.shape[-2:],
            "key_counts": (*key, rig.sensor.cells, memories),
            "key_times": (*key, 2, memories),
            "velocity": (6,),
            "doubt": (12, 12),
            "key_doubt": (6, 6),
            "given": (4, 4),
            "scale": (2,),
        }
        zeros = {name: frame.new_zeros((*batch, *shape)) for name, shape in shapes.items()}
        return OdometryState(*plain, pose=still, in_key=still.clone(), **zeros)

    def _followed(
        self, state: OdometryState, histograms: Tensor, frames: int, given: Tensor
    ) -> OdometryState:
        """`histograms` are in cells. Gradients reach the photons only through the unmoved counts."""
        batch, plain = state.tracked.shape, state.plain
        if not state.tracked.numel():
            return state
        with torch.no_grad(), full_precision(histograms):
            flat = OdometryState(*(_flat(x, batch) for x in state))
            after = followed(flat, _flat(histograms, batch), frames, _flat(given, batch), self._rig(plain))
        return OdometryState(*plain, *(x.reshape((*batch, *x.shape[1:])) for x in after[len(plain) :]))

    def _given(self, pose: Any, state: OdometryState) -> Tensor:
        return 0 * state.given if pose is None else poses.checked(pose, state.given, state.tracked.shape)

    def _after_frames(self, frames: Tensor, state: OdometryState, pose: Any) -> OdometryState:
        given, held = self._given(pose, state), state.waiting.shape[-3]
        if held + frames.shape[-3] < min(_FEWEST_FRAMES, self.block):
            waiting = torch.cat([state.waiting, frames.detach()], -3)
            return replaced(self._with(state, self.layer._steps(frames, state.plain)), waiting=waiting)
        parts = frames.tensor_split(-(-frames.shape[-3] // self.block), -3)
        for left, part in zip(range(len(parts), 0, -1), parts, strict=True):
            # Until the last part, the pose lies on the way from the one that was given before.
            between = state.given @ poses.pose_of(poses.twist_of(poses.inverse(state.given) @ given) / left)
            there = given if left == 1 else between * given[..., 3:, 3:]
            state = self._after_waiting(
                replaced(state, waiting=torch.cat([state.waiting, part.detach()], -3)), there
            )
            state = self._with(state, self.layer._steps(part, state.plain))
        return state

    def _after_waiting(self, state: OdometryState, given: Tensor) -> OdometryState:
        if not (frames := state.waiting.shape[-3]):
            return state
        sensor = self.layer.sensor(state.plain)
        sensor = replaced(sensor, memories=torch.full_like(sensor.memories[:1], STILL_MEMORY))
        block = replaced(fresh_state(state.gain, 1, sensor.cells), pending=state.waiting)
        counts = paths.settled(block, sensor, self.time_unit, self.layer.backend).counts
        state = replaced(
            self._with(state, self.layer.settled(state.plain)), waiting=state.waiting[..., :0, :, :]
        )
        return self._followed(state, as_volume(counts).squeeze(-1), frames, given)

    @staticmethod
    def _with(state: OdometryState, plain: PyramidState) -> OdometryState:
        return OdometryState(*plain, *state[len(plain) :])

    def _steps(self, frames: Tensor, state: OdometryState) -> OdometryState:
        return self._after_frames(frames, state, None)

    _torch_steps = _steps

    def _weigh_histogram(self, counts: Tensor, state: OdometryState, pose: Any = None) -> OdometryState:
        given, state = self._given(pose, state), self._after_waiting(state, self._given(None, state))
        plain, sensor = self.layer.forward_counts(counts, state.plain), self.layer.sensor(state.plain)
        cells = in_cells(counts.detach(), sensor.period, sensor.cells, sensor.delay)
        return self._with(self._followed(state, cells, 1, given), plain)

    def _coast(self, state: OdometryState, frames: int) -> OdometryState:
        state = self._after_waiting(state, self._given(None, state))
        after = faded(
            self._with(state, self.layer.coast(state.plain, frames)), frames, self.layer.sensor(state.plain)
        )
        return replaced(after, tracked=0 * state.tracked, velocity=0 * state.velocity)

    def _in_view(self, state: OdometryState, plain: PyramidState) -> tuple[PyramidState, Tensor]:
        if not (batch := state.tracked.shape).numel():
            return plain, state.gain
        flat = OdometryState(*(_flat(x, batch) for x in state))
        with full_precision(state.gain):
            moved, is_moved = in_view(flat, PyramidState(*(_flat(x, batch) for x in plain)), self._rig(plain))
        return PyramidState(*(x.reshape((*batch, *x.shape[1:])) for x in moved)), is_moved.view_as(state.gain)

    def _estimate(self, state: OdometryState) -> Estimate:
        found = self.all_maps(state)
        return Estimate(*[found[name] for name in Estimate._fields])

    def _log_density(self, photon: Tensor, state: OdometryState) -> Tensor:
        return self.layer._log_density(photon, self._in_view(state, self.layer.settled(state.plain))[0])


def _flat(values: Tensor, batch: torch.Size) -> Tensor:
    return values.reshape(batch.numel(), *values.shape[len(batch) :])
