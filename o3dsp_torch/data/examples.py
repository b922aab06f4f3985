"""Pyramid states beside their truth, from varied episodes."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor

from ..filters.named import replaced
from ..filters.pyramid.calibration import sensor_of
from ..filters.pyramid.counting import count_histogram
from ..filters.pyramid.paths import settled
from ..filters.pyramid.state import PyramidState, Sensor, fresh_state
from ..simulation.rare.episodes import KINDS, rare_episode
from ..simulation.varied_episodes import VariedEpisode, varied_episode

_NEARLY_AS_STRONG = 0.6, 0.9  # of the strongest's returns, for a surface to tie: in faint and bright light
_HOT = 4.0  # a hot pixel's light, over that of those around it
_SEEN = 4.5  # returns a pixel, without which a scene's surfaces cannot be told from its sky


class Labels(NamedTuple):
    """Each is (P,), in pulse widths. NaN is unknown, and a range of +inf is no surface."""

    tof: Tensor  # of the strongest surface
    tie: Tensor  # of one that is nearly as strong
    other: Tensor  # of any other
    flash: Tensor  # of a pulse that may be called a surface or not
    free: Tensor  # 1 where there is no surface, and one would have been seen
    velocity: Tensor


class Example(NamedTuple):
    state: PyramidState  # of a batch of images, in pulse widths
    sensor: Sensor
    labels: Labels
    withheld: Tensor | None = None  # (n, P): times of photons that the state has not seen, or NaN


Source = Callable[[tuple[int, ...]], Iterator[Example]]  # from a seed


def _surfaces(episode: VariedEpisode, frame: int) -> tuple[np.ndarray, np.ndarray]:
    """The ranges and returns (surfaces, H, W) that the timer can reach, the strongest first."""
    simulation, shape = episode.simulation, (1, *episode.setting.shape)
    surfaces = [*episode.light(frame).surfaces, (np.array(np.inf), np.array(0.0))]
    tof, returns = (np.concatenate([np.broadcast_to(one[k], shape) for one in surfaces]) for k in (0, 1))
    seen = (tof < simulation.conditions.timer_span * simulation.scene.period) & (returns > 0)
    if simulation.conditions.gain:
        seen[0] = tof[0] < simulation.conditions.timer_span * simulation.scene.period  # a black one too
    order = np.argsort(-np.where(seen, returns, -1), 0)
    return np.take_along_axis(np.where(seen, tof, np.inf), order, 0), np.take_along_axis(
        returns * seen, order, 0
    )


def _velocity(episode: VariedEpisode, frame: int, tof: np.ndarray) -> np.ndarray:
    """Of the range in each pixel, over the time in which the scene moves a little; unknown at edges."""
    setting, change = episode.setting, getattr(episode.simulation.scene, "frame", 0)
    span = min(
        0.7 / (setting.speed + 1e-9),
        1.5 / (setting.approach + 1e-9),
        frame - change if frame >= change else frame,
    )
    span = max(1, int(span / episode.hold)) * episode.hold
    if span > frame:
        return np.where(np.isfinite(tof) & (not setting.speed and not setting.approach), 0.0, np.nan)
    with np.errstate(invalid="ignore"):
        moved = tof - _surfaces(episode, frame - span)[0][0]
    return np.where(abs(moved) < 5, moved / span, np.nan)


def labels_of(episode: VariedEpisode, moment: int) -> np.ndarray:
    """The fields of `Labels` as (6, H, W), once `moment` frames have gone by."""
    (tof, returns), light = _surfaces(episode, moment - 1), episode.light(moment - 1)
    setting, conditions = episode.setting, episode.simulation.conditions
    flash = np.full(setting.shape, np.nan)
    if conditions.flash:
        flash = np.where(light.strays[-1].returns > 0, light.strays[-1].tof, np.nan)[0]
    haze = np.broadcast_to(light.ambient + light.fog, (1, *setting.shape))[0]
    # Free space cannot be told from a covered, dead, hot, dazzled or fogged pixel.
    dazzled = haze > 5 * conditions.pulses_per_frame if conditions.pulses_per_frame else haze > 8
    fogged = light.fog > 4 * np.maximum(light.ambient, 3 * setting.returns)
    free = np.isinf(tof[0]) & (haze > 0) & ~dazzled & ~np.broadcast_to(fogged, (1, *setting.shape))[0]
    free &= (setting.evidence > _SEEN) & (haze < _HOT * median_filter(haze, 5))
    if conditions.depth:  # such a surface has no one range, and is still no free space
        tof = np.where(np.isinf(tof), np.inf, np.nan)
    nearly = np.clip(1 - 3 / np.sqrt(setting.evidence), *_NEARLY_AS_STRONG)
    tie = np.where(returns[1] > nearly * returns[0], tof[1], np.nan)
    velocity = _velocity(episode, moment - 1, tof[0])
    return np.stack([tof[0], tie, tof[1], flash, free & episode.simulation.alive, velocity]).astype(
        np.float32
    )


def _as_arrays(images: Tensor, side: int, strided: bool) -> Tensor:
    """(H, W, ...) as (arrays, side, side, ...): small sensors that see a part, or all of it coarsely."""
    count = len(images) // side
    images = images[: count * side, : count * side]
    if strided:
        return (
            images.unflatten(1, (side, count))
            .unflatten(0, (side, count))
            .movedim((1, 3), (0, 1))
            .flatten(0, 1)
        )
    return images.unflatten(1, (count, side)).unflatten(0, (count, side)).movedim(2, 1).flatten(0, 1)


def without_repeats(state: PyramidState) -> PyramidState:
    """Less the longest memories, where they hold no more than the one before: the network skips those."""
    frames = state.exposure[0, :, 0, 0]
    count = 1 + max([0, *(k for k in range(1, len(frames)) if frames[k - 1] < 0.9 * frames[k])])
    return replaced(
        state, **{name: getattr(state, name)[:, :count] for name in ("exposure", "age", "counts")}
    )


def varied_examples(
    seed: tuple[int, ...], rare: float = 0.0, odds: Mapping[str, float] | None = None
) -> Iterator[Example]:
    """The moments of one varied episode or, with the chance `rare`, of a rare kind that has these `odds`."""
    is_rare = np.random.default_rng((*seed, 1)).random() < rare
    episode = rare_episode(seed, odds or dict.fromkeys(KINDS, 1.0)) if is_rare else varied_episode(seed)
    rng, side = np.random.default_rng(seed), episode.array_side
    strided = side <= 8 and rng.random() < 0.65

    def arrays(images: np.ndarray) -> Tensor:
        return _as_arrays(torch.from_numpy(images), side, strided)

    sensor = sensor_of(episode.setting.period, **episode.told)
    state = fresh_state(
        arrays(np.zeros(episode.setting.shape, np.float32)), len(sensor.memories), sensor.cells
    )
    for moment, stretches in zip(episode.moments, episode.stretches(), strict=True):
        for photons, frames, is_histogram in stretches:
            if photons is None:
                state = replaced(state, unseen=state.unseen + frames)
            elif is_histogram:
                state = count_histogram(arrays(photons), state, sensor, frames)
            else:
                times = arrays(np.moveaxis(photons, 0, -1)).movedim(-1, 1)
                state = settled(replaced(state, pending=times), sensor, 1.0, "auto")
        labels = Labels(*arrays(np.moveaxis(labels_of(episode, moment), 0, -1)).flatten(0, 2).T)
        # Only motion gives a velocity to learn from: one capture shows none, and a still sensor was told.
        if moment == 1 or sensor.still:
            labels = labels._replace(velocity=torch.full_like(labels.tof, torch.nan))
        yield Example(without_repeats(state), sensor, labels)
