"""From a rare kind's draft to its episode."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..conditions import Conditions, Light, Surface
from ..episodes import ChangingScene
from ..simulator import Simulation
from ..varied_episodes import Stretch, VariedEpisode
from . import backgrounds, changes, surfaces
from .drafts import Kind, Rng


@dataclass
class _Veiled(Simulation):
    """With a screen that covers only a part of the view."""

    veil: np.ndarray | float = 1.0

    def light(self, indices: np.ndarray) -> Light:
        light = super().light(indices)
        if not self.conditions.screen:
            return light
        *behind, screen = light.surfaces
        return light._replace(surfaces=[*behind, Surface(screen.tof, screen.returns * np.float32(self.veil))])


@dataclass
class _AfterACapture(VariedEpisode):
    opening: float

    def stretches(self) -> Iterator[list[Stretch]]:
        bins, detector = math.ceil(self.setting.period / 0.7), self.simulation.detector()
        first = [Stretch(detector.histogram(self.light(0), self.setting.shape, bins, self.opening), 1, True)]
        for stretches in super().stretches():
            yield first + stretches
            first = []


# A seed picks a kind by its place here, so new ones go last.
KINDS: dict[str, Callable[[Rng], Kind]] = {
    kind.__name__: kind
    for kind in (
        surfaces.shallow_scan,
        changes.dim_and_fast,
        changes.few_zones,
        surfaces.barely_there,
        changes.closing_planes,
        backgrounds.open_sky,
        surfaces.near_ties,
        backgrounds.blinded_sky,
        surfaces.untold_tail,
        surfaces.close_pairs,
        changes.bright_zones,
        surfaces.veil,
        changes.specks,
        backgrounds.steep_decay,
        backgrounds.flash_or_obstacle,
        changes.frames_after_a_capture,
        surfaces.rough_planes,
        changes.departure,
        surfaces.untold_pile_up,
        backgrounds.clouds,
        backgrounds.dazzle,
        backgrounds.empty_slopes,
        backgrounds.thick_fog,
        surfaces.black_patch,
        backgrounds.repeated_flashes,
        surfaces.retroreflector,
        changes.blackout,
    )
}


def rare_episode(seed: tuple[int, ...], odds: Mapping[str, float]) -> VariedEpisode:
    """Of one of the `KINDS`, which are drawn with these `odds`."""
    rng, chances = np.random.default_rng(seed).spawn(8)[-1], np.array([odds.get(name, 0) for name in KINDS])
    draft, scene = list(KINDS.values())[rng.choice(len(KINDS), p=chances / chances.sum())](rng)
    emitted, told_pulse = draft.pulses
    conditions = Conditions(**draft.keys)
    simulation = _Veiled(scene, emitted, draft.moments[-1], seed, conditions=conditions, veil=draft.veil)
    told = {"pulse": told_pulse, "motion": 0.0 if draft.still else "auto"}
    step = min(0.2 / (draft.speed + 1e-9), 0.04 / (draft.approach + 1e-9))
    hold = (
        1 if draft.bins or isinstance(scene, ChangingScene) else max(1, int(min(step, draft.moments[0] / 30)))
    )
    fields = (
        draft.setting(),
        draft.moments,
        told,
        draft.bins,
        draft.exposure,
        hold,
        range(0),
        draft.array_side,
    )
    if draft.opening:
        return _AfterACapture(simulation, *fields, draft.opening)
    return VariedEpisode(simulation, *fields)
