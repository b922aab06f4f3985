"""PicoQuant PTU T3 images. ptufile decodes the records, and the markers place them in scans of pixels."""

import logging
import math
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import ptufile

from ... import limits
from ...errors import InputError
from ..columns import slabs
from ..cubes import from_lists
from ..options import ReadOptions
from ..photons import Photons


class _Lines(NamedTuple):
    start: np.ndarray  # in laser periods
    stop: np.ndarray
    scan: np.ndarray
    ended: int  # how many scans a frame marker closes


def _quiet(_: logging.LogRecord) -> bool:
    return False  # real files log harmless complaints about their tags


def recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"PQTTTR")


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> Photons:
    logger = logging.getLogger("ptufile")
    logger.addFilter(_quiet)
    try:
        with ptufile.PtuFile(path) as file:
            return _read(file, path.stat().st_size, options, notes)
    finally:
        logger.removeFilter(_quiet)


def _lines(file: ptufile.PtuFile, records: np.ndarray, height: int, notes: list[str]) -> _Lines:
    markers = records[records["marker"] > 0]
    starts, stops, ends = (
        markers["time"][markers["marker"] & mask > 0].astype(np.int64)
        for mask in (file.line_start_mask, file.line_stop_mask, file.frame_change_mask)
    )
    if not len(starts):
        raise InputError(
            f"its header describes an image, but the line markers are missing, so its "
            f"{np.count_nonzero(records['channel'] >= 0):,} photons have no pixels; "
            "record again with the scanner's line clock connected"
        )
    period = float(file.tags.get("MeasDesc_GlobalResolution", 0))
    stated = (
        1e-3 * file.tags.get("ImgHdr_TimePerPixel", 0) * file.pixels_in_line / period if period > 0 else 0
    )
    if file.line_start_mask == file.line_stop_mask or not len(stops):
        gap = np.median(np.diff(starts)) if len(starts) > 1 else int(records["time"][-1]) + 1 - starts[0]
        stops = starts + round(stated if 0 < stated <= gap else gap)
        notes.append("no markers end its lines: took their length from the header, or from their starts")
    following = np.searchsorted(stops, starts, "right")
    starts, stops = starts[following < len(stops)], stops[following[following < len(stops)]]
    if not len(starts):
        raise InputError("none of its lines was finished; record for longer")
    length = float(np.median(stops - starts))
    stops = np.where(stops - starts > 1.5 * length, starts + round(length), stops)  # a marker was lost
    if stated and abs(stated / length - 1) > 0.02:
        notes.append(
            f"the header makes a line {stated / length:.3g} times as long as its markers do: followed those"
        )
    if not len(ends):
        return _Lines(starts, stops, np.arange(len(starts)) // height, 0)
    numbers, scan = np.unique(np.searchsorted(ends, starts, "right"), return_inverse=True)
    return _Lines(starts, stops, scan, int(np.count_nonzero(numbers < len(ends))))


def _line_of(lines: _Lines, time: np.ndarray) -> np.ndarray:
    """-1 between lines."""
    line = np.searchsorted(lines.start, time, "right") - 1
    return np.where((line >= 0) & (time < lines.stop[line]), line, -1)


def _lines_to_skip(photons: np.ndarray, extra: int, given: int | None, notes: list[str]) -> int:
    """Of the `extra` lines in a scan, how many come before the image. `photons` are those of each line."""
    if given is not None or extra <= 0:
        if (given or 0) > max(extra, 0):
            raise InputError(
                f"data.skip_lines={given}, but a scan has only {max(extra, 0)} extra lines; lower it"
            )
        return given or 0
    lit = np.flatnonzero(photons > 0.1 * np.median(photons))
    before, after = (int(lit[0]), len(photons) - 1 - int(lit[-1])) if len(lit) else (0, extra)
    if before + after < extra or (before and after and before + after > extra):
        raise InputError(
            f"a scan has {len(photons)} lines, {extra} more than the header's image; say how many come "
            f"before the image, from data.skip_lines=0 to data.skip_lines={extra}"
        )
    notes.append(
        f"left out {extra} empty extra lines of each scan, "
        f"{min(before, extra)} of them at its start (data.skip_lines)"
    )
    return min(before, extra)


def _rows(
    lines: _Lines, photons: np.ndarray, height: int, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each line's scan and row, both -1 if it is left out, and the image's height."""
    counts = np.bincount(lines.scan)
    usual = int(np.sort(counts[: lines.ended or None])[(lines.ended or len(counts)) // 2])
    if usual < height and lines.ended:
        notes.append(f"the header has {height} lines to a scan and the markers {usual}: followed those")
        height = usual
    row = np.arange(len(lines.scan)) - (counts.cumsum() - counts)[lines.scan]
    regular = counts[lines.scan] == usual
    row -= _lines_to_skip(
        np.bincount(row[regular], photons[regular]), usual - height, options.skip_lines, notes
    )
    # A recording may start and stop in mid-scan. Any other scan that is short has lost a marker.
    whole = (counts >= usual) | ((np.arange(len(counts)) % max(len(counts) - 1, 1) > 0) & (counts >= height))
    kept = whole[lines.scan] & (row >= 0) & (row < height)
    return np.where(kept, (whole.cumsum() - 1)[lines.scan], -1), np.where(kept, row, -1), height


def _columns(file: ptufile.PtuFile, along: np.ndarray, length: np.ndarray, row: np.ndarray) -> np.ndarray:
    width = file.pixels_in_line
    if file.is_bidirectional:
        along = np.where(row % 2 == 1, length - 1 - along, along)
    if not file.is_sinusoidal:
        return along * width // length
    # The header has the percentage of the mirror's swing that a line uses.
    angle = math.asin(min(abs(float(file.tags["ImgHdr_SinCorrection"])) / 100, 1.0))
    place = 0.5 + 0.5 * np.sin(angle * (2 * along / length - 1)) / math.sin(angle)
    return (place * width).astype(np.int64).clip(0, width - 1)


def _gate(file: ptufile.PtuFile, times: np.ndarray, notes: list[str]) -> tuple[int, float | None]:
    """The bins of the laser's period, as far as a record can count them, and their width in seconds."""
    period, width = (float(file.tags.get(f"MeasDesc_{key}", 0)) for key in ("GlobalResolution", "Resolution"))
    most = 2**12 if file.record_type == ptufile.PtuRecordType.PicoHarpT3 else 2**15
    if not 0 < width < period < math.inf:
        notes.append(
            "warning: the header's bin width or laser period is not valid, so its times stay in bins"
        )
        return int(times.max(initial=0)) + 1, None
    bins = math.ceil(period / width - 1e-3)
    if bins > most:
        notes.append(f"the laser's period has {bins:,} bins, of which a record can hold the first {most:,}")
    elif late := np.count_nonzero(times >= bins):
        notes.append(
            f"{late:,} photons are later than the laser's period of {bins} bins, and are left out (data.gate)"
        )
    return min(bins, most), width


def _read(file: ptufile.PtuFile, size: int, options: ReadOptions, notes: list[str]) -> Photons:
    if not (file.is_t3 and file.is_image):
        raise InputError(
            "it is not a T3 image, so its photons have no pixels; record in T3 image mode with line markers"
        )
    if file.record_offset + 4 * file.number_records > size:
        raise InputError(
            f"it is cut off before the last of its {file.number_records:,} records; copy it again"
        )
    limits.within("the number of records", file.number_records, limits.MAX_PHOTONS, "split the recording")
    height, width = limits.image_shape((file.lines_in_frame, file.pixels_in_line))
    records = file.decode_records(np.asarray(file.read_records(memmap=file.number_records > 0)))
    lines, parts = _lines(file, records, height, notes), list(slabs(len(records)))
    by_channel, by_line = np.zeros(128, np.int64), np.zeros(len(lines.start) + 1, np.int64)
    for some in (records[part][records["channel"][part] >= 0] for part in parts):
        by_channel += np.bincount(some["channel"], minlength=128)
        by_line += np.bincount(_line_of(lines, some["time"].astype(np.int64)) + 1, minlength=len(by_line))
    channels = np.flatnonzero(by_channel).tolist()
    if options.channel is not None and options.channel not in channels:
        raise InputError(f"data.channel={options.channel} has no photons; choose from {channels}")
    if options.channel is None and len(channels) > 1:
        notes.append(f"added up the channels {channels} (data.channel)")
    scans, rows, height = _rows(lines, by_line[1:], height, options, notes)

    chosen = channels if options.channel is None else [options.channel]
    total, count = int(by_channel[chosen].sum()), 0
    kinds = {
        "scan": np.min_scalar_type(max(scans.max(), 0)),
        "pixel": np.dtype(np.int32),
        "time": np.dtype(np.uint16),
    }
    columns = {name: np.empty(total, kind) for name, kind in kinds.items()}
    for some in (records[part][np.isin(records["channel"][part], chosen)] for part in parts):
        line = _line_of(lines, time := some["time"].astype(np.int64))
        inside = (line >= 0) & (rows[line] >= 0)
        line = line[inside]
        time = time[inside]
        target = slice(count, count := count + int(inside.sum()))
        across = _columns(file, time - lines.start[line], (lines.stop - lines.start)[line], rows[line])
        columns["scan"][target], columns["pixel"][target] = scans[line], rows[line] * width + across
        columns["time"][target] = some["dtime"][inside]
    del records
    columns = {name: column[:count] for name, column in columns.items()}
    bins, seconds = _gate(file, columns["time"], notes)

    photons = from_lists(columns, (height, width), "", options.seed)
    photons.layout = (
        f"a PicoQuant T3 image, {photons.scan_count} scan{'s' * (photons.scan_count > 1)} of {bins} bins"
    )
    photons.bins, photons.known_gate, photons.bin_seconds = bins, (0, bins - 1), seconds
    photons.lost = (
        ("in other channels", int(by_channel.sum()) - total),
        ("between lines or in unfinished scans", total - count),
    )
    photons.heeded = frozenset({"channel", "skip_lines"})
    return photons
