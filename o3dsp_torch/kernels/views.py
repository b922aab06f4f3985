"""The fused twin of `odometry.views.sources`."""

import math
from typing import Any

import numpy as np
from numpy import float32

from .compiling import kernel


@kernel
def sources(
    first: int, last: int, rays: Any, centres: Any, slopes: Any, along: Any, optics: Any, index: Any
) -> None:
    """Fills `index` (P, cells), from each pixel's ray (P, 3) and each image's centre (B, 3).

    slopes: (pixels of the source, 2).
    along: (B, 2, cells), each cell's distance, and 1 where it moves.
    optics: the source's height, width, fx, fy, cx and cy, and the cell.
    """
    height, width, fx, fy, cx, cy, cell = optics
    cells, pixels, zero, half = index.shape[1], len(rays) // len(centres), float32(0), float32(0.5)
    middle, end = float32(cells - 1.5), float32(cells - 2)
    for pixel in range(first, last):
        image, row_out = pixel // pixels, index[pixel]
        (a, b, c), (u, v, w), distances, moves = centres[image], rays[pixel], along[image, 0], along[image, 1]
        start = image * int(height) * int(width)
        for k in range(cells):
            distance, moved = distances[k], moves[k]
            x, y, z = a * moved + u * distance, b * moved + v * distance, c * moved + w * distance
            depth = float32(1) / max(z, float32(1e-6))
            across, down = x * depth * fx + cx, y * depth * fy + cy
            column = min(max(np.rint(across), zero), width - float32(1))
            row = min(max(np.rint(down), zero), height - float32(1))
            near = np.uint64(start + np.int32(row * width + column))
            across = across - column
            down = down - row
            rise = (slopes[near, 0] * across + slopes[near, 1] * down) * moved
            rise = rise if max(abs(across), abs(down)) <= half else zero
            place = float32(k) + (math.sqrt(x * x + y * y + z * z) - rise - distance) / cell
            place = min(max(middle - abs(end - abs(place - half)), float32(1)), end)
            place = float32(k) if (k == 0) | (k == cells - 1) else np.rint(place)
            row_out[k] = np.int64(near) * cells + np.int32(place)
