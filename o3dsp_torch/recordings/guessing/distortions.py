"""Warns of what the shapes of the histograms give away: reversed time, stray light and pile-up."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..photons import Detections

_CELLS, _GROUP_PHOTONS, _MOST_GROUPS = 1024, 400, 1024
_SLACK = 0.2  # of a patch's side: pixels that fall a little short are not merged, which would blur the scene
_OUTSIZED = 10  # times the photons of a bright pixel, which only a faulty one has
_SIGMAS = 6.0
_MOST, _NEARLY_ALL = 0.75, 0.9  # shares of the groups

_EARLY_TAIL = 0.05  # of a pulse's photons, beyond those in its late tail

_BROAD = 2.0  # a hump's width, over that of the scene's sharper returns
# Fog, which the filters learn, rises within this share of the gate, and falls slower.
_FOG, _SKEWED = (0.05, 2.0)
_SOME = 0.2  # share of the groups that have a scene, and in which the hump outweighs it
_FADED = 0.04  # of a hump's height, where it ends

_CONTRAST = 1.4  # of the brightest quarter of a surface's pixels, over the dimmest
_WALK, _NARROWING = 0.15, 0.02  # in pulse widths, between those quarters
_SHADOW, _LEVEL = 0.7, 0.1  # the background behind a peak over that before it; how even the latter is


class Pooled(NamedTuple):
    """Histograms (groups, cells) of patches of pixels and stretches of time that have enough photons."""

    counts: np.ndarray
    width: float  # of a cell

    @classmethod
    def of(
        cls, photons: Detections, shape: tuple[int, int], period: float, tick: float, stretches: int
    ) -> "Pooled":
        """`stretches` is the most into which the frames may be cut."""
        width = tick * math.ceil(period / _CELLS / tick) if tick else period / _CELLS
        totals = np.bincount(photons.pixel, minlength=shape[0] * shape[1])
        most = _OUTSIZED * max(np.quantile(totals, 0.95), 1)
        photons = Detections(*(field[(totals <= most)[photons.pixel]] for field in photons))
        share = len(photons.time) / (shape[0] * shape[1] * _GROUP_PHOTONS)
        side = max(1, math.ceil(max(share, 1e-9) ** -0.5 - _SLACK))
        stretches = int(np.clip(share, 1, stretches))
        row, column = divmod(photons.pixel, shape[1])
        stretch = photons.frame * stretches // (photons.frame.max(initial=0) + 1)
        patch = row // side * shape[1] + column // side
        group = np.unique(patch * stretches + stretch, return_inverse=True)[1]
        step, cells = group.max(initial=0) // _MOST_GROUPS + 1, max(1, int(period / width + 1e-6))
        cell = (photons.time / width + 1e-3).astype(int)
        used = (group % step == 0) & (cell < cells)
        size = (group.max(initial=0) // step + 1) * cells
        counts = np.bincount(group[used] // step * cells + cell[used], minlength=size)
        return cls(counts.reshape(-1, cells).astype(float), width)


def _peaks(counts: np.ndarray, std: float) -> np.ndarray:
    """Of each group, in cells from the start of the first, where a window about the highest one balances."""
    cells, excess = np.arange(counts.shape[1]) + 0.5, counts - np.median(counts, -1, keepdims=True)
    place = ndimage.gaussian_filter1d(counts, std).argmax(-1) + 0.5
    for _ in range(4):
        weights = excess.clip(0) * np.exp(-0.5 * ((cells - place[:, None]) / std) ** 2) + 1e-30
        place = (weights * cells).sum(-1) / weights.sum(-1)
    return place


def _around(counts: np.ndarray, peaks: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(groups, len(edges) - 1): the counts between these distances from the peak; NaN beyond the gate."""
    totals, cells = np.pad(counts.cumsum(-1), ((0, 0), (1, 0))), np.arange(counts.shape[1] + 1)
    found = [
        np.interp(at + edges, cells, line, np.nan, np.nan) for at, line in zip(peaks, totals, strict=True)
    ]
    return np.diff(found)


def is_reversed(pooled: Pooled, pulse_std: float) -> bool:
    """Whether the pulse's tail comes before its peak. No laser or SPAD makes that shape."""
    std = max(pulse_std / pooled.width, 0.8)
    parts = _around(pooled.counts, _peaks(pooled.counts, std), std * np.array([-8, -5, -2, 2, 5, 8]))
    far_before, before, core, after, far_after = parts[np.isfinite(parts).all(-1)].T
    pulse = core - (far_before + far_after) * 2 / 3
    lit = pulse > _SIGMAS * np.sqrt(core + 1)
    lead = ((before - far_before) - abs(after - far_after))[lit]
    noise = np.sqrt((far_before + before + after + far_after)[lit].sum() + 1)
    return bool(
        lead.sum() > max(_EARLY_TAIL * pulse[lit].sum(), _SIGMAS * noise) and np.mean(lead > 0) > _MOST
    )


def _widths(excess: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each group's highest peak: its photons within `reach` cells, and those over its height."""
    near = abs(np.arange(excess.shape[1]) - excess.argmax(-1)[:, None]) <= reach
    top = excess.max(-1)
    photons = (excess * (near & (excess > top[:, None] / 4))).sum(-1)
    return photons, photons / np.maximum(top, 1e-9)


def gate_beside_hump(pooled: Pooled) -> tuple[float, float] | None:
    """The part of the gate to keep, if all pixels have one broad hump that outweighs a sharper scene."""
    cells = pooled.counts.shape[1]
    smooth = ndimage.gaussian_filter1d(pooled.counts, max(0.5, cells / 512))
    floor = np.quantile(smooth, 0.3, -1, keepdims=True)
    excess = smooth - floor
    common = np.quantile(excess, 1 - _NEARLY_ALL, 0)
    top = int(common.argmax())
    if cells < 32 or len(smooth) < 4 or common[top] < 2 * math.sqrt(np.median(floor) + 1):
        return None
    faded = np.flatnonzero(np.pad(common, 1) < _FADED * common[top]) - 1
    start, stop = int(faded[faded < top].max()) + 1, int(faded[faded > top].min())
    reach = int(np.count_nonzero(common[start:stop] > common[top] / 2))
    if top - reach < _FOG * cells and stop - top > _SKEWED * (top - start):
        return None
    inside = (start <= np.arange(cells)) & (np.arange(cells) < stop)
    # The hump's own flanks only fall, so a scene is what rises from them.
    rises = np.zeros_like(excess)
    for side in (np.arange(start - 1, -1, -1), np.arange(stop, cells)):
        rises[:, side] = excess[:, side] - np.minimum.accumulate(excess[:, side], -1).clip(0)
    (hump, broad), (scene, sharp) = (_widths(part, 2 * reach) for part in (excess * inside, rises))
    lit = scene > _SIGMAS * np.sqrt(scene + floor[:, 0] * sharp + 1)
    if np.mean(lit & (hump > scene / 2)) < _SOME or np.median(broad) < _BROAD * np.median(sharp[lit]):
        return None
    is_behind = np.mean(rises[lit].argmax(-1) >= stop) > 0.5
    return (stop * pooled.width, math.inf) if is_behind else (0.0, (start - 1) * pooled.width)


def _walks(counts: np.ndarray, peaks: np.ndarray, std: float) -> bool:
    """Whether the brighter pixels of one surface are both earlier and narrower than the dimmer ones."""
    offsets = np.arange(counts.shape[1]) + 0.5 - np.median(peaks)
    same, near = abs(peaks - np.median(peaks)) < 1.5 * std, abs(offsets) < 4.5 * std
    excess = (counts - np.median(counts, -1, keepdims=True))[same][:, near]
    photons = excess.sum(-1)
    if len(photons) < 8 or np.quantile(photons, 0.1) < 50:
        return False
    excess, photons = excess[photons > 25], photons[photons > 25]
    mean = excess @ offsets[near] / photons
    width = np.sqrt((excess @ offsets[near] ** 2 / photons - mean**2).clip(0))
    order, quarter = photons.argsort(), max(2, len(photons) // 4)
    dim, bright = order[:quarter], order[-quarter:]

    def falls(values: np.ndarray, least: float) -> bool:
        noise = math.sqrt((values[dim].var() + values[bright].var()) / quarter)
        return bool(values[dim].mean() - values[bright].mean() > max(least * std, _SIGMAS / 2 * noise))

    has_contrast = photons[bright].mean() > _CONTRAST * photons[dim].mean()
    return bool(has_contrast) and falls(mean, _WALK) and falls(width, _NARROWING)


def _casts_shadows(counts: np.ndarray, peaks: np.ndarray, std: float) -> bool:
    """Whether an even background drops at the peak, since the detector is dead after its first photon."""
    parts = _around(counts, peaks, std * np.array([-17, -11, -5, 5, 11]))
    earlier, before, _, after = parts[np.isfinite(parts).all(-1)].sum(0)
    is_even = abs(earlier - before) < _LEVEL * before
    if not is_even:
        return False
    expected = before * min(1.0, before / earlier) ** (16 / 6)  # daylight fades by itself, and moves no peak
    return bool(after < _SHADOW * expected and expected - after > _SIGMAS * math.sqrt(expected + after))


def piles_up(pooled: Pooled, pulse_std: float) -> bool:
    std = max(pulse_std / pooled.width, 0.5)
    peaks = _peaks(pooled.counts, std)
    return _walks(pooled.counts, peaks, std) or _casts_shadows(pooled.counts, peaks, std)
