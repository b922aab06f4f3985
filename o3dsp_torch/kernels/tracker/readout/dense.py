"""The network's linear layers, a row at a time."""

from typing import Any

from ...simd import LANES, Vector, full, inlined, kernel, load, maximum, spread, store
from .layout import WIDTH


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
def hidden_layer(
    work: Any, layer: int, hidden: int, old: int, inputs: int, count: int, stride: int, width: int
) -> None:
    """A row of `hidden` becomes relu(layer([its first `old` planes, `count` planes of `inputs`]))."""
    z, column = full(work, -0.0), WIDTH * LANES
    for j in range(0, width, LANES):
        sums, at = _add_twelve((z, z, z, z, z, z, z, z, z, z, z, z), z + 1.0, work, layer), layer + column
        for k in range(old):
            sums, at = _add_twelve(sums, load(work, hidden + k * stride + j), work, at), at + column
        for k in range(count):
            sums, at = _add_twelve(sums, load(work, inputs + k * stride + j), work, at), at + column
        for k in range(WIDTH):
            store(work, hidden + k * stride + j, maximum(sums[k], 0.0))


@inlined
def output_of(work: Any, layer: int, outputs: int, which: int, hidden: int, stride: int) -> Vector:
    even, odd = load(work, layer + which * LANES), full(work, -0.0)
    for k in range(0, WIDTH, 2):
        even += load(work, hidden + k * stride) * load(work, layer + ((k + 1) * outputs + which) * LANES)
        odd += load(work, hidden + (k + 1) * stride) * load(work, layer + ((k + 2) * outputs + which) * LANES)
    return even + odd


@kernel
def unpack(work: Any, layer: int, weights: Any, start: int, inputs: int, outputs: int, residual: bool) -> int:
    """Lay one layer out as its bias, then a column for each input. Gives where the next starts in
    `weights`.
    """
    for row in range(outputs):
        store(work, layer + row * LANES, spread(weights, start + inputs * outputs + row))
        for k in range(inputs):
            weight = spread(weights, start + row * inputs + k) + (1.0 if residual and k == row else 0.0)
            store(work, layer + ((k + 1) * outputs + row) * LANES, weight)
    return start + (inputs + 1) * outputs


@inlined
def squash(x: Vector) -> Vector:
    return 0.5 + 0.5 * x / (1.0 + abs(x))
