"""The quick way to train the tracker's read-out.

The tracker's update has no weights, so its states do not change as the read-out learns. They are
simulated once and reused, and one batch mixes scenes of every period and speed.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from tqdm import tqdm

from ..data.modules import SPLITS, Batch, SequenceData
from ..filters import checks
from ..filters.base import Estimate
from ..filters.tracker.layer import SurfaceTracker
from ..filters.tracker.readout import Candidates, choose
from ..filters.tracker.step import TrackerState
from ..scoring import GROSS
from ..simulation.mixed_pixels import behind_a_screen, with_wide_beam
from ..simulation.random_scenes import RandomScenes
from ..simulation.simulator import Simulation
from .module import FilterModule

_MOMENTS = 4  # states kept of each scene
_LONG = 7
_SCALING_BATCHES = 400
_SCREEN_SHARE = 0.2  # of still scenes
_WIDE_BEAM_SHARE = 0.15


def simulate_states(scenes: RandomScenes, tracker: SurfaceTracker, seed: tuple[int, ...]) -> list[Tensor]:
    """The state's fields, then period, motion, tof and signal probability, at a few moments of a scene."""
    scene = scenes(seed)
    # Some slow scenes run long enough to fill the tracker's memory, as they would on a robot.
    total = scenes.frames * (_LONG if scene.motion < 0.02 and seed[-1] % 6 == 0 else 1)
    simulation, layer = (
        Simulation(scene, scenes.pulse(seed, scene), total, seed),
        tracker.for_scene(scene.period, scene.motion),
    )
    # A still scene is most interesting early on; a moving one once the tracker has settled.
    moments = (np.linspace if scene.motion else np.geomspace)(total / 8, total, _MOMENTS).astype(int).clip(1)
    rng, state, rows = np.random.default_rng((*seed, 1)), None, []
    kind = rng.random() if total == scenes.frames else 1.0
    if kind < _SCREEN_SHARE and not scene.motion:
        frames, truth_at = behind_a_screen(simulation, rng)
    elif _SCREEN_SHARE <= kind < _SCREEN_SHARE + _WIDE_BEAM_SHARE:
        frames, truth_at = with_wide_beam(simulation, rng)
    else:
        frames, truth_at = simulation.frames(), simulation.truth
    for start, stop in zip((0, *moments), moments, strict=False):
        state, truth = layer.advance(frames[start:stop], state), truth_at(stop)
        extras = (scene.period, scene.motion, truth.tof, truth.signal_prob)
        rows.append([*state, *(torch.as_tensor(value, dtype=torch.float32) for value in extras)])
    return [torch.stack(column) for column in zip(*rows, strict=True)]


@dataclass
class _Batches(Dataset[Batch]):
    pool: list[Tensor]
    batch_size: int
    seed: tuple[int, int] | None  # None walks through the pool in order, unturned
    length = 1

    def __getitem__(self, index: int) -> Batch:
        count, rng = len(self.pool[0]), np.random.default_rng((*(self.seed or ()), index))
        rows = (
            rng.integers(count, size=self.batch_size)
            if self.seed
            else (index * self.batch_size + np.arange(self.batch_size)) % count
        )
        flips = [axis for axis in (-2, -1) if self.seed and rng.random() < 0.5]
        transposed = bool(self.seed) and rng.random() < 0.5

        def turned(field: Tensor) -> Tensor:
            return field if field.ndim == 1 else (field.mT if transposed else field).flip(flips).contiguous()

        *state, period, motion, tof, signal_prob = (turned(field[rows]) for field in self.pool)
        return {
            "state": TrackerState(*state),
            "period": period,
            "motion": motion,
            "tof": tof,
            "signal_prob": signal_prob,
        }


class StateData(SequenceData):
    """Batches of tracker states from `count` random scenes. A sequence here is one batch."""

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
    ) -> None:
        super().__init__(sequences, val_sequences, workers=0)
        self._scenes, self._count, self._seed, self._progress = (
            scenes,
            checks.count("count", count),
            seed,
            progress,
        )
        self._batch_size, self._pools = checks.count("batch_size", batch_size), dict[str, list[Tensor]]()

    def chunks(self, split: str) -> _Batches:
        if split not in self._pools:
            count = (
                self._count if split == "train" else -(-self._val_sequences * self._batch_size // _MOMENTS)
            )
            tracker, pool = SurfaceTracker(100.0, 1.0, weights=None), list[Tensor]()
            for k in tqdm(
                range(count),
                f"Simulating {split} scenes",
                leave=False,
                disable=None if self._progress else True,
            ):
                fields = simulate_states(self._scenes, tracker, (self._seed, SPLITS[split], k))
                pool = pool or [field.new_empty(count * _MOMENTS, *field.shape[1:]) for field in fields]
                for column, field in zip(pool, fields, strict=True):
                    column[k * _MOMENTS : (k + 1) * _MOMENTS] = field
            self._pools[split] = pool
        return _Batches(
            self._pools[split], self._batch_size, (self._seed, SPLITS[split]) if split == "train" else None
        )


class ReadoutModule(FilterModule):
    """Trains a `SurfaceTracker` whose pulse width is 1 on `StateData`."""

    layer: SurfaceTracker

    def _candidates(self, batch: Batch) -> Candidates:
        return self.layer.readout(
            batch["state"], *(batch[key].view(-1, 1, 1) for key in ("period", "motion"))
        )

    def _loss(self, batch: Batch) -> Tensor:
        return self._tracker_loss(self._candidates(batch), batch["tof"], batch["signal_prob"])

    def _evaluate(self, batch: Batch) -> Estimate:
        return choose(self._candidates(batch), batch["period"].view(-1, 1, 1))

    @torch.no_grad()
    def on_fit_end(self) -> None:
        """Scale `std` to cover 95% of all training pixels; scene by scene, hard ones fall short."""
        if not self.calibration:
            return
        batches, ratios = self.trainer.datamodule.chunks("train"), []  # type: ignore[attr-defined]
        for index in range(min(_SCALING_BATCHES, len(batches.pool[0]))):
            batch = self.transfer_batch_to_device(batches[index], self.device, 0)
            estimate = self._evaluate(batch)
            error = (estimate.tof - batch["tof"]).abs()
            ratios.append((error / estimate.std)[(error < GROSS) & (estimate.presence > 0.5)])
        if len(pooled := torch.cat(ratios)):
            self.layer.readout.conclude.bias[0] += (pooled.quantile(0.95) / 1.96).log()
