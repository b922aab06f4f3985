"""What a pyramid should say of each pixel."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from torch import Tensor

from ..simulation.episodes.episode import Episode

_NEARLY_AS_STRONG = 0.6, 0.9  # of the strongest's returns, for a surface to tie: in faint and bright light
_HOT = 4.0  # a hot pixel's light, over that of those around it
_SEEN = 4.5  # returns a pixel, without which a scene's surfaces cannot be told from its sky
# Pulse widths within which rays are one surface's: any rays, and one solid's.
_UNRESOLVED, _ONE_SURFACE = (2.0, 11.0)


class Labels(NamedTuple):
    """Each is (P,), in pulse widths. NaN is unknown, and a range of +inf is no surface.

    A pixel that has an area sees a sloping surface at a range of ranges. An extent is half of that.
    """

    tof: Tensor  # of the strongest surface that the pixel sees directly
    extent: Tensor
    other: Tensor  # of the next strongest
    other_extent: Tensor
    tie: Tensor  # the same range, where it is nearly as strong
    unclear: Tensor  # of a pulse that may be called a surface or not
    unclear_extent: Tensor
    free: Tensor  # 1 where there is no surface, and one would have been seen
    velocity: Tensor


class _Surface(NamedTuple):
    tof: np.ndarray
    extent: np.ndarray
    returns: np.ndarray


def _surfaces(episode: Episode, frame: int, time: float) -> list[_Surface]:
    """The strongest surface that the timer can reach, the next, and all others as one."""
    light, shape = episode.light(np.array([frame]), np.array([time])), (1, *episode.draft.shape)
    assert light.rays is not None
    screens = [
        [np.broadcast_to(x, shape)[..., None] for x in (*screen, 0, 10**7)] for screen in light.surfaces[1:]
    ]
    tof, returns, span, solid = (np.concatenate(x, -1)[0] for x in zip(light.rays, *screens, strict=True))
    reached = (tof > 0) & (tof < episode.conditions.timer_span * episode.draft.period)
    # A black surface counts too.
    left, tof = (reached & (solid >= 0) & ((returns > 0) | (solid < 10**7)), np.where(reached, tof, 0))
    gap = abs(tof[..., None] - tof[..., None, :])
    same = gap < np.where(solid[..., None] == solid[..., None, :], _ONE_SURFACE, _UNRESOLVED)
    found = []
    for rank in range(3):
        strength = np.where(left, (same * (left * returns)[..., None, :]).sum(-1), -1)
        part = left & (
            np.take_along_axis(same, strength.argmax(-1)[..., None, None], -2)[..., 0, :] | (rank == 2)
        )
        near, far = np.where(part, tof - span / 2, 1e9).min(-1), np.where(part, tof + span / 2, -1e9).max(-1)
        middle = (near + far) / 2 if rank == 2 else (tof * part).sum(-1) / np.maximum(part.sum(-1), 1)
        found.append(
            _Surface(
                np.where(part.any(-1), middle, np.inf), (far - near).clip(0) / 2, (returns * part).sum(-1)
            )
        )
        left = left & ~part
    return found


def _velocity(episode: Episode, frame: int, tof: np.ndarray) -> np.ndarray:
    """Of the range in each pixel, over the time in which the scene moves a little; unknown at edges."""
    draft = episode.draft
    if not draft.speed and not draft.approach:
        return np.where(np.isfinite(tof), 0.0, np.nan)
    span = min(0.4 / (draft.speed + 1e-9), 1 / (draft.approach + 1e-9), max(frame, 1))
    with np.errstate(invalid="ignore"):
        moved = tof - _surfaces(episode, frame, frame - span)[0].tof
    return np.where(abs(moved) < 6, moved / span, np.nan)


def labels_of(episode: Episode, moment: int) -> np.ndarray:
    """The fields of `Labels` as (fields, H, W), once `moment` frames have gone by."""
    draft, conditions, light = episode.draft, episode.conditions, episode.light(np.array([moment - 1]))
    first, other, rest = _surfaces(episode, moment - 1, moment - 1)
    if conditions.flash:
        lit = light.strays[-1].returns[0] > 0
        rest = rest._replace(tof=np.where(lit, light.strays[-1].tof[0], rest.tof), extent=rest.extent * ~lit)
    haze, fog = (np.broadcast_to(x, (1, *draft.shape))[0] for x in (light.ambient + light.fog, light.fog))
    # Free space cannot be told from a covered, dead, hot, dazzled or fogged pixel.
    dazzled = haze > 5 * conditions.pulses_per_frame if conditions.pulses_per_frame else haze > 8
    fogged = fog > 4 * np.maximum(haze - fog, 3 * draft.returns)
    free = np.isinf(first.tof) & (haze > 0) & ~dazzled & ~fogged & draft.alive
    free &= (draft.evidence > _SEEN) & (haze < _HOT * median_filter(haze, 5))
    tof, second = first.tof, other.tof
    if conditions.depth:  # such a surface has no one range, and is still no free space
        tof, second = (np.where(np.isinf(x), np.inf, np.nan) for x in (tof, second))
    nearly = np.clip(1 - 3 / np.sqrt(draft.evidence), *_NEARLY_AS_STRONG)
    tie = np.where(other.returns > nearly * first.returns, second, np.nan)
    velocity = _velocity(episode, moment - 1, tof)
    fields = tof, first.extent, second, other.extent, tie, rest.tof, rest.extent, free, velocity
    return np.stack(fields).astype(np.float32)
