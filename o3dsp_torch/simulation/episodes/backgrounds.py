"""Light that comes from no surface: skies, sun, fog and other sensors."""

import math

import numpy as np

from ..painter import log_uniform
from .charts import Chart, patch, planes
from .draft import Kind, Rng, usual_draft


def open_sky(rng: Rng) -> Kind:
    """Little but daylight."""
    draft = usual_draft(rng, 0.6)
    chart = planes(rng, draft)
    chart.tof[patch(rng, draft.side, 6) | (rng.random() < 0.6)] = np.inf
    draft.watch(rng, 25, 4000, 0.15)
    return draft, chart


def blinded_sky(rng: Rng) -> Kind:
    """A sky that is not known to be free, since fog fills it or a part is masked, dazzled or hot."""
    draft, cause = usual_draft(rng, 0, 100), str(rng.choice(["fog", "mask", "sunrise"]))
    if cause == "fog":
        draft.returns, draft.ambient = log_uniform(rng, 0.01, 0.05), log_uniform(rng, 0.01, 0.1)
        draft.keys = {
            "fog": log_uniform(rng, 0.2, 2),
            "fog_scale": draft.period * log_uniform(rng, 0.04, 0.12),
        }
        draft.watch(rng, 10, 300)
        return draft, planes(rng, draft, 1)
    chart, ambient = planes(rng, draft, 1), np.ones(draft.shape)
    chart.tof[np.full(ambient.shape, rng.random() < 0.7)] = np.inf
    ambient[patch(rng, draft.side)] = log_uniform(rng, 0.2, 3)
    ambient[rng.random(ambient.shape) < 0.01] *= log_uniform(rng, 6, 40)
    draft.keys = {"pulses_per_frame": 1} if cause == "sunrise" else {}
    draft.watch(rng, *((0.2, 300) if cause == "sunrise" else (12, 2000)))
    sun = rng.uniform(6, 14)
    draft.then(rng, cause, patch(rng, draft.side), sun)
    draft.look_after(rng, *((15, 300) if draft.keys else (5, 100)))
    draft.pooled, draft.daylight = 100, ambient
    return draft, chart


def dazzle(rng: Rng) -> Kind:
    """A sky that was free until the sun struck it. A milder sun leaves it free."""
    draft, fierce = usual_draft(rng, 0.1, 80), rng.random() < 0.7
    draft.ambient, draft.keys = log_uniform(rng, 0.05, 1), {"pulses_per_frame": 1}
    chart, shape = planes(rng, draft, 1), draft.shape
    chart.tof[np.full(shape, rng.random() < 0.7)] = np.inf
    draft.moments = [int(log_uniform(rng, 400, 20_000))]
    sun = rng.uniform(5.5, 14) if fierce else rng.uniform(0.5, 2.5)
    region = patch(rng, draft.side, 4) | (rng.random() < 0.7)
    draft.then(rng, "sunrise", region, sun)
    draft.moments = sorted({draft.moments[0] + int(log_uniform(rng, 40, 1500)) for _ in range(3)})
    return draft, chart


def clouds(rng: Rng) -> Kind:
    """Still surfaces and sky under a sun that comes and goes."""
    draft = usual_draft(rng, 0.05, 100)
    draft.returns = log_uniform(rng, 0.04, 0.3)
    draft.ambient, sun = draft.returns * log_uniform(rng, 0.05, 1), log_uniform(rng, 0.15, 1.5)
    draft.keys = {"pulses_per_frame": 1} if rng.random() < 0.8 else {}
    draft.watch(rng, 40, 600)
    draft.keys |= {"sun": sun, "sun_swing": rng.uniform(0.4, 1.5), "sun_gradient": rng.normal(0, 0.5)}
    draft.keys["sun_frames"] = draft.moments[-1] * log_uniform(rng, 0.4, 2.2)
    return draft, planes(rng, draft, 0.7)


def steep_decay(rng: Rng) -> Kind:
    """Fierce sun or murky water, whose first photons crowd the start, where an obstacle may stand too."""
    draft = usual_draft(rng, 0.1, 30)
    draft.returns, draft.ambient = log_uniform(rng, 0.15, 1.2), 0.0
    draft.keys = {"sun": log_uniform(rng, 1.5, 4 + draft.period / 25), "pulses_per_frame": 1}
    if rng.random() < 0.3:
        draft.keys = {"fog": log_uniform(rng, 0.2, 1.5), "fog_shape": 1.0, "fog_scale": rng.uniform(7, 20)}
    shape = draft.shape
    tof = np.where(patch(rng, draft.side) & (rng.random() < 0.85), log_uniform(rng, 2, 14), np.inf)
    draft.watch(rng, 100, 3000)
    draft.pooled = 1e-3 if "fog" in draft.keys else 1  # which labels murky water as unknown, and not free
    return draft, Chart(tof, np.full(shape, draft.returns))


def empty_slopes(rng: Rng) -> Kind:
    """Backgrounds that fall, rise or stop short, from their first frames on, with few surfaces or none."""
    draft, cause = usual_draft(rng, 0.1, 60), rng.choice(["sun", "fog", "timer"], p=[0.45, 0.3, 0.25])
    if cause == "sun":
        draft.ambient, draft.keys = 0.0, {"sun": log_uniform(rng, 0.4, 10), "pulses_per_frame": 1}
    elif cause == "fog":
        draft.ambient = log_uniform(rng, 1e-3, 0.1) * rng.integers(2)
        draft.keys = {
            "fog": log_uniform(rng, 0.1, 1),
            "fog_scale": max(draft.period * log_uniform(rng, 0.04, 0.12), 5),
        }
    else:
        draft.ambient, draft.keys = log_uniform(rng, 0.1, 1), {"timer_span": rng.uniform(0.25, 0.9)}
    draft.returns, shape = log_uniform(rng, 0.05, 0.4), draft.shape
    chart = planes(rng, draft, 0, 0.03, 0.3)
    chart.tof[~patch(rng, draft.side) | np.full(shape, rng.random() < 0.6)] = np.inf
    draft.moments = sorted({int(log_uniform(rng, 150, 5000)) for _ in range(3)})
    draft.pooled = 1e-3 if cause == "fog" else 1  # which labels the fog as unknown, and not free
    return draft, chart


def thick_fog(rng: Rng) -> Kind:
    """Varied scenes whose returns are few beside the backscatter, and which creep or stand."""
    draft = usual_draft(rng, 0, 110)
    draft.side = draft.array_side = 22
    draft.ambient = draft.returns * log_uniform(rng, 0.1, 3)
    draft.keys = {"fog": log_uniform(rng, 0.15, 2), "fog_scale": draft.period * log_uniform(rng, 0.03, 0.2)}
    draft.keys |= {"fog_gradient": rng.normal(0, 0.5), "extinction": rng.uniform(0, 2) / draft.period}
    draft.keys["pulses_per_frame"] = 1
    draft.speed = min(draft.pace / log_uniform(rng, 1, 30), 0.5)
    frames = log_uniform(rng, 2, 15) / draft.speed
    draft.moments = [math.ceil(frames * share) for share in (0.6, 1)]
    return draft, draft.world(rng)


def flash_or_obstacle(rng: Rng) -> Kind:
    """Bright captures in which a new peak appears, while the old one goes on or ends."""
    draft = usual_draft(rng, 0.5, 30)
    draft.expose(rng, log_uniform(rng, 20, 1e5))
    scene, count = planes(rng, draft, 0.1, 0.4, 0.9), int(rng.integers(3, 9))
    light, draft.moments = draft.returns * log_uniform(rng, 1, 10), [count]
    if rng.random() < 0.7:
        draft.keys, draft.moments = {"flash": light, "flash_share": 0.45}, [count, count + 1, count + 2]
        return draft, scene
    draft.then(rng, "obstacle", patch(rng, draft.side), light)
    draft.moments = [count + 1, count + 2]
    return draft, scene


def repeated_flashes(rng: Rng) -> Kind:
    """Captures of a still scene that another sensor strikes again and again, each time at a new range."""
    draft = usual_draft(rng, 0.25, 30)
    draft.ambient = draft.returns * log_uniform(rng, 0.03, 5)
    draft.expose(rng, log_uniform(rng, 10, 1e4))
    draft.keys = {"flash": draft.returns * log_uniform(rng, 0.8, 12), "flash_share": rng.uniform(0.3, 0.8)}
    count = int(log_uniform(rng, 4, 40))
    draft.moments = list(range(count, count + 4))
    return draft, planes(rng, draft, 0.1, 0.1, 0.9)


def passing_sun(rng: Rng) -> Kind:
    """An empty view, whose first photons crowd the start more or less as clouds pass."""
    draft = usual_draft(rng, 0.05, 80)
    draft.side = draft.array_side = 12
    draft.period, draft.ambient = draft.period * log_uniform(rng, 1, 4), 0.0
    draft.keys = {"sun": log_uniform(rng, 0.2, 5), "pulses_per_frame": 1, "sun_swing": rng.uniform(0, 1)}
    draft.moments = sorted({int(log_uniform(rng, 150, 8000)) for _ in range(3)})
    draft.keys["sun_frames"] = log_uniform(rng, 400, 4000)
    chart = planes(rng, draft, 0, 0.03, 0.5)
    chart.tof[~patch(rng, draft.side) | (rng.random() < 0.75)] = np.inf
    return draft, chart
