"""What the pyramid's networks are trained on: looked-up evidence beside the truth.

The state is linear in the photons, so nothing is learned through time. Evidence is looked up once, and
serves several steps.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ..filters import checks
from ..filters.pyramid.evidence import Evidence, Measures
from ..filters.pyramid.layer import PyramidFilter
from ..filters.pyramid.neighbours import Neighbours, side_by_side
from ..filters.pyramid.scorer import NEVER, Graph, graph_of
from .examples import Example, Source
from .labels import Labels
from .modules import SPLITS, Batch, SequenceData

_CROPS = (14, 22)  # pixels a side
_PACK = 4  # lessons that go through the network together. More would not stay in the processor's cache
_STORED_IN_HALF = ("traits", "context", "offset", "log_sureness")
_MEMORY_AXIS = {"traits": 2, "novelty": 1, "age": 1, "offset": 3, "log_sureness": 3}


class Scenes(NamedTuple):
    """Which of several scenes each row belongs to."""

    number: Tensor
    sizes: list[int]  # the pixels of each

    def total(self, values: Tensor) -> Tensor:
        values = values.float()
        return values.new_zeros(len(self.sizes)).index_add(0, self.number, values)

    def mean(self, values: Tensor, where: Tensor, among: Tensor) -> Tensor:
        return self.total(torch.where(where, values, 0.0)) / self.total(among).clamp(min=1)


class Lesson(NamedTuple):
    """For one of the two passes. Every tensor starts with the pixels, so they can be put in another order."""

    shapes: list[tuple[int, ...]]  # (B, H, W) of each scene in it
    fields: dict[str, Tensor]

    def varied(self, rng: np.random.Generator) -> "Lesson":
        """A random part, mirrored and transposed at random. Many small scenes teach more than a few large."""
        side, (shape,) = int(rng.integers(*_CROPS)), self.shapes
        order = torch.arange(math.prod(shape)).view(shape)
        for axis, most in enumerate((max(1, side**2 // math.prod(shape[1:])), side, side)):
            size = min(most, shape[axis])
            order = order.narrow(axis, int(rng.integers(shape[axis] - size + 1)), size)
        flips, turned = [axis for axis in (1, 2) if rng.random() < 0.5], rng.random() < 0.5
        order = order.flip(flips).mT if turned else order.flip(flips)
        fields = {name: x.index_select(0, order.flatten()) for name, x in self.fields.items()}
        slope = fields["slope"] * torch.tensor([-1 if axis in flips else 1 for axis in (1, 2)])
        fields["slope"] = slope.flip(1) if turned else slope
        return Lesson([tuple(order.shape)], fields)

    @property
    def memories(self) -> int:
        return self.fields["novelty"].shape[1]

    def with_memories(self, count: int) -> "Lesson":
        """The longest is repeated, with no weight."""
        if count == self.memories:
            return self
        index = torch.arange(count).clamp(max=self.memories - 1)
        fields = {
            name: x.index_select(_MEMORY_AXIS[name], index) if name in _MEMORY_AXIS else x
            for name, x in self.fields.items()
        }
        fields["novelty"][:, self.memories :] = NEVER
        return Lesson(self.shapes, fields)

    def scenes(self) -> Scenes:
        sizes = [math.prod(shape) for shape in self.shapes]
        return Scenes(torch.repeat_interleave(torch.tensor(sizes)).to(self.fields["tone"].device), sizes)

    def graph(self) -> Graph:
        tone = self.fields["tone"]
        around = side_by_side([_neighbours(tuple(shape), tone.device) for shape in self.shapes])
        return graph_of(around, tone, self.fields["slope"])

    def evidence(self) -> Evidence:
        place, absent, traits, context, novelty = (self.fields[name] for name in Evidence._fields)
        return Evidence(place, absent, traits.float(), context.float(), novelty)

    def labels(self) -> Labels:
        return Labels(*self.fields["labels"].T)

    def measures(self) -> Measures:
        """As much of them as the refiner reads."""
        offset = self.fields["offset"].float()
        return Measures(offset, self.fields["log_sureness"].float().exp(), offset[:0], offset[:0])


_neighbours = lru_cache(512)(Neighbours)


def packed(lessons: list[Lesson]) -> list[Lesson]:
    """As a few large ones, since an operator costs about as much on one crop as on several."""
    lessons, packs = sorted(lessons, key=lambda lesson: lesson.memories), []
    for start in range(0, len(lessons), _PACK):
        some = lessons[start : start + _PACK]
        some = [lesson.with_memories(some[-1].memories) for lesson in some]
        fields = {name: torch.cat([lesson.fields[name] for lesson in some]) for name in some[0].fields}
        packs.append(Lesson([shape for lesson in some for shape in lesson.shapes], fields))
    return packs


@torch.no_grad()
def lessons_of(example: Example, layer: PyramidFilter) -> tuple[Lesson, Lesson]:
    """For the first pass, and for the second on what the first proposes now."""
    device = next(layer.parameters()).device
    pyramid, (glance, evidence, measures, light, graph) = layer.look(
        example.state.to(device), example.sensor.to(device)
    )
    common = {"tone": light.tone, "labels": torch.stack(example.labels, 1), "slope": 0 * graph.slope}
    refined = {
        "age": pyramid.age,
        "slope": graph.slope,
        "offset": measures.offset,
        "log_sureness": (measures.sureness + 1e-12).log(),
    }

    def stored(fields: dict[str, Tensor]) -> Lesson:
        small = {name: x.half() if name in _STORED_IN_HALF else x for name, x in fields.items()}
        return Lesson(
            [pyramid.shape],
            {
                name: x.to("cpu", copy=True, memory_format=torch.contiguous_format)
                for name, x in small.items()
            },
        )

    first, second = (  # the kernels leave the traits of absent candidates unwritten
        x._asdict() | common | {"traits": x.traits.masked_fill(x.absent[..., None, None], 0)}
        for x in (glance, evidence)
    )
    return stored(first), stored(second | refined)


class _Lessons(Dataset[Batch]):
    """An epoch's lessons follow from the seed and the weights at its start, so a run resumes exactly."""

    length = 1

    def __init__(self, data: "LessonData") -> None:
        self._data, self._round = data, -1
        self._lessons: list[tuple[Lesson, Lesson]] = []

    def __getitem__(self, index: int) -> Batch:
        data = self._data
        turn, step = divmod(index, data.steps)
        if turn != self._round:
            self._round, self._lessons = turn, []
            for episode in range(data.episodes):
                source = data.sources[episode % len(data.sources)]
                seed = (data.seed, SPLITS["train"], turn, episode)
                self._lessons += [lessons_of(example, data.layer) for example in source(seed)]
            rng, count = np.random.default_rng((data.seed, turn)), len(self._lessons)
            rounds = math.ceil(data.steps * data.batch_size / count)
            self._second, self._first = (
                np.concatenate([rng.permutation(count) for _ in range(rounds)]) for _ in range(2)
            )
        rng, chosen = np.random.default_rng((data.seed, turn, step)), self._second[step * data.batch_size :]
        firsts = math.ceil(data.batch_size / 3)  # the first pass is small, and soon learns
        return {
            "first": packed([self._lessons[k][0].varied(rng) for k in self._first[step * firsts :][:firsts]]),
            "second": packed([self._lessons[k][1].varied(rng) for k in chosen[: data.batch_size]]),
        }


class _Examples(Dataset[Batch]):
    """The same in every epoch."""

    length = 1

    def __init__(self, sources: dict[str, Source], seed: tuple[int, ...]) -> None:
        self._sources, self._seed, self._made = sources, seed, dict[int, Batch]()

    def __getitem__(self, index: int) -> Batch:
        if index not in self._made:
            name = list(self._sources)[index % len(self._sources)]
            *_, last = self._sources[name]((*self._seed, index))
            self._made[index] = {"example": last, "source": name}
        return self._made[index]


class LessonData(SequenceData):
    """Each epoch and rank has `episodes` from the `sources` in turn, and a step `batch_size` lessons.

    A lesson serves about `passes` steps, each time as another crop.
    """

    def __init__(
        self,
        sources: dict[str, Source],
        layer: PyramidFilter,
        *,
        episodes: int,
        batch_size: int = 3,
        passes: int = 3,
        val_sequences: int = 40,
        seed: int = 0,
    ) -> None:
        self.episodes = checks.count("episodes", episodes)
        self.batch_size = checks.count("batch_size", batch_size)
        lessons = 2.3 * self.episodes  # an episode has so many moments
        self.steps = math.ceil(checks.count("passes", passes) * lessons / self.batch_size)
        super().__init__(self.steps, val_sequences, workers=0)
        self.sources, self.layer, self.seed = list(sources.values()), layer, seed
        self._examples = {split: _Examples(sources, (seed, SPLITS[split])) for split in ("val", "test")}

    def chunks(self, split: str) -> Dataset[Batch]:
        return _Lessons(self) if split == "train" else self._examples[split]
