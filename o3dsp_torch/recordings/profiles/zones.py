"""From the channels that a sensor sends to the zones of its image."""

import dataclasses
import math
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError
from ...filters import checks
from ..logs import Log
from .profile import Profile, ZoneMap


def _maps(profile: Profile, wanted: str | None) -> dict[str, ZoneMap]:
    if wanted is None or not profile.zone_maps:
        return profile.zone_maps
    checks.choice("sensor.zone_map", wanted, tuple(profile.zone_maps))
    return {wanted: profile.zone_maps[wanted]}


def zone_counts(profile: Profile, wanted: str | None) -> list[int]:
    return [zones.size for zones in _maps(profile, wanted).values()]


def has_map(profile: Profile, count: int) -> bool:
    return count in zone_counts(profile, None)


def usual_shape(profile: Profile, wanted: str | None) -> tuple[int, int] | None:
    return next((zones.shape for zones in _maps(profile, wanted).values()), None)


def zone_map(profile: Profile, count: int, wanted: str | None, number: int | None) -> tuple[str, ZoneMap]:
    """The one for so many zones. `number` is the vendor's, if the log states it."""
    maps = _maps(profile, wanted)
    fitting = [(name, zones) for name, zones in maps.items() if zones.size == count]
    if not fitting:
        known = " or ".join(map(str, sorted(set(zone_counts(profile, wanted)))))
        raise InputError(
            f"it has {count} zones, and the profile {profile.name} is for {known}; check sensor.profile, "
            "sensor.zone_map and data.axes, or set data.shape=[H,W] for zones of your own"
        )
    return next((pair for pair in fitting if number in pair[1].ids), fitting[0])


def as_log(array: Any, profile: Profile, wanted: str | None) -> Log | None:
    """A bare array as the captures of this sensor, if it has their sizes."""
    shape, sizes = tuple(array.shape), zone_counts(profile, wanted)
    axis = shape.index(profile.bins) if profile.bins and shape.count(profile.bins) == 1 else len(shape) - 1
    shape = (*shape[:axis], *shape[axis + 1 :], *shape[axis : axis + 1])
    if not (profile.multizone and sizes and len(shape) >= 2 and profile.bins in (None, shape[-1])):
        return None
    if profile.reference_channel is not None:
        block = profile.channels or 2
        sizes += [n for size in sizes for n in (size + 1, block * math.ceil(size / (block - 1)))]
    # The captures have an axis of their own, or are a single one, or follow each other in rows.
    tried = [math.prod(shape[1:-1]), math.prod(shape[:-1])][len(shape) == 2 :]
    tried += [size for size in sizes if len(shape) == 2 and shape[0] % size == 0]
    if (channels := next((count for count in tried if count in sizes), None)) is None:
        return None
    limits.loadable("the histograms", shape, 8)
    return Log(np.nan_to_num(np.moveaxis(np.asarray(array[...]), axis, -1)).reshape(-1, channels, shape[-1]))


def only_zones(log: Log, profile: Profile, wanted: str | None, used: np.ndarray | None = None) -> Log:
    """The log with its reference channel apart, and with only the channels that are, or were, `used`."""
    if log.has_own_zones:
        return log
    counts, references, distances = log.channels, log.references, log.distances
    sizes, (captures, channels, bins) = zone_counts(profile, wanted), counts.shape
    if profile.reference_channel is not None and channels not in sizes:
        block = profile.channels if profile.channels and channels % profile.channels == 0 else channels
        if profile.reference_channel < block:
            blocks = counts.reshape(captures, -1, block, bins)
            references = blocks[:, :, profile.reference_channel].sum(1)
            counts = np.delete(blocks, profile.reference_channel, 2).reshape(captures, -1, bins)
    if distances is not None and distances.shape[1] != counts.shape[1]:
        distances = None
    if used is None:
        lit = np.asarray(counts.any((0, 2)))
        used = lit if lit.sum() in sizes else np.ones_like(lit)
    counts, distances = counts[:, used], None if distances is None else distances[:, used]
    return dataclasses.replace(log, counts=counts, references=references, distances=distances, used=used)
