"""Lightning data modules that stream sequences in chunks.

A batch is a dict: `frames` (B, n, H, W); `first`, True where a sequence starts; `period` and
`motion`, which all B share; and where they are known, the truth `tof` (+inf for no surface) and
`signal_prob` at the chunk's last frame, (B, H, W). A batch of histograms also has `counts`
(B, n, H, W, bins); its `frames` then hold one photon drawn from each, to score predictions with.

Every chunk is a function of its index, and the index of the epoch and the rank. So the stream does
not depend on the number of workers, no two ranks see the same photons, and a resumed run goes on
exactly.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import lightning
import numpy as np
import torch
from torch import distributed
from torch.utils.data import DataLoader, Dataset, Sampler

from ..filters import checks
from ..filters.pulse import Pulse
from ..recordings.recording import Recording
from ..simulation.conditions import Conditions
from ..simulation.random_scenes import RandomScenes
from ..simulation.simulator import IDEAL, Scene, Simulation

Batch = dict[str, Any]
_STILL_PARTS = 8
# Part of every seed, which keeps the splits apart from each other and from `o3dsp bench`.
SPLITS = {"train": 1, "val": 2, "test": 3, "bench": 4}


class Shard(Sampler[int]):
    """This rank's indices in this epoch: `sequences` whole runs of `length` items."""

    def __init__(self, sequences: int, length: int, fresh: bool) -> None:
        self._count, self._fresh, self._epoch = sequences * length, fresh, 0

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch if self._fresh else 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        many = distributed.is_available() and distributed.is_initialized()
        rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if many else (0, 1)
        start = (self._epoch * ranks + rank) * self._count
        yield from range(start, start + self._count)


class SequenceData(lightning.LightningDataModule):
    """`sequences` and `val_sequences` count batches of sequences per epoch and rank."""

    def __init__(self, sequences: int, val_sequences: int, workers: int) -> None:
        super().__init__()
        self._sequences = checks.count("sequences", sequences)
        self._val_sequences = checks.count("val_sequences", val_sequences)
        self._workers = checks.count("workers", workers, 0)

    def chunks(self, split: str) -> Any:
        """A dataset of chunks, with `length` of them to a sequence."""
        raise NotImplementedError

    def _loader(self, split: str) -> DataLoader[Batch]:
        chunks, training = self.chunks(split), split == "train"
        shard = Shard(self._sequences if training else self._val_sequences, chunks.length, fresh=training)
        return DataLoader(chunks, batch_size=None, sampler=shard, num_workers=self._workers)

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader("test")


def _with_photons(counts: np.ndarray, period: float, rng: np.random.Generator) -> Batch:
    total = counts.cumsum(-1)
    bins = (total < rng.random((*counts.shape[:-1], 1)) * total[..., -1:]).sum(-1)
    times = np.where(
        total[..., -1] > 0, (bins + rng.random(bins.shape)) * (period / counts.shape[-1]), np.nan
    )
    return {"counts": torch.from_numpy(counts), "frames": torch.from_numpy(times.astype(np.float32))}


@dataclass
class _SimulatedChunks(Dataset[Batch]):
    make_scene: Callable[[Any], Scene]
    pulse: Pulse
    frames: int
    chunk: int
    batch_size: int
    seed: tuple[int, int]
    conditions: Conditions
    bins: int | None
    exposure: float

    def __post_init__(self) -> None:
        self.length = math.ceil(self.frames / self.chunk)
        self._current: tuple[int, Sequence[Scene]] = (-1, [])

    def _scenes(self, sequence: int) -> Sequence[Scene]:
        if self._current[0] != sequence:
            seeds = [(*self.seed, sequence, member) for member in range(self.batch_size)]
            make = self.make_scene
            self._current = (
                sequence,
                make.batch(seeds) if isinstance(make, RandomScenes) else [make(seed) for seed in seeds],
            )
        return self._current[1]

    def __getitem__(self, index: int) -> Batch:
        sequence, part = divmod(index, self.length)
        indices = np.arange(part * self.chunk, min((part + 1) * self.chunk, self.frames))
        scenes = self._scenes(sequence)
        fields = []
        for member, scene in enumerate(scenes):
            seed = (*self.seed, sequence, member, part + 1)
            simulation = Simulation(scene, self.pulse, self.frames, seed, conditions=self.conditions)
            photons = simulation.stretch(indices, self.bins, self.exposure)
            truth = simulation.truth(indices[-1] + 1)
            fields.append((photons, truth.tof, truth.signal_prob))
        tensors = (torch.from_numpy(np.stack(field)) for field in zip(*fields, strict=True))
        batch: Batch = dict(zip(("frames", "tof", "signal_prob"), tensors, strict=True))
        if self.bins:
            batch |= _with_photons(
                batch["frames"].numpy(), scenes[0].period, np.random.default_rng((*seed, 1))
            )
        return batch | {"first": part == 0, "period": scenes[0].period, "motion": scenes[0].motion}


class SimulatedData(SequenceData):
    """Sequences of `frames` frames from `scene`: one scene, or a function from a seed to one.

    With `bins`, each frame is a histogram of the light of `exposure` frames.
    """

    def __init__(
        self,
        scene: Scene | Callable[[Any], Scene],
        pulse: Pulse,
        *,
        frames: int = 400,
        chunk: int = 50,
        batch_size: int = 2,
        sequences: int = 8,
        val_sequences: int = 4,
        workers: int = 0,
        seed: int = 0,
        conditions: Conditions = IDEAL,
        bins: int | None = None,
        exposure: float = 1.0,
    ) -> None:
        super().__init__(sequences, val_sequences, workers)
        self._sensor = (
            conditions,
            bins and checks.count("bins", bins),
            checks.number("exposure", exposure, 0, exclusive=True),
        )
        self._scene, self._pulse, self._seed = scene, pulse, seed
        self._sizes = (
            checks.count("frames", frames),
            checks.count("chunk", chunk),
            checks.count("batch_size", batch_size),
        )

    def chunks(self, split: str) -> _SimulatedChunks:
        make = self._scene if callable(self._scene) else _Always(self._scene)
        return _SimulatedChunks(make, self._pulse, *self._sizes, (self._seed, SPLITS[split]), *self._sensor)


@dataclass
class _Always:
    scene: Scene

    def __call__(self, _: Any) -> Scene:
        return self.scene


@dataclass
class _RecordedChunks(Dataset[Batch]):
    open: "_PerProcess"
    frames: int
    chunk: int
    crop: int | None
    batch_size: int
    split: str
    seed: int
    bins: int | None

    def __post_init__(self) -> None:
        self.length = math.ceil(self.frames / self.chunk)

    def __getitem__(self, index: int) -> Batch:
        recording, (sequence, part) = self.open(), divmod(index, self.length)
        rng = np.random.default_rng((self.seed, SPLITS[self.split], sequence))
        count = min(self.chunk, self.frames - part * self.chunk)
        if self.bins is None:
            start = int(rng.integers(len(recording) - self.frames + 1)) + part * self.chunk
            frames = next(recording.chunks(count, start))
        elif recording.still:
            frames = self.open.still_cube(self.bins)[None]
        else:
            start = int(rng.integers(recording.histogram_count - self.frames + 1)) + part * self.chunk
            frames = torch.stack(list(itertools.islice(recording.histograms(self.bins, start), count)))
        rows = split_rows(recording.shape[0], self.split)
        height, width = (min(side, self.crop or side) for side in (len(rows), recording.shape[1]))
        corners = zip(
            rng.integers(rows.start, rows.stop - height + 1, self.batch_size),
            rng.integers(recording.shape[1] - width + 1, size=self.batch_size),
            strict=True,
        )
        crops = torch.stack([frames[:, top : top + height, left : left + width] for top, left in corners])
        batch = {
            "frames": crops,
            "first": part == 0,
            "period": recording.period,
            "motion": 0.0 if recording.still else None,
        }
        if self.bins is None:
            return batch
        counts = crops.numpy()
        if recording.still:  # every chunk of a sequence makes the same split, and takes its own parts
            whole = np.floor(counts[:, 0] + rng.random(counts[:, 0].shape)).astype(np.int64)
            by_frame = rng.multinomial(whole, [1 / self.frames] * self.frames)
            parts = by_frame[..., part * self.chunk : part * self.chunk + count]
            counts = np.moveaxis(parts, -1, 1).astype(np.float32, order="C")
        return batch | _with_photons(counts, recording.period, np.random.default_rng((self.seed, index)))


def split_rows(height: int, split: str) -> range:
    """The top three quarters of the image train; the photons of the rest are withheld."""
    if height < 2:
        raise ValueError(
            "a recording needs at least two rows, so that some can be withheld; reshape it with data.shape"
        )
    cut = max(1, 3 * height // 4)
    return range(cut) if split == "train" else range(cut, height)


class _PerProcess:
    """Opens the recording anew in each worker: forked processes would share file positions."""

    def __init__(self, open_recording: Callable[[], Recording]) -> None:
        self._open, self._opened = open_recording, dict[int | None, Recording]()
        self._cube: torch.Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_open": self._open, "_opened": {}, "_cube": None}

    def still_cube(self, bins: int) -> torch.Tensor:
        self._cube = next(self().histograms(bins)) if self._cube is None else self._cube
        return self._cube

    def __call__(self) -> Recording:
        info = torch.utils.data.get_worker_info()
        key = None if info is None else info.id
        if key not in self._opened:
            self._opened[key] = self._open()
        return self._opened[key]


class RecordedData(SequenceData):
    """Random crops and stretches of a recording, with no truth.

    `open` takes no arguments, as in `functools.partial(open_recording, path)`. A sequence has at
    most `frames` frames, and a crop at most `crop` pixels a side. With `bins`, cubes and lists come as
    histograms, and a still one as a random split of its photons into eight.
    """

    def __init__(
        self,
        open: Callable[[], Recording],
        *,
        frames: int = 400,
        chunk: int = 50,
        crop: int | None = 48,
        batch_size: int = 2,
        sequences: int = 8,
        val_sequences: int = 4,
        workers: int = 0,
        seed: int = 0,
        bins: int | None = None,
    ) -> None:
        super().__init__(sequences, val_sequences, workers)
        self._open, self._seed, self._bins = _PerProcess(open), seed, bins and checks.count("bins", bins)
        self.recording = self._open()
        histograms = _STILL_PARTS if self.recording.still else self.recording.histogram_count
        frames = min(checks.count("frames", frames), histograms if bins else len(self.recording))
        # A short scan still needs several chunks, since each gives one gradient step.
        chunk = min(checks.count("chunk", chunk), max(1, math.ceil(frames / 4)))
        self._sizes = (
            frames,
            chunk,
            crop and checks.count("crop", crop),
            checks.count("batch_size", batch_size),
        )

    def chunks(self, split: str) -> _RecordedChunks:
        return _RecordedChunks(self._open, *self._sizes, split, self._seed, self._bins)
