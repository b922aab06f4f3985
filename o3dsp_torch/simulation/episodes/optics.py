"""Wide lenses: steep slopes, pixels that have an area, and light that bounces."""

import math

import numpy as np

from ..painter import log_uniform
from .charts import patch, planes
from .draft import Draft, Kind, Rng, usual_draft
from .ordinary import random_pulses


def _camera(rng: Rng, zones: float) -> Draft:
    """`zones` is the chance that it has only a few."""
    draft = usual_draft(rng, 0, 120)
    draft.side = draft.array_side = 22
    draft.ambient = draft.returns * log_uniform(rng, 0.3, 30)
    if rng.random() < zones:
        draft.array_side = int(rng.choice([3, 4, 8], p=[0.1, 0.1, 0.8]))
        draft.side, draft.period = 16 if draft.array_side == 8 else 12, log_uniform(rng, 60, 220)
    if rng.random() < 0.25:
        draft.pulses = random_pulses(rng, "captures")
    return draft


def handheld(rng: Rng) -> Kind:
    """Captures from a camera that is carried through a room."""
    draft = _camera(rng, 0.4)
    draft.expose(rng, log_uniform(rng, *((0.6, 20) if rng.random() < 0.8 else (20, 1e4))))
    draft.speed = log_uniform(rng, 0.08, 2) * (1 if draft.array_side > 8 else 0.3)
    draft.approach, count = log_uniform(rng, 0.1, 2.5), int(rng.integers(6, 24))
    draft.moments = [count, count + 3, count + 6]
    return draft, draft.world(rng, grain=log_uniform(rng, 2, 14), footprint=1.0, evidence=3, outdoors=False)


def driving(rng: Rng) -> Kind:
    """Frames from a robot that drives and turns, past walls and over a floor."""
    draft = _camera(rng, 0.15)
    draft.ambient /= 3
    draft.approach = draft.pace * log_uniform(rng, 0.02, 0.6)
    draft.speed = draft.pace * log_uniform(rng, 0.005, 0.2)
    frames = log_uniform(rng, 30, 200) / draft.pace
    draft.moments = [math.ceil(frames * share) for share in (0.6, 1)]
    return draft, draft.world(rng, grain=log_uniform(rng, 1.5, 8), evidence=3)


def _scan(rng: Rng, draft: Draft, fewest: float, most: float) -> None:
    draft.ambient /= 3
    draft.watch(rng, fewest, most, 0.75)
    draft.motion = 0.0 if draft.moments == [1] and rng.random() < 0.8 else draft.motion


def steep_room(rng: Rng) -> Kind:
    """A still view of a room or a street, mostly with few returns."""
    draft = _camera(rng, 0.1)
    _scan(rng, draft, *((0.8, 15) if rng.random() < 0.75 else (15, 3000)))
    return draft, draft.world(rng, grain=log_uniform(rng, 1.5, 10), evidence=3)


def glossy_floor(rng: Rng) -> Kind:
    """A floor whose reflection of the room may be brighter than the floor itself."""
    draft = _camera(rng, 0.1)
    _scan(rng, draft, 1, 3000)
    wishes = {"grain": log_uniform(rng, 2.5, 10), "gloss": log_uniform(rng, 0.4, 2.5), "footprint": 1.0}
    return draft, draft.world(rng, evidence=3, outdoors=False, **wishes)


def ramp(rng: Rng) -> Kind:
    """A bare plane at any slope, seen through pixels without an area."""
    draft = usual_draft(rng, 0.05, 150)
    draft.watch(rng, 1.2, 25, 0.3)
    draft.motion = 0.0 if rng.random() < 0.5 else "auto"
    chart, heading = planes(rng, draft, 0.1), rng.uniform(0, 2 * math.pi)
    slope = min(rng.uniform(1, 13), 0.65 * draft.period / draft.side) * np.array(
        [math.cos(heading), math.sin(heading)]
    )
    plane = draft.period / 2 + np.tensordot(slope, np.indices(draft.shape) - draft.side / 2, 1)
    chart.tof = np.where(patch(rng, draft.side) & (rng.random() < 0.4), chart.tof, plane)
    return draft, chart
