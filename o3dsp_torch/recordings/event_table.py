"""Tables with a photon in each row: what the columns mean, and which frame each photon is in."""

import re
from collections.abc import Sequence

import numpy as np

from .. import limits
from ..errors import InputError
from . import guess
from .cubes import Hits, from_lists
from .events import EventList, separate
from .options import ReadOptions
from .photons import Detections, Photons

_NAMES = {
    "frame": (
        "frame",
        "frames",
        "frameindex",
        "frameidx",
        "frameid",
        "framenumber",
        "framenum",
        "frameno",
    ),
    "timestamp": ("timestamp", "timestamps", "stamp", "macrotime", "clock"),
    "pixel": ("pixel", "pixels", "pixelindex", "pixelid"),
    "count": ("count", "counts", "photons", "weight"),
    "row": ("row", "rows", "y", "pixelrow", "pixely", "rowindex"),
    "column": ("column", "columns", "col", "cols", "x", "pixelcolumn", "pixelcol", "pixelx", "columnindex"),
    "time": (
        "time",
        "times",
        "t",
        "toa",
        "tof",
        "timeofarrival",
        "arrivaltime",
        "timeofflight",
        "bin",
        "timebin",
        "dtime",
        "microtime",
    ),
}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12, "bins": None, "px": None}
_REMEDY = (
    "name each column in order, as in data.columns=[frame,row,column,time] (timestamp for frame; "
    "skip to ignore one)"
)


class Table(dict[str, np.ndarray]):
    """Columns of equal length, by their names in the file."""


def meaning(name: str) -> tuple[str | None, float | None]:
    """The role that a column's name gives it, and its unit in seconds if the name ends in one."""
    words = re.findall(r"[^\W_]+", name.lower())
    has_unit = len(words) > 1 and words[-1] in _SECONDS
    key = "".join(words[:-1] if has_unit else words)
    return next((role for role, names in _NAMES.items() if key in names), None), _SECONDS[
        words[-1]
    ] if has_unit else None


def names_photons(names: Sequence[str]) -> bool:
    roles = {meaning(name)[0] for name in names}
    return {"row", "column", "time"} <= roles or {"pixel", "time"} <= roles


def _roles(table: Table, given: Sequence[str] | None, notes: list[str]) -> dict[str, str]:
    """Role -> column name."""
    names = list(table)
    if given is None and names == [str(k) for k in range(4)]:
        frame, row, column, time = table.values()
        indices = all((values == np.rint(values)).all() for values in (frame, row, column))
        ordered = [bool((np.diff(values) >= 0).all()) for values in (frame, row, column, time)]
        kinds = [len(np.unique(values)) for values in (frame, row, column, time)]
        # A third column with the most values could be the frame of a table sorted by row.
        if (
            indices
            and ordered[0]
            and not ordered[3]
            and kinds[3] > max(kinds[1:3])
            and kinds[2] < 2 * max(kinds[:2])
        ):
            given = ("frame", "row", "column", "time")
            notes.append(
                "the table has no header: took its columns as frame, row, column, time (data.columns)"
            )
    if given is not None and (isinstance(given, str) or len(given) != len(names)):
        raise InputError(f"data.columns is {given}, but the table has {len(names)} columns; {_REMEDY}")
    roles: dict[str, str] = {}
    for name, label in zip(names, given or names, strict=True):
        role = meaning(str(label))[0]
        if role in roles:
            raise InputError(f"columns {roles[role]!r} and {name!r} could both be the {role}; {_REMEDY}")
        if role:
            roles[role] = name
    if missing := ({"time"} if "pixel" in roles else {"row", "column", "time"}) - set(roles):
        raise InputError(
            f"cannot tell which of the columns {names} is the {' or '.join(sorted(missing))}; {_REMEDY}"
        )
    if ignored := [name for name in names if name not in roles.values()]:
        if given is None and not {"frame", "timestamp"} & set(roles):
            raise InputError(f"cannot tell whether one of the columns {ignored} is the frame; {_REMEDY}")
        notes.append(f"ignored the columns {ignored} (data.columns)")
    return roles


def _indices(values: np.ndarray, role: str) -> np.ndarray:
    bad = np.flatnonzero(~((values >= 0) & (values == np.rint(values)) & (values < 2**53)))
    if len(bad):
        raise InputError(
            f"photon {bad[0] + 1} has the {role} {values[bad[0]]:g}, not a whole number from 0; "
            f"fix it, or {_REMEDY}"
        )
    return values.astype(np.int64)


def _pixels(
    row: np.ndarray, column: np.ndarray, given: Sequence[int] | None, notes: list[str]
) -> tuple[np.ndarray, tuple[int, int]]:
    reached = int(row.max()) + 1, int(column.max()) + 1
    from_one = (
        row.min() == 1 == column.min()
        if given is None
        else min(row.min(), column.min()) >= 1 and not np.less_equal(reached, limits.image_shape(given)).all()
    )
    if from_one:
        notes.append("no photon is in row or column 0: took them as counted from 1 (data.shape)")
    shape = limits.image_shape([side - from_one for side in reached] if given is None else given)
    if reached[0] - from_one > shape[0] or reached[1] - from_one > shape[1]:
        raise InputError(
            f"the table reaches row {reached[0] - 1} and column {reached[1] - 1}, beyond "
            f"data.shape={list(shape)}; correct it"
        )
    return (row - from_one) * shape[1] + column - from_one, shape


def _frames_from_stamps(
    stamps: np.ndarray, period: float | None, notes: list[str]
) -> tuple[np.ndarray, float]:
    if not np.isfinite(stamps).all():
        raise InputError(
            f"photon {np.flatnonzero(~np.isfinite(stamps))[0] + 1} has no timestamp; fix or remove it"
        )
    elapsed = (stamps - stamps.min()).astype(np.float64)
    if period is None:
        ticks = np.unique(elapsed)
        gaps = np.diff(ticks) if len(ticks) > 1 else np.ones(1)
        steps = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()]))
        period = float(gaps.sum() / steps.sum())
        # Stamps of frames lie on a grid that is mostly filled; a free-running clock's do not.
        if abs(gaps / period - steps).max() > 0.1 or steps.sum() > 4 * len(stamps):
            raise InputError(
                "the timestamps do not fall into frames; "
                "set data.frame_period to a frame's length in their unit"
            )
        notes.append(f"took the timestamps as frames {period:g} apart (data.frame_period)")
        return np.concatenate([[0], steps.cumsum()]).astype(np.int64)[np.searchsorted(ticks, elapsed)], period
    limits.within(
        "the number of frames", elapsed.max() / period, limits.MAX_FRAMES, "raise data.frame_period"
    )
    on_grid = abs(elapsed / period - np.rint(elapsed / period)).max() < 0.01
    return np.floor(elapsed / period + 0.5 * on_grid).astype(np.int64), period


def from_table(table: Table, options: ReadOptions, notes: list[str]) -> Photons:
    roles = _roles(table, options.columns, notes)
    columns = {role: table[name] for role, name in roles.items()}
    for role, values in columns.items():
        if values.dtype.kind not in "iuf":
            raise InputError(f"the {role} column {roles[role]!r} is not numeric; {_REMEDY}")
    time = columns["time"].astype(np.float64)
    if not len(time):
        raise InputError("the table has no rows of photons; check that it was saved completely")
    limits.within("the number of photons", len(time), limits.MAX_PHOTONS, "split the recording")
    if not {"row", "column"} <= set(columns):
        if options.shape is None:
            raise InputError(
                "the table numbers its pixels, so it needs the image's shape; set data.shape=[H,W]"
            )
        height, width = limits.image_shape(options.shape)
        index = _indices(columns["pixel"], "pixel")
        if index.max() >= height * width:
            raise InputError(
                f"pixel {index.max()} is beyond data.shape={[height, width]}; count pixels from 0"
            )
        place = divmod(index, height)[::-1] if options.pixel_order == "columns" else divmod(index, width)
        columns["row"], columns["column"] = place
        notes.append(f"took the pixels as numbered along {options.pixel_order or 'rows'} (data.pixel_order)")
    row, column = _indices(columns["row"], "row"), _indices(columns["column"], "column")
    pixel, shape = _pixels(row, column, options.shape, notes)
    present, frame, frame_rate = ~np.isnan(time), None, None
    empty = options.empty_codes
    if empty is None and (empty := guess.empty_codes(time[present])):
        notes.append(
            f"took the time {' or '.join(f'{code:.15g}' for code in empty)} to mean no photon (data.empty)"
        )
    present &= ~np.isin(time, empty or ())
    rows = np.flatnonzero(present)
    counts = _indices(columns["count"], "count")[rows] if "count" in columns else np.ones(len(rows))
    if "frame" in columns:
        frame = _indices(columns["frame"], "frame")
        frame = frame - frame.min()
        limits.within(
            "the number of frames", frame.max(), limits.MAX_FRAMES, f"if these are timestamps, {_REMEDY}"
        )
    elif "timestamp" in columns:
        frame, period = _frames_from_stamps(columns["timestamp"], options.frame_period, notes)
        unit = meaning(roles["timestamp"])[1]
        frame_rate = 1 / (period * unit) if unit else None

    events: Photons
    if frame is None or "count" in columns:  # a still scene, or a histogram for each frame
        if frame is None:
            notes.append(
                "the table has no frame or timestamp column: took it as a still scene (data.columns)"
            )
        limits.within("the count of one bin", counts.max(initial=0), limits.MAX_COUNT, _REMEDY)
        hits = Hits(pixel[rows], time[rows], counts.astype(np.float64))
        events = from_lists(
            hits, None if frame is None else frame[rows], shape, "an event table", options.seed
        )
    else:
        photons, moved = separate(Detections(frame[rows], pixel[rows], time[rows]))
        if moved:
            notes.append(
                f"{moved:,} photons shared a frame and pixel with another, and moved to the next free frame"
            )
        events = EventList(photons, shape, "an event table", still=False)
    events.bin_seconds, events.frame_rate = meaning(roles["time"])[1], frame_rate
    events.lost = (("rows without a time", int(np.isnan(time).sum())),)
    return events
