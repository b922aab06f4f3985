"""Small, bright sensors, whose few pixels each see something of their own."""

import math

import numpy as np

from ...filters.pulse import Pulse
from ..painter import log_uniform
from .charts import Chart, planes
from .draft import Draft, Kind, Rng, usual_draft
from .ordinary import random_pulses, skewed_pulse


def _zones(rng: Rng) -> tuple[Draft, Chart]:
    draft = Draft(
        12, log_uniform(rng, 50, 260), 0.2, 0.2 * log_uniform(rng, 0.005, 1), int(rng.choice([1, 2, 3, 4, 6]))
    )
    draft.expose(rng, log_uniform(rng, 500, 2e6))
    draft.moments = sorted({1, int(log_uniform(rng, 1, 12))})
    chart = planes(rng, draft, 0, 0.35, 0.75)
    chart.tof += (
        min(log_uniform(rng, 0.3, 60), 0.2 * draft.period)
        * rng.uniform(-1, 1, draft.shape)
        * (rng.random() < 0.6)
    )
    return draft, chart


def split_zones(rng: Rng) -> Kind:
    """Each sees two surfaces in shares of its own, as across an edge."""
    draft, chart = _zones(rng)
    near, share = draft.period * rng.uniform(0.1, 0.45), rng.uniform(0.05, 0.95, draft.shape)
    gap = min(log_uniform(rng, 2.8, 40), 0.45 * draft.period) * (
        1 + rng.uniform(0, 0.15) * rng.random(draft.shape)
    )
    if rng.random() < 0.6:
        draft.pulses = random_pulses(rng, "captures")
        draft.expose(rng, log_uniform(rng, 100, 1e4))
        gap = np.maximum(gap * rng.uniform(0.6, 1.3, draft.shape), 2.8)
    chart.tof, chart.returns = near + gap, draft.returns * (1 - share)
    draft.keys, draft.veil = {"screen": draft.returns, "screen_tof": near}, share
    return draft, chart


def odd_pulses(rng: Rng) -> Kind:
    """Photons are many, and the limit is a coarse bin or a pulse other than was told. Half have neither."""
    draft, chart = _zones(rng)
    draft.array_side, flaw = int(rng.choice([3, 4, 12])), rng.random()
    if flaw < 0.22:
        draft.period = log_uniform(rng, 200, 900)
        draft.bins, chart.tof = (
            math.ceil(draft.period / rng.uniform(2.5, 8)),
            draft.period * rng.uniform(0.15, 0.8, draft.shape),
        )
    elif flaw < 0.5:
        core = log_uniform(rng, 1, 2.2)
        draft.pulses = (
            skewed_pulse(core, rng.uniform(0.1, 0.4), log_uniform(rng, 0.8, 3), 0.03),
            Pulse.gaussian(1.0),
        )
    return draft, chart


def behind_glass(rng: Rng) -> Kind:
    """A known reflection of the cover, with nothing behind it or with a surface close by."""
    draft, chart = _zones(rng)
    glass = rng.uniform(2, 9)
    draft.keys = {"glass": draft.returns * log_uniform(rng, 0.3, 10), "glass_tof": glass}
    draft.calibrated = True
    draft.ambient, draft.moments = draft.returns * log_uniform(rng, 0.05, 2), [int(rng.integers(1, 14))]
    chart.tof[:] = np.inf if rng.random() < 0.6 else glass + rng.uniform(2, 12)
    return draft, chart


def lone_pixels(rng: Rng) -> Kind:
    """Single detectors that have watched a surface for very long, until another takes its place."""
    draft = usual_draft(rng, 0, 100)
    draft.side, draft.array_side = 8, int(rng.choice([1, 1, 2]))
    draft.moments = [int(log_uniform(rng, 2000, 2e5))]
    draft.then(rng, "obstacle", rng.random(draft.shape) < 0.6, draft.returns * log_uniform(rng, 0.5, 2))
    draft.look_after(rng, 5, 60)
    return draft, planes(rng, draft, 0)
