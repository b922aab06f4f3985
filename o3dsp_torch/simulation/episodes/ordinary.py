"""The ordinary episode: any world, sensor, light and weather, each drawn by itself."""

import math
from typing import Any

import numpy as np
import torch

from ...filters.pulse import Pulse
from ..painter import log_uniform
from .draft import Change, Draft, Kind, Rng

_CHANGES = {"vanish": 0.17, "appear": 0.06, "obstacle": 0.38, "nudge": 0.08, "mask": 0.07, "sunrise": 0.1}
_CHANGES |= {"dim": 0.07, "shutter": 0.07}
# The chances of a usual, a low and a high ratio of signal to background.
_RATIOS = {"frames": (0.63, 0.27, 0.1), "captures": (0.4, 0.12, 0.48), "scan": (0.45, 0.45, 0.1)}


def _one_of(rng: Rng, *ranges: tuple[float, float, float]) -> float:
    """Log-uniform within one of several (chance, low, high)."""
    _, low, high = ranges[rng.choice(len(ranges), p=[chance for chance, _, _ in ranges])]
    return log_uniform(rng, low, high)


def _weather(rng: Rng, period: float, returns: float, ambient: float, kind: str) -> dict[str, Any]:
    """Keys of `Conditions`, but for those that depend on the episode's length."""
    keys: dict[str, Any] = {}
    if rng.random() < (0.6 if kind == "frames" else 0.2):
        keys["pulses_per_frame"] = 1 if kind != "frames" or rng.random() < 0.85 else int(rng.choice([2, 8]))
    if rng.random() < 0.17 and period > 45:
        shape = rng.choice([1, 2, 2, 2, 3, 6])
        keys |= {
            "fog": min(max(ambient, returns) * log_uniform(rng, 0.7, 30), returns * period / 2, 2),
            "fog_shape": shape,
        }
        keys |= {"fog_scale": max(period * log_uniform(rng, 0.02, 0.16), 3.5) * (2 / max(shape, 2)) ** 0.5}
        keys |= {"fog_gradient": rng.normal(0, 0.7), "extinction": rng.random() * rng.integers(2) / period}
    if rng.random() < 0.1:
        keys |= {
            "glass": min(returns * log_uniform(rng, 0.3, 60), 0.8),
            "glass_tof": rng.uniform(1, 3 + 0.07 * period),
        }
    if rng.random() < (0.16 if kind == "captures" else 0.09):
        keys |= {"screen": returns * log_uniform(rng, 0.08, 3), "screen_tof": period * rng.uniform(0.04, 0.7)}
    if rng.random() < 0.03 and period > 80:
        keys["depth"] = log_uniform(rng, 12, min(55, period / 3))
    if rng.random() < 0.05:
        keys |= {"glare": log_uniform(rng, 0.002, 0.03), "glare_radius": log_uniform(rng, 1.5, 6)}
    elif rng.random() < 0.07 and kind != "scan":
        keys |= {"rain": log_uniform(rng, 0.005, 0.06), "rain_reach": period * rng.uniform(0.1, 0.3)}
        keys["rain_returns"] = min(returns * log_uniform(rng, 0.5, 20), 0.7)
    elif rng.random() < {"frames": 0.02, "captures": 0.2, "scan": 0}[kind]:
        keys |= {"flash": min(returns * log_uniform(rng, 0.5, 20), 1), "flash_share": rng.uniform(0.15, 0.6)}
    if rng.random() < 0.15:
        keys |= {"uneven_bins": log_uniform(rng, 0.02, 0.35 if kind == "frames" else 0.12)}
        keys["timer_bin"] = log_uniform(rng, 0.4, 1.5)
    if rng.random() < 0.07:
        keys["timer_span"] = rng.uniform(0.3, 0.95)
    return keys


def skewed_pulse(core: float, tail: float, delay: float, far: float) -> Pulse:
    """With a diffusion tail, of which the share `far` falls off slowly. Its peak is at 0."""
    weights = np.array([1 - tail, *(tail * (1 - far) * np.array([0.65, 0.35])), tail * far])
    offsets = delay * np.array([0, 1, 2.6, 8])
    stds, times = np.hypot(core, 0.55 * offsets), np.linspace(0, 2, 201)[:, None]
    peak = times[(weights / stds * np.exp(-0.5 * ((times - offsets) / stds) ** 2)).sum(1).argmax()]
    return Pulse(*map(torch.from_numpy, (weights, offsets - peak, stds)))


def random_pulses(rng: Rng, kind: str) -> tuple[Pulse, Pulse]:
    """What the sensor emits, and what the filter is told: a Gaussian of width 1, or a rough measurement."""
    if rng.random() < (0.8 if kind == "frames" else 0.5):
        width = math.exp(rng.normal(0, rng.choice([0, 0.07, 0.2], p=[0.65, 0.22, 0.13])))
        return Pulse.gaussian(width), Pulse.gaussian(1.0)
    measured, core, delay = rng.random() < 0.55, rng.uniform(0.6, 1.05), log_uniform(rng, 0.6, 3)
    tail, far = rng.uniform(0.05, 0.6 if measured else 0.45), log_uniform(rng, 0.01, 0.3)
    emitted = skewed_pulse(core, tail, delay, far)
    told = skewed_pulse(core, min(tail * math.exp(rng.normal(0, 0.25) * rng.integers(2)), 0.7), delay, far)
    unit = told.std if measured or rng.random() < 0.6 else core
    emitted, told = (Pulse(x.weights, x.offsets / unit, x.stds / unit) for x in (emitted, told))
    return emitted, told if measured else Pulse.gaussian(1.0)


def _change(rng: Rng, draft: Draft, kind: str, frame: int) -> Change:
    region = np.full(draft.shape, kind != "obstacle" and rng.random() < 0.6)
    row, column = np.indices(draft.shape)
    for _ in range(rng.integers(1, 6)):
        (down, across), (y, x) = (log_uniform(rng, 0.5, 12) for _ in range(2)), rng.uniform(0, draft.side, 2)
        region |= (abs(row - y) < down) & (abs(column - x) < across)
    if thin := kind == "obstacle" and rng.random() < 0.35:
        region = (rng.random(draft.shape) < rng.uniform(0, 0.05)) | (
            row == rng.integers(-draft.side, draft.side)
        )
    tof = draft.period * rng.uniform(0.03, 0.8)
    light = min(draft.returns * log_uniform(rng, 0.15, 2 if thin else 6), max(draft.returns, 0.7))
    if kind == "nudge":
        tof = rng.choice([-1, 1]) * log_uniform(rng, 0.2, 8)
    elif kind == "sunrise":
        light = min(14.0, (draft.ambient + draft.returns) * log_uniform(rng, 1, 100))
    elif kind in ("dim", "shutter"):
        light = log_uniform(rng, 0.03, 0.6)
    return Change(kind, frame, region, float(tof), light)


def _light_level(rng: Rng, period: float, kind: str) -> tuple[float, float]:
    """Returning and ambient photons a frame."""
    near = kind == "captures"  # multizone sensors mostly look at things within reach
    usual, faint, clear = _RATIOS[kind]
    ratio = _one_of(rng, (usual, 0.1, 4), (faint, 0.007, 0.1), (clear, 4, 1000 if near else 300))
    ratio = max(ratio, 2 / period)
    rate = _one_of(rng, (0.63, 0.15, 1), (0.25, 0.01, 0.15), (0.12, 1, 4))
    return rate * ratio / (1 + ratio), rate / (1 + ratio) * (near or ratio < 100)


def _array_side(rng: Rng, side: int, kind: str) -> tuple[int, float]:
    """Of the sensor, and the fewest returns a pixel with which one of that size could see anything."""
    if rng.random() < {"frames": 0.15, "captures": 0.6, "scan": 0.08}[kind]:
        chances = [0.04, 0.06, 0.08, 0.72, 0.1] if kind == "frames" else [0.05, 0.3, 0.12, 0.47, 0.06]
        side = int(rng.choice([1, 3, 4, 8, 12], p=chances))
    return side, 0.12 if side > 12 else 2.0 if side > 4 else 5.0


def _evidence(rng: Rng, least: float, *ranges: tuple[float, float, float]) -> float:
    """Returns a pixel, from `ranges` of at least `least`."""
    while (drawn := _one_of(rng, *ranges)) < least:
        pass
    return drawn


def _length(rng: Rng, draft: Draft, kind: str, least: float, moving: bool) -> int:
    """How many frames it lasts. Also sets the draft's histograms and speeds."""
    if kind != "frames":
        draft.bins = max(12, math.ceil(draft.period / _one_of(rng, (0.88, 0.5, 2), (0.12, 2, 5))))
        bright = 0.2 if kind == "scan" else 0.5
        levels = (
            (1 - bright, 0.4, 12),
            (0.65 * bright, 12, 1e4),
            (0.27 * bright, 1e4, 1e7),
            (0.08 * bright, 1e7, 1e9),
        )
        draft.exposure = _evidence(rng, max(least, 0.4), *levels) / draft.pace
    if not moving and draft.bins:
        return 1 if kind == "scan" else math.ceil(_one_of(rng, (0.8, 1, 12), (0.2, 12, 1e4)))
    if not moving:
        return math.ceil(
            min(_evidence(rng, least, (0.7, 0.7, 20), (0.17, 20, 500), (0.13, 500, 3e4)) / draft.pace, 2e5)
        )

    if draft.bins:
        speed, approach = log_uniform(rng, 0.03, 4) * (rng.random() < 0.65), log_uniform(rng, 0.02, 12)
        fewest = _one_of(rng, (0.5, 2, 8), (0.5, 8, 40))
    else:
        # In returns a pixel.
        crossing = _evidence(rng, least, (0.26, 0.12, 0.8), (0.54, 0.8, 20), (0.2, 20, 150))
        speed = min(draft.pace / crossing, 1.2) * (rng.random() < 0.82)
        approach, fewest = min(draft.pace * log_uniform(rng, 0.006, 1.4), 1.5), log_uniform(rng, 20, 300)
    draft.speed, draft.approach = speed, min(approach, 25 * speed) * rng.integers(2) if speed else approach
    watched = _one_of(rng, (0.9, 2.5, 25), (0.1, 25, 600)) / max(draft.speed, draft.approach / 8)
    return math.ceil(min(max(watched, fewest), 2e5))


def _passing_weather(rng: Rng, draft: Draft, moving: bool) -> None:
    """The keys of `Conditions` that depend on the episode's length."""
    keys, frames = draft.keys, draft.moments[-1]
    if not draft.bins and ("rain" in keys or "flash" in keys):
        keys["stray_frames"] = max(1, int(log_uniform(rng, 1, 8) / keys.get("rain_returns", 0.5)))
    if "fog" in keys and rng.random() < 0.35:
        keys["fog_growth"] = rng.uniform(-0.6, 1.5) / frames
    if keys.get("screen") and moving and rng.random() < 0.3:
        keys["screen_drift"] = rng.choice([-1, 1]) * min(
            draft.pace * draft.exposure * log_uniform(rng, 0.01, 0.5), 1
        )
    if draft.ambient and rng.random() < 0.08:
        keys |= {
            "sun": 0.7 * draft.ambient,
            "sun_gradient": rng.normal(0, 1.2),
            "sun_swing": rng.uniform(0, 1.3),
        }
        keys["sun_frames"], draft.ambient = frames * log_uniform(rng, 0.5, 3), 0.3 * draft.ambient
    elif not draft.bins and rng.random() < 0.02:
        keys |= {"sun": log_uniform(rng, 4, 20), "pulses_per_frame": 1}  # which dazzles
    misleading = "fog" in keys or "timer_span" in keys or ("pulses_per_frame" in keys and draft.ambient > 0.7)
    if draft.evidence > 3.5 and rng.random() < (0.17 if misleading else 0.05):
        keys |= {"gain": 0.0, "screen": 0.0}  # no surface at all, and often a background that looks like one


def ordinary(rng: Rng) -> Kind:
    kind = str(rng.choice(["frames", "captures", "scan"], p=[0.67, 0.17, 0.16]))
    short = {"frames": 0.07, "captures": 0.55, "scan": 0.12}[kind]
    shortest = 8 if rng.random() < 0.4 else 20
    period = _one_of(
        rng, (short, shortest, 100), (0.93 * (1 - short), 100, 650), (0.07 * (1 - short), 650, 3000)
    )
    side = int(rng.choice([16] if period > 650 else [24, 28] if kind == "scan" else [18, 20, 24, 24]))
    (returns, ambient), (array_side, least) = _light_level(rng, period, kind), _array_side(rng, side, kind)
    goes_dark = kind != "scan" and rng.random() < 0.05  # surfaces leave, and little or no light is left
    if goes_dark:
        ambient = returns * log_uniform(rng, 1e-3, 1) * (rng.random() < 0.7)
    side = 12 if array_side < 8 else side
    draft = Draft(
        side, period, returns, ambient, array_side, keys=_weather(rng, period, returns, ambient, kind)
    )
    moving = kind != "scan" and not goes_dark and rng.random() < 0.7
    frames = _length(rng, draft, kind, least, moving)

    draft.moments = sorted({math.ceil(frames * share) for share in (rng.uniform(0.3, 0.8), 1)})
    if goes_dark or (kind != "scan" and rng.random() < (0.06 if moving else 0.4)):
        sort = "vanish" if goes_dark else str(rng.choice(list(_CHANGES), p=list(_CHANGES.values())))
        draft.change = _change(rng, draft, sort, frames)
        pace = draft.pace * draft.exposure * (draft.change.brightness if sort in ("dim", "shutter") else 1)
        wait = (0.5, 10) if draft.bins else (4, 1500) if goes_dark else (1.5, 400)  # in returns
        draft.moments = sorted({frames + math.ceil(log_uniform(rng, *wait) / min(pace, 1)) for _ in range(3)})
    elif draft.bins and frames > 2:
        draft.moments = [frames - 2, frames - 1, frames]
    _passing_weather(rng, draft, moving)
    if (first := draft.moments[0]) > 4 and rng.random() < 0.05:
        back = first - math.ceil(first * log_uniform(rng, 0.01, 0.4))
        draft.unseen = range(int(back * rng.uniform(0.3, 0.9)), back)
    if not draft.speed and rng.random() < 0.3:
        draft.roughness = log_uniform(rng, 0.02, 0.7) * rng.standard_normal(draft.shape)

    draft.pulses, draft.calibrated = random_pulses(rng, kind), True
    draft.counts_pulses = rng.random() < (0.85 if returns > 0.2 else 0.1)
    if not draft.bins and ("uneven_bins" in draft.keys or rng.random() < 0.1):
        draft.timer = draft.keys.get("timer_bin") or log_uniform(rng, 0.3, 2.5)
    if kind == "scan" or rng.random() < 0.08:
        guess = max(draft.speed, draft.approach / 8, 1e-4) * log_uniform(rng, 0.4, 2.5)
        draft.motion = guess if moving or draft.change else 0.0
    return draft, draft.world(rng, reflector="glare" in draft.keys)
