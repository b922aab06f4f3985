"""The learned filters' defaults, beside rivals that are tuned on each scene with the truth in hand."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.ndimage import median_filter
from torch import Tensor

from .. import scoring
from ..data.modules import SPLITS
from ..filters.base import Estimate, PhotonFilter
from ..filters.histogram import HistogramState, PooledHistogram
from ..filters.o3dsp.layer import O3DSP
from ..filters.pulse import Pulse
from ..filters.pyramid.layer import PyramidFilter
from ..filters.trained import load_filter
from ..outputs.plots import Panel, grid, span
from ..simulation.conditions import Conditions
from ..simulation.outdoors import Outdoors
from ..simulation.random_scenes import RandomScenes
from ..simulation.scenes import Head, MovingRectangles
from ..simulation.simulator import IDEAL, Scene, Simulation

_FLOOR = 1e-3  # added to gross shares, so that one perfect score cannot rule a geometric mean


@dataclass
class Trial:
    """A sequence, with the truth at a few moments."""

    frames: Tensor
    moments: list[int]
    truth: Tensor
    period: float
    pulse_std: float
    motion: float
    # What a user would tell a learned filter of the sensor.
    told: dict[str, Any] = field(default_factory=dict)
    uneven: bool = False  # the background is

    @classmethod
    def of(cls, simulation: Simulation, pulse_std: float) -> "Trial":
        moments = [simulation.frame_count * k // 6 for k in range(2, 7)]
        truth = torch.from_numpy(np.stack([simulation.truth(moment).tof for moment in moments]))
        scene, told, uneven = simulation.scene, simulation.calibration(), simulation.conditions != IDEAL
        return cls(simulation.frames(), moments, truth, scene.period, pulse_std, scene.motion, told, uneven)

    def _states(self, layer: PhotonFilter[Any]) -> Iterator[Any]:
        state = None
        for start, stop in zip((0, *self.moments), self.moments, strict=False):
            yield (state := layer.advance(self.frames[start:stop], state))

    def states(self, layer: PhotonFilter[Any]) -> Any:
        """The states at the moments, stacked as a batch."""
        return layer.state_type(*map(torch.stack, zip(*self._states(layer), strict=True)))

    def maps(self, layer: PhotonFilter[Any]) -> Estimate:
        return Estimate(*map(torch.stack, zip(*map(layer.estimate, self._states(layer)), strict=True)))

    def score(self, maps: Estimate) -> dict[str, float]:
        return scoring.scores(scoring.error_sums(maps, self.truth, self.pulse_std))

    def best(self, candidates: Iterable[Estimate]) -> Estimate:
        return min(candidates, key=lambda maps: self.score(maps)["gross"])


def named_trials(seed: int) -> Iterator[tuple[str, Trial]]:
    scenes: dict[str, tuple[Scene, int]] = {
        "rectangles": (MovingRectangles(), 1200),
        "daylight": (MovingRectangles(signal_scale=0.2), 1200),
        "head": (Head(), 600),
    }
    for name, (scene, frames) in scenes.items():
        yield name, Trial.of(Simulation(scene, Pulse.gaussian(14.1), frames, (seed, SPLITS["bench"])), 14.1)


def outdoor_trials(seed: int) -> Iterator[tuple[str, Trial]]:
    """A street as a sensor sees it whose first photon wins: in sun, in fog, and behind glass."""
    cases: dict[str, dict[str, Any]] = {
        "sun": {"sun": 1.5, "sun_gradient": 1.0},
        "fog": {"fog": 0.8, "fog_scale": 120.0, "fog_gradient": -1.0, "extinction": 4e-4},
        "glass": {"sun": 0.1, "glass": 0.5, "glass_tof": 40.0},
    }
    for name, keys in cases.items():
        conditions = Conditions(pulses_per_frame=1, wrap=True, **keys)
        simulation = Simulation(
            Outdoors((48, 60)), Pulse.gaussian(14.1), 1800, (seed, SPLITS["bench"]), conditions=conditions
        )
        yield name, Trial.of(simulation, 14.1)


def random_trials(seed: int, count: int, split: str = "bench") -> Iterator[tuple[str, Trial]]:
    """Painted scenes, which the pyramid was not trained on."""
    scenes = RandomScenes((56, 56), frames=360)
    for k in range(count):
        scene = scenes(key := (seed, SPLITS[split], k))
        yield f"random {k}", Trial.of(Simulation(scene, scenes.pulse(key), scenes.frames, key), 1.0)


def _counts(trial: Trial) -> Iterator[HistogramState]:
    """With each memory, and with each remedy for an uneven background."""
    memories = (8, 32, 128, 512) if trial.uneven else (2, 4, 8, 16, 32, 64, 128, None)
    for memory in memories if trial.motion else (None,):
        state = trial.states(PooledHistogram(trial.period, trial.pulse_std, memory=memory))
        for background in ("common", "smooth") if trial.uneven else (None,):
            yield PooledHistogram(trial.period, trial.pulse_std, background=background).levelled(state)


def histograms(trial: Trial) -> Iterator[Estimate]:
    sensor, sky = (trial.period, trial.pulse_std), float(trial.truth.isinf().float().mean())
    for state in _counts(trial):
        for pool in (0.5, 0.8, 1.3, 2.0, 3.0):
            maps = PooledHistogram(*sensor, pool=pool).estimate(state)
            for side in (1, 3, 5):
                tof = torch.from_numpy(median_filter(maps.tof.numpy(), side, axes=(-2, -1)))
                yield maps._replace(tof=tof, presence=torch.ones_like(tof))
                for share in (0.9 * sky, sky, min(1.0, 1.1 * sky)) if sky else ():
                    found = (maps.std < maps.std.quantile(1 - share)).float().numpy()
                    yield maps._replace(
                        tof=tof, presence=torch.from_numpy(median_filter(found, side, axes=(-2, -1)))
                    )


def _paper_filter(trial: Trial, stay: float, walk: float, rate: float) -> Estimate:
    """`walk` is in the paper's units, where the pulse's variance is 200."""
    return trial.maps(
        O3DSP(
            trial.period,
            trial.pulse_std,
            stay_prob=stay,
            walk_variance=walk * trial.pulse_std**2 / 200,
            signal_rate=rate,
        )
    )


def with_paper_settings(trial: Trial) -> Estimate:
    """Those of its moving scene, or of its still one."""
    return _paper_filter(trial, *((0.5, 100, 0.1) if trial.motion else (0.99, 10, 0.1)))


def contest(trial: Trial) -> dict[str, Estimate]:
    return {
        "o3dsp_paper_settings": with_paper_settings(trial),
        "o3dsp_trained": trial.maps(load_filter("o3dsp", trial.period, trial.pulse_std)),
        "o3dsp_tuned": trial.best(
            _paper_filter(trial, *setting) for setting in product((0.5, 0.9, 0.99), (1, 10, 100), (0.01, 0.1))
        ),
        "histogram_tuned": trial.best(histograms(trial)),
        "pyramid": trial.maps(PyramidFilter(trial.period, trial.pulse_std, **trial.told)),
    }


def summary(scores: list[dict[str, float]]) -> dict[str, float]:
    """Geometric means of the errors, and the median coverage."""
    gross, fine, coverage = (
        np.array([score[name] for score in scores]) for name in ("gross", "fine", "coverage")
    )
    return {
        "gross": math.exp(np.log(gross + _FLOOR).mean()) - _FLOOR,
        "fine": math.exp(np.nanmean(np.log(fine))),
        "coverage": float(np.nanmedian(coverage)),
    }


def comparison(shown: dict[str, tuple[Trial, dict[str, Estimate]]]) -> Figure:
    """The last map of each trial: the truth, and each of the three filters."""
    rows, labels = [], {"o3dsp_tuned": "O3DSP, tuned", "histogram_tuned": "Histogram, tuned"}
    labels |= {"pyramid": "Pyramid"}
    for name, (trial, results) in shown.items():
        truth = trial.truth[-1].numpy()
        scale = span(truth, 10 * trial.pulse_std)
        rows.append([Panel(f"Truth: {name}", truth, "turbo", scale)])
        for key, label in labels.items():
            maps = results[key]
            image = np.where(maps.presence[-1] > 0.5, maps.tof[-1], np.nan)
            rows[-1].append(Panel(f"{label}: {trial.score(maps)['gross']:.1%} gross", image, "turbo", scale))
    return grid(rows, size=2.7, colorbars=False)
