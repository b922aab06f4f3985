"""CSV and TSV files: photons in rows, or histograms in columns or rows, as the header says."""

import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..columns import joined
from ..event_table import meaning, names_photons
from ..logs import Log
from ..options import ReadOptions
from ..variables import UNNAMED, Table
from . import st_logs
from .histogram_rows import LEAST_BINS, ZONE, histograms_in
from .sheet import Sheet

_LEAST_ZONES = 4
_BIN_NUMBER = re.compile(r"(?<![a-z])(?:bin|b)[ _\[]*(\d{1,7})", re.IGNORECASE)
_ZONE_NUMBER = re.compile(rf"(?<![a-z])(?:{ZONE}|agg|a)[ _\[]*(\d{{1,7}})", re.IGNORECASE)
_BIN = re.compile(r"bins?|bin[ _]?(?:index|number)", re.IGNORECASE)


def _photons(sheet: Sheet, options: ReadOptions) -> Table:
    names = sheet.names
    labels = options.columns if options.columns and len(options.columns) == len(names) else names
    used = [k for k, label in enumerate(labels) if meaning(str(label))[0] or str(label) == str(k)]
    columns = joined(values.T for _, values in sheet.blocks(used, False)) if used else []
    values = dict(zip(used, columns, strict=False))
    unique = [name if name and name not in names[:k] else f"{name} #{k + 1}" for k, name in enumerate(names)]
    readers = {name: partial(values.pop, k, np.zeros(0)) for k, name in enumerate(unique)}
    return Table(readers, (len(columns[0]) if columns else 0, len(names)))


def _by_zone_and_bin(sheet: Sheet, places: dict[int, tuple[int, int]], path: Path, notes: list[str]) -> Log:
    """A capture in each row. `places` are each column's zone and bin."""
    others = [k for k, name in enumerate(sheet.names) if st_logs.WANTED.search(name)]
    table = sheet.matrix([*places, *others])[1]
    known = np.isfinite(table[:, : len(places)])
    whole = known[:, known.any(0)].all(1) & known.any(1)  # unused zones are missing in every row
    if not whole.any():
        raise InputError("no whole row of histograms follows its header; log again with the histograms on")
    if not whole.all():
        notes.append(f"passed over {np.count_nonzero(~whole):,} incomplete rows")
    table, used = table[whole], np.flatnonzero(known.any(0))
    zone, cell = (np.unique(x, return_inverse=True)[1] for x in np.array(list(places.values()))[used].T)
    if len(used) != (zone.max() + 1) * (cell.max() + 1):
        raise InputError("its zones do not all have one column of numbers for each bin; save it again")
    log = Log(np.zeros((len(table), zone.max() + 1, cell.max() + 1)))
    log.counts[:, zone, cell] = table[:, used]
    st_logs.add_columns(log, dict(zip([sheet.names[k] for k in others], table.T[len(places) :], strict=True)))
    if "cnh" in sheet.names[min(places)].lower():
        st_logs.add_settings(log, path, notes)
    return log


def _by_zone(sheet: Sheet, zones: list[int], counter: list[int], options: ReadOptions) -> Log | np.ndarray:
    """A bin in each row and a zone in each column, as a spreadsheet would plot them."""
    lines, table = sheet.matrix(zones + counter)
    for line in lines[~np.isfinite(table).all(1)][:1]:
        raise InputError(f"line {line} has no number for each of {len(zones)} zones; fix or remove it")
    captures = 1 + (np.count_nonzero(np.diff(table[:, -1]) < 0) if counter else 0)
    if len(table) < 3 * captures or len(table) % captures:
        raise InputError("its captures lack some of their bins, or have them out of order; save it again")
    if options.kind == "frames" or options.axes:
        return table[:, : len(zones)]
    return Log(table[:, : len(zones)].reshape(captures, -1, len(zones)).transpose(0, 2, 1))


def _content(sheet: Sheet, path: Path, options: ReadOptions, notes: list[str]) -> Any:
    names = sheet.names
    found = [(_ZONE_NUMBER.search(name), _BIN_NUMBER.search(name)) for name in names]
    places = {k: (int(zone[1]), int(cell[1])) for k, (zone, cell) in enumerate(found) if zone and cell}
    if len(places) >= LEAST_BINS and not options.columns:
        return _by_zone_and_bin(sheet, places, path, notes)
    if options.columns or names_photons(names[:64]):
        return _photons(sheet, options)
    zones = {int(zone[1]): k for k, (zone, _) in enumerate(found) if zone and zone[0] == names[k]}
    counter = [k for k, name in enumerate(names) if _BIN.fullmatch(name)][:1]
    # Without a column of bins, rows that are numbered otherwise are frames.
    if len(zones) >= _LEAST_ZONES and (counter or len(zones) == len(sheet.numeric)):
        notes.append("took each column as the histogram of a zone (data.kind)")
        return _by_zone(sheet, [zones[number] for number in sorted(zones)], counter, options)
    return (
        histograms_in(sheet, options, notes) if len(sheet.numeric) >= LEAST_BINS else _photons(sheet, options)
    )


def read_numbers(path: Path) -> np.ndarray:
    """A grid or a column of numbers, such as a mask or a response."""
    sheet = Sheet(path)
    lines, values = sheet.matrix(sheet.numeric, are_counts=False)
    for line in lines[np.isnan(values).any(1)][:1]:
        raise InputError(f"line {line} lacks a number; fix it, or save it as .npy")
    return values


def recognises(path: Path, start: bytes) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".txt", ".tab", ".log")


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    return {UNNAMED: _content(Sheet(path, options.decimal), path, options, notes)}
