"""`OdometryFilter`: the pyramid on a camera that moves."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..filters import checks
from ..filters.backends import can_peek, full_precision
from ..filters.base import Estimate
from ..filters.learned import LearnedFilter
from ..filters.named import replaced
from ..filters.pyramid import paths
from ..filters.pyramid.counting import kept_after
from ..filters.pyramid.layer import FALSE_ALARMS, PyramidFilter
from ..filters.pyramid.state import STILL_MEMORY, PyramidState, as_volume, cells_in, fresh_state
from ..geometry import Camera, Timing
from . import poses
from .following import Rig, faded, followed, gaining, in_view
from .state import Egomotion, OdometryState
from .views import Grid, Mover

_OF_THE_JOURNEY = ("pose", "covariance", "key_doubt", "origin", "anchor")  # fields that outlast a key frame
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
        block: the fewest and the most frames that are aligned together. The image should move by under
            a pixel in them.
    """

    state_type = OdometryState
    map_names = PyramidFilter.map_names

    def __init__(
        self, layer: PyramidFilter, camera: Camera, timing: Timing, *, block: tuple[int, int] = (32, 200)
    ) -> None:
        if not isinstance(layer, PyramidFilter):
            raise TypeError(f"layer must be a PyramidFilter, got {type(layer).__name__}")
        if not isinstance(camera, Camera) or not isinstance(timing, Timing):
            raise TypeError("camera must be a Camera and timing a Timing, in that order")
        super().__init__(layer.period, None, layer.pulse, layer.backend)
        self.layer, self.camera, self.timing, self.motion = layer, camera, timing, layer.motion
        fewest, most = map(
            int,
            checks.numbers("block", list(block) if isinstance(block, tuple) else block, 2, "(FEWEST, MOST)"),
        )
        self.block = checks.count("block", fewest), checks.count("block", most, fewest)
        self._pixels = "the camera", (camera.height, camera.width)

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

    def caught_up(
        self, state: OdometryState, plain: PyramidState, frames: int, pose: Any = None
    ) -> OdometryState:
        """The state after so many more `frames`, which the layer alone has counted into `plain`.

        They are aligned as one block. So a fast thread can count, and a slow one follow the camera.
        """
        state, plain = self._settled(self.check_state(state)), self.layer.in_view(plain)
        state, given = self._given(pose, state)
        kept = kept_after(self.layer.sensor(plain).memories, state.unseen + frames)[..., -1:]
        photons = (as_volume(plain.counts)[..., -1] - kept * as_volume(state.counts)[..., -1]).relu()
        gained = plain.exposure[..., -1, :, :, None] - kept * state.exposure[..., -1, :, :, None]
        if checks.count("frames", frames, 0):
            state = self._followed(state, photons * frames / gained.clamp(min=1e-3), frames, given)
        return self._with(state, plain)

    def all_maps(self, state: OdometryState, *, features: bool = False) -> dict[str, Tensor]:
        """The pyramid's, in the present view. The unmoved counts overrule them, and bound `clear_tof`."""
        state = self._settled(self.check_state(state))
        moved, is_moved = self._in_view(state)
        maps = self.layer.maps_of(moved, None if moved.counts is state.counts else state.plain, features)
        # Moved memories show only what moves by itself.
        closing = (self._grid.rays(state.gain) * state.velocity[..., None, None, 3:]).sum(-1)
        return maps | {"velocity": maps["velocity"] - self.time_unit * closing * is_moved}

    def in_view(self, state: OdometryState) -> PyramidState:
        """The counts that its maps are made from."""
        return self._in_view(self._settled(self.check_state(state)))[0]

    def egomotion(self, state: OdometryState) -> Egomotion:
        """As of the last alignment."""
        state = self.check_state(state).to("cpu", torch.float64)
        unit = torch.tensor([1.0, self._metres]).repeat_interleave(3) / state.scale[..., 1:].clamp(min=1)
        origin = torch.where(state.origin[..., 3:, 3:] > 0, state.origin, poses.identity(unit))
        pose = origin @ state.pose
        return Egomotion(
            poses.orthonormal(poses.joined(pose[..., :3, :3], pose[..., :3, 3] + state.anchor)),
            state.covariance,
            state.velocity * unit * state.scale[..., 1:],
            state.doubt[..., 6:, 6:] * unit.unsqueeze(-1) * unit.unsqueeze(-2),
            state.tracked > 0,
            state.given[..., 3, 3] > 0,
        )

    def obstacles(self, state: OdometryState, false_alarms: float = FALSE_ALARMS) -> tuple[Tensor, Tensor]:
        """The pyramid's, from the unmoved counts."""
        return self.layer.obstacles(self.check_state(state).plain, false_alarms)

    def reset(self, state: OdometryState, where: Tensor) -> OdometryState:
        """A reset of any pixel starts a new key frame. The pose is kept, unless all pixels are reset."""
        state = self.check_state(state)
        plain, mask = self.layer.reset(state.plain, where), where.to(state.gain.device).expand_as(state.gain)
        some, every, fields = mask.flatten(-2).any(-1), mask.flatten(-2).all(-1), {}
        for name, old in zip(OdometryState._fields[len(plain) :], state[len(plain) :], strict=True):
            chosen = every if name in _OF_THE_JOURNEY else some
            new = poses.identity(old) if name in ("pose", "in_key") else -1.0 if name == "waiting" else 0.0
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
        state, key = self._typed(state), self._grid.widened(self._margin).camera
        self.layer._state_for(like, shape, state.plain)
        if state.key_counts.shape[:-2] != (*shape[:-2], key.height, key.width):
            raise ValueError("the state's key frame is for another camera; pass state=None to start afresh")
        return state

    def _state_axes(self) -> tuple[tuple[int, ...], ...]:
        return self.layer._state_axes()

    @cached_property
    def _grid(self) -> Grid:
        period = self.period / self.time_unit
        return Grid(self.camera, period / (cells_in(period) - 1), self.timing.time_offset / self.time_unit)

    @property
    def _margin(self) -> int:
        return max(1, self.camera.height // 8)

    @property
    def _metres(self) -> float:
        return self.timing.metres_per_bin * self.time_unit

    def _rig(self, state: OdometryState) -> Rig:
        sensor = self.layer.sensor(state.plain)
        moves = state.age.new_ones(sensor.cells)
        if sensor.clutter is not None:
            moves = moves * (sensor.clutter.amax((0, 1)) <= _FIXED * sensor.clutter.max())
        return Rig(sensor, self._grid, self._margin, self._metres, Mover(moves, self.layer.backend))

    def _initial_state(self, frame: Tensor) -> OdometryState:
        return self.starting_from(self.layer.initial_state(frame))

    def starting_from(self, plain: PyramidState) -> OdometryState:
        """A state that goes on from one of the pyramid alone, at the first pose."""
        frame, key = self.layer.check_state(plain).unseen, self._grid.widened(self._margin).camera
        batch, (memories, cells) = frame.shape[:-2], plain.counts.shape[-4:-2]
        shapes = {
            "covariance": (6, 6),
            "tracked": (),
            "waiting": (0, *frame.shape[-2:]),
            "gain": frame.shape[-2:],
            "key_counts": (key.height, key.width, cells, memories),
            "key_times": (key.height, key.width, 2, memories),
            "key_slopes": (key.height, key.width, 2),
            "velocity": (6,),
            "doubt": (12, 12),
            "key_doubt": (6, 6),
            "given": (4, 4),
            "slip": (6,),
            "origin": (4, 4),
            "anchor": (3,),
            "scale": (2,),
        }
        zeros = {name: frame.new_zeros((*batch, *shape)) for name, shape in shapes.items()}
        still = poses.identity(frame).repeat(*batch, 1, 1)
        return OdometryState(*plain, pose=still, in_key=still.clone(), **zeros)

    def _followed(
        self, state: OdometryState, histograms: Tensor, frames: int, given: Tensor
    ) -> OdometryState:
        """`histograms` are in cells. Gradients reach the photons only through the unmoved counts."""
        if not (batch := state.tracked.shape).numel():
            return state
        flat, (histograms, given) = OdometryState(*_flat(state, batch)), _flat((histograms, given), batch)
        with torch.no_grad(), full_precision(histograms):
            after = followed(flat, histograms, frames, given, self._rig(state))
        return self._with(OdometryState(*_shaped(after, batch)), state.plain)

    def _given(self, pose: Any, state: OdometryState) -> tuple[OdometryState, Tensor]:
        """The state with an anchor, and the pose from that. No pose is zeros."""
        if pose is None:
            return state, 0 * state.given
        pose = poses.checked(pose, state.tracked.shape)
        pose = pose.to(
            state.anchor.device, None if state.anchor.is_cpu or state.anchor.is_cuda else torch.float32
        )
        place = pose[..., :3, 3]
        anchor = torch.where(state.origin[..., 3, 3:] > 0, state.anchor, place.to(state.anchor))
        given = poses.joined(pose[..., :3, :3].to(anchor), (place - anchor.to(place)).to(anchor))
        return replaced(state, anchor=anchor), poses.orthonormal(given)

    def _after_frames(self, frames: Tensor, state: OdometryState, pose: Any) -> OdometryState:
        (state, given), (fewest, most) = self._given(pose, state), self.block
        parts = frames.tensor_split(max(1, -(-frames.shape[-3] // most)), -3)
        for left, part in zip(range(len(parts), 0, -1), parts, strict=True):
            state = replaced(state, waiting=torch.cat([state.waiting, part.detach()], -3))
            if state.waiting.shape[-3] >= fewest:
                # Until the last part, the pose lies on the way from the one that was given before.
                step = poses.twist_of(poses.inverse(state.given) @ given) / left
                between = state.given @ poses.pose_of(step) * given[..., 3:, 3:]
                state = self._after_waiting(state, given if left == 1 else between)
            state = self._with(state, self.layer._steps(part, state.plain))
        return state

    def _after_waiting(self, state: OdometryState, given: Tensor) -> OdometryState:
        if not (frames := state.waiting.shape[-3]):
            return state
        sensor = self.layer.sensor(state.plain)
        sensor = replaced(sensor, memories=torch.full_like(sensor.memories[:1], STILL_MEMORY))
        block = replaced(fresh_state(state.gain, 1, sensor.cells), pending=state.waiting)
        counts = paths.folded(block, sensor, self.time_unit, self.layer.backend).counts
        state = replaced(self._settled(state), waiting=state.waiting[..., :0, :, :])
        return self._followed(state, as_volume(counts).squeeze(-1), frames, given)

    @staticmethod
    def _with(state: OdometryState, plain: PyramidState) -> OdometryState:
        return OdometryState(*plain, *state[len(plain) :])

    def _settled(self, state: OdometryState) -> OdometryState:
        return self._with(state, self.layer.folded(state.plain))

    def _steps(self, frames: Tensor, state: OdometryState) -> OdometryState:
        return self._after_frames(frames, state, None)

    _torch_steps = _steps

    def _weigh_histogram(self, counts: Tensor, state: OdometryState, pose: Any = None) -> OdometryState:
        state = self._settled(self._after_waiting(state, 0 * state.given))
        return self.caught_up(state, self.layer.forward_counts(counts, state.plain), 1, pose)

    def _coast(self, state: OdometryState, frames: int) -> OdometryState:
        state = self._after_waiting(state, 0 * state.given)
        after = faded(
            self._with(state, self.layer.coast(state.plain, frames)), frames, self.layer.sensor(state.plain)
        )
        return replaced(after, tracked=0 * state.tracked, velocity=0 * state.velocity)

    def _in_view(self, state: OdometryState) -> tuple[PyramidState, Tensor]:
        """Of a settled state. Second come the pixels whose long memories were moved."""
        if not (batch := state.tracked.shape).numel():
            return state.plain, state.gain
        flat = OdometryState(*_flat(state, batch))
        if can_peek(is_moved := gaining(flat)) and not is_moved.any():
            return state.plain, is_moved.view_as(state.gain)
        with full_precision(state.gain):
            moved = in_view(flat, is_moved, self._rig(state))
        return PyramidState(*_shaped(moved, batch)), is_moved.view_as(state.gain)

    def _estimate(self, state: OdometryState) -> Estimate:
        found = self.all_maps(state)
        return Estimate(*[found[name] for name in Estimate._fields])

    def _log_density(self, photon: Tensor, state: OdometryState) -> Tensor:
        return self.layer._log_density(photon, self.in_view(state))


def _flat(fields: tuple[Tensor, ...], batch: torch.Size) -> list[Tensor]:
    return [x.reshape(batch.numel(), *x.shape[len(batch) :]) for x in fields]


def _shaped(fields: tuple[Tensor, ...], batch: torch.Size) -> list[Tensor]:
    return [x.reshape((*batch, *x.shape[1:])) for x in fields]
