"""The lines that ams's Arduino driver for the TMF8820, 8821 and 8828 prints.

`#Raw,ADDRESS,ROW,...` has one byte of each of 128 bins: rows i, i + 10 and i + 20 are the low, middle and
high bytes of channel i. One or two such sub-captures come before each `#Obj`, the firmware's result.
Four results make an image of 8x8 zones.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..logs import Log, chosen_captures, in_metres, rate_of, tmf882x_with
from ..options import ReadOptions
from ..profiles.applying import chosen_profile
from ..variables import UNNAMED
from . import text

_CHANNELS, _ROWS, _BINS = 10, 30, 128
_HEADER, _SLOTS = 5, 36  # numbers of a result: then a distance and a confidence in each slot
_TICK_SECONDS = 0.2e-6
_8X8, _PARTS = 15, 4  # its SPAD map, and its results
_ALIKE = 0.5  # how much less two results differ when they are of the same zones
_NO_HISTOGRAMS = "press z in the driver to turn them on before m starts it"


class Result(NamedTuple):
    counts: np.ndarray  # (sub-captures, 10, 128)
    spad_map: int | None  # the driver's number for its zones, if it has printed its settings
    number: int | None = None  # None if its `#Obj` was lost
    tick: float = np.nan
    millimetres: np.ndarray | None = None  # (36,)


class Parser:
    """Turns lines into results, and passes over what is torn or incomplete.

    Attributes:
        address: of the sensor that is read, and `others` those of the rest.
        spad_map: the driver's number for it, once it has printed its settings.
        torn: how many lines were damaged, and `lost` how many sub-captures that cost.
    """

    def __init__(self, address: int | None = None) -> None:
        self.address, self.others, self.torn, self.lost = address, set[int](), 0, 0
        self.spad_map: int | None = None
        self.bare_results = 0  # that had no histograms
        self._rows: list[np.ndarray] = []
        self._blocks: list[np.ndarray] = []

    def _numbers(self, record: str, count: int) -> np.ndarray | None:
        """Those after the tag, if they are whole and of our sensor."""
        cells = record.rstrip(", \t\r\n").split(",")[1:]
        if len(cells) != count or not all(
            cell.isascii() and cell.isdigit() and len(cell) < 11 for cell in cells
        ):
            self.torn += 1
            return None
        numbers = np.array(cells, np.int64)
        self.address = int(numbers[0]) if self.address is None else self.address
        if numbers[0] != self.address:
            self.others.add(int(numbers[0]))
            return None
        return numbers

    def _add_row(self, numbers: np.ndarray) -> None:
        if numbers[1] != len(self._rows) or numbers[2:].max() > 255:
            self.lost += bool(self._rows)
            self._rows = []
            if numbers[1] != 0 or numbers[2:].max() > 255:
                return
        self._rows.append(numbers[2:])
        if len(self._rows) == _ROWS:
            low, middle, high = np.reshape(self._rows, (3, _CHANNELS, _BINS))
            self._blocks.append(low + (middle << 8) + (high << 16))
            self._rows = []

    def flush(self) -> Iterator[Result]:
        """The sub-captures whose result has not come."""
        blocks, self._blocks = self._blocks, []
        return (Result(block[None], self.spad_map) for block in blocks)

    def forget(self) -> None:
        """What came before a gap belongs to nothing after it."""
        self.lost += len(self._blocks) + bool(self._rows)
        self._rows, self._blocks = [], []

    def feed(self, line: str) -> Iterator[Result]:
        # A line whose end was lost runs on into the next.
        for record in text.bare(line).split("#")[1:]:
            if record.startswith("Raw,") and (numbers := self._numbers(record, 2 + _BINS)) is not None:
                if numbers[1] == 0 and len(self._blocks) == 2:
                    yield from self.flush()
                self._add_row(numbers)
            elif record.startswith("Obj,"):
                torn, numbers = self.torn, self._numbers(record, _HEADER + 2 * _SLOTS)
                if numbers is not None and self._blocks:
                    blocks, self._blocks = np.stack(self._blocks), []
                    yield Result(
                        blocks, self.spad_map, int(numbers[1]), float(numbers[4]), numbers[_HEADER::2]
                    )
                elif self.torn > torn:
                    yield from self.flush()
                else:
                    self.bare_results += numbers is not None
            elif record.startswith("Conf") and (stated := re.search(r"SPAD=(\d{1,3})\b", record)):
                yield from self.flush()
                self.spad_map = int(stated[1])

    def remarks(self) -> list[str]:
        notes = []
        if self.torn or self.lost:
            notes.append(f"passed over {self.torn:,} torn lines, and {self.lost:,} incomplete sub-captures")
        if self.others:
            notes.append(
                f"warning: took the sensor at the address {self.address}; for another, set data.channel to "
                f"{' or '.join(map(str, sorted(self.others)[:8]))}"
            )
        return notes

    def why_nothing(self) -> str:
        if self.others and not self.bare_results:
            return f"no sensor has the address {self.address}; set data.channel={min(self.others)}"
        if self.bare_results and not (self.lost or self.torn):
            return f"the driver prints distances and no histograms; {_NO_HISTOGRAMS}"
        return f"no whole capture is in its lines; check the baud rate, and {_NO_HISTOGRAMS}"


class Pattern(NamedTuple):
    """How results make a capture."""

    sub_captures: int  # of a result
    parts: int  # results of a capture

    def captures(self, results: Iterable[Result]) -> Iterator[list[Result]]:
        held: list[Result] = []
        for result in (result for result in results if len(result.counts) == self.sub_captures):
            if self.parts > 1:
                follows = held and result.number == (held[-1].number or 0) + 1
                if not follows:
                    held = []
                if result.number is None or result.number % self.parts != len(held):
                    continue
            held.append(result)
            if len(held) == self.parts:
                yield held
                held = []


def _is_8x8(results: Sequence[Result]) -> bool | None:
    """By whether a result is like the fourth before it, or like the one just before. None if by neither."""
    roots = {k: np.sqrt(x.counts[:, 1:] + 0.375) for k, x in enumerate(results)}
    gaps = [
        [
            np.mean((roots[k] - roots[k - lag]) ** 2)
            for k in range(lag, len(results))
            if results[k].number == (results[k - lag].number or 0) + lag
        ]
        for lag in (1, _PARTS)
    ]
    if not all(gaps):
        return None
    next_one, fourth = map(np.median, gaps)
    # Shot noise alone makes a gap of a half.
    return True if fourth < _ALIKE * next_one else False if next_one < max(1, _ALIKE * fourth) else None


def pattern_of(results: Sequence[Result], options: ReadOptions) -> Pattern | None:
    """None where the results could be images of 4x4 zones, or quarters of 8x8."""
    reported = [x for x in results if x.number is not None] or results
    sub_captures = max(Counter(len(x.counts) for x in reported).items(), key=lambda pair: pair[::-1])[0]
    alike = [x for x in results if len(x.counts) == sub_captures]
    if sub_captures == 1 or any(x.counts[:, -1].any() for x in alike):
        return Pattern(sub_captures, 1)
    spad_map = results[-1].spad_map
    profile, is_8x8 = chosen_profile(options), None if spad_map is None else spad_map == _8X8
    if profile is not None and (options.zone_map or is_8x8 is None):
        maps = [x for name, x in profile.zone_maps.items() if options.zone_map in (None, name)]
        is_8x8 = any(zones.size == 64 for zones in maps)
    is_8x8 = _is_8x8(alike) if is_8x8 is None else is_8x8
    return None if is_8x8 is None else Pattern(sub_captures, _PARTS if is_8x8 else 1)


UNCLEAR = "cannot tell 4x4 zones from 8x8; set sensor.profile=tmf8821 for those, or tmf8828 for these"


def log_of(captures: Sequence[Sequence[Result]]) -> Log:
    counts = np.array([[result.counts for result in capture] for capture in captures])
    slots = [[np.zeros(_SLOTS) if x.millimetres is None else x.millimetres for x in c] for c in captures]
    # The slots run over the targets, then the sub-captures, then the channels.
    millimetres = np.reshape(slots, (*counts.shape[:2], 2, 2, 9))[:, :, :, : counts.shape[2]]
    channels = counts.reshape(len(counts), -1, _BINS)
    return Log(
        channels,
        distances=in_metres(np.moveaxis(millimetres, 2, -1).reshape(len(counts), -1, 2)),
        sensor=tmf882x_with(channels.shape[1]),
        usual_mode="long_range",
        zone_map=captures[-1][0].spad_map,
        frame_rate=rate_of([capture[0].tick for capture in captures], _TICK_SECONDS),
    )


def recognises(path: Path, start: bytes) -> bool:
    return bool(re.search(r"#(Raw|Cal|Obj),\d+,\d+,", text.beginning(start)))


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    parser, captures = Parser(options.channel), list[list[Result]]()
    results = [result for line in text.lines(path) for result in parser.feed(line)] + list(parser.flush())
    if not results:
        raise InputError(parser.why_nothing())
    for _, alike in groupby(results, lambda result: result.spad_map):
        if (pattern := pattern_of(run := list(alike), options)) is None:
            raise InputError(UNCLEAR)
        captures += pattern.captures(run)
    if not captures:
        raise InputError("no whole image of 8x8 zones is in it; log for longer, or set sensor.zone_map=4x4")
    parser.lost += sum(len(x.counts) for x in results) - sum(len(x) * len(x[0].counts) for x in captures)
    notes += parser.remarks()
    # Captures from before the driver printed its settings are taken to have the first that it printed.
    first = next((x.spad_map for x in results if x.spad_map), None)
    maps = [x[0].spad_map or first for x in captures]
    settings = [
        f"zone map {n} ({len(x) * len(x[0].counts)} sub-captures)"
        for n, x in zip(maps, captures, strict=True)
    ]
    log = log_of(chosen_captures(captures, settings, options))
    log.heeded = frozenset({"channel", "captures"})
    return {UNNAMED: log}
