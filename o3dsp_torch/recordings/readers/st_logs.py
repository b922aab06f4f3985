"""What the log of ST's evaluation program, and the info file beside it, say besides the histograms."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..logs import Log, in_metres, rate_of
from . import text

WANTED = re.compile(r"distance_mm\D*(\d+)|hosttimestamp$", re.IGNORECASE)  # of the columns


def add_columns(log: Log, columns: dict[str, np.ndarray]) -> None:
    by_zone: dict[int, np.ndarray] = {}
    for name, values in columns.items():
        if (found := WANTED.search(name)) and found[1] is None:
            log.frame_rate = rate_of(values, 1.0)
        elif found and np.isfinite(values).any():
            by_zone.setdefault(int(found[1]), values)
    if len(by_zone) == log.shape[1]:  # the firmware's zones are its own, however the histograms are merged
        log.distances = in_metres(np.stack([by_zone[zone] for zone in sorted(by_zone)], 1))[..., None]


def _info_file(path: Path) -> Path | None:
    """The program names both alike, and users add to the log's name."""
    files = sorted(path.parent.glob("info_*.csv"))
    alike = [x for x in files if path.stem.removeprefix("data_").startswith(x.stem.removeprefix("info_"))]
    return alike[-1] if alike else files[0] if len(files) == 1 and not path.stem.startswith("data_") else None


def add_settings(log: Log, path: Path, notes: list[str]) -> None:
    info = _info_file(path)
    pairs = (text.bare(line).lower().split(",") for line in (text.lines(info) if info else ()))
    settings = {pair[0]: pair[1].strip() for pair in pairs if len(pair) > 1}
    log.sensor = "vl53l7ch" if "vl53l7" in settings.get("module", path.name.lower()) else "vl53l8ch"
    if info is None:
        return
    numbers = {key.removeprefix("cnh"): int(x) for key, x in settings.items() if x.isdecimal()}
    (zones, bins), columns = log.shape[1:], max(1, numbers.get("cols", 0))
    if numbers.get("numbins", bins) != bins or zones % columns:
        raise InputError(f"{info.name} is of a log with other zones or bins; put this log's own beside it")
    notes.append(f"took the sensor's settings from {info.name}")
    if merged := numbers.get("subsample"):
        # A bin's middle is that of the sensor's own bins in it, which are counted from zero range.
        log.mode, log.zero = f"sub_sample_{merged}", -(numbers.get("startbin", 0) + (merged - 1) / 2) / merged
    if "cols" in numbers:
        log.counts = log.counts.reshape(len(log.counts), -1, columns, bins)
        covered = numbers.get("mergex", 0) * numbers.get("mergey", 0) * zones
        log.has_own_zones = zones != columns**2 or 0 < covered < numbers.get("resolution", 0)
