"""Pretend sensors, and the logs that their vendors' programs would write.

The constants are written out here from the vendors' documents, and not taken from the profiles.
"""

import numpy as np

from helpers import cube

LIGHT = 299_792_458.0
LONG, SHORT = 385e-12 * LIGHT / 2, 91e-12 * LIGHT / 2  # metres a bin of a TMF882x
# Metres, as seen from behind the sensor. No turn or mirror image of it is like it.
ROOM = np.array([[0.6, 1.0, 1.4], [0.8, 1.9, 2.4], [1.2, 1.6, 2.9]])


def sent(image):
    """An image's zones in the order of a TMF882x or VL53L8: from the top right."""
    return np.asarray(image)[:, ::-1].ravel()


def stretch(side, degrees):
    """Each zone's range over its distance along the axis."""
    slope = np.tan(np.radians(degrees / 2)) * (2 * np.arange(side) + 1 - side) / side
    return np.sqrt(1 + slope[:, None] ** 2 + slope**2)


def tmf_captures(metres, count=4, width=LONG, drift=0.0, crosstalk=3000, ambient=6000, seed=0):
    """(count, 1 + zones, 128), the reference first. `metres` are in the order of sending."""
    moved = 14.9 + drift * np.linspace(0, 1, count)[:, None] + np.zeros(len(metres))
    zero = moved - (1.75 if width == SHORT else 0)
    zones = cube(zero + np.asarray(metres) / width, 2000, ambient, std=0.8, seed=seed)
    zones += cube(moved, crosstalk, 0, std=0.8, seed=seed + 1)
    reference = cube(moved[:, :1], 90000, 500, std=0.8, seed=seed + 2)
    return np.concatenate([reference, zones], 1).astype(int)


def _joined(*parts, mark=","):
    return mark.join(str(x) for part in parts for x in np.ravel(part))


def arduino_result(blocks, number, metres=(), address=65):
    """The lines of one result. `blocks` are its sub-captures (10, 128), and `metres` its slots."""
    lines = [
        _joined("#Raw", address, row, (block[row % 10] >> 8 * (row // 10)) & 255)
        for block in blocks
        for row in range(30)
    ]
    slots = np.zeros((36, 2), int)
    slots[: len(metres), 0] = np.nan_to_num(1000 * np.asarray(metres), posinf=0)
    return [*lines, _joined("#Obj", address, number, 25, 9, 1_000_000 * number, slots)]


def arduino_lines(image=ROOM, count=4, **options):
    """Of a 3x3 sensor that reports five times a second."""
    captures = tmf_captures(sent(image), count, **options)
    return [line for k, x in enumerate(captures) for line in arduino_result([x], k, sent(image))]


def lines_8x8(image, numbers, gains=0.0, reports=True):
    """Of a TMF8828, whose eight channels' times run too fast by `gains`, from the timer's start."""
    row, column = np.indices((8, 8))
    up = 7 - row  # a channel covers 2x4 zones, and the sub-captures step through them
    order = (column % 4 + 4 * (up % 2)) * 8 + 2 * (up // 2) + column // 4
    lines, flat = [], sent(image)[order.ravel().argsort()]
    for number in numbers:
        zones = flat.reshape(4, 2, 8)[number % 4]
        seen = zones * (1 + gains) + 14.9 * LONG * np.asarray(gains)
        blocks = [np.pad(tmf_captures(x, 1, seed=9 * number)[0], ((0, 1), (0, 0))) for x in seen]
        lines += arduino_result(blocks, number, np.pad(zones, ((0, 0), (0, 1))).ravel() if reports else ())
    return lines


def text(lines):
    return "".join(f"{line}\r\n" for line in lines)


def evm_text(captures, metres, spad_map=1, is_short=0):
    names = [f"Bin{k}" for k in range(128)]
    lines = ["sep=;", "#OBJ;Timestamp;Transaction ID;Number of Columns;Number of Rows"]
    lines += [_joined(tag, names, mark=";") for tag in ["#HOCAL0", *(f"#HLONG{k:02}" for k in range(1, 19))]]
    for k, capture in enumerate(captures):
        targets = [[round(1000 * x), 200, 0, 0] for x in metres]
        lines.append(_joined("#OBJ", 17000000 + 100 * k, k, 3, 3, targets, mark=";"))
        lines += [_joined(f"#HLONG{zone:02}", capture[zone], mark=";") for zone in range(1, len(capture))]
        lines.append(_joined("#HOCAL0", capture[0], mark=";"))
        lines.append(_joined("#ITT", 17000000, 550, 6, spad_map, 1, 0, 0, is_short, mark=";"))
    return text(lines)


class SpadArray:
    """A reverse start-stop TCSPC camera behind glass, with skewed pulses, delays and hot pixels."""

    seconds, degrees, zero, last = 55e-12, 30, 35.0, 600

    def __init__(self, side=12):
        self._rng = rng = np.random.default_rng(0)
        self.delays = rng.normal(0, 4, (side, side))
        self.delays -= np.median(self.delays)
        self.hot = np.zeros((side, side), bool)
        self.hot[[1, 7], [3, 8]] = True
        self.stretch = stretch(side, self.degrees)

    def codes(self, depth, count):
        """(count, H, W) uint16, with 0 for no photon."""
        rng, shape = self._rng, (count, *self.hot.shape)
        flight, kind = depth * self.stretch / (self.seconds * LIGHT / 2), rng.random(shape)
        times = np.where(kind < 0.15, 4.0, np.where(kind < 0.35, flight, np.inf)) + self.zero + self.delays
        times += rng.normal(0, 2, shape) + rng.exponential(1.5, shape)
        is_dark = rng.random(shape) < np.where(self.hot, 0.7, 0.02)
        times = np.where(is_dark, rng.uniform(0, self.last, shape), times)
        return np.where(times < self.last, self.last - np.floor(times), 0).astype(np.uint16)
