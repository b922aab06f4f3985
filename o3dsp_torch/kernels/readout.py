"""The fused twin of `filters.readout.Readout`, which explains the network.

Every image in the workspace is [row][plane][column], `stride` numbers to a plane's row. Images that
neighbours read have a vector of padding at each end of a row, and one more row for "outside".
"""

import math
from typing import Any

import numpy as np

from .simd import LANES, Vector, any_lane, full, inlined, kernel, load, load_within, log2, maximum, minimum, spread, store, store_row, where
from .tiling import Arrays, with_workspace
from .tracker import SLOTS

_RIVALS, _FEATURES, _WIDTH, _MESSAGES, _BIDS = 3, 18, 12, 3, 3
_DEBATES = ((1, 3.5), (2, 4.0), (4, 5.0), (1, 3.5))
_BORROWS = (1, 2, 4)
_POLISHES = (1, 2, 4, 7, 1)
_HANDED_ON = (0, 2, 5, 9, 11, 16)
_AXES = ((0, 1), (1, 0), (1, 1), (1, -1))
_FAR = -1e4

_CARRIED = len(_HANDED_ON) + 3  # then centre, shift and travel
_VOICE = 1 + _MESSAGES  # planes that a candidate shows its neighbours: centre and messages
_HEARD = 4 * _MESSAGES + _BIDS
_SEEN = 15  # what the polish sees of the neighbours
_RESULTS = 2 * _RIVALS + 4


@inlined
def _add_twelve(sums: Any, x: Vector, work: Any, at: int) -> Any:
    """`sums` plus `x` times a column of weights, which are stored a whole vector each."""
    return (
        sums[0] + x * load(work, at), sums[1] + x * load(work, at + LANES),
        sums[2] + x * load(work, at + 2 * LANES), sums[3] + x * load(work, at + 3 * LANES),
        sums[4] + x * load(work, at + 4 * LANES), sums[5] + x * load(work, at + 5 * LANES),
        sums[6] + x * load(work, at + 6 * LANES), sums[7] + x * load(work, at + 7 * LANES),
        sums[8] + x * load(work, at + 8 * LANES), sums[9] + x * load(work, at + 9 * LANES),
        sums[10] + x * load(work, at + 10 * LANES), sums[11] + x * load(work, at + 11 * LANES),
    )  # fmt: skip


@kernel
def _hidden_layer(work: Any, layer: int, hidden: int, old: int, inputs: int, count: int, stride: int, width: int) -> None:
    """A row of `hidden` becomes relu(layer([its first `old` planes, `count` planes of `inputs`]))."""
    z, column = full(work, -0.0), _WIDTH * LANES
    for j in range(0, width, LANES):
        sums, at = _add_twelve((z, z, z, z, z, z, z, z, z, z, z, z), z + 1.0, work, layer), layer + column
        for k in range(old):
            sums, at = _add_twelve(sums, load(work, hidden + k * stride + j), work, at), at + column
        for k in range(count):
            sums, at = _add_twelve(sums, load(work, inputs + k * stride + j), work, at), at + column
        for k in range(_WIDTH):
            store(work, hidden + k * stride + j, maximum(sums[k], 0.0))


@inlined
def _output(work: Any, layer: int, outputs: int, which: int, hidden: int, stride: int) -> Vector:
    even, odd = load(work, layer + which * LANES), full(work, -0.0)
    for k in range(0, _WIDTH, 2):
        even += load(work, hidden + k * stride) * load(work, layer + ((k + 1) * outputs + which) * LANES)
        odd += load(work, hidden + (k + 1) * stride) * load(work, layer + ((k + 2) * outputs + which) * LANES)
    return even + odd


@kernel
def _unpack(work: Any, layer: int, weights: Any, start: int, inputs: int, outputs: int, residual: bool) -> int:
    """Lay one layer out as its bias, then a column for each input. Gives where the next starts in `weights`."""
    for row in range(outputs):
        store(work, layer + row * LANES, spread(weights, start + inputs * outputs + row))
        for k in range(inputs):
            weight = spread(weights, start + row * inputs + k) + (1.0 if residual and k == row else 0.0)
            store(work, layer + ((k + 1) * outputs + row) * LANES, weight)
    return start + (inputs + 1) * outputs


@inlined
def _squash(x: Vector) -> Vector:
    return 0.5 + 0.5 * x / (1.0 + abs(x))


@inlined
def _size(count: Vector) -> Vector:
    return 0.35 * log2(1.0 + count)


@inlined
def _fence(work: Any, row: int, width: int, value: float) -> None:
    store(work, row - LANES, full(work, value))
    store(work, row + width, full(work, value))


@inlined
def _fill(work: Any, row: int, stride: int, value: float) -> None:
    for j in range(-LANES, stride - LANES, LANES):
        store(work, row + j, full(work, value))


@inlined
def _neighbour(image: int, pitch: int, i: int, height: int, axis: int, distance: int) -> int:
    """Where the neighbours of row `i` start. Row `height` stands for everything outside."""
    row = i + _AXES[axis][0] * distance
    return image + (row if 0 <= row < height else height) * pitch + _AXES[axis][1] * distance


@kernel
def _pixel_features(work: Any, traits: int, state: Arrays, sensor: Any, b: int, i: int, height: int, stride: int, width: int) -> None:
    """Features 12 to 16, which a pixel's candidates share."""
    counts, spare = state[7], traits + _FEATURES * stride
    own, above, below = (b * height + i) * width, (b * height + max(i - 1, 0)) * width, (b * height + min(i + 1, height - 1)) * width
    for j in range(0, width, LANES):
        store(work, spare + j, load_within(counts, own + j))
    work[spare - 1], work[spare + width] = counts[own], counts[own + width - 1]
    for j in range(0, width, LANES):
        up, down = load_within(counts, above + j), load_within(counts, below + j)
        left, right = load(work, spare + j - 1), load(work, spare + j + 1)
        usual = 0.5 * (maximum(minimum(up, down), minimum(left, right)) + minimum(maximum(up, down), maximum(left, right)))
        store(work, traits + 12 * stride + j, _size(load(work, spare + j)))
        store(work, traits + 13 * stride + j, _size(load_within(state[8], own + j)))
        store(work, traits + 14 * stride + j, _size(usual))
        store(work, traits + 15 * stride + j, 0.3 * log2(spread(sensor, 0)) + 2.0)
        store(work, traits + 16 * stride + j, minimum(spread(sensor, 1) * load_within(state[9], own + j), 1.0))


@kernel
def _slot_features(work: Any, traits: int, carried: int, state: Arrays, sensor: Any, pixel: int, first: int, k: int, plane: int, stride: int, width: int) -> None:
    """The other features of slot `k`. `pixel` and `first` are the row's start in a pixel's and a slot's fields."""
    chance, at = spread(sensor, 0), first + k * plane
    for j in range(0, width, LANES):
        support, hits, recent_hits = load_within(state[2], at + j), load_within(state[3], at + j), load_within(state[4], at + j)
        trials, recent_count = load_within(state[6], at + j), load_within(state[8], pixel + j)
        strongest = load_within(state[2], first + j)
        for other in range(1, _RIVALS):
            strongest = maximum(strongest, load_within(state[2], first + other * plane + j))
        expected, recent_expected = chance * trials, chance * recent_count
        excess, recent_excess = hits - expected, recent_hits - recent_expected
        shift = load_within(state[5], at + j) / (hits + 1.0)
        travel = load_within(state[1], at + j) * load_within(state[9], pixel + j)
        bounded_travel = travel / (4.0 + abs(travel))
        values = (
            _size(hits), _size(4.0 * recent_hits), _size(support), _size(trials), _size(4.0 * expected),
            2.0 * hits / (trials + 1.0), 2.0 * recent_hits / (recent_count + 0.5),
            2.0 * excess / (abs(excess) + 3.0 * math.sqrt(expected + 0.5 * hits + 0.5)),
            recent_excess / (abs(recent_excess) + math.sqrt(recent_expected + 0.5 * recent_hits + 0.5)),
            abs(shift), support / (strongest + 1.0), _size(2.0 * abs(travel)),
        )  # fmt: skip
        for f in range(12):
            store(work, traits + f * stride + j, values[f])
        store(work, traits + 17 * stride + j, 2.0 * shift * bounded_travel)
        for f in range(len(_HANDED_ON)):
            store(work, carried + f * stride + j, load(work, traits + _HANDED_ON[f] * stride + j))
        for f, value in enumerate((load_within(state[0], at + j), shift, bounded_travel)):
            store(work, carried + (len(_HANDED_ON) + f) * stride + j, value)


@kernel
def _speak(work: Any, voice: int, centre: int, hidden: int, stride: int, width: int) -> None:
    for plane in range(_VOICE):
        source, target = centre if plane == 0 else hidden + (plane - 1) * stride, voice + plane * stride
        for j in range(0, width, LANES):
            store(work, target + j, load(work, source + j))
        _fence(work, target, width, _FAR if plane == 0 else 0.0)


@kernel
def _listen(work: Any, heard: int, voices: int, i: int, height: int, distance: int, tolerance: float, stride: int, width: int) -> None:
    """For row `i`, all three candidates' messages along each axis. `heard` has `_HEARD` planes for each."""
    voice, z = _VOICE * stride, full(work, -0.0)
    own, narrowness, pitch = voices + i * _RIVALS * voice, full(work, 0.5 / tolerance**2), _RIVALS * voice
    for axis in range(4):
        sides = _neighbour(voices, pitch, i, height, axis, distance), _neighbour(voices, pitch, i, height, axis, -distance)
        for j in range(0, width, LANES):
            a = b = c = (z, z, z)
            for side in sides:
                for at in range(side + j, side + j + pitch, voice):
                    theirs = load(work, at)
                    a = _add_three(a, theirs - load(work, own + j), narrowness, work, at, stride)
                    b = _add_three(b, theirs - load(work, own + voice + j), narrowness, work, at, stride)
                    c = _add_three(c, theirs - load(work, own + 2 * voice + j), narrowness, work, at, stride)
            for m in range(_MESSAGES):
                at = heard + (axis * _MESSAGES + m) * stride + j
                store(work, at, a[m])
                store(work, at + _HEARD * stride, b[m])
                store(work, at + 2 * _HEARD * stride, c[m])


@inlined
def _add_three(sums: Any, gap: Vector, narrowness: Vector, work: Any, at: int, stride: int) -> Any:
    likeness = maximum(0.5 - gap * narrowness * gap, 0.0)
    return (
        sums[0] + likeness * load(work, at + stride),
        sums[1] + likeness * load(work, at + 2 * stride),
        sums[2] + likeness * load(work, at + 3 * stride),
    )


@kernel
def _bid(work: Any, heard: int, hidden: int, stride: int, width: int) -> None:
    for bid in range(_BIDS):
        source, target = hidden + (_WIDTH - _BIDS + bid) * stride, heard + (4 * _MESSAGES + bid) * stride
        for j in range(0, width, LANES):
            highest = load(work, source + j)
            for k in range(1, _RIVALS):
                highest = maximum(highest, load(work, source + k * _WIDTH * stride + j))
            for k in range(_RIVALS):
                store(work, target + k * _HEARD * stride + j, highest)


@kernel
def _choose(work: Any, layer: int, hidden: int, carried: int, chosen: int, results: int, stride: int, width: int) -> None:
    """Score a row's candidates. The winner's hidden planes replace slot 0's, and `chosen` gets the rest.

    `chosen` holds the handed-on features, the squashed merit, then centre, shift, travel and merit.
    """
    kept = len(_HANDED_ON)
    for j in range(0, width, LANES):
        for k in range(_RIVALS):
            place = carried + (k * _CARRIED + kept) * stride + j
            store(work, results + k * stride + j, load(work, place) + 0.5 * load(work, place + stride))
            store(work, results + (_RIVALS + k) * stride + j, 3.0 * _output(work, layer, 1, 0, hidden + k * _WIDTH * stride + j, stride))
        first, second, third = load(work, results + 3 * stride + j), load(work, results + 4 * stride + j), load(work, results + 5 * stride + j)
        is_second, is_third = second > first, third > maximum(first, second)
        merit = maximum(third, maximum(first, second))
        for f in range(_WIDTH + _CARRIED):
            at, step = (hidden + f * stride + j, _WIDTH * stride) if f < _WIDTH else (carried + (f - _WIDTH) * stride + j, _CARRIED * stride)
            value = where(is_third, load(work, at + 2 * step), where(is_second, load(work, at + step), load(work, at)))
            store(work, at if f < _WIDTH else chosen + (f - _WIDTH + (f - _WIDTH >= kept)) * stride + j, value)
        store(work, chosen + kept * stride + j, _squash(merit * (1 / 3)))
        store(work, chosen + (kept + 4) * stride + j, merit)


@kernel
def _place(work: Any, layer: int, hidden: int, chosen: int, target: int, stride: int, width: int) -> None:
    at = chosen + (len(_HANDED_ON) + 1) * stride
    for j in range(0, width, LANES):
        trust, lead = _squash(_output(work, layer, 2, 0, hidden + j, stride)), _squash(_output(work, layer, 2, 1, hidden + j, stride))
        tof = load(work, at + j) + 2.0 * trust * load(work, at + stride + j) + (4.0 * lead - 2.0) * load(work, at + 2 * stride + j)
        store(work, target + j, tof)
        store(work, target + 3 * stride + j, load(work, at + 3 * stride + j))
    _fence(work, target + 3 * stride, width, _FAR)


@kernel
def _borrow(work: Any, source: int, target: int, i: int, height: int, distance: int, stride: int, width: int) -> None:
    """`source` and `target` are maps of four planes: tof, weight, gossip and merit."""
    pitch = 4 * stride
    for j in range(0, width, LANES):
        tof, merit = load(work, source + i * pitch + j), load(work, source + i * pitch + 3 * stride + j)
        best, theirs = full(work, _FAR), tof
        if any_lane(merit < 0.0):
            for signed in (distance, -distance):
                for axis in range(4):
                    at = _neighbour(source, pitch, i, height, axis, signed) + j
                    better = load(work, at + 3 * stride) > best
                    best, theirs = where(better, load(work, at + 3 * stride), best), where(better, load(work, at), theirs)
        borrows = (merit < 0.0) & (best >= 0.0)
        store(work, target + i * pitch + j, where(borrows, theirs, tof))
        store(work, target + i * pitch + 3 * stride + j, where(borrows, 0.0, merit))
    _fence(work, target + i * pitch + 3 * stride, width, _FAR)


@kernel
def _show(work: Any, row: int, hidden: int, stride: int, width: int) -> None:
    """Complete a row of a map with what neighbours need of the hidden planes."""
    for j in range(0, width, LANES):
        confidence = load(work, hidden + j)
        store(work, row + stride + j, confidence / (1.0 + confidence) + 0.02)
        store(work, row + 2 * stride + j, load(work, hidden + stride + j))
    for plane in range(3):
        _fence(work, row + plane * stride, width, 0.0)


@kernel
def _look_around(work: Any, seen: int, source: int, i: int, height: int, distance: int, stride: int, width: int) -> None:
    """Planes 0-4 of `seen` get the masses, 5-9 the pulls' sizes, 10-13 slopes, 14 gossip, 15-19 the pulls."""
    pitch, z = 4 * stride, full(work, -0.0)
    for axis in range(4):
        ahead, behind = _neighbour(source, pitch, i, height, axis, distance), _neighbour(source, pitch, i, height, axis, -distance)
        for j in range(0, width, LANES):
            tof, at = load(work, source + i * pitch + j), seen + axis * stride + j
            rise, fall = load(work, ahead + j) - tof, load(work, behind + j) - tof
            weight_ahead, weight_behind = load(work, ahead + stride + j), load(work, behind + stride + j)
            bend, slope = 0.5 * (rise + fall), abs(rise - fall)
            room = maximum(1.0 - bend * bend * (1 / 36), 0.0)
            pair = room * room * (2.0 * weight_ahead * weight_behind / (weight_ahead + weight_behind + 1e-3))
            store(work, at, pair)
            store(work, at + 5 * stride, abs(pair * bend))
            store(work, at + 10 * stride, slope / (slope + 4.0))
            store(work, at + 15 * stride, pair * bend)
            near_ahead = maximum(0.25 - rise * rise * (1 / 36), 0.0) * weight_ahead
            near_behind = maximum(0.25 - fall * fall * (1 / 36), 0.0) * weight_behind
            gossip = (load(work, ahead + 2 * stride + j) + load(work, behind + 2 * stride + j)) * 0.125
            for plane, value in ((4, near_ahead + near_behind), (19, near_ahead * rise + near_behind * fall), (14, gossip)):
                store(work, seen + plane * stride + j, value + (load(work, seen + plane * stride + j) if axis else z))
            store(work, seen + 9 * stride + j, abs(load(work, seen + 19 * stride + j)))


@kernel
def _smooth(work: Any, layer: int, hidden: int, seen: int, source: int, target: int, stride: int, width: int) -> None:
    for j in range(0, width, LANES):
        pull, mass = full(work, -0.0), load(work, source + stride + j)
        for k in range(5):
            opening = _output(work, layer, 5, k, hidden + j, stride)
            gate = 1.0 + opening / (1.0 + abs(opening))
            pull += gate * gate * load(work, seen + (15 + k) * stride + j)
            mass += gate * gate * load(work, seen + k * stride + j)
        store(work, target + j, load(work, source + j) + pull / mass)


@kernel
def _read(work: np.ndarray, state: Arrays, weights: np.ndarray, sensor: np.ndarray, result: np.ndarray) -> int:
    batch, _, height, width = result.shape
    stride, flat = -(-width // LANES) * LANES + 2 * LANES, result.reshape(-1)
    hidden_pitch, carried_pitch, voice_pitch = _RIVALS * _WIDTH * stride, _RIVALS * _CARRIED * stride, _RIVALS * _VOICE * stride
    layer_size = (_WIDTH + _HEARD + 1) * _WIDTH * LANES
    one, two, three = 0, layer_size, 2 * layer_size  # the layers in use
    row_space = 3 * layer_size + LANES
    results = row_space + _RIVALS * _HEARD * stride
    hidden = results + _RESULTS * stride
    carried = hidden + height * hidden_pitch
    voices = carried + height * carried_pitch
    maps = voices + 2 * (height + 1) * voice_pitch
    if work.size < maps + 8 * (height + 1) * stride:
        return maps + 8 * (height + 1) * stride

    for b in range(batch):
        said, saying = voices, voices + (height + 1) * voice_pitch
        now, then = maps, maps + 4 * (height + 1) * stride
        for plane in range(_RIVALS * _VOICE):
            for image in (said, saying):
                _fill(work, image + height * voice_pitch + plane * stride, stride, 0.0 if plane % _VOICE else _FAR)
        for plane in range(4):
            for image in (now, then):
                _fill(work, image + (4 * height + plane) * stride, stride, _FAR if plane == 3 else 0.0)

        start = _unpack(work, one, weights, 0, _FEATURES, _WIDTH, False)
        for i in range(height):
            _pixel_features(work, row_space, state, sensor, b, i, height, stride, width)
            for k in range(_RIVALS):
                own, kept = hidden + i * hidden_pitch + k * _WIDTH * stride, carried + i * carried_pitch + k * _CARRIED * stride
                pixel, first = (b * height + i) * width, (b * SLOTS * height + i) * width
                _slot_features(work, row_space, kept, state, sensor, pixel, first, k, height * width, stride, width)
                _hidden_layer(work, one, own, 0, row_space, _FEATURES, stride, width)
                _speak(work, said + i * voice_pitch + k * _VOICE * stride, kept + len(_HANDED_ON) * stride, own, stride, width)

        for distance, tolerance in _DEBATES:
            start = _unpack(work, one, weights, start, _WIDTH + _HEARD, _WIDTH, True)
            for i in range(height):
                _listen(work, row_space, said, i, height, distance, tolerance, stride, width)
                _bid(work, row_space, hidden + i * hidden_pitch, stride, width)
                for k in range(_RIVALS):
                    own, voice = hidden + i * hidden_pitch + k * _WIDTH * stride, i * voice_pitch + k * _VOICE * stride
                    _hidden_layer(work, one, own, _WIDTH, row_space + k * _HEARD * stride, _HEARD, stride, width)
                    _speak(work, saying + voice, said + voice, own, stride, width)
            said, saying = saying, said

        start = _unpack(work, one, weights, start, _WIDTH, 1, False)
        start = _unpack(work, two, weights, start, _WIDTH + len(_HANDED_ON) + 1, _WIDTH, False)
        start = _unpack(work, three, weights, start, _WIDTH, 2, False)
        for i in range(height):
            own = hidden + i * hidden_pitch
            _choose(work, one, own, carried + i * carried_pitch, row_space, results, stride, width)
            _hidden_layer(work, two, own, _WIDTH, row_space, len(_HANDED_ON) + 1, stride, width)
            _place(work, three, own, row_space, now + 4 * i * stride, stride, width)
            for plane in range(2 * _RIVALS):
                store_row(flat, ((b * _RESULTS + plane) * height + i) * width, work, results + plane * stride, width, 1.0)

        for distance in _BORROWS:
            for i in range(height):
                _borrow(work, now, then, i, height, distance, stride, width)
            now, then = then, now
        for i in range(height):
            _show(work, now + 4 * i * stride, hidden + i * hidden_pitch, stride, width)

        for distance in _POLISHES:
            start = _unpack(work, one, weights, start, _WIDTH + _SEEN, _WIDTH, True)
            start = _unpack(work, two, weights, start, _WIDTH, 5, False)
            for i in range(height):
                own = hidden + i * hidden_pitch
                _look_around(work, row_space, now, i, height, distance, stride, width)
                _hidden_layer(work, one, own, _WIDTH, row_space, _SEEN, stride, width)
                _smooth(work, two, own, row_space, now + 4 * i * stride, then + 4 * i * stride, stride, width)
                _show(work, then + 4 * i * stride, own, stride, width)
            now, then = then, now

        _unpack(work, one, weights, start, _WIDTH, 3, False)
        for i in range(height):
            for j in range(0, width, LANES):
                store(work, results + j, load(work, now + 4 * i * stride + j))
                for k in range(3):
                    store(work, results + (k + 1) * stride + j, _output(work, one, 3, k, hidden + i * hidden_pitch + j, stride))
            for plane in range(4):
                store_row(flat, ((b * _RESULTS + 2 * _RIVALS + plane) * height + i) * width, work, results + plane * stride, width, 1.0)
    return 0


def read(state: Arrays, weights: np.ndarray, sensor: np.ndarray, result: np.ndarray) -> None:
    """Fill `result` (B, 10, H, W) with the options, their logits, the tof and the last layer's outputs.

    `weights` are the layers' own in order of use, each matrix followed by its bias. `sensor` holds
    the share of the period that a hit's window covers, and the motion over the memory in pixels.
    """
    with_workspace(_read, result.dtype, state, weights, sensor, result)
