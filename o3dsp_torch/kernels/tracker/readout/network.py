"""The stages in order, over a batch of images."""

import numpy as np

from ...simd import LANES, kernel, store_row
from ...tiling import Arrays, with_workspace
from ..step import SLOTS
from .debate import bid, choose, listen, speak
from .dense import hidden_layer, unpack
from .features import pixel_features, slot_features
from .layout import (
    BORROWS,
    CARRIED,
    CHOSEN,
    DEBATES,
    FAR,
    FEATURES,
    HANDED_ON,
    HEARD,
    POLISHES,
    RIVALS,
    SEEN,
    VOICE,
    WIDTH,
    fill,
)
from .polish import borrow, conclude, look_around, place, show, smooth


@kernel
def _read(
    work: np.ndarray, state: Arrays, weights: np.ndarray, sensor: np.ndarray, result: np.ndarray
) -> int:
    _, batch, height, width = result.shape
    stride, flat = -(-width // LANES) * LANES + 2 * LANES, result.reshape(-1)
    hidden_pitch, carried_pitch, voice_pitch = (
        RIVALS * WIDTH * stride,
        RIVALS * CARRIED * stride,
        RIVALS * VOICE * stride,
    )
    layer_size = (WIDTH + HEARD + 1) * WIDTH * LANES
    one, two, three = 0, layer_size, 2 * layer_size  # the layers in use
    row_space = 3 * layer_size + LANES
    chosen, chosen_pitch = row_space + RIVALS * HEARD * stride, CHOSEN * stride
    hidden = chosen + height * chosen_pitch
    carried = hidden + height * hidden_pitch
    voices = carried + height * carried_pitch
    maps = voices + 2 * (height + 1) * voice_pitch
    if work.size < maps + 8 * (height + 1) * stride:
        return maps + 8 * (height + 1) * stride

    for b in range(batch):
        said, saying = voices, voices + (height + 1) * voice_pitch
        now, then = maps, maps + 4 * (height + 1) * stride
        for plane in range(RIVALS * VOICE):
            for image in (said, saying):
                fill(
                    work,
                    image + height * voice_pitch + plane * stride,
                    stride,
                    0.0 if plane % VOICE else FAR,
                )
        for plane in range(4):
            for image in (now, then):
                fill(work, image + (4 * height + plane) * stride, stride, FAR if plane == 3 else 0.0)

        start = unpack(work, one, weights, 0, FEATURES, WIDTH, False)
        for i in range(height):
            pixel_features(work, row_space, state, sensor, b, i, height, stride, width)
            for k in range(RIVALS):
                own, kept = (
                    hidden + i * hidden_pitch + k * WIDTH * stride,
                    carried + i * carried_pitch + k * CARRIED * stride,
                )
                pixel, first = (b * height + i) * width, (b * SLOTS * height + i) * width
                slot_features(
                    work, row_space, kept, state, sensor, pixel, first, k, height * width, stride, width
                )
                hidden_layer(work, one, own, 0, row_space, FEATURES, stride, width)
                speak(
                    work,
                    said + i * voice_pitch + k * VOICE * stride,
                    kept + len(HANDED_ON) * stride,
                    own,
                    stride,
                    width,
                )

        for distance, tolerance in DEBATES:
            start = unpack(work, one, weights, start, WIDTH + HEARD, WIDTH, True)
            for i in range(height):
                listen(work, row_space, said, i, height, distance, tolerance, stride, width)
                bid(work, row_space, hidden + i * hidden_pitch, stride, width)
                for k in range(RIVALS):
                    own, voice = (
                        hidden + i * hidden_pitch + k * WIDTH * stride,
                        i * voice_pitch + k * VOICE * stride,
                    )
                    hidden_layer(work, one, own, WIDTH, row_space + k * HEARD * stride, HEARD, stride, width)
                    speak(work, saying + voice, said + voice, own, stride, width)
            said, saying = saying, said

        start = unpack(work, one, weights, start, WIDTH, 1, False)
        start = unpack(work, two, weights, start, WIDTH + len(HANDED_ON) + 1, WIDTH, False)
        start = unpack(work, three, weights, start, WIDTH, 2, False)
        for i in range(height):
            own, winner = hidden + i * hidden_pitch, chosen + i * chosen_pitch
            choose(work, one, own, carried + i * carried_pitch, winner, stride, width)
            hidden_layer(work, two, own, WIDTH, winner, len(HANDED_ON) + 1, stride, width)
            place(work, three, own, winner, now + 4 * i * stride, stride, width)

        for distance in BORROWS:
            for i in range(height):
                borrow(work, now, then, i, height, distance, stride, width)
            now, then = then, now
        for i in range(height):
            show(work, now + 4 * i * stride, hidden + i * hidden_pitch, stride, width)

        for distance, reach in POLISHES:
            start = unpack(work, one, weights, start, WIDTH + SEEN, WIDTH, True)
            start = unpack(work, two, weights, start, WIDTH, 5, False)
            for i in range(height):
                own = hidden + i * hidden_pitch
                look_around(work, row_space, now, i, height, distance, reach, stride, width)
                hidden_layer(work, one, own, WIDTH, row_space, SEEN, stride, width)
                smooth(work, two, own, row_space, now + 4 * i * stride, then + 4 * i * stride, stride, width)
                show(work, then + 4 * i * stride, own, stride, width)
            now, then = then, now

        start = unpack(work, one, weights, start, WIDTH + len(HANDED_ON) + 1, WIDTH, True)
        unpack(work, two, weights, start, WIDTH, 3, False)
        for i in range(height):
            own, winner = hidden + i * hidden_pitch, chosen + i * chosen_pitch
            hidden_layer(work, one, own, WIDTH, winner, len(HANDED_ON) + 1, stride, width)
            conclude(work, two, own, winner, now + 4 * i * stride, row_space, sensor, stride, width)
            for field in range(4):
                target = ((field * batch + b) * height + i) * width
                store_row(flat, target, work, row_space + field * stride, width, 1.0)
    return 0


def read(state: Arrays, weights: np.ndarray, sensor: np.ndarray, result: np.ndarray) -> None:
    """Fill `result` (4, B, H, W) with the fields of an `Estimate`.

    `weights` are the layers' own in order of use, each matrix followed by its bias. `sensor` holds
    the share of the period that a hit's window covers, the motion over the memory in pixels, the
    period in pulse widths, and the pulse width.
    """
    with_workspace(_read, result.dtype, state, weights, sensor, result)
