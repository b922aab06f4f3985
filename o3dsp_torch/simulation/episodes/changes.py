"""Scenes that move, or in which something comes or leaves."""

import math

import numpy as np

from ..painter import log_uniform
from .charts import patch, planes
from .draft import Draft, Kind, Rng, usual_draft
from .ordinary import random_pulses


def _moving(rng: Rng, side: int, array_side: int, crossing: float, **wishes: float) -> Kind:
    """A varied scene that moves by a pixel while each gets `crossing` returns."""
    draft = usual_draft(rng, 0, 110)
    draft.side, draft.array_side, draft.keys = side, array_side, {"pulses_per_frame": 1}
    draft.speed = min(draft.pace / crossing, 1.2)
    draft.approach = draft.speed * log_uniform(rng, 0.05, 1.5) * rng.integers(2)
    frames = max(log_uniform(rng, 4, 25) / draft.speed, 60)
    draft.moments = [math.ceil(frames * share) for share in (0.6, 0.8, 1)]
    return draft, draft.world(rng, **wishes)


def dim_and_fast(rng: Rng) -> Kind:
    return _moving(rng, 24, 24, log_uniform(rng, 0.12, 1))


def creeping(rng: Rng) -> Kind:
    """Before point-like pixels, in which an edge passes all at once."""
    return _moving(rng, 20, 20, log_uniform(rng, 2, 60), footprint=0.0)


def few_zones(rng: Rng) -> Kind:
    return _moving(rng, 24, 8, log_uniform(rng, 0.8, 20))


def bright_zones(rng: Rng) -> Kind:
    """A multizone sensor with a measured pulse, on an arm that creeps or jumps between its captures."""
    draft = Draft(12, log_uniform(rng, 40, 130), 0.3, 0.0, int(rng.choice([3, 3, 4])))
    draft.ambient, draft.pulses = log_uniform(rng, 3e-4, 0.1), random_pulses(rng, "captures")
    draft.expose(rng, log_uniform(rng, 100, 1e6))
    draft.approach = log_uniform(rng, 0.03, 10)
    draft.speed = log_uniform(rng, 0.3, 4) * (draft.approach > 0.7)
    count = int(rng.integers(3, 12))
    draft.moments = [count, count + 1, count + 2]
    return draft, draft.world(rng, footprint=rng.uniform(0.8, 1.5), grain=log_uniform(rng, 0.5, 8))


def closing_planes(rng: Rng) -> Kind:
    """Walls that stand, come or go at a steady speed."""
    draft = usual_draft(rng, 0.1, 150)
    draft.watch(rng, 30, 400)
    chart, draft.motion = planes(rng, draft, 0.1, 0.35, 0.65), "auto"
    if rng.random() < 0.85:
        frames, wanted = draft.moments[-1], draft.pace * log_uniform(rng, 0.008, 0.4)
        draft.approach = min(wanted, 0.3 * draft.period / frames)
        chart.velocity = draft.approach * rng.choice([-1, 1])
        chart.tof -= chart.velocity * frames / 2
    return draft, chart


def specks(rng: Rng) -> Kind:
    """Obstacles of one pixel that come into a view that was long the same."""
    draft = usual_draft(rng, 0.05)
    chart, shape = planes(rng, draft, 0.5, 0.6, 0.95), draft.shape
    chart.tof[np.full(shape, rng.random() < 0.55)] = np.inf
    draft.watch(rng, 50, 5000)
    specks, light = rng.random(shape) < rng.uniform(0.01, 0.07), log_uniform(rng, 0.3, 2) * draft.returns
    draft.then(rng, "obstacle", specks, light)
    draft.look_after(rng, 8, 200)
    return draft, chart


def _leaving(rng: Rng, draft: Draft, change: str, everywhere: float, overdue: tuple[float, float]) -> Kind:
    """Planes that go from a patch or, with that chance, `everywhere`. So many returns are then `overdue`."""
    region = patch(rng, draft.side, 3) | (rng.random() < everywhere)
    draft.then(rng, change, region)
    draft.look_after(rng, *overdue)
    return draft, planes(rng, draft, 0.1)


def departure(rng: Rng) -> Kind:
    """Surfaces that were long in view leave, in any light, and the longest memories still show them."""
    draft = usual_draft(rng, 0.05, 100)
    draft.ambient = draft.returns * log_uniform(rng, *((0.005, 0.5) if rng.random() < 0.3 else (0.5, 15)))
    draft.watch(rng, 40, 3000)
    return _leaving(rng, draft, "vanish", everywhere=0.7, overdue=(12, 900))


def blackout(rng: Rng) -> Kind:
    """All light stops, so no new photon speaks against the surfaces in the longest memories."""
    draft = usual_draft(rng, 0.05, 80)
    draft.period *= log_uniform(rng, 1, 3)
    draft.watch(rng, 60, 2000)
    return _leaving(rng, draft, "mask", everywhere=0.8, overdue=(15, 250))


def frames_after_a_capture(rng: Rng) -> Kind:
    draft = usual_draft(rng)
    draft.opening = log_uniform(rng, 30, 5000) / draft.pace
    draft.moments = sorted({math.ceil(log_uniform(rng, 0.5, 100)) for _ in range(3)})
    return draft, planes(rng, draft)
