"""What the network sees of the state."""

import math
from typing import Any

from ...simd import (
    LANES,
    Vector,
    inlined,
    kernel,
    load,
    load_within,
    log2,
    maximum,
    minimum,
    spread,
    store,
)
from ...tiling import Arrays
from .layout import (
    FEATURES,
    HANDED_ON,
    RIVALS,
)


@inlined
def _size(count: Vector) -> Vector:
    return 0.35 * log2(1.0 + count)


@kernel
def pixel_features(
    work: Any, traits: int, state: Arrays, sensor: Any, b: int, i: int, height: int, stride: int, width: int
) -> None:
    """Features 12 to 16, which a pixel's candidates share."""
    counts, spare = state[7], traits + FEATURES * stride
    own, above, below = (
        (b * height + i) * width,
        (b * height + max(i - 1, 0)) * width,
        (b * height + min(i + 1, height - 1)) * width,
    )
    for j in range(0, width, LANES):
        store(work, spare + j, load_within(counts, own + j))
    work[spare - 1], work[spare + width] = counts[own], counts[own + width - 1]
    for j in range(0, width, LANES):
        up, down = load_within(counts, above + j), load_within(counts, below + j)
        left, right = load(work, spare + j - 1), load(work, spare + j + 1)
        usual = 0.5 * (
            maximum(minimum(up, down), minimum(left, right))
            + minimum(maximum(up, down), maximum(left, right))
        )
        store(work, traits + 12 * stride + j, _size(load(work, spare + j)))
        store(work, traits + 13 * stride + j, _size(load_within(state[8], own + j)))
        store(work, traits + 14 * stride + j, _size(usual))
        store(work, traits + 15 * stride + j, 0.3 * log2(spread(sensor, 0)) + 2.0)
        store(
            work, traits + 16 * stride + j, minimum(spread(sensor, 1) * load_within(state[9], own + j), 1.0)
        )


@kernel
def slot_features(
    work: Any,
    traits: int,
    carried: int,
    state: Arrays,
    sensor: Any,
    pixel: int,
    first: int,
    k: int,
    plane: int,
    stride: int,
    width: int,
) -> None:
    """The other features of slot `k`. `pixel` and `first` are the row's start in a pixel's and a slot's
    fields.
    """
    chance, at = spread(sensor, 0), first + k * plane
    for j in range(0, width, LANES):
        support, hits, recent_hits = (
            load_within(state[2], at + j),
            load_within(state[3], at + j),
            load_within(state[4], at + j),
        )
        trials, recent_count = load_within(state[6], at + j), load_within(state[8], pixel + j)
        strongest = load_within(state[2], first + j)
        for other in range(1, RIVALS):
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
        for f in range(len(HANDED_ON)):
            store(work, carried + f * stride + j, load(work, traits + HANDED_ON[f] * stride + j))
        for f, value in enumerate((load_within(state[0], at + j), shift, bounded_travel)):
            store(work, carried + (len(HANDED_ON) + f) * stride + j, value)
