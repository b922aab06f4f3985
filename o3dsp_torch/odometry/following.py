"""One step: align new photons to the key frame, and count them into it. All tensors have one batch axis.

A photon is moved once, into the key frame, and that is renewed only when the camera has left its margin.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..filters.backends import can_peek
from ..filters.named import replaced
from ..filters.pyramid.counting import kept_after
from ..filters.pyramid.state import PyramidState, Sensor, as_field, as_volume
from . import motion, poses
from .alignment import aligned
from .gain import gain_of
from .state import OdometryState
from .surfaces import compared, surfaces_of
from .views import Grid, Mover, seen_at

_REMEMBERED = 8  # steps, at least, in the memory that new photons are aligned to
_FOUND = 0.4  # the share of the returns that were due, under which the camera is lost
_GAIN_KEPT = 0.8  # of a pixel's gain in each step
_LEAST_GAIN = 0.5  # nats, under which a pixel's unmoved counts stay
_ZOOM = 0.05  # the share of the range by which the camera may near the key frame's scene
_PARALLAX = 0.7, 1.6  # of the usual range: those at which the key frame must also have seen a pixel's ray
_JUMP = 0.25  # radians, and shares of the range, by which the pose of a lost camera may be off


class Rig(NamedTuple):
    sensor: Sensor
    grid: Grid
    margin: int  # pixels
    metres: float  # in a pulse width
    move: Mover

    @property
    def key(self) -> Grid:
        return self.grid.widened(self.margin)


def _either(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return torch.where(condition.view(-1, *[1] * (first.ndim - 1)), first, second)


def _in_memory(volume: Tensor, frames: int, sensor: Sensor) -> Tensor:
    longer = (sensor.memories < _REMEMBERED * frames).sum().clamp(max=len(sensor.memories) - 1)
    return volume.index_select(-1, longer.view(1)).squeeze(-1)


def _moved(state: OdometryState, histograms: Tensor, frames: int, given: Tensor, rig: Rig) -> OdometryState:
    """With the camera's new pose."""
    surfaces = surfaces_of(_in_memory(state.key_counts, frames, rig.sensor), rig.key)
    weight = surfaces.share.sum((1, 2))
    distance = ((surfaces.distance * surfaces.share).sum((1, 2)) + state.scale[:, 0]) / (weight + 1)
    usual = motion.usual_change(rig.grid, distance.clamp(min=1))
    is_given = (given[:, 3, 3] * state.given[:, 3, 3]) > 0
    told = poses.twist_of(poses.scaled(poses.inverse(state.given) @ given, 1 / rig.metres))
    step = _either(is_given, told + frames * state.slip, motion.KEPT * frames * state.velocity)
    change, guess = motion.change_of(step, usual), state.in_key @ poses.pose_of(step)
    broad = torch.diag_embed(change**-2)
    fit = aligned(histograms, rig.grid, surfaces, rig.key, guess, broad)
    as_told = state.in_key @ poses.pose_of(told)
    error, aliased = motion.given_error(told, usual), motion.aliasing(rig.grid, distance)
    corrected, prior, distrust = motion.with_given(fit, as_told, error, broad, aliased)

    tracked = fit.found > _FOUND
    pose = _either(tracked, _either(is_given, corrected, fit.pose), _either(is_given, as_told, state.in_key))
    step = poses.inverse(state.in_key) @ pose
    is_first = state.scale[:, 1] == 0
    noise = torch.diag_embed(change**2)
    noise = _either(is_given, torch.linalg.inv_ex(prior).inverse, noise) * ~is_first.view(-1, 1, 1)
    information = motion.true_information(fit, usual) * tracked.view(-1, 1, 1)

    is_lost = (~tracked & ~is_given & ~is_first).view(-1, 1, 1)
    jump = _JUMP * torch.stack([torch.ones_like(distance), distance], 1).repeat_interleave(3, 1)

    unmoved = surfaces_of(_in_memory(as_volume(state.counts), frames, rig.sensor), rig.grid)
    unmoved_odds = compared(histograms, unmoved, rig.grid)[2]
    now, twist = poses.orthonormal(state.pose @ poses.scaled(step, rig.metres)), poses.twist_of(step)
    return replaced(
        state,
        pose=now,
        tracked=tracked.to(pose),
        key_slopes=torch.stack([surfaces.across, surfaces.down], -1),
        gain=_GAIN_KEPT * state.gain + gain_of(fit, unmoved_odds, twist, distance, rig.grid),
        in_key=poses.orthonormal(pose),
        velocity=twist / frames,
        doubt=motion.updated(state.doubt, ~is_given * torch.ones_like(distance), noise, information),
        key_doubt=state.key_doubt + is_lost * torch.diag_embed(jump**2),
        given=given,
        slip=(twist - told) / frames * (distrust * is_given * tracked).unsqueeze(1),
        origin=_either(state.origin[:, 3, 3] > 0, state.origin, given @ poses.inverse(now)),
        scale=torch.stack([distance, torch.full_like(distance, frames)], 1),
    )


def _seen_in(state: OdometryState, grid: Grid, rig: Rig) -> tuple[Tensor, Tensor, Tensor]:
    """The key frame's exposure and age for the camera's `grid`, its slopes, and where it has any."""
    near = seen_at(grid, rig.key, state.in_key, state.scale[:, :1, None])
    times, slopes = (x.flatten(0, 2)[near.pixel] for x in (state.key_times, state.key_slopes))
    return times, slopes * near.inside.unsqueeze(-1), near.inside[..., None, None]


def _renewed(state: OdometryState, rig: Rig) -> OdometryState:
    twist, camera = poses.twist_of(state.in_key), rig.grid.camera
    turn, aside, ahead = twist[:, :3].norm(dim=1), twist[:, 3:5].norm(dim=1), twist[:, 5].abs()
    distance = state.scale[:, 0].clamp(min=1)
    due = ((turn + aside / distance) * camera.fx > rig.margin + 0.5) | (ahead > _ZOOM * distance)
    if can_peek(due) and not due.any():
        return state
    times, slopes, inside = _seen_in(state, rig.key, rig)
    back = poses.adjoint(poses.inverse(state.in_key))
    fresh = {
        "key_counts": rig.move(
            state.key_counts, state.key_slopes, rig.key, rig.key, state.in_key, state.scale[:, 0]
        )
        * inside,
        "key_times": times * inside,
        "key_slopes": slopes,
        "in_key": poses.identity(turn).expand_as(state.in_key),
        "key_doubt": back @ state.key_doubt @ back.mT + state.doubt[:, :6, :6],
        "doubt": functional.pad(state.doubt[:, 6:, 6:], (6, 0, 6, 0)),
    }
    if can_peek(due) and due.all():
        return replaced(state, **fresh)
    return replaced(state, **{name: _either(due, x, getattr(state, name)) for name, x in fresh.items()})


def faded(state: OdometryState, frames: int, sensor: Sensor) -> OdometryState:
    kept = kept_after(sensor.memories, torch.full_like(sensor.memories[0], frames))
    exposure, age = state.key_times.unbind(-2)
    counts = functional.threshold(kept * state.key_counts, 1e-12, 0.0, inplace=True)
    return replaced(
        state, key_counts=counts, key_times=kept * torch.stack([exposure, age + frames * exposure], -2)
    )


def followed(state: OdometryState, histograms: Tensor, frames: int, given: Tensor, rig: Rig) -> OdometryState:
    """After `histograms` (B, H, W, cells) of so many `frames`, which the unmoved state has yet to count."""
    state = faded(_renewed(_moved(state, histograms, frames, given, rig), rig), frames, rig.sensor)
    ages, back = torch.arange(frames, device=histograms.device).to(histograms), poses.inverse(state.in_key)
    weights = kept_after(rig.sensor.memories, ages)
    inside = seen_at(rig.key, rig.grid, back, state.scale[:, :1, None]).inside[..., None, None]
    photons = (
        rig.move(
            histograms.unsqueeze(-1),
            _seen_in(state, rig.grid, rig)[1],
            rig.grid,
            rig.key,
            back,
            state.scale[:, 0],
        )
        * inside
    )
    carried, unit = poses.adjoint(back), torch.ones_like(state.velocity[0])
    unit[3:] = rig.metres
    return replaced(
        state,
        key_counts=state.key_counts.addcmul_(photons, weights.mean(0)),
        key_times=state.key_times + inside * torch.stack([weights.sum(0), ages @ weights]),
        covariance=(carried @ state.key_doubt @ carried.mT + state.doubt[:, :6, :6])
        * unit
        * unit.unsqueeze(1),
    )


def gaining(state: OdometryState) -> Tensor:
    """(B, H, W): where the key frame has foretold the photons better than the unmoved counts."""
    return (state.gain > _LEAST_GAIN) & (state.tracked > 0).view(-1, 1, 1)


def in_view(state: OdometryState, is_moved: Tensor, rig: Rig) -> PyramidState:
    """The pyramid's state, with the key frame's long memories in the pixels that are moved."""
    plain = state.plain
    times, _, inside = _seen_in(state, rig.grid, rig)
    taken = (
        is_moved[..., None, None] & inside & (rig.sensor.memories > state.scale[:, 1].view(-1, 1, 1, 1, 1))
    )
    # At the rim of what the key frame has seen, a nearer or farther surface may lie beyond it.
    for share in _PARALLAX:
        near = seen_at(rig.grid, rig.key, state.in_key, share * state.scale[:, :1, None])
        there = state.key_times.flatten(0, 2)[:, :1, -1:][near.pixel]
        taken = taken & (there > 0.5 * times[..., :1, -1:])
    counts = rig.move(state.key_counts, state.key_slopes, rig.key, rig.grid, state.in_key, state.scale[:, 0])
    own = torch.stack([plain.exposure, plain.age], -1).movedim(1, -1)
    exposure, age = torch.where(taken, times, own).movedim(-1, 1).unbind(-1)
    counts = as_field(torch.where(taken, counts, as_volume(plain.counts)))
    return replaced(plain, exposure=exposure, age=age, counts=counts)
