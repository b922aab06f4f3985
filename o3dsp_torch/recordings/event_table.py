"""Tables with a photon in each row: what the columns mean, and which frame each photon is in."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .. import limits
from ..errors import InputError
from .columns import SLAB, finite_range, joined, slabs
from .cubes import from_lists
from .events import EventList
from .guessing.counters import mended
from .guessing.layout import empty_codes
from .options import ReadOptions
from .photons import Photons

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
_LISTED = 8  # columns in a message
_REMEDY = (
    "name each column in order, as in data.columns=[frame,row,column,time] (timestamp for frame; "
    "skip to ignore one)"
)


class Table(dict[str, np.ndarray]):
    """Columns of equal length, by their names in the file."""


class StoredTable:
    """A table that is read only if it is the chosen variable. `read` gives the columns over some rows."""

    def __init__(
        self, names: Sequence[str], rows: int, read: Callable[[slice], Sequence[np.ndarray]]
    ) -> None:
        self._names, self._read, self.shape = names, read, (rows, len(names))

    def load(self) -> Table:
        rows = self.shape[0]
        limits.within("the number of photons", rows, limits.MAX_PHOTONS, "split the recording")
        return Table(zip(self._names, joined(map(self._read, slabs(max(rows, 1)))), strict=True))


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


def _listed(names: Sequence[str]) -> str:
    shown = [name[:30] for name in names[:_LISTED]]
    return f"{shown}" + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")


def _roles(table: Table, given: Sequence[str] | None, notes: list[str]) -> dict[str, str]:
    """Role -> column name."""
    names = list(table)
    if given is None and names == [str(k) for k in range(4)]:
        frame, row, column, time = (values[: 8 * SLAB] for values in table.values())
        indices = all((values == np.rint(values)).all() for values in (frame, row, column))
        ordered = [bool((values[1:] >= values[:-1]).all()) for values in (frame, row, column, time)]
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
            f"cannot tell which of the columns {_listed(names)} is the {' or '.join(sorted(missing))}; "
            f"{_REMEDY}"
        )
    if ignored := [name for name in names if name not in roles.values()]:
        if given is None and not {"frame", "timestamp"} & set(roles):
            raise InputError(
                f"cannot tell whether one of the columns {_listed(ignored)} is the frame; {_REMEDY}"
            )
        notes.append(f"ignored the columns {_listed(ignored)} (data.columns)")
    return roles


def _indices(values: np.ndarray, role: str) -> np.ndarray:
    for part in slabs(len(values)):
        some = values[part].astype(np.float64)
        if len(bad := np.flatnonzero(~((some >= 0) & (some == np.rint(some)) & (some < 2**53)))):
            raise InputError(
                f"photon {part.start + bad[0] + 1} has the {role} {some[bad[0]]:g}, not a whole number "
                f"from 0; fix it, or {_REMEDY}"
            )
    return values


def _by_slab(function: Callable[..., np.ndarray], *columns: np.ndarray) -> np.ndarray:
    """`function` of the columns, which it gets as 64-bit numbers."""
    wide = np.float64 if any(column.dtype.kind == "f" for column in columns) else np.int64
    return joined([function(*(x[part].astype(wide) for x in columns))] for part in slabs(len(columns[0])))[0]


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
    return _by_slab(lambda i, j: (i - from_one) * shape[1] + j - from_one, row, column).astype(
        np.int32
    ), shape


def _frames_from_stamps(
    stamps: np.ndarray, period: float | None, notes: list[str]
) -> tuple[np.ndarray, float]:
    if not np.isfinite(stamps).all():
        raise InputError(
            f"photon {np.flatnonzero(~np.isfinite(stamps))[0] + 1} has no timestamp; fix or remove it"
        )
    first = stamps.min()
    if period is None:
        distinct = np.unique(np.concatenate([np.unique(stamps[part]) for part in slabs(len(stamps))]))
        ticks = (distinct - first).astype(np.float64)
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
        frames = np.concatenate([[0], steps.cumsum()])
        return _by_slab(lambda part: frames[np.searchsorted(distinct, part)], stamps), period
    length, (low, high) = period, finite_range(stamps)
    limits.within("the number of frames", (high - low) / length, limits.MAX_FRAMES, "raise data.frame_period")
    on_grid = _by_slab(lambda part: abs(((part - first) / length + 0.5) % 1 - 0.5) < 0.01, stamps).all()
    return _by_slab(lambda part: np.floor((part - first) / length + 0.5 * on_grid), stamps), length


def _places(
    columns: dict[str, np.ndarray], options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, tuple[int, int]]:
    """Each photon's pixel, and the image's shape. It uses up the columns that say so."""
    if {"row", "column"} <= set(columns):
        row, column = (_indices(columns.pop(role), role) for role in ("row", "column"))
        return _pixels(row, column, options.shape, notes)
    if options.shape is None:
        raise InputError("the table numbers its pixels, so it needs the image's shape; set data.shape=[H,W]")
    (height, width), index = limits.image_shape(options.shape), _indices(columns.pop("pixel"), "pixel")
    if index.max() >= height * width:
        raise InputError(f"pixel {index.max():g} is beyond data.shape={[height, width]}; count pixels from 0")
    notes.append(f"took the pixels as numbered along {options.pixel_order or 'rows'} (data.pixel_order)")
    if options.pixel_order == "columns":
        index = _by_slab(lambda part: part % height * width + part // height, index)
    return index.astype(np.int32), (height, width)


def _drop_empty(columns: dict[str, np.ndarray], options: ReadOptions, notes: list[str]) -> None:
    time, empty = columns["time"], options.empty_codes
    sample = time[:: len(time) // (4 * SLAB) + 1].astype(np.float64)
    if empty is None and (empty := empty_codes(sample[~np.isnan(sample)])):
        notes.append(
            f"took the time {' or '.join(f'{code:.15g}' for code in empty)} to mean no photon (data.empty)"
        )
    present = _by_slab(lambda part: ~np.isnan(part) & ~np.isin(part, empty or ()), time)
    del time
    if not present.all():
        for role in columns:
            columns[role] = columns[role][present]


def _mend_counter(columns: dict[str, np.ndarray], notes: list[str]) -> int:
    """Unwrap the frame numbers or timestamps. Gives the number of rows that it drops as corrupt."""
    if (role := next((role for role in ("frame", "timestamp") if role in columns), None)) is None:
        return 0
    values, kept, modulus = mended(columns[role], columns["pixel"], role == "timestamp")
    if modulus is not None:
        notes.append(f"unwrapped the {role} column, which starts again after {modulus:,}")
    if kept is not None:
        notes.append(
            f"dropped each photon whose {role} lies far from all others, the first being number "
            f"{kept.argmin() + 1:,}"
        )
        columns |= {name: column[kept] for name, column in columns.items()}
    columns[role] = values
    return 0 if kept is None else int(np.count_nonzero(~kept))


def from_table(table: Table, options: ReadOptions, notes: list[str]) -> Photons:
    """It empties `table`, so that each column's memory is freed once it has been used."""
    roles = _roles(table, options.columns, notes)
    columns = {role: table[name] for role, name in roles.items()}
    table.clear()
    if wrong := [role for role in columns if columns[role].dtype.kind not in "iuf" or columns[role].ndim > 1]:
        raise InputError(f"the {wrong[0]} column {roles[wrong[0]]!r} does not hold real numbers; {_REMEDY}")
    if not len(columns["time"]):
        raise InputError("the table has no rows of photons; check that it was saved completely")
    heeded = {"columns", "shape", "empty"} | ({"pixel_order"} if {"row", "column"} - set(roles) else set())
    columns["pixel"], shape = _places(columns, options, notes)
    corrupt = _mend_counter(columns, notes)
    untimed, frame_rate = int(np.count_nonzero(np.isnan(columns["time"]))), None
    if "frame" in columns:
        columns["scan"] = _indices(columns.pop("frame"), "frame")
        first, last = finite_range(columns["scan"])
        limits.within(
            "the number of frames", last - first, limits.MAX_FRAMES, f"if these are timestamps, {_REMEDY}"
        )
        limits.within(
            "the number of frames times pixels",
            float(last - first) * shape[0] * shape[1],
            limits.MAX_PIXEL_FRAMES,
            f"if the columns are mixed up, {_REMEDY}",
        )
        columns["scan"] = _by_slab(lambda part: part - int(first), columns["scan"])
    elif "timestamp" in columns:
        columns["scan"], period = _frames_from_stamps(columns.pop("timestamp"), options.frame_period, notes)
        unit = meaning(roles["timestamp"])[1]
        frame_rate, heeded = 1 / (period * unit) if unit else None, heeded | {"frame_period"}
    else:
        notes.append("the table has no frame or timestamp column: took it as a still scene (data.columns)")
    if "count" in columns:
        limits.within(
            "the count of one bin", _indices(columns["count"], "count").max(), limits.MAX_COUNT, _REMEDY
        )
    _drop_empty(columns, options, notes)

    events: Photons
    if "scan" not in columns or "count" in columns:  # a still scene, or a histogram for each frame
        events = from_lists(columns, shape, "an event table", options.seed)
    else:
        events = EventList([columns.pop(role) for role in ("scan", "pixel", "time")], shape, "an event table")
        if events.moved:
            notes.append(
                f"{events.moved:,} photons shared a frame and pixel with another, and moved to the next "
                "free frame"
            )
    events.bin_seconds, events.frame_rate = meaning(roles["time"])[1], frame_rate
    events.lost, events.heeded = (
        (("rows without a time", untimed), ("rows with a corrupt stamp", corrupt)),
        frozenset(heeded),
    )
    return events
