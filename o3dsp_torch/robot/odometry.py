"""Carries a filter's state along with a camera whose motion is known."""

from typing import Any

import torch
from torch import Tensor

from ..filters.backends import can_peek
from ..filters.base import PhotonFilter, State
from ..geometry import Camera, Timing

_FAR = 1000.0  # periods, at which a step aside moves nothing


def _take(image: Tensor, index: Tensor) -> Tensor:
    """`image` (..., any channel axes, H, W) at the flat pixel `index` (..., H, W)."""
    at, channels = index.ndim - 2, image.ndim - index.ndim
    if channels > 1:  # the pyramid keeps each pixel's values together
        rows = image.movedim((-2, -1), (at, at + 1)).transpose(-2, -1).flatten(at, at + 1)
        taken = rows.gather(at, index.flatten(-2)[..., None, None].expand_as(rows))
        return taken.unflatten(at, index.shape[-2:]).transpose(-2, -1).movedim((at, at + 1), (-2, -1))
    flat = image.flatten(-2)
    return flat.gather(
        -1, (index.flatten(-2).unsqueeze(-2) if channels else index.flatten(-2)).expand_as(flat)
    ).view_as(image)


class StateWarper:
    """Moves whole pixels of a state, so that no two surfaces are ever blended.

    It remembers the fraction of a pixel that each move left over, so small motions add up. Use one
    warper for each state. `timing` must suit the layer's times, which count from the gate's start.
    """

    def __init__(self, layer: PhotonFilter[Any], camera: Camera, timing: Timing) -> None:
        self._layer, self._camera, self._timing = layer, camera, timing
        self._left_over: Tensor | None = None  # (..., 2, H, W): where each pixel's content really is

    def __call__(
        self, state: State, rotation: Any, translation: Any = None, *, surfaces: Tensor | None = None
    ) -> State:
        """`state` as the camera sees it after moving. Pixels that come into view start afresh.

        `rotation` (..., 3, 3) and `translation` (..., 3), in metres, are the new pose in the old
        optical frame: a point at p for the new camera was at rotation @ p + translation.

        `surfaces` (..., H, W) are the times of the surfaces that a recent map is sure of, and NaN elsewhere.
        Without them, an empty pixel moves by the range of its noise, and its copies can pass for a surface.

        A pose that is not finite is an error on the CPU. Elsewhere, looking would wait for the device,
        so that sequence starts afresh.
        """
        layer, camera, timing = self._layer, self._camera, self._timing
        tof = layer.leading_tof(layer.check_state(state))
        if surfaces is not None:
            if surfaces.shape not in ((), tof.shape):
                raise ValueError(f"surfaces must be a map of {tuple(tof.shape)}, got {tuple(surfaces.shape)}")
            tof = surfaces.to(tof).nan_to_num(_FAR * layer.period).expand_as(tof)
        translation = tof.new_zeros(3) if translation is None else translation
        rotation, translation = (
            torch.as_tensor(value, dtype=tof.dtype, device=tof.device) for value in (rotation, translation)
        )
        if tuple(tof.shape[-2:]) != (camera.height, camera.width):
            raise ValueError(
                f"the camera has {(camera.height, camera.width)} pixels, got a state of "
                f"{tuple(tof.shape[-2:])}"
            )
        if rotation.shape not in ((3, 3), (*tof.shape[:-2], 3, 3)) or translation.shape not in (
            (3,),
            (*tof.shape[:-2], 3),
        ):
            raise ValueError(
                f"rotation and translation must be (..., 3, 3) and (..., 3), got {tuple(rotation.shape)} "
                f"and {tuple(translation.shape)}"
            )
        known = rotation.isfinite().flatten(-2).all(-1) & translation.isfinite().all(-1)
        if can_peek(known) and not known.all():
            raise ValueError(
                "the pose must be finite, got NaN or infinity; skip the warp while odometry is lost"
            )
        rotation, translation = (value.nan_to_num(0.0, 0.0, 0.0) for value in (rotation, translation))
        rotation, translation = rotation[..., None, None, :, :], translation[..., None, None, :]
        pixels = camera.pixels(tof).expand(*tof.shape, 2)
        kind = tof.shape[:-2], tof.dtype, tof.device
        if (
            self._left_over is None
            or (self._left_over.shape[:-3], self._left_over.dtype, self._left_over.device) != kind
        ):
            with torch.inference_mode(False):  # it is changed in place, in any mode
                self._left_over = tof.new_zeros(*tof.shape[:-2], 2, *tof.shape[-2:])
        contents = torch.cat([self._left_over, timing.metres(tof).clamp(min=1e-3).unsqueeze(-3)], -3)

        # Where a pixel came from depends on the range found there, so look twice.
        turned, found = (rotation * camera.rays(pixels)[..., None, :]).sum(-1), contents.movedim(-3, -1)
        old_rays = turned
        for _ in range(2):
            distance = (old_rays * found[..., 2:] - translation).norm(dim=-1, keepdim=True)
            source = (camera.project(turned * distance + translation) - found[..., :2]).round()
            column, row = (
                source[..., 0].clamp(0, camera.width - 1),
                source[..., 1].clamp(0, camera.height - 1),
            )
            index = row.long() * camera.width + column.long()
            found = _take(contents, index).movedim(-3, -1)
            old_rays = camera.rays(source + found[..., :2])
        arrived = camera.project(((old_rays * found[..., 2:] - translation)[..., None] * rotation).sum(-2))
        # In place, so that a captured CUDA graph remembers it from one replay to the next.
        self._left_over.copy_((arrived - pixels).clamp(-0.5, 0.5).movedim(-1, -3).detach())
        unseen = (source != torch.stack([column, row], -1)).any(-1) | ~known[..., None, None]

        along, squared = (
            (old_rays * translation).sum(-1).unsqueeze(-3),
            (translation**2).sum(-1).unsqueeze(-3),
        )

        def nearer(times: Tensor) -> Tensor:
            metres = timing.metres(times).clamp(min=1e-3)
            change = (
                squared - 2 * metres * along
            )  # of the squared range; written so that no motion is exactly no change
            both = metres + (metres**2 + change).clamp(min=1e-12).sqrt()
            # What the camera has passed lies behind it. Left ahead, the background would gather into a peak.
            return times + torch.where(metres < along, -both, change / both) / timing.metres_per_bin

        moved = [_take(field, index) for field in state]
        return layer.reset(layer.retimed(layer.state_type(*moved), nearer), unseen)
