"""Tables with a photon in each row: what the columns mean, and which frame and pixel each photon is in."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from .. import limits
from ..errors import InputError
from .columns import SLAB, compact, finite_range, joined, slabs
from .cubes import from_lists
from .events import EventList, fits_frames
from .guessing.counters import mended
from .guessing.layout import empty_codes
from .options import ReadOptions
from .photons import Photons
from .variables import Table

READABLE = (
    "o3dsp_torch reads photon times (as frames, lists, or a table of frame, row, column and time) and "
    "histograms of them, and no distances or points"
)
_NAMES = {
    "frame": r"frame(s|index|idx|id|number|num|no)?",
    "timestamp": r"timestamps?|stamp|macrotime|clock",
    "pixel": r"pixel(s|index|id)?",
    "count": r"counts?|photons|weight",
    "row": r"rows?|y|pixel(row|y)|rowindex",
    "column": r"col(umn)?s?|x|pixel(column|col|x)|columnindex",
    "time": r"times?|t|toa|tof|timeof(arrival|flight)|(arrival|d|micro)time|(time)?bin",
}
_IN_SPACE = re.compile(r"\W*(z|range|dist|distance|depth)(\W|_|$)", re.IGNORECASE)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12, "bins": None, "px": None}
_LISTED = 8  # columns in a message
_REMEDY = (
    "name each column in order, as in data.columns=[frame,row,column,time] (timestamp for frame; "
    "skip to ignore one)"
)
_STRAY, _FEW = 0.02, 8  # of a usual line's photons, in a line beyond the image; rows that may be corrupt
_PAUSE = 100  # usual steps between timestamps

Columns = dict[str, np.ndarray]  # by their roles


def meaning(name: str) -> tuple[str | None, float | None]:
    """The role that a column's name gives it, and its unit in seconds if the name ends in one."""
    words = re.findall(r"[^\W_]+", name.lower())
    unit = _SECONDS[words.pop()] if len(words) > 1 and words[-1] in _SECONDS else None
    return next((role for role, names in _NAMES.items() if re.fullmatch(names, "".join(words))), None), unit


def names_photons(names: Sequence[str]) -> bool:
    roles = {meaning(name)[0] for name in names}
    return {"row", "column", "time"} <= roles or {"pixel", "time"} <= roles


def _listed(names: Sequence[str]) -> str:
    shown = [name[:30] for name in names[:_LISTED]]
    return f"{shown}" + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")


def _in_usual_order(*columns: np.ndarray) -> bool:
    """Whether four columns with no names are frame, row, column and time."""
    indices = all((values == np.rint(values)).all() for values in columns[:3])
    rises = [bool((values[1:] >= values[:-1]).all()) for values in columns]
    kinds = [len(np.unique(values)) for values in columns]
    # A third column with the most values could be the frame of a table sorted by row.
    return (
        indices and rises[0] and not rises[3] and kinds[3] > max(kinds[1:3]) and kinds[2] < 2 * max(kinds[:2])
    )


def _roles(names: list[str], given: Sequence[str] | None, notes: list[str]) -> dict[str, str]:
    """Role -> column name."""
    if given is not None and len(given) != len(names):
        raise InputError(f"data.columns is {given}, but the table has {len(names)} columns; {_REMEDY}")
    roles: dict[str, str] = {}
    for name, label in zip(names, given or names, strict=True):
        role = meaning(str(label))[0]
        if role in roles:
            raise InputError(f"columns {roles[role]!r} and {name!r} could both be the {role}; {_REMEDY}")
        if role:
            roles[role] = name
    if missing := ({"time"} if "pixel" in roles else {"row", "column", "time"}) - set(roles):
        if any(map(_IN_SPACE.match, names)):
            raise InputError(f"its columns {_listed(names)} hold distances or points; {READABLE}")
        raise InputError(
            f"cannot tell which of the columns {_listed(names)} is the {' or '.join(sorted(missing))}; "
            f"{READABLE}. If it holds photons, {_REMEDY}"
        )
    if ignored := [name for name in names if name not in roles.values()]:
        if given is None and not {"frame", "timestamp"} & set(roles):
            also = f"; {READABLE}" * any(map(_IN_SPACE.match, ignored))
            raise InputError(
                f"cannot tell whether one of the columns {_listed(ignored)} is the frame; {_REMEDY}{also}"
            )
        notes.append(f"ignored the columns {_listed(ignored)} (data.columns)")
    return roles


def _loaded(table: Table, options: ReadOptions, notes: list[str]) -> tuple[Columns, dict[str, str]]:
    """With each role's name in the file."""
    limits.within("the number of photons", table.shape[0], limits.MAX_PHOTONS, "split the recording")
    names, given, read = list(table.columns), options.columns, {}
    if given is None and names == list("0123"):
        read = {name: compact(column()) for name, column in table.columns.items()}
        if _in_usual_order(*(values[: 8 * SLAB] for values in read.values())):
            given = ("frame", "row", "column", "time")
            notes.append(
                "the table has no header: took its columns as frame, row, column, time (data.columns)"
            )
    roles = _roles(names, given, notes)
    columns = {role: read.pop(x) if read else compact(table.columns[x]()) for role, x in roles.items()}
    for role, values in columns.items():
        if values.dtype.kind not in "iuf" or len(values) != table.shape[0]:
            raise InputError(f"the {role} column {roles[role]!r} does not hold real numbers; {_REMEDY}")
    return columns, roles


def _keep(columns: Columns, kept: np.ndarray) -> int:
    """Gives the number of rows that it drops."""
    if not kept.any():
        raise InputError("the table has no rows of photons; check that it was saved completely")
    for role in () if kept.all() else columns:
        columns[role] = compact(columns[role][kept])
    return int(np.count_nonzero(~kept))


def _check_indices(values: np.ndarray, role: str) -> None:
    for part in slabs(len(values)):
        some = values[part].astype(np.float64)
        for bad in np.flatnonzero(~((some >= 0) & (some == np.rint(some)) & (some < 2**53)))[:1]:
            raise InputError(
                f"photon {part.start + bad + 1} has the {role} {some[bad]:g}, not a whole number from 0; "
                f"{READABLE}. Fix it, or {_REMEDY}"
            )


def _by_slab(function: Callable[..., np.ndarray], *columns: np.ndarray) -> np.ndarray:
    """`function` of the columns, which it gets as 64-bit numbers."""
    wide = np.float64 if any(column.dtype.kind == "f" for column in columns) else np.int64
    return joined([function(*(x[part].astype(wide) for x in columns))] for part in slabs(len(columns[0])))[0]


def _last_line(index: np.ndarray) -> int:
    """Of the image's rows or columns. One with hardly any photons, and none such beside it, is corrupt."""
    lines, photons = np.unique(index, return_counts=True)
    if (usual := np.median(photons)) < 4 * _FEW:
        return int(lines[-1])
    last = int(lines[photons >= max(3, _STRAY * usual)][-1])
    dim = photons[lines > last][: np.argmax(np.append(np.diff(lines[lines >= last]), 0) != 1)]  # with no gap
    return last + len(dim) * bool(dim.sum() > 2 or len(dim) > 1)


def _image(row: np.ndarray, column: np.ndarray, given: Sequence[int] | None) -> tuple[tuple[int, int], bool]:
    """Its shape, and whether its rows and columns are counted from 1."""
    last, first = [_last_line(row), _last_line(column)], (int(row.min()), int(column.min()))
    if given is not None:
        shape = limits.image_shape(given)
        return shape, min(first) >= 1 and (last[0] >= shape[0] or last[1] >= shape[1])
    # Sensors have even sides, so even last numbers tell that they are counted from 1.
    if first == (1, 1) and last[0] % 2 and last[1] % 2:
        raise InputError(
            f"no photon is in row 0 or column 0; set data.shape=[{last[0] + 1},{last[1] + 1}] if those are "
            f"dark, or data.shape=[{last[0]},{last[1]}] if they are counted from 1"
        )
    shape = limits.image_shape([x + (first != (1, 1)) for x in last])
    if np.count_nonzero((row > last[0]) | (column > last[1])) > _FEW:
        raise InputError(
            f"a few photons lie beyond the others' image; set data.shape=[{shape[0]},{shape[1]}] to drop "
            f"them as corrupt, or data.shape=[{int(row.max()) + 1},{int(column.max()) + 1}] to keep them"
        )
    return shape, first == (1, 1)


def _place(columns: Columns, options: ReadOptions, notes: list[str]) -> tuple[tuple[int, int], int]:
    """Make the column of pixels, rows first. Gives the image's shape, and how many rows lie beyond it."""
    if is_grid := {"row", "column"} <= set(columns):
        (height, width), from_one = _image(columns["row"], columns["column"], options.shape)
        notes += ["no photon is in row or column 0: took them as counted from 1 (data.shape)"] * from_one
        beyond = _keep(columns, (columns["row"] < height + from_one) & (columns["column"] < width + from_one))
        pixel = _by_slab(
            lambda i, j: (i - from_one) * width + j - from_one, columns.pop("row"), columns.pop("column")
        )
    elif options.shape is None:
        raise InputError("the table numbers its pixels, so it needs the image's shape; set data.shape=[H,W]")
    else:
        height, width = limits.image_shape(options.shape)
        beyond = _keep(columns, columns["pixel"] < height * width)
        notes.append(f"took the pixels as numbered along {options.pixel_order or 'rows'} (data.pixel_order)")
        pixel = columns.pop("pixel")
        if options.pixel_order == "columns":
            pixel = _by_slab(lambda part: part % height * width + part // height, pixel)
    # A shape that is one too small loses a whole line, or a whole pixel of those that are numbered.
    if beyond > len(pixel) / (2 * (max(height, width) if is_grid else height * width)):
        raise InputError(
            f"{beyond:,} photons lie beyond data.shape={[height, width]}; correct it, and count from 0"
        )
    columns["pixel"] = pixel.astype(np.int32)
    return (height, width), beyond


def _frames_from_stamps(
    stamps: np.ndarray, period: float | None, notes: list[str]
) -> tuple[np.ndarray, float]:
    first = stamps.min()
    if period is None:
        distinct = np.unique(np.concatenate([np.unique(stamps[part]) for part in slabs(len(stamps))]))
        ticks = (distinct - first).astype(np.float64)
        gaps = np.diff(ticks) if len(ticks) > 1 else np.ones(1)
        steps = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()]))
        paused = steps > _PAUSE * np.median(steps)  # after which the grid may start anew
        period = float(gaps[~paused].sum() / steps[~paused].sum())
        # Stamps of frames lie on a grid that is mostly filled; a free-running clock's do not.
        if abs(gaps / period - steps)[~paused].max() > 0.1 or steps[~paused].sum() > 4 * len(stamps):
            raise InputError(
                "the timestamps do not fall into frames; set data.frame_period to a frame's length in "
                "their unit"
            )
        notes.append(f"took the timestamps as frames {period:g} apart (data.frame_period)")
        frames = np.concatenate([[0], steps.cumsum()])
        return _by_slab(lambda part: frames[np.searchsorted(distinct, part)], stamps), period
    length, (low, high) = period, finite_range(stamps)
    limits.within("the number of frames", (high - low) / length, limits.MAX_FRAMES, "raise data.frame_period")
    on_grid = _by_slab(lambda part: abs(((part - first) / length + 0.5) % 1 - 0.5) < 0.01, stamps).all()
    return _by_slab(lambda part: np.floor((part - first) / length + 0.5 * on_grid), stamps), length


def _number_frames(
    columns: Columns, pixels: int, options: ReadOptions, notes: list[str]
) -> tuple[int, float]:
    """Make the column of scans, from 0. Gives how many rows were corrupt, and a frame's length in stamps."""
    role, period = "frame" if "frame" in columns else "timestamp", 0.0
    values, kept, remark = mended(columns.pop(role), columns["pixel"], role == "timestamp", options.restarts)
    notes += [f"the {role} column {remark}"] if remark else []
    corrupt = 0 if kept is None else _keep(columns, kept)
    if role == "timestamp":
        values, period = _frames_from_stamps(values, options.frame_period, notes)
    first, last = finite_range(values)
    remedy = f"split it at a long pause, or if the columns are mixed up, {_REMEDY}"
    limits.within("the number of frames", last - first, limits.MAX_FRAMES, remedy)
    limits.within(
        "the number of frames times pixels", (last - first) * pixels, limits.MAX_PIXEL_FRAMES, remedy
    )
    columns["scan"] = _by_slab(lambda part: part - int(first), values)
    return corrupt, period


def _drop_empty(columns: Columns, options: ReadOptions, notes: list[str]) -> None:
    empty = options.empty_codes
    sample = columns["time"][:: len(columns["time"]) // (4 * SLAB) + 1].astype(np.float64)
    if empty is None and (empty := empty_codes(sample[np.isfinite(sample)])):
        notes.append(
            f"took the time {' or '.join(f'{code:.15g}' for code in empty)} to mean no photon (data.empty)"
        )
    _keep(columns, _by_slab(lambda part: np.isfinite(part) & ~np.isin(part, empty or ()), columns["time"]))


def from_table(table: Table, options: ReadOptions, notes: list[str]) -> Photons:
    (columns, roles), lost, period = _loaded(table, options, notes), Counter[str](), 0.0
    for role in (role for role in roles if role != "time"):
        lost[f"rows without a {role}"] = _keep(columns, np.isfinite(columns[role]))
        if role != "timestamp":
            _check_indices(columns[role], role)
    shape, lost["rows beyond the image"] = _place(columns, options, notes)
    if {"frame", "timestamp"} & set(columns):
        lost["rows with a corrupt stamp"], period = _number_frames(
            columns, shape[0] * shape[1], options, notes
        )
    else:
        notes.append("the table has no frame or timestamp column: took it as a still scene (data.columns)")
    lost["rows without a time"] = int(np.count_nonzero(~np.isfinite(columns["time"])))
    _drop_empty(columns, options, notes)
    if "count" in columns:
        limits.within("the count of one bin", columns["count"].max(), limits.MAX_COUNT, _REMEDY)

    events: Photons
    if "scan" in columns and "count" not in columns and fits_frames(columns, notes):
        events = EventList([columns.pop(role) for role in ("scan", "pixel", "time")], shape, "an event table")
    else:
        events = from_lists(columns, shape, "an event table", options.seed)
    unit = meaning(roles.get("timestamp", ""))[1]
    events.frame_rate = 1 / (period * unit) if period and unit else None
    events.bin_seconds, events.lost = meaning(roles["time"])[1], tuple(lost.items())
    events.heeded = frozenset(
        {
            "columns",
            "empty",
            "restarts",
            *["frame_period"] * bool(period),
            *["pixel_order"] * ("pixel" in roles),
        }
    )
    return events
