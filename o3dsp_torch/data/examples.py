"""Pyramid states beside their truth, from random episodes."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..filters.named import replaced
from ..filters.pyramid.calibration import sensor_of
from ..filters.pyramid.counting import count_histogram
from ..filters.pyramid.paths import folded
from ..filters.pyramid.state import PyramidState, Sensor, fresh_state
from ..simulation.episodes.generator import random_episode
from .labels import Labels, labels_of


class Example(NamedTuple):
    state: PyramidState  # of a batch of images, in pulse widths
    sensor: Sensor
    labels: Labels
    withheld: Tensor | None = None  # (n, P): times of photons that the state has not seen, or NaN


Source = Callable[[tuple[int, ...]], Iterator[Example]]  # from a seed


def without_repeats(state: PyramidState) -> PyramidState:
    """Less the longest memories, where they hold no more than the one before: the network skips those."""
    frames = state.exposure[0, :, 0, 0]
    count = 1 + max([0, *(k for k in range(1, len(frames)) if frames[k - 1] < 0.9 * frames[k])])
    return replaced(
        state, **{name: getattr(state, name)[:, :count] for name in ("exposure", "age", "counts")}
    )


def varied_examples(seed: tuple[int, ...], odds: Mapping[str, float] | None = None) -> Iterator[Example]:
    """The moments of one random episode, whose kind is drawn with these `odds`."""
    episode = random_episode(seed, odds)
    draft, side = episode.draft, episode.draft.array_side
    count = draft.side // side

    def arrays(images: np.ndarray) -> Tensor:
        """(H, W, ...) as (arrays, side, side, ...): sensors that each see a part."""
        whole = torch.from_numpy(images)[: count * side, : count * side]
        return whole.unflatten(1, (count, side)).unflatten(0, (count, side)).movedim(2, 1).flatten(0, 1)

    sensor = sensor_of(draft.period, **episode.told())
    state = fresh_state(arrays(np.zeros(draft.shape, np.float32)), len(sensor.memories), sensor.cells)
    for moment, stretches in zip(draft.moments, episode.stretches(), strict=True):
        for photons, frames, is_histogram in stretches:
            if photons is None:
                state = replaced(state, unseen=state.unseen + frames)
            elif is_histogram:
                state = count_histogram(arrays(photons), state, sensor, frames)
            else:
                times = arrays(np.moveaxis(photons, 0, -1)).movedim(-1, 1)
                state = folded(replaced(state, pending=times), sensor, 1.0, "auto")
        labels = Labels(*arrays(np.moveaxis(labels_of(episode, moment), 0, -1)).flatten(0, 2).T)
        # Only motion gives a velocity to learn from: one capture shows none, and a still sensor was told.
        if moment == 1 or sensor.still:
            labels = labels._replace(velocity=torch.full_like(labels.tof, torch.nan))
        yield Example(without_repeats(state), sensor, labels)
