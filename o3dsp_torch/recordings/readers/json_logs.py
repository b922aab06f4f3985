"""JSON and gzipped JSON: the logs of ams multizone sensors, and any nest of numbers."""

import gzip
import json
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError
from ..event_table import READABLE
from ..logs import Log, in_metres, rate_of, tmf882x_with
from ..options import ReadOptions
from ..variables import UNNAMED
from . import text

_NEXT = re.compile(r"\S")
_TMF8829_TICK_SECONDS = 8e-6
_TMF882X_BINS, _TMF882X_TICK_SECONDS = 128, 0.2e-6
_TMF882X_CHANNELS = (10, 20, 80)  # of one, two and eight sub-captures, each with its reference
_TMF882X_CAPTURES = ((9, _TMF882X_BINS), (10, _TMF882X_BINS))  # without and with the reference
# In the logs of Mu, Sifferman et al., a pose is a quarter turn from the image, and its last row may be 0.
_IN_LOGGED_POSE = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def _text(path: Path) -> str:
    """Its values are counted as it is unzipped, since each costs far more memory than its text."""
    parts, size, values, nests = [], 0, 0, 0
    with (
        path.open("rb") as raw,
        text.decoded(gzip.open(raw) if raw.peek()[:2] == b"\x1f\x8b" else raw) as file,
    ):
        while part := file.read(2**22):
            parts.append(part.encode("latin-1", "replace"))  # one wide character would widen all the others
            size = size + len(part)
            values = values + sum(map(part.count, ',:"'))
            nests = nests + sum(map(part.count, "[{"))
            limits.within("the size of its text in bytes", size, limits.MAX_JSON_BYTES, "split the log")
            limits.within("the number of its values", values, limits.MAX_JSON_VALUES, "split the log")
            limits.within(
                "the number of its lists and records", nests, limits.MAX_JSON_NESTS, "split the log"
            )
    return b"".join(parts).decode("latin-1")


def _parsed(path: Path) -> Any:
    """One value, or the list of those that follow each other."""
    content, records, at = _text(path), [], 0
    while start := _NEXT.search(content, at):
        try:
            record, at = json.JSONDecoder().raw_decode(content, start.start())
        except json.JSONDecodeError as error:
            raise InputError(
                f"it is cut off or damaged in line {error.lineno} ({error.msg}); fix or remove that"
            ) from error
        if not isinstance(record, dict | list):
            raise InputError(f"it holds a bare value, and no list or record; {READABLE}")
        records.append(record)
    if len(records) == 1:
        return records[0]
    # A log may open with a record that describes the sensor.
    first, second = (
        set(record) if isinstance(record, dict) else set() for record in [*records, None, None][:2]
    )
    return records[1:] if first and second and not first & second else records


def _arrays(value: Any, name: str) -> dict[str, np.ndarray]:
    """The regular nests of numbers, by dotted name. A list of records gives an array for each of its keys."""
    if isinstance(value, dict):
        return {
            k: v for key, part in value.items() for k, v in _arrays(part, f"{name}.{key}".lstrip(".")).items()
        }
    with suppress(ValueError, TypeError, OverflowError):
        if not isinstance(value, str | None):
            return {name: np.array(value, float)}
    is_nest = isinstance(value, list) and all(isinstance(part, dict | list) for part in value)
    parts = [_arrays(part, name) for part in value] if is_nest else []
    columns = {key: [part.get(key) for part in parts] for key in (parts[0] if parts else ())}
    return {
        key: np.stack(rows)  # type: ignore[arg-type]
        for key, rows in columns.items()
        if all(row is not None and row.shape == parts[0][key].shape for row in rows)
    }


def _first_array(value: Any) -> np.ndarray | None:
    return next(iter(_arrays(value, "").values()), None)


def _in_order(content: Any) -> Any:
    """Captures under numbered keys, as a list. Other keys beside them are left out."""
    if not isinstance(content, dict):
        return content
    numbered = {key: found for key in content if (found := re.fullmatch(r"(\D*)(\d{1,20}(?:\.\d+)?)", key))}
    if 2 * len(numbered) <= len(content) or len({found[1] for found in numbered.values()}) > 1:
        return content
    return [content[key] for key in sorted(numbered, key=lambda key: float(numbered[key][2]))]


def _by_capture(content: Any) -> Any:
    """One record whose `hists` has all the captures of a TMF882x, as a record for each."""
    counts = _first_array(content.get("hists")) if isinstance(content, dict) else None
    if counts is None or counts.ndim != 3 or len(counts) < 2 or counts.shape[1:] not in _TMF882X_CAPTURES:
        return content
    each = [key for key, part in content.items() if isinstance(part, list) and len(part) == len(counts)]
    return [content | {key: content[key][k] for key in each} for k in range(len(counts))]


def _records(content: Any, keys: tuple[str, str]) -> tuple[list[dict[str, Any]], Log] | None:
    """Captures that have histograms under the first key, and perhaps a reference under the second."""
    records = content if isinstance(content, list) else [content]
    if not any(isinstance(record, dict) and keys[0] in record for record in records):
        return None
    captures: list[np.ndarray] = []
    for number, record in enumerate(records, 1):
        counts = _first_array(record.get(keys[0])) if isinstance(record, dict) else None
        if counts is None or counts.ndim not in (2, 3) or (captures and counts.shape != captures[0].shape):
            raise InputError(
                f"capture {number} has no `{keys[0]}` of zones and bins like the others; "
                "remove it, or log again with histograms on"
            )
        if not np.isfinite(counts).all():
            raise InputError(f"capture {number} has a count that is no number; fix or remove it")
        captures.append(counts)
    bins = captures[0].shape[-1]
    references = np.array(
        [
            found.reshape(-1, bins).sum(0)
            if found is not None and found.shape[-1:] == (bins,)
            else np.zeros(bins)
            for found in (_first_array(record.get(keys[1])) for record in records)
        ]
    )
    return records, Log(np.stack(captures), references if references.any() else None)


def _tmf8829(content: dict[str, Any], records: list[dict[str, Any]], log: Log) -> Log:
    settings = content.get("configuration")
    if not isinstance(settings, dict) and log.shape[1:-1] not in ((8, 8), (16, 16), (32, 32), (32, 48)):
        return log
    log.sensor, log.usual_mode, settings = "tmf8829", "800ps", settings if isinstance(settings, dict) else {}
    # ams's logger service nests its settings and writes quarter millimetres. Its other programs do neither.
    is_nested = isinstance(settings.get("measure_cfg"), dict)
    settings, log.distance_units = (
        (settings["measure_cfg"], (0.25, 1.0)) if is_nested else (settings, (1.0, 0.25))
    )
    if (shift := settings.get("bin_shift", -1)) in range(4):
        log.mode = f"{200 << int(shift)}ps"
        log.references = log.references if settings.get("ref_bin_shift", shift) == shift else None
    # With histograms on, captures come far less often than its period says.
    stamps = _arrays([record.get("info") for record in records], "").get("systick_t0", ())
    log.frame_rate = rate_of(stamps, _TMF8829_TICK_SECONDS)
    if settings.get("select") == 0:  # its distances are in bins
        return log
    with suppress(KeyError, TypeError, ValueError, AttributeError):  # its results can be turned off
        zones = [zone for record in records for row in record["results"] for zone in row]
        found = [([peak["distance"] for peak in zone.get("peaks") or ()] + [0, 0])[:2] for zone in zones]
        log.distances = in_metres(np.array(found, float).reshape(*log.channels.shape[:2], 2))
    return log


def _tmf882x(records: list[dict[str, Any]], log: Log, has_shape: bool) -> Log:
    """As researchers' scripts save the lines of the Arduino driver. Most set the short-range mode."""
    channels = log.channels.shape[1]
    is_list = log.counts.ndim == 3 or log.shape[1] == 1
    is_whole, block = log.shape[-1] == _TMF882X_BINS, _TMF882X_CHANNELS[0]
    is_plain = is_list and is_whole and (channels <= block or log.references is not None)
    in_blocks = is_whole and channels in _TMF882X_CHANNELS and (is_list or log.shape[2] == block)
    # Ten histograms make no image, so they are a sub-capture even if a script has cropped their bins.
    is_cropped = is_list and channels == block
    if not is_plain and (has_shape or not (in_blocks or is_cropped)):
        return log
    log.sensor, log.usual_mode = tmf882x_with(channels), "short_range"
    if (poses := _first_array([{"": x.get("pose")} for x in records])) is not None and poses.shape[1:] == (
        4,
        4,
    ):
        log.poses = (
            np.concatenate([poses[:, :3], np.tile(np.eye(4)[3:], (len(poses), 1, 1))], 1) @ _IN_LOGGED_POSE
        )
    for key in ("distances", "dists"):
        found = _arrays([record.get(key) for record in records], "")
        depths = [found[name].reshape(len(records), -1) for name in ("depths_1", "depths_2") if name in found]
        if depths and depths[0].shape == depths[-1].shape:
            log.distances = in_metres(np.stack(depths, -1))
        if "tick" in found:
            log.frame_rate = rate_of(found["tick"].reshape(len(records), -1)[:, 0], _TMF882X_TICK_SECONDS)
    return log


def recognises(path: Path, start: bytes) -> bool:
    return path.name.lower().removesuffix(".gz").endswith((".json", ".jsonl"))


def open(path: Path, files: ExitStack, options: ReadOptions, notes: list[str]) -> dict[str, Any]:
    content = _by_capture(_in_order(_parsed(path)))
    if isinstance(content, dict) and (
        vendor := _records(content.get("Result_Set"), ("mp_histo", "ref_histo"))
    ):
        return {"mp_histo": _tmf8829(content, *vendor)}
    parts = map(_in_order, content.values()) if isinstance(content, dict) else ()
    lists = [part for part in parts if isinstance(part, list)]
    found = (_records(part, ("hists", "reference_hist")) for part in (content, *lists))
    if captures := next(filter(None, found), None):
        return {"hists": _tmf882x(*captures, options.shape is not None)}
    return {name or UNNAMED: array for name, array in _arrays(content, "").items() if array.ndim}
