"""Surfaces that are hard to find, to tell apart or to range finely."""

import math

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter

from ..painter import log_uniform
from .charts import Chart, patch, planes
from .draft import Draft, Kind, Rng, usual_draft
from .ordinary import skewed_pulse


def shallow_scan(rng: Rng) -> Kind:
    """A cluttered scene that fills little of a long gate, with a few returns a pixel and dark parts."""
    side, period = int(rng.choice([24, 28])), log_uniform(rng, 250, 900)
    draft = Draft(side, period, 0.01, 0.01 * log_uniform(rng, 0.15, 120), side)
    draft.motion = 0.0 if rng.random() < 0.85 else "auto"
    draft.expose(rng, 1)
    draft.exposure = log_uniform(rng, 0.8, 3 if draft.ambient > 0.1 else 12) / draft.returns
    wishes = {"depth": log_uniform(rng, 12, 70), "grain": log_uniform(rng, 0.08, 0.8), "footprint": 0.0}
    return draft, draft.world(rng, evidence=2, outdoors=False, **wishes)


def barely_there(rng: Rng) -> Kind:
    """Surfaces that return so few of the photons that they could be taken for an open sky."""
    draft = usual_draft(rng, 0, 100)
    draft.side = draft.array_side = 20
    draft.ambient = log_uniform(rng, 0.05, 0.5)
    draft.returns = draft.ambient * log_uniform(rng, 0.004, 0.04)
    draft.watch(rng, 0.3, 12, 0.15)
    return draft, draft.world(rng, evidence=3, grain=log_uniform(rng, 0.05, 1))


def black_patch(rng: Rng) -> Kind:
    """A bright wall and a dim one, of which a few pixels return nothing: black paint, or a gap to the sky."""
    draft = usual_draft(rng, 0, 100)
    chart, shape = planes(rng, draft, 0), draft.shape
    bright = patch(rng, draft.side, 3)
    chart.tof[bright] = draft.period * rng.uniform(0.1, 0.9)
    chart.returns *= np.where(bright, 1, log_uniform(rng, 0.08, 0.6))
    beside = binary_dilation(bright, iterations=int(rng.integers(1, 3))) & patch(rng, draft.side, 3)
    dark = ~bright & (beside | (rng.random(shape) < 0.02))
    if rng.random() < 0.8:
        chart.tof[dark] = np.inf
    chart.returns[dark] *= log_uniform(rng, 1e-3, 0.1)
    draft.watch(rng, 30, 2000, 0.2)
    draft.pooled = 1e-3  # which labels a gap as unknown, and not free: black paint looks the same
    return draft, chart


def retroreflector(rng: Rng) -> Kind:
    """A sign whose glare outshines the scene around it. It stands free, or on a board or a wall."""
    draft = usual_draft(rng, 0, 80)
    draft.side = draft.array_side = 22
    draft.returns = log_uniform(rng, 0.015, 0.15)
    chart, (row, column) = planes(rng, draft, 0.5, 0.3, 0.9), np.indices(draft.shape)
    down, across = abs(row - rng.uniform(3, draft.side - 3)), abs(column - rng.uniform(3, draft.side - 3))
    sign = (down < rng.uniform(0.5, 1.5)) & (across < rng.uniform(0.5, 1.5))
    mount, brightness = rng.choice(["free", "board", "wall"], p=[0.65, 0.2, 0.15]), log_uniform(rng, 1, 8)
    if mount != "wall":
        board = (down < rng.uniform(1, 6)) & (across < rng.uniform(1, 6)) & (mount == "board")
        chart.tof[sign | board] = draft.period * rng.uniform(0.08, 0.6)
    chart.returns[sign] = brightness * rng.uniform(0.9, 1, sign.sum())
    draft.keys = {"pulses_per_frame": 1, "glare_radius": log_uniform(rng, 1.2, 4.5)}
    draft.keys["glare"] = log_uniform(rng, 0.015, 0.15) * (rng.random() < 0.9)
    draft.watch(rng, 10, 500, 0.15)
    return draft, chart


def near_ties(rng: Rng) -> Kind:
    """A see-through screen that is about as bright as the smoothly shaded scene behind it."""
    draft = usual_draft(rng, 0.1)
    draft.ambient, draft.pooled = draft.ambient / 3, 25
    chart = planes(rng, draft, 0.1)
    shade = gaussian_filter(rng.standard_normal(draft.shape), rng.uniform(2, 5))
    chart.returns *= np.exp(rng.uniform(0.07, 0.4) * (shade - shade.mean()) / shade.std())
    draft.keys = {"screen": draft.returns * log_uniform(rng, 0.7, 1.45)}
    draft.keys["screen_tof"] = draft.period * rng.uniform(0.05, 0.5)
    draft.watch(rng, 25, 400, 0.45)
    return draft, chart


def veil(rng: Rng) -> Kind:
    """A net or a pane before a part of the scene, which is an obstacle however little it returns."""
    draft = usual_draft(rng, 0.1)
    draft.keys = {"screen": draft.returns * log_uniform(rng, 0.12, 2)}
    draft.keys["screen_tof"], draft.veil = draft.period * rng.uniform(0.05, 0.4), patch(rng, draft.side)
    draft.watch(rng, 20, 1000, 0.15)
    return draft, planes(rng, draft, 0.2, 0.45, 0.9)


def close_pairs(rng: Rng) -> Kind:
    """Two surfaces a few pulse widths apart, anywhere in a period that may be short."""
    draft, bright = usual_draft(rng, 0.5, 20), rng.random() < 0.55
    draft.ambient = draft.returns * log_uniform(rng, 0.01, 2)
    end = draft.period - 13
    near = rng.choice([rng.uniform(1, 7), rng.uniform(1, end), end])
    shape, gap = draft.shape, rng.uniform(3.5, 12)
    ragged = rng.uniform(3.5, 12, shape) if rng.random() < 0.2 else gap
    chart = Chart(np.full(shape, near + ragged), np.full(shape, draft.returns))
    spread = 0.3 if rng.random() < 0.5 else 1.8
    draft.keys = {"screen": draft.returns * math.exp(rng.uniform(-spread, spread / 2)), "screen_tof": near}
    fewest, most = (300, 1e6) if bright else (20, 1000)
    draft.watch(rng, fewest, most, float(bright))
    return draft, chart


def rough_planes(rng: Rng) -> Kind:
    """Long looks at walls whose pixels each have a range of their own, which smoothing would lose."""
    draft = usual_draft(rng, 0.05, 100)
    chart, shape = planes(rng, draft, 0.15), draft.shape
    grain = rng.standard_normal(shape) if rng.random() < 0.5 else rng.uniform(-1.7, 1.7, shape)
    chart.tof += log_uniform(rng, 0.04, 0.6) * grain
    draft.watch(rng, 60, 6000, 0.1)
    return draft, chart


def untold_tail(rng: Rng) -> Kind:
    """Bright planes under a pulse that the filter takes for a Gaussian. Half of the time it is one."""
    draft = usual_draft(rng, 0.1)
    draft.ambient = draft.returns * log_uniform(rng, 0.03, 3)
    if rng.random() < 0.5:
        tail = skewed_pulse(rng.uniform(0.9, 1.05), rng.uniform(0.08, 0.35), log_uniform(rng, 0.8, 3), 0.05)
        draft.pulses = tail, draft.pulses[1]
    draft.watch(rng, 10, 3000, 0.2)
    return draft, planes(rng, draft)


def untold_pile_up(rng: Rng) -> Kind:
    """Planes and steep ground under a first-photon detector, whose range walk `std` must cover."""
    draft = usual_draft(rng, 0.05, 120)
    draft.returns, draft.ambient = log_uniform(rng, 0.03, 0.6), log_uniform(rng, 0.03, 3)
    chart, draft.keys = planes(rng, draft, 0.4), {"pulses_per_frame": 1}
    if rng.random() < 0.5:
        rows = np.arange(draft.side, dtype=np.float32)[:, None] - rng.uniform(0, draft.side / 2)
        ground = 0.85 * draft.period - rows * min(log_uniform(rng, 1, 8), 0.7 * draft.period / draft.side)
        chart.tof[:] = np.where(rows > 0, np.minimum(chart.tof, ground), chart.tof)
    draft.watch(rng, 15, 600)
    return draft, chart
