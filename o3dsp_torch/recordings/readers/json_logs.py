"""JSON and gzipped JSON: the logs of ams multizone sensors, and any nest of numbers."""

import gzip
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import limits
from ...errors import InputError

# An ams TMF882x: 3x3 zones of 128 bins, and the bin in which a surface at zero range peaks.
_TMF882X_ZONES, _TMF882X_BIN_SECONDS, _TMF882X_ZERO = (9, 128), 91e-12, 12.5


class Log(NamedTuple):
    """Histograms whose layout the file states."""

    counts: np.ndarray
    axes: str
    response: np.ndarray | None  # the sensor's own record of its pulse
    bin_seconds: float | None = None
    time_offset: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.counts.shape


def _parsed(path: Path) -> Any:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if zipped else path.open("rb") as file:
        text = b"".join(iter(lambda: file.read(2**22) if file.tell() <= limits.MAX_JSON_BYTES else b"", b""))
    limits.within("the size of its text in bytes", len(text), limits.MAX_JSON_BYTES, "split the log")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if not error.msg.startswith("Extra data"):
            raise
    records = []
    for number, line in enumerate(text.splitlines(), 1):
        try:
            records += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            raise InputError(
                f"line {number} is no whole JSON record ({error.msg}); remove that line"
            ) from error
    # A log may open with a record that describes the sensor.
    first, second = (set(record) if isinstance(record, dict) else set() for record in [*records, None][:2])
    return records[1:] if first and second and not first & second else records


def _arrays(value: Any, name: str) -> dict[str, np.ndarray]:
    """The regular nests of numbers, by dotted name. A list of records gives an array for each of its keys."""
    if isinstance(value, dict):
        return {
            k: v for key, part in value.items() for k, v in _arrays(part, f"{name}.{key}".lstrip(".")).items()
        }
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        array = np.empty(0, object)
    if array.dtype.kind in "iuf":
        return {name: array}
    parts = [_arrays(part, name) for part in value] if isinstance(value, list) else []
    columns = {key: [part.get(key) for part in parts] for key in (parts[0] if parts else ())}
    return {
        key: np.stack(rows)  # type: ignore[arg-type]
        for key, rows in columns.items()
        if all(row is not None and row.shape == parts[0][key].shape for row in rows)
    }


def _records(content: Any, keys: tuple[str, str]) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The histograms and the summed reference of a list of captures that have these two keys."""
    records = content if isinstance(content, list) else [content]
    if not any(isinstance(record, dict) and keys[0] in record for record in records):
        return None
    found: list[list[np.ndarray]] = [[], []]
    for number, record in enumerate(records, 1):
        for key, arrays in zip(keys, found, strict=True):
            arrays += list(_arrays(record.get(key) if isinstance(record, dict) else None, key).values())[:1]
        if (
            len(found[0]) != number
            or found[0][-1].shape != found[0][0].shape
            or found[0][0].ndim not in (2, 3)
        ):
            raise InputError(
                f"capture {number} has no `{keys[0]}` of zones and bins like the others; "
                "remove it, or log again with histograms on"
            )
    bins = found[0][0].shape[-1]
    references = [array.reshape(-1, bins).sum(0) for array in found[1] if array.shape[-1:] == (bins,)]
    return np.stack(found[0]), sum(references) if np.any(references) else None  # type: ignore[return-value]


def variables(path: Path, unnamed: str) -> dict[str, Any]:
    content = _parsed(path)
    if isinstance(content, dict) and (
        vendor := _records(content.get("Result_Set"), ("mp_histo", "ref_histo"))
    ):
        return {"mp_histo": Log(vendor[0], "NHWT" if vendor[0].ndim == 4 else "NPT", vendor[1])}
    lists = [part for part in content.values() if isinstance(part, list)] if isinstance(content, dict) else []
    found = (_records(part, ("hists", "reference_hist")) for part in (content, *lists))
    if captures := next(filter(None, found), None):
        known = (
            (_TMF882X_BIN_SECONDS, _TMF882X_ZERO) if captures[0].shape[1:] == _TMF882X_ZONES else (None, None)
        )
        return {"hists": Log(captures[0], "NHWT" if captures[0].ndim == 4 else "NPT", captures[1], *known)}
    return {name or unnamed: array for name, array in _arrays(content, "").items() if array.ndim}
