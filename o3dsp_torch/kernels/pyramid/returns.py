"""The fused twin of `first_returns`."""

import math
from typing import Any, NamedTuple

from ..simd import (
    LANES,
    full,
    half_to_the,
    inlined,
    kernel,
    lane,
    load,
    load_within,
    log2,
    maximum,
    minimum,
    store,
)
from .counts import Constants, Pixels, box_at, count_at, height_of, memories_of
from .lanes import bits, earlier, lowest_bit, prefetch

# The rows of `work`.
_COUNTS, _FLOOR, _PULSE, _RESPONSE, _OWN, _HEIGHT, _RAMP, WORK = range(0, 8 * 32, 32)
_TAPS = 16  # a window's cells are padded


class Tables(NamedTuple):
    box: Any  # this and the next four are a `Detection`
    seen: Any  # (P, LANES), as is the next
    floor: Any
    vanished: Any
    blocks: Any
    bin_width: Any
    lobes: Any  # (pixels of an image or 1, 3, parts)
    told: Any  # (pixels of an image or 1, cells), or (1, 1) with no clutter
    starts: Any  # each level's first box


@inlined
def _changed(seen: Any, p: Pixels, pixel: int, slack: float, c: Constants) -> Any:
    """As bits: the memories that differ from the next."""
    exposure, noise, _, _ = memories_of(p, pixel)
    due = math.sqrt(seen * (earlier(exposure) / exposure) + 0.25)
    change = abs(math.sqrt(earlier(seen) + 0.25) - due) - due * (slack / 2)
    return bits(change > c.changed * earlier(noise)) >> 1


@inlined
def _memories(pixel: int, first: int, p: Pixels, t: Tables, c: Constants) -> tuple[int, int]:
    """`memory` and `steady`."""
    photons, last = full(p.counts, 0.0), 1 << (p.exposure.shape[1] - 1)
    changed = last | _changed(load(t.seen, pixel * LANES), p, pixel, 0.0, c)
    for part in range(4):
        changed |= _changed(box_at(p, pixel, first - c.ahead + 3 * part + 1), p, pixel, 0.0, c)
    for block in range(t.blocks.shape[1]):
        photons += load_within(t.blocks, (pixel * t.blocks.shape[1] + block) * t.blocks.shape[2])
    return lowest_bit(changed), lowest_bit(last | _changed(photons, p, pixel, c.flicker, c))


@inlined
def _all_smoothed(work: Any, at: int, side: float) -> Any:
    return load(work, at + 1) + side * (load(work, at) + load(work, at + 2))


@inlined
def _smoothed(work: Any, at: int, side: float) -> Any:
    """Around `at + 1`."""
    return work[at + 1] + side * (work[at] + work[at + 2])


@inlined
def _vertex(work: Any, peak: int, scale: float) -> tuple[float, float]:
    logs = log2(scale * maximum(load(work, peak - 1), 0.0) + 0.01) * math.log(2)
    before, after = lane(logs, 0), lane(logs, 2)
    variance = 1 / max(2 * lane(logs, 1) - before - after, 0.01)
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
    if height <= c.lasts:
        return height, 0.0, 0.0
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


@inlined
def _fitted(work: Any, pixel: int, first: int, cell: float, noise: float, t: Tables, c: Constants) -> Any:
    """A `Fit` to the window in `work`. Its peak is -1 where none fits."""
    taps, most, peak = c.ahead + 1 + c.behind, -1e30, -1
    for k in range(0, _TAPS, LANES):
        seen, floor = _all_smoothed(work, _COUNTS + k, 1), _all_smoothed(work, _FLOOR + k, 1)
        store(work, _HEIGHT + k, height_of(seen, floor, noise))
    for k in range(3 + c.ahead):
        most = max(most, work[_HEIGHT + k])
    side = c.side_tap / (1 + (most / c.sharp) ** 2)
    for k in range(0, _TAPS, LANES):
        seen, floor = _all_smoothed(work, _COUNTS + k, side), _all_smoothed(work, _FLOOR + k, side)
        store(work, _RESPONSE + k, maximum(seen - floor, 0.0))
    for k in range(taps - 4, 0, -1):
        if work[_HEIGHT + k] > c.lasts and (k == taps - 4 or work[_RESPONSE + k] > work[_RESPONSE + k + 1]):
            peak = k
    if peak < 0:
        return peak, 0.0, 0.0, 0.0, 0.0
    offset, variance = _vertex(work, _RESPONSE + peak, 1.0)
    gap, blur = -(peak + 1 + offset) * cell, (cell**2 + t.bin_width[pixel] ** 2) / 6

    row, sharpness = pixel % len(t.lobes), 0.0
    for k in range(_PULSE, _PULSE + _TAPS, LANES):
        store(work, k, full(work, 0.0))
    for part in range(t.lobes.shape[2]):
        spread = t.lobes[row, 2, part] ** 2 + blur
        sharpness += t.lobes[row, 0, part] / t.lobes[row, 2, part] ** 2
        scale = cell * t.lobes[row, 0, part] / math.sqrt(2 * math.pi * spread)
        for k in range(0, _TAPS, LANES):
            late = load(work, _RAMP + k) * cell + (gap - t.lobes[row, 1, part])
            bell = half_to_the(minimum(late * late * (math.log2(math.e) / 2 / spread), 58.0))
            store(work, _PULSE + k, load(work, _PULSE + k) + scale * bell)
    for k in range(peak - 1, peak + 2):
        work[_OWN + k] = _smoothed(work, _PULSE + k, side)
    photons = work[_RESPONSE + peak] / max(work[_OWN + peak], 0.01)
    error = 2 * noise * math.sqrt(photons + _smoothed(work, _FLOOR + peak, 1) + 1) / (photons + 1)
    narrow = _vertex(work, _OWN + peak, 1e3)[1]
    spread = min(max(variance * (1 - 3 * error) - narrow, 0.0) * cell**2, c.widest**2)
    spread, tof = spread + t.bin_width[pixel] ** 2 / 12, (first - c.ahead) * cell - gap
    for k in range(_PULSE, _PULSE + _TAPS, LANES):
        store(work, k, load(work, k) * photons)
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
def _lasting(seen: Any, floor: Any, pixel: int, memory: int, p: Pixels, c: Constants) -> Any:
    """From each memory's box and floor: their heights, the excess's rate, `lacking` and `is_rest`."""
    exposure, noise, offset, used = memories_of(p, pixel)
    heights, rates = height_of(seen, floor, c.noise * noise), maximum(seen - floor, 0.0) / exposure
    rate, lacking = lane(rates, memory), 0.0
    deficits = height_of(floor + rate * exposure + offset, seen + offset, c.correlated * c.noise * noise)
    for k in range(lowest_bit(bits((heights > c.lasts) & (deficits < 1.0)) | 1 << memory)):
        lacking = max(lacking, lane(deficits, k))
    return heights, rate, lacking, bits((heights > c.lasts) & (rates > c.faded * rate)) & used > 0


@kernel
def first_returns(low: int, high: int, work: Any, p: Pixels, t: Tables, c: Constants, values: Any) -> None:
    """Fills `values` (fields of `Returns`, P), which start as zeros."""
    has_clutter = t.told.shape[1] > 1
    for k in range(_TAPS):
        work[_RAMP + k] = k
    for pixel in range(low, high):
        ahead = min(pixel + 2, high - 1)
        for k in range(-c.ahead, c.behind + 2, 2):
            prefetch(p.counts, ahead * p.stride + (max(t.box[ahead], 0) + k) * p.exposure.shape[1])
        box, row = max(t.box[pixel], 0), pixel % len(t.told)
        level = int(box >= t.starts[1]) + int(box >= t.starts[2])
        merged = 9 if level == 2 else 1 + 2 * level
        first = (box - t.starts[level]) * merged
        memory, steady = _memories(pixel, first, p, t, c)
        values[-1, pixel] = steady
        if t.box[pixel] < 0:
            continue

        floor, exposure = t.floor[pixel, memory], p.exposure[pixel, memory]
        for k in range(c.ahead + 1 + c.behind):
            told = t.told[row, min(max(first - c.ahead + k, 0), p.cells - 1)] if has_clutter else 0.0
            work[_COUNTS + k] = lane(count_at(p, pixel, first - c.ahead + k), memory)
            work[_FLOOR + k] = floor / 3 + c.dirty * told * exposure
        peak, tof, std, photons, shoulder = -1, 0.0, 0.0, 0.0, 0.0
        if merged == 1:
            noise = c.noise * lane(memories_of(p, pixel)[1], memory)
            peak, tof, std, photons, shoulder = _fitted(work, pixel, first, p.cell, noise, t, c)
        middle, width, fits = (first + (merged - 1) / 2) * p.cell, 3 * merged * p.cell, peak >= 0
        start = middle - width / 2
        if not fits:
            tof, std = middle + p.cell * _centroid(work, pixel, first, merged, memory, t, c), width / 12**0.5
        elif tof < middle + (c.flank + 2) * p.cell:
            margin = c.margin if shoulder else math.sqrt(1 + 4 * std**2)
            start = min(max(tof - margin, start), middle + p.cell)

        told = max(_smoothed(work, _FLOOR + peak, 1) - floor, 0.0) / exposure if fits and has_clutter else 0.0
        seen = box_at(p, pixel, first - c.ahead + peak + 1) if fits else load(t.seen, pixel * LANES)
        floors = load(t.floor, pixel * LANES) + told * memories_of(p, pixel)[0]
        heights, rate, lacking, is_rest = _lasting(seen, floors, pixel, memory, p, c)
        height, rate = lane(heights, memory), photons / exposure if fits else rate
        lasts = height > c.lasts and lacking < min(height * c.doubt[0 if is_rest else 1], c.lacking)
        whole = _block(t, pixel, first // 9, memory) + _block(t, pixel, first // 9 + 1, memory)
        light = rate if has_clutter else max(rate, (whole - 6 * floor / merged) / exposure)

        values[0, pixel], values[1, pixel] = 1, lasts or (height > c.lasts and not is_rest)
        values[2, pixel], values[3, pixel] = lasts, lasts and lane(heights, min(memory, steady)) > c.lasts
        values[4, pixel], values[5, pixel], values[6, pixel] = tof, std, start
        values[7, pixel], values[8, pixel], values[9, pixel] = tof + 1 + 3 * std * (not fits), rate, light
        values[10, pixel], values[11, pixel] = shoulder if shoulder else height, lacking
        values[12, pixel], values[13, pixel], values[14, pixel] = fits and not shoulder, floor, memory
