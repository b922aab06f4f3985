"""Tagged rows from a TMF8820, 8821 or 8828, as ams's evaluation program and SparkFun's example print them.

The program's `#HLONG01` and on are the zones' histograms, `#HOCAL0` is the reference, `#OBJ` has the
firmware's distances and `#ITT` the settings. The header repeats each tag, with the names of its fields.
SparkFun's example prints `#HLONG0` to `#HLONG9`, with the first count joined to the tag. 0 is the reference.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..logs import Log, chosen_captures, in_metres, rate_of, tmf882x_with
from ..options import ReadOptions
from ..variables import UNNAMED
from . import text

_BINS = 128
_TAG = re.compile(r"#(HLONG\d+|HOCAL0|OBJ|ITT)")
_OBJ_FIELDS = 4  # before the zones: stamp, transaction, columns and rows
_SETTINGS = {"SPAD Map ID": 3, "Short Range Mode Enabled": 7}  # their usual places in `#ITT`

Capture = dict[str, np.ndarray]  # by tag, with NaN for a word


def _captures(lines: Iterable[str]) -> Iterator[Capture]:
    """A capture ends where the log's first tag, or any that it has, comes again."""
    capture, first, places, is_whole = Capture(), None, dict(_SETTINGS), False
    for line in lines:
        tag, *cells = text.bare(line).strip(" ,").split(",")
        if not _TAG.fullmatch(tag) or not cells:
            continue
        if not cells[0].isdecimal():
            places |= {name: cells.index(name) for name in _SETTINGS if name in cells and tag == "#ITT"}
            continue
        is_whole |= len(cells) == _BINS  # so a shorter row is torn, and not SparkFun's
        if tag.startswith("#HLONG") and len(cells) == _BINS - 1 and not is_whole:
            tag, cells = f"#HLONG0{tag[6]}".replace("#HLONG00", "#HOCAL0"), [tag[7:], *cells]
        if tag == "#ITT":
            cells = ["".join(cells[place : place + 1]) for place in places.values()]
        first = first or tag
        if capture and (tag == first or tag in capture):
            yield capture
            capture = {}
        capture[tag] = np.array([float(cell) if cell.isdecimal() else np.nan for cell in cells])
    yield capture


def _row(capture: Capture, tag: str, count: int) -> np.ndarray:
    """Zeros if it is missing or torn."""
    values = capture.get(tag, np.zeros(0))[:count]
    return values if len(values) == count and np.isfinite(values).all() else np.zeros(count)


def _zones(capture: Capture) -> tuple[str, ...]:
    whole = (tag for tag, row in capture.items() if np.isfinite(row[:_BINS]).sum() == _BINS)
    return tuple(sorted((tag for tag in whole if tag.startswith("#HLONG")), key=lambda tag: int(tag[6:])))


def _settings(capture: Capture) -> tuple[int | None, str | None]:
    """Its zone map and its mode."""
    spad_map, is_short = (None if np.isnan(x) else int(x) for x in capture.get("#ITT", [np.nan] * 2))
    return spad_map, None if is_short is None else "short_range" if is_short else "long_range"


def recognises(path: Path, start: bytes) -> bool:
    return bool(re.search(r"^#(HLONG\d+,|ITT,|OBJ,)", text.beginning(start), re.MULTILINE))


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    found = []
    settings: tuple[int | None, str | None] = (None, None)
    for capture in _captures(text.lines(path)):
        settings = _settings(capture) if "#ITT" in capture else settings
        found += [(capture, zones, settings)] if (zones := _zones(capture)) else []
    if not found:
        raise InputError("it has no whole #HLONG rows; turn the histograms on in the program, and log again")
    # A torn capture has fewer zones than the others with its settings.
    layouts = Counter((settings, zones) for _, zones, settings in found)
    usual = dict(sorted(layouts, key=lambda x: (layouts[x], len(x[1]))))
    whole = [x for x in found if x[1] == usual[x[2]]]
    if len(whole) < len(found):
        notes.append(f"passed over {len(found) - len(whole):,} incomplete captures")
    labels = [f"mode {mode}, zone map {number}" if mode or number else None for *_, (number, mode) in whole]
    chosen = chosen_captures(whole, labels, options)
    captures, (_, zones, (spad_map, mode)) = [x[0] for x in chosen], chosen[-1]
    results = np.stack([_row(x, "#OBJ", _OBJ_FIELDS + 4 * len(zones)) for x in captures])
    references = np.stack([_row(x, "#HOCAL0", _BINS) for x in captures])
    log = Log(
        np.array([[_row(x, tag, _BINS) for tag in zones] for x in captures]),
        references if references.any() else None,
        in_metres(results[:, _OBJ_FIELDS::2].reshape(len(captures), -1, 2)),
        tmf882x_with(len(zones)),
        mode,
        "long_range",
        spad_map,
        rate_of(results[results[:, 0] > 0, 0], 1e-3),
        heeded=frozenset({"captures"}),
    )
    return {UNNAMED: log}
