"""The tracker's states from random episodes, simulated once and kept as its read-out's input.

The update has no weights, so its states do not change as the read-out learns. One batch mixes
episodes of every period and speed.
"""

import copy
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..filters import checks
from ..filters.tracker.evidence import Evidence
from ..filters.tracker.layer import SurfaceTracker
from ..simulation.episodes import Episode, random_episode
from ..simulation.random_scenes import RandomScenes
from ..terminal import progress
from .modules import SPLITS, Batch, SequenceData

_SMALL_ARRAYS = ((1, 1), (1, 16), (2, 2), (4, 4), (4, 4), (8, 8))
_SMALL_SHARE = {False: 0.06, True: 0.25}  # of episodes in frames, and in histograms
_FAINTEST_OTHER = 0.03  # of the strongest surface's returns, for another to count as one


class Sample(NamedTuple):
    """One moment of an episode. Every image is (arrays, H, W): a large one may be cut into small arrays."""

    traits: Tensor
    position: Tensor
    tone: Tensor
    truth: Tensor  # (4, ...): the strongest surface's tof and share, the next one's tof, and the period


def _as_arrays(images: Tensor, shape: tuple[int, int], apart: bool) -> Tensor:
    """(..., H, W) as (..., arrays, *shape). An array's pixels lie side by side, or `apart` like zones."""
    down, across = images.shape[-2] // shape[0], images.shape[-1] // shape[1]
    images = images[..., : down * shape[0], : across * shape[1]]
    if apart:
        arrays = (
            images.unflatten(-1, (shape[1], across))
            .unflatten(-3, (shape[0], down))
            .movedim((-4, -2), (-2, -1))
        )
    else:
        arrays = images.unflatten(-1, (across, shape[1])).unflatten(-3, (down, shape[0])).transpose(-3, -2)
    return arrays.flatten(-4, -3)


def _truth(episode: Episode, moment: int) -> Tensor:
    simulation, light = episode.simulation, episode.light(moment)
    seen, other = simulation.seen(light), np.full((), np.inf, np.float32)
    for surface in light.surfaces:
        counts = surface.returns > _FAINTEST_OTHER * seen.signal_prob * sum(light.rates())
        with np.errstate(invalid="ignore"):
            other = np.where(counts & (abs(surface.tof - seen.tof) > 3), surface.tof, other)
    fields = (seen.tof, seen.signal_prob, other, simulation.scene.period)
    return torch.from_numpy(
        np.stack([np.broadcast_to(f, (1, *simulation.scene.shape))[0] for f in fields], dtype=np.float32)
    )


@torch.no_grad()
def samples_of(scenes: RandomScenes, like: SurfaceTracker, seed: tuple[int, ...]) -> list[Sample]:
    """An episode's moments, as the read-out of `like` takes them."""
    episode, rng = random_episode(scenes, seed), np.random.default_rng((*seed, 1))
    shape, apart = episode.simulation.scene.shape, rng.random() < 0.5
    if rng.random() < _SMALL_SHARE[episode.bins is not None]:
        height, width = _SMALL_ARRAYS[rng.integers(len(_SMALL_ARRAYS))]
        shape = min(height, shape[0]), min(width, shape[1])
    with torch.random.fork_rng(devices=[]):
        tracker = SurfaceTracker(episode.simulation.scene.period, 1.0, weights=None, **episode.told)
    tracker.readout, state, samples = like.readout, None, []
    for moment, stretch in zip(episode.moments, map(torch.from_numpy, episode.stretches()), strict=True):
        if episode.bins is None:
            state = tracker.advance(_as_arrays(stretch, shape, apart).movedim(0, 1), state)
        else:
            for cube in stretch:
                state = tracker.forward_counts(
                    _as_arrays(cube.movedim(-1, 0), shape, apart).movedim(0, -1), state
                )
        assert state is not None
        traits, position, tone = tracker.readout.evidence(tracker.settled(state), tracker.sensor)
        samples.append(
            Sample(
                traits.half(), position, tone, _as_arrays(_truth(episode, moment), shape, apart).contiguous()
            )
        )
    return samples


@dataclass
class _Episodes(Dataset[list[list[np.ndarray]]]):
    scenes: RandomScenes
    like: SurfaceTracker
    seed: tuple[int, int]
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> list[list[np.ndarray]]:
        """Arrays, since a worker's tensors would each hold a file open."""
        return [
            [field.numpy() for field in sample]
            for sample in samples_of(self.scenes, self.like, (*self.seed, index))
        ]


@dataclass
class _Batches(Dataset[Batch]):
    pools: list[list[Sample]]  # by the shape of their arrays
    batch_size: int
    seed: tuple[int, int]
    turned: bool
    length = 1

    def __getitem__(self, index: int) -> Batch:
        rng, sizes = np.random.default_rng((*self.seed, index)), np.array([len(pool) for pool in self.pools])
        pool = self.pools[rng.choice(len(sizes), p=sizes / sizes.sum())]
        chosen = [pool[row] for row in rng.integers(len(pool), size=self.batch_size)]
        flips = [axis for axis in (-2, -1) if self.turned and rng.random() < 0.5]
        transposed = self.turned and rng.random() < 0.5

        def joined(fields: tuple[Tensor, ...]) -> Tensor:
            images = torch.stack([field.mT if transposed else field for field in fields], -4)
            return images.flip(flips).float()

        *evidence, truth = map(joined, zip(*chosen, strict=True))
        names = ("tof", "signal_prob", "other_tof", "period")
        return {"evidence": Evidence(*evidence), **dict(zip(names, truth.flatten(-3, -2), strict=True))}


class StateData(SequenceData):
    """Batches from `count` random episodes, for the read-out of `layer`. A sequence here is one batch.

    The truth has each sample's arrays one above the other, as (B, arrays x H, W).
    """

    def __init__(
        self,
        scenes: RandomScenes,
        count: int,
        *,
        batch_size: int,
        sequences: int,
        val_sequences: int,
        seed: int,
        progress: bool = False,
        layer: SurfaceTracker | None = None,
        workers: int = 0,
    ) -> None:
        super().__init__(sequences, val_sequences, workers=0)
        self._scenes, self._seed, self._progress = scenes, seed, progress
        self._like = (
            SurfaceTracker(100.0, 1.0) if layer is None else copy.deepcopy(layer).requires_grad_(False)
        )
        self._count, self._simulators = checks.count("count", count), checks.count("workers", workers, 0)
        self._batch_size, self._pools = (
            checks.count("batch_size", batch_size),
            dict[str, list[list[Sample]]](),
        )

    def _simulate(self, split: str) -> list[list[Sample]]:
        count = self._count if split == "train" else -(-self._val_sequences * self._batch_size // 4)
        episodes = _Episodes(self._scenes, self._like, (self._seed, SPLITS[split]), count)
        loader = DataLoader(
            episodes,
            batch_size=None,
            num_workers=self._simulators,
            collate_fn=list,
            generator=torch.Generator(),
        )
        pools = defaultdict[torch.Size, list[Sample]](list)
        for samples in progress(loader, f"Simulating {split} episodes", shown=self._progress):
            for fields in samples:
                sample = Sample._make(map(torch.from_numpy, fields))
                pools[sample.truth.shape].append(sample)
        return list(pools.values())

    def chunks(self, split: str) -> _Batches:
        if split not in self._pools:
            self._pools[split] = self._simulate(split)
        return _Batches(self._pools[split], self._batch_size, (self._seed, SPLITS[split]), split == "train")
