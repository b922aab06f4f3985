"""A map and the photons behind it, as small arrays for the page."""

import base64
import math
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ..writer import Snapshot

STD_OCTAVES = 20  # that a byte spans, half of them below a pulse width
_MOST_CELLS, _DENSE_SIDE, _MERGED_POINTS = 4096, 128, 60_000
_UNKNOWN, _EMPTY, _SURFACE = range(3)


class Budget(NamedTuple):
    step: int  # between the pixels that are shown
    entries: int  # of all their histograms that are not zero


def _text(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(array, dtype).tobytes()).decode()


def _bytes(fraction: np.ndarray) -> str:
    return _text(np.rint(255 * np.nan_to_num(fraction).clip(0, 1)), "u1")


def _inside(frames: np.ndarray, period: float) -> np.ndarray:
    return np.where((frames >= 0) & (frames < period), frames, np.nan)


def _timer(frames: np.ndarray, period: float) -> tuple[float, float]:
    """The step and the first time of a timer's ticks, which would beat with cells of another width. Or 0."""
    times = np.unique(frames[np.isfinite(_inside(frames, period))]).astype(float)
    if len(times) < 8:
        return float((times == np.rint(times)).all()), 0.0
    steps = np.diff(times) / np.diff(times).min()
    if abs(steps - np.rint(steps)).max() > 0.1 or steps.sum() > 2**16:
        return 0.0, 0.0
    tick = (times[-1] - times[0]) / np.rint(steps).sum()
    return tick, times[0] - tick * math.floor(times[0] / tick + 1e-3)


def _from_frames(
    frames: np.ndarray, period: float, cells: int, most: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Of as many of the latest frames as fit: the cells that have photons, their counts, and the frames."""
    frames = frames.reshape(len(frames), -1)
    rate = np.mean((frames[-8:] >= 0) & (frames[-8:] < period)) * frames.shape[1]
    if frames.shape[1] * cells > most:
        frames = frames[-max(1, int(0.9 * most / max(rate, 1))) :]
    frame, pixel = np.nonzero((frames >= 0) & (frames < period))
    cell = (frames[frame, pixel] * (cells / period)).astype(np.int64).clip(max=cells - 1)
    keys, counts = np.unique(pixel * cells + cell, return_counts=True)
    return keys, counts.astype(float), len(frames)


def _from_histogram(histogram: np.ndarray, merged: int) -> tuple[np.ndarray, np.ndarray]:
    if merged > 1:
        histogram = np.add.reduceat(histogram, np.arange(0, histogram.shape[-1], merged), -1)
    keys = np.flatnonzero(histogram > 0)
    return keys, histogram.ravel()[keys].astype(float)


def _photons(snapshot: Snapshot, budget: Budget, pixels: int) -> dict[str, Any]:
    """Each pixel's histogram, as a run of cells and counts."""
    assert snapshot.photons is not None
    sensor, photons, step, frames = snapshot.sensor, snapshot.photons.numpy(), budget.step, 1
    finest = max(sensor.pulse_std / 2, sensor.period / _MOST_CELLS)
    if snapshot.in_histograms:
        bins = photons.shape[-1]
        merged = max(1, round(finest * bins / sensor.period), math.ceil(bins / _MOST_CELLS))
        cells, width, start = -(-bins // merged), merged * sensor.period / bins, 0.0
        keys, counts = _from_histogram(photons[::step, ::step], merged)
    else:
        tick, phase = _timer(photons[-8:], sensor.period)
        width, start = (tick * math.ceil(finest / tick), phase - tick / 2) if tick else (finest, 0.0)
        cells = math.ceil((sensor.period - start) / width)
        keys, counts, frames = _from_frames(
            _inside(photons[:, ::step, ::step], sensor.period) - start, cells * width, cells, budget.entries
        )

    share, rng = 1.0, np.random.default_rng(0)
    while len(keys) > budget.entries:  # a random share of the photons has the same shape
        kept = min(0.9 * budget.entries / len(keys), 3 * budget.entries / counts.sum())
        counts = rng.binomial(np.floor(counts + rng.random(len(counts))).astype(np.int64), kept).astype(float)
        keys, counts, share = keys[counts > 0], counts[counts > 0], share * kept
    top = float(counts.max(initial=1))
    unit = 1.0 if top < 2**16 and (counts == np.rint(counts)).all() else top / (2**16 - 1)
    return {
        "start": start,
        "width": width,
        "cells": cells,
        "frames": frames,
        "share": share,
        "unit": unit,
        "lengths": _text(np.bincount(keys // cells, minlength=pixels), "<u2"),
        "cell": _text(keys % cells, "<u2"),
        "count": _text(np.rint(counts / unit), "<u2"),
    }


def _times(tof: np.ndarray, present: np.ndarray) -> str:
    return _text(np.where(present, tof, np.nan), "<f4")


def _others(snapshot: Snapshot, shown: Any) -> list[dict[str, Any]]:
    """The truth and other filters' maps. A time is +inf where nothing is there, and NaN where unknown."""
    found: list[dict[str, Any]] = []
    if snapshot.truth is not None:
        found.append({"name": "The truth", "tof": _text(snapshot.truth[shown], "<f4")})
    for name, other in snapshot.compared.items():
        tof, presence = (x.numpy()[shown] for x in (other.estimate.tof, other.estimate.presence))
        times = _times(tof - snapshot.sensor.origin, presence > 0.5)
        found.append({"name": name, "tof": times, "gross": _gross(other)})
    return found


def _gross(snapshot: Snapshot) -> float | None:
    gross = snapshot.scores.get("gross", math.nan)
    return None if math.isnan(gross) else gross


def _velocity(snapshot: Snapshot, shown: Any, found: np.ndarray) -> dict[str, Any]:
    """The strongest surface's, and its standard deviation, in steps of `unit` time units a frame."""
    both = np.stack([snapshot.extras[name].numpy()[shown] for name in ("velocity", "velocity_std")])
    both = np.nan_to_num(both, posinf=0, neginf=0) * found
    unit = float(np.abs(both).max()) / (2**15 - 1) or 1.0
    value, std = (_text(np.rint(x / unit), "<i2") for x in both)
    return {"unit": unit, "value": value, "std": std}


def pixel_bytes(snapshot: Snapshot) -> int:
    """What a pixel of one map takes as text, without its photons."""
    return 24 + 6 * (
        len({"velocity", "clear_tof"} & set(snapshot.extras))
        + (snapshot.truth is not None)
        + len(snapshot.compared)
    )


def _dense_step(dense: Snapshot) -> int:
    return math.ceil(max(dense.estimate.tof.shape) / _DENSE_SIDE)


def dense_bytes(snapshot: Snapshot) -> int:
    """What one map's dense image takes as text."""
    dense = snapshot.dense
    return (
        0 if dense is None else 6 * dense.estimate.tof[:: _dense_step(dense), :: _dense_step(dense)].numel()
    )


def dense_layout(dense: Snapshot) -> dict[str, Any]:
    (height, width), step, camera = dense.estimate.tof.shape, _dense_step(dense), dense.sensor.camera
    return {
        "height": -(-height // step),
        "width": -(-width // step),
        "step": step,
        "camera": camera and asdict(camera),
    }


def journey(points: np.ndarray, path: np.ndarray, origin: np.ndarray) -> dict[str, Any]:
    """An even share of the merged `points` (N, 3), and of the camera's `path`, both from `origin`."""
    points, path = (x[:: len(x) // _MERGED_POINTS + 1] - origin for x in (points, path))
    return {"points": _text(points, "<f4"), "path": _text(path, "<f4"), "origin": origin.tolist()}


def pack(snapshot: Snapshot, budget: Budget) -> dict[str, Any]:
    """Times count from the sensor's origin, and are NaN where there is no surface."""
    sensor, shown = snapshot.sensor, np.s_[..., :: budget.step, :: budget.step]
    surfaces = (
        [snapshot.estimate, snapshot.second] if "second_tof" in snapshot.extras else [snapshot.estimate]
    )
    found = snapshot.estimate.presence.numpy()[shown] > 0.5
    brightest = float(np.percentile(np.nan_to_num(snapshot.reflectivity), 99.5)) or 1.0
    packed: dict[str, Any] = {
        "frame": snapshot.frame,
        "brightest": brightest,
        "status": _text(np.where(found, _SURFACE, np.where(snapshot.empty[shown], _EMPTY, _UNKNOWN)), "u1"),
        "surfaces": [],
        "gross": _gross(snapshot),
        "others": _others(snapshot, shown),
    }
    for surface in surfaces:
        tof, std, share, presence = (field.numpy()[shown] for field in surface)
        packed["surfaces"].append(
            {
                "tof": _times(tof - sensor.origin, presence > 0.5),
                "std": _bytes(np.log2(np.maximum(std / sensor.pulse_std, 1e-9)) / STD_OCTAVES + 0.5),
                "share": _bytes(np.sqrt(share.clip(0))),
                "light": _bytes(snapshot.reflectivity_of(surface)[shown] / brightest),
            }
        )
    if "velocity" in snapshot.extras:
        packed["velocity"] = _velocity(snapshot, shown, found)
    if "clear_tof" in snapshot.extras:
        packed["clear"] = _text(snapshot.extras["clear_tof"].numpy()[shown] - sensor.origin, "<f4")
    if snapshot.egomotion is not None:
        packed["pose"] = snapshot.egomotion.pose[:3].tolist()
    if (dense := snapshot.dense) is not None:
        tof, presence = (x.numpy()[:: _dense_step(dense), :: _dense_step(dense)] for x in dense.estimate[::3])
        packed["dense"] = _times(tof - sensor.origin, presence > 0.5)
    if snapshot.photons is not None:
        packed["photons"] = _photons(snapshot, budget, found.size)
    return packed
