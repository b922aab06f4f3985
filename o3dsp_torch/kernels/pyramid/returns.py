"""The fused twin of `first_returns`."""

import math
from typing import Any, NamedTuple

from ..simd import inlined, kernel
from .counts import Constants, Pixels, box_at, count_at, height_of

# The rows of `work`.
_COUNTS, _FLOOR, _PULSE, _RESPONSE, _OWN, _HEIGHT, _SEEN, _FLOORS, WORK = range(0, 9 * 32, 32)


class Tables(NamedTuple):
    box: Any  # this and the next four are a `Detection`
    seen: Any
    floor: Any
    vanished: Any
    blocks: Any
    bin_width: Any
    lobes: Any  # (pixels of an image or 1, 3, parts)
    told: Any  # (pixels of an image or 1, cells), or (1, 1) with no clutter
    starts: Any  # each level's first box


@inlined
def _changed(p: Pixels, pixel: int, k: int, shorter: float, longer: float, slack: float, c: Constants) -> Any:
    """Between memory `k`, which holds `shorter`, and the next."""
    due = math.sqrt(longer * p.exposure[pixel, k] / p.exposure[pixel, k + 1] + 0.25)
    return abs(math.sqrt(shorter + 0.25) - due) - due * slack / 2 > c.changed * p.noise[pixel, k]


@inlined
def _memories(work: Any, pixel: int, first: int, p: Pixels, t: Tables, c: Constants) -> tuple[int, int]:
    """`memory` and `steady`."""
    memory = steady = last = p.exposure.shape[1] - 1
    for part in range(6):
        for k in range(last + 1 if part == 5 else memory + 1):
            if part < 4:
                work[k] = box_at(p, pixel, first - c.ahead + 3 * part + 1, k)
            else:
                work[k] = t.seen[pixel, k] if part == 4 else 0.0
            for block in range(t.blocks.shape[1] * (part == 5)):
                work[k] += t.blocks[pixel, block, k]
            if k and _changed(p, pixel, k - 1, work[k - 1], work[k], c.flicker * (part == 5), c):
                memory, steady = (memory, k - 1) if part == 5 else (k - 1, steady)
                break
    return memory, steady


@inlined
def _smoothed(work: Any, at: int, side: float) -> Any:
    """Around `at + 1`."""
    return work[at + 1] + side * (work[at] + work[at + 2])


@inlined
def _vertex(work: Any, peak: int, scale: float) -> tuple[float, float]:
    before, after = math.log(scale * work[peak - 1] + 0.01), math.log(scale * work[peak + 1] + 0.01)
    variance = 1 / max(2 * math.log(scale * work[peak] + 0.01) - before - after, 0.01)
    return min(max(0.5 * (after - before) * variance, -1.0), 1.0), variance


@inlined
def _shoulder(work: Any, gap: float, cell: float, variance: float, noise: float, c: Constants) -> Any:
    """`gap` is that of the window's first cell."""
    taps = c.ahead + 1 + c.behind
    ahead = min(max(math.ceil((-c.shoulder - gap) / cell), 0), taps)
    height, onset = 0.0, taps - 2
    for k in range(min(ahead, taps - 2) - 1, -1, -1):
        seen = allowed = 0.0
        for j in range(k, min(k + 3, ahead)):
            seen, allowed = seen + work[_COUNTS + j], allowed + work[_FLOOR + j] + c.misfit * work[_PULSE + j]
        here = height_of(seen, allowed, noise)
        height, onset = max(height, here), k if here > c.lasts else onset
    photons, most, top, allowance = 0.0, 0.0, 0, max(work[_FLOOR] - work[_COUNTS], 0.0)
    for k in range(taps):
        excess = max(work[_COUNTS + k] - work[_FLOOR + k] + allowance - work[_PULSE + k] / 2, 0.0)
        work[_OWN + k] = excess if k < ahead and k <= onset + 3 else 0.0
        photons, most = photons + work[_OWN + k], max(most, work[_OWN + k])
    while work[_OWN + top] < c.risen * most:
        top += 1
    top = max(top, 1)
    rise = math.log((work[_OWN + top] + 1) / (work[_OWN + top - 1] + 1))
    return height, photons, min(gap + (top - 0.5) * cell + variance * rise / cell, -c.shoulder)


@kernel
def _fitted(work: Any, pixel: int, first: int, cell: float, noise: float, t: Tables, c: Constants) -> Any:
    """A `Fit` to the window in `work`. Its peak is -1 where none fits."""
    taps, most, peak = c.ahead + 1 + c.behind, -1e30, -1
    for k in range(taps - 2):
        work[_HEIGHT + k] = height_of(_smoothed(work, _COUNTS + k, 1), _smoothed(work, _FLOOR + k, 1), noise)
        most = max(most, work[_HEIGHT + k]) if k < 3 + c.ahead else most
    side = c.side_tap / (1 + (most / c.sharp) ** 2)
    for k in range(taps - 2):
        work[_RESPONSE + k] = max(_smoothed(work, _COUNTS + k, side) - _smoothed(work, _FLOOR + k, side), 0.0)
    for k in range(taps - 4, 0, -1):
        if work[_HEIGHT + k] > c.lasts and (k == taps - 4 or work[_RESPONSE + k] > work[_RESPONSE + k + 1]):
            peak = k
    if peak < 0:
        return peak, 0.0, 0.0, 0.0, 0.0
    offset, variance = _vertex(work, _RESPONSE + peak, 1.0)
    gap, blur = -(peak + 1 + offset) * cell, (cell**2 + t.bin_width[pixel] ** 2) / 6

    row, sharpness = pixel % len(t.lobes), 0.0
    for k in range(taps):
        work[_PULSE + k] = 0.0
    for part in range(t.lobes.shape[2]):
        spread = t.lobes[row, 2, part] ** 2 + blur
        sharpness += t.lobes[row, 0, part] / t.lobes[row, 2, part] ** 2
        scale = cell * t.lobes[row, 0, part] / math.sqrt(2 * math.pi * spread)
        for k in range(peak + 4):  # nothing later is looked at
            power = -0.5 * (gap + k * cell - t.lobes[row, 1, part]) ** 2 / spread
            work[_PULSE + k] += scale * math.exp(power) if power > -40 else 0.0
    for k in range(peak - 1, peak + 2):
        work[_OWN + k] = _smoothed(work, _PULSE + k, side)
    photons = work[_RESPONSE + peak] / max(work[_OWN + peak], 0.01)
    error = 2 * noise * math.sqrt(photons + _smoothed(work, _FLOOR + peak, 1) + 1) / (photons + 1)
    narrow = _vertex(work, _OWN + peak, 1e3)[1]
    spread = min(max(variance * (1 - 3 * error) - narrow, 0.0) * cell**2, c.widest**2)
    spread, tof = spread + t.bin_width[pixel] ** 2 / 12, (first - c.ahead) * cell - gap
    for k in range(taps):
        work[_PULSE + k] *= photons
    height, ahead, lead = _shoulder(work, gap, cell, blur + 1 / sharpness, noise, c)
    if height > c.lasts:
        return peak, tof + lead, math.sqrt(c.shoulder_std**2 + spread / 4 + 1e-6), ahead, height
    return peak, tof, math.sqrt(spread + (1 + blur) * error**2 + 1e-6), photons, 0.0


@inlined
def _block(t: Tables, pixel: int, block: int, memory: int) -> Any:
    return t.blocks[pixel, block, memory] if 0 <= block < t.blocks.shape[1] else 0.0


@inlined
def _centroid(work: Any, pixel: int, first: int, merged: int, memory: int, t: Tables, c: Constants) -> Any:
    for k in range(3):
        merging = _smoothed(work, _COUNTS + 3 * k, 1) if merged == 3 else work[_COUNTS + c.ahead - 1 + k]
        work[_OWN + k] = _block(t, pixel, first // 9 + k - 1, memory) if merged == 9 else merging
    least = min(work[_OWN], work[_OWN + 1], work[_OWN + 2])
    return merged * (work[_OWN + 2] - work[_OWN]) / (_smoothed(work, _OWN, 1) - 1.5 * least + 3e-6)


@inlined
def _lasting(work: Any, pixel: int, memory: int, p: Pixels, c: Constants) -> tuple[float, float, bool]:
    """The excess's rate, `lacking` and `is_rest`, from each memory's box and floor in `work`."""
    rate = max(work[_SEEN + memory] - work[_FLOORS + memory], 0.0) / p.exposure[pixel, memory]
    lacking, brightest, is_back = 0.0, 0.0, False
    for k in range(p.exposure.shape[1]):
        seen, floor, noise = work[_SEEN + k], work[_FLOORS + k], c.noise * p.noise[pixel, k]
        work[_HEIGHT + k] = height = height_of(seen, floor, noise)
        brightest = max(brightest, (seen - floor) / p.exposure[pixel, k] * (height > c.lasts))
        if k < memory and not is_back:
            due, offset = floor + rate * p.exposure[pixel, k], p.anscombe[pixel, k]
            deficit = height_of(due + offset, seen + offset, c.correlated * noise)
            is_back = height > c.lasts and deficit < 1
            lacking = lacking if is_back else max(lacking, deficit)
    return rate, lacking, brightest > c.faded * rate


@kernel
def first_returns(low: int, high: int, work: Any, p: Pixels, t: Tables, c: Constants, values: Any) -> None:
    """Fills `values` (fields of `Returns`, P), which start as zeros."""
    has_clutter = t.told.shape[1] > 1
    for pixel in range(low, high):
        box, row = max(t.box[pixel], 0), pixel % len(t.told)
        level = int(box >= t.starts[1]) + int(box >= t.starts[2])
        merged = 9 if level == 2 else 1 + 2 * level
        first = (box - t.starts[level]) * merged
        memory, steady = _memories(work, pixel, first, p, t, c)
        values[-1, pixel] = steady
        if t.box[pixel] < 0:
            continue

        floor, exposure = t.floor[pixel, memory], p.exposure[pixel, memory]
        for k in range(c.ahead + 1 + c.behind):
            told = t.told[row, min(max(first - c.ahead + k, 0), p.cells - 1)] if has_clutter else 0.0
            work[_COUNTS + k] = count_at(p, pixel, first - c.ahead + k, memory)
            work[_FLOOR + k] = floor / 3 + c.dirty * told * exposure
        peak, tof, std, photons, shoulder = -1, 0.0, 0.0, 0.0, 0.0
        if merged == 1:
            noise = c.noise * p.noise[pixel, memory]
            peak, tof, std, photons, shoulder = _fitted(work, pixel, first, p.cell, noise, t, c)
        middle, width, fits = (first + (merged - 1) / 2) * p.cell, 3 * merged * p.cell, peak >= 0
        start = middle - width / 2
        if not fits:
            tof, std = middle + p.cell * _centroid(work, pixel, first, merged, memory, t, c), width / 12**0.5
        elif tof < middle + (c.flank + 2) * p.cell:
            margin = c.margin if shoulder else math.sqrt(1 + 4 * std**2)
            start = min(max(tof - margin, start), middle + p.cell)

        told = max(_smoothed(work, _FLOOR + peak, 1) - floor, 0.0) / exposure if fits and has_clutter else 0.0
        for k in range(p.exposure.shape[1]):
            work[_SEEN + k] = box_at(p, pixel, first - c.ahead + peak + 1, k) if fits else t.seen[pixel, k]
            work[_FLOORS + k] = t.floor[pixel, k] + told * p.exposure[pixel, k]
        rate, lacking, is_rest = _lasting(work, pixel, memory, p, c)
        height, rate = work[_HEIGHT + memory], photons / exposure if fits else rate
        lasts = height > c.lasts and lacking < min(height * c.doubt[0 if is_rest else 1], c.lacking)
        whole = _block(t, pixel, first // 9, memory) + _block(t, pixel, first // 9 + 1, memory)
        light = rate if has_clutter else max(rate, (whole - 6 * floor / merged) / exposure)

        values[0, pixel], values[1, pixel] = 1, lasts or (height > c.lasts and not is_rest)
        values[2, pixel], values[3, pixel] = lasts, lasts and work[_HEIGHT + min(memory, steady)] > c.lasts
        values[4, pixel], values[5, pixel], values[6, pixel] = tof, std, start
        values[7, pixel], values[8, pixel], values[9, pixel] = tof + 1 + 3 * std * (not fits), rate, light
        values[10, pixel], values[11, pixel] = shoulder if shoulder else height, lacking
        values[12, pixel], values[13, pixel], values[14, pixel] = fits and not shoulder, floor, memory
