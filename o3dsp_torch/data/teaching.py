"""Examples from a user's own sensor. What all of a clip's photons show teaches the filter on a part."""

import copy
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..filters.base import has_photon
from ..filters.named import replaced
from ..filters.pyramid import maps
from ..filters.pyramid.counting import count_histogram
from ..filters.pyramid.layer import PyramidFilter
from ..filters.pyramid.paths import folded
from ..filters.pyramid.state import PyramidState, Sensor, fresh_state
from ..simulation.painter import log_uniform
from .clips import Clip
from .examples import Example, without_repeats
from .labels import Labels

_MOMENTS = 2  # examples from each clip
_LARGEST_PART = 0.4  # of the photons, without a truth: the teacher must know more than its pupil
_FEWEST_PHOTONS = 5.0  # in a pixel
_WITHHELD = 32  # photons a pixel, at most
_SURE = 0.9


def _state_of(photons: Tensor, sensor: Sensor) -> PyramidState:
    in_frames = photons.ndim == 4
    state = fresh_state(
        photons[:, 0] if in_frames else photons[:, 0, ..., 0], len(sensor.memories), sensor.cells
    )
    if in_frames:
        return folded(replaced(state, pending=photons), sensor, 1.0, "auto")
    for counts in photons.unbind(1):
        state = count_histogram(counts, state, sensor)
    return state


def _thinned(clip: Clip, part: float, rng: np.random.Generator) -> tuple[Tensor, Sensor, Tensor]:
    """A `part` of the photons, the sensor that would have seen those, and the newest of the rest (n, P)."""
    photons, sensor = clip.photons, clip.sensor
    if photons.ndim == 4:  # whole frames go, so that pile-up stays as it is
        count = photons.shape[1]
        kept = np.zeros(count, bool)
        kept[rng.choice(count, math.ceil(part * count), replace=False)] = True
        return photons[:, kept], sensor, photons[:, ~kept][:, -_WITHHELD:].transpose(0, 1).flatten(1)
    whole = photons.nan_to_num(0, 0, 0).clamp(min=0).round().numpy().astype(np.int64)
    kept = rng.binomial(whole, part)
    rest = torch.from_numpy((whole - kept)[:, -1]).flatten(0, 2).cumsum(1)
    draws = torch.from_numpy(rng.random((2, len(rest), _WITHHELD)))
    bins = torch.searchsorted(rest, (draws[0] * rest[:, -1:]).long(), right=True) + draws[1]
    times = torch.where(
        torch.arange(_WITHHELD) < rest[:, -1:], bins * (sensor.period / rest.shape[1]), torch.nan
    )
    clutter = None if sensor.clutter is None else sensor.clutter * part
    dimmer = sensor._replace(clutter=clutter, pulses=sensor.pulses and max(1, round(sensor.pulses * part)))
    return torch.from_numpy(kept).float(), dimmer, times.T.float()


def _labels(found: maps.Reading, truth: Tensor | None) -> Labels:
    """Only what the teacher is sure of. Even with a truth, it tells where there may be a second surface."""
    nan, sure = torch.full_like(found.light, torch.nan), (found.presence > _SURE) & (found.std < 1)
    if truth is None:
        tof = torch.where(sure[:, 0], found.tof[:, 0], torch.where(found.absence > _SURE, torch.inf, nan))
        other = torch.where(sure[:, 1], found.tof[:, 1], nan)
    else:
        tof, other = truth.flatten().float(), nan
    tie = torch.where(found.share[:, 1] > 0.6 * found.share[:, 0], other, nan)
    unclear = torch.where((found.presence[:, 1] > 0.1) & other.isnan() & tof.isfinite(), found.tof[:, 1], nan)
    free = torch.where(tof.isnan(), nan, (tof.isinf() & (found.light > 0)).float())
    none = torch.zeros_like(nan)
    return Labels(tof, none, other, none, tie, unclear, none, free, nan)


class Taught:
    """A source of examples from `clips`. The teacher is `layer` as it is now."""

    def __init__(self, clips: Callable[[tuple[int, ...]], Clip], layer: PyramidFilter) -> None:
        self._clips, self._teacher = clips, copy.deepcopy(layer).cpu().requires_grad_(False)

    def __call__(self, seed: tuple[int, ...]) -> Iterator[Example]:
        clip, rng = self._clips(seed), np.random.default_rng(seed).spawn(1)[0]
        with torch.no_grad():
            labels = _labels(
                self._teacher.read(_state_of(clip.photons, clip.sensor), clip.sensor)[1], clip.truth
            )
        counts = (
            has_photon(clip.photons, clip.sensor.period) if clip.photons.ndim == 4 else clip.photons[:, -1]
        )
        least = min(0.1, _FEWEST_PHOTONS * len(labels.tof) / (counts.nansum().item() + 1))
        for _ in range(_MOMENTS):
            part = (
                log_uniform(rng, least, _LARGEST_PART)
                if clip.truth is None
                else min(1, log_uniform(rng, least, 1 / least**0.5))
            )
            photons, sensor, withheld = _thinned(clip, part, rng)
            yield Example(without_repeats(_state_of(photons, sensor)), sensor, labels, withheld)
