"""The sizes of the network, and how its images lie in the workspace.

Every image is [row][plane][column], `stride` numbers to a plane's row. Images that neighbours read
have a vector of padding at each end of a row, and one more row for "outside".
"""

from typing import Any

from ...simd import LANES, full, inlined, store

RIVALS, FEATURES, WIDTH, MESSAGES, BIDS = 3, 18, 12, 3, 3
DEBATES = ((1, 3.5), (2, 4.0), (4, 5.0), (1, 3.5))
BORROWS = (1, 2, 4)
POLISHES = ((1, 2), (2, 4), (1, 7))
HANDED_ON = (0, 2, 5, 9, 11, 16)
AXES = ((0, 1), (1, 0), (1, 1), (1, -1))
FAR = -1e4

CARRIED = len(HANDED_ON) + 3  # then centre, shift and travel
VOICE = 1 + MESSAGES  # planes that a candidate shows its neighbours: centre and messages
HEARD = 4 * MESSAGES + BIDS
SEEN = 15  # what the polish sees of the neighbours
# Kept of a choice: the handed-on features, the squashed merit, the winner's centre, shift, travel and
# merit, then every candidate's time and score.
OPTIONS = len(HANDED_ON) + 5
CHOSEN = OPTIONS + 2 * RIVALS


@inlined
def fence(work: Any, row: int, width: int, value: float) -> None:
    store(work, row - LANES, full(work, value))
    store(work, row + width, full(work, value))


@inlined
def fill(work: Any, row: int, stride: int, value: float) -> None:
    for j in range(-LANES, stride - LANES, LANES):
        store(work, row + j, full(work, value))


@inlined
def neighbours_of(image: int, pitch: int, i: int, height: int, axis: int, distance: int) -> int:
    """Where the neighbours of row `i` start. Row `height` stands for everything outside."""
    row = i + AXES[axis][0] * distance
    return image + (row if 0 <= row < height else height) * pitch + AXES[axis][1] * distance
