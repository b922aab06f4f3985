"""Episodes of the kinds that `varied_episode` draws too seldom for a network to learn them.

Each kind is one function, with wide ranges of its own. Times are in pulse widths.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..filters.pulse import Pulse
from .conditions import Conditions, Light, Surface
from .episodes import ChangingScene
from .layered import Layer, LayeredScene, Sway
from .painter import TRAVEL, ZOOM, Painter, log_uniform
from .simulator import Simulation
from .varied_episodes import Stretch, VariedEpisode, detected_pace, random_pulses, skewed_pulse
from .varied_scenes import Setting, varied_scene

Rng = np.random.Generator


@dataclass
class _Draft:
    """What a kind decides. Light is in photons a frame, and `moments` are frames or histograms."""

    side: int
    period: float
    returns: float
    ambient: float
    array_side: int
    moments: list[int] = field(default_factory=lambda: [1])
    keys: dict[str, Any] = field(default_factory=dict)  # of `Conditions`
    bins: int | None = None
    exposure: float = 1.0
    speed: float = 0.0
    approach: float = 0.0
    pulses: tuple[Pulse, Pulse] = (Pulse.gaussian(1.0), Pulse.gaussian(1.0))  # emitted, and told
    still: bool = False  # and the filter is told so
    pooled: float = 1.0  # pixels whose returns can be added up, since they see the same
    opening: float = 0.0  # frames of light in a histogram that comes before the frames
    veil: np.ndarray | float = 1.0  # the share of a screen's returns that each pixel gets

    @property
    def pace(self) -> float:
        kind = "captures" if self.bins else "frames"
        return detected_pace(self.period, self.returns, self.ambient, self.keys, kind)

    def setting(self) -> Setting:
        steady = min(self.moments[0], 1 / (self.speed + 1e-9), 3 / (self.approach + 1e-9))
        evidence = self.pace * (self.exposure * max(1, steady) + self.opening) * self.pooled
        light, motion = (self.returns, self.ambient), (self.speed, self.approach)
        return Setting((self.side, self.side), self.period, *light, *motion, self.moments[-1], evidence)

    def watch(self, rng: Rng, fewest: float, most: float, histograms: float = 0.0) -> None:
        """For so many returns a pixel. With the chance `histograms`, they come in one or a few of those."""
        returns = log_uniform(rng, fewest, most)
        if rng.random() < histograms:
            count = int(rng.choice([1, 1, 3, 8]))
            self.expose(rng, returns / count)
            self.moments, self.still = [count], count == 1 and rng.random() < 0.6
        else:
            frames = min(returns / self.pace, 1e5)
            self.moments = sorted({math.ceil(frames * share) for share in (rng.uniform(0.3, 0.7), 1)})
            self.still = rng.random() < 0.1

    def expose(self, rng: Rng, returns: float) -> None:
        self.bins = max(12, math.ceil(self.period / log_uniform(rng, 0.45, 1.5)))
        self.exposure = returns / self.pace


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


def _draft(rng: Rng, small: float = 0.15, shortest: float = 60) -> _Draft:
    """A usual sensor in usual light. `small` is the chance that it has only a few zones."""
    side, returns = int(rng.choice([12, 16, 16, 20])), log_uniform(rng, 0.015, 0.3)
    array_side = int(rng.choice([1, 3, 3, 4, 8])) if rng.random() < small else side
    ambient = min(returns * log_uniform(rng, 0.1, 12), 1.5)
    return _Draft(side, log_uniform(rng, shortest, 420), returns, ambient, array_side)


def _patch(rng: Rng, side: int, least: float = 1.5) -> np.ndarray:
    """A rectangle, or all that lies on one side of a row or a column."""
    (row, column), (down, across) = np.indices((side, side)), rng.uniform(least, side / 3 + least, 2)
    if rng.random() < 0.4:
        return np.rot90(row < rng.uniform(0.15, 0.6) * side, int(rng.integers(4)))
    return (abs(row - rng.uniform(0, side)) < down) & (abs(column - rng.uniform(0, side)) < across)


def _planes(rng: Rng, draft: _Draft, sky: float = 0.3, low: float = 0.2, high: float = 0.85) -> Layer:
    """A wall, with up to two panels and perhaps some `sky`. Many are level and of one paint."""
    shape, plain = (draft.side, draft.side), rng.random() < 0.5
    tof, flux = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for where in (np.ones(shape, bool), *(_patch(rng, draft.side) for _ in range(rng.integers(3)))):
        slope = (
            rng.laplace(0, log_uniform(rng, 0.02, 0.6), 2) * rng.integers(2, size=2) * (rng.random() < 0.6)
        )
        plane = draft.period * rng.uniform(low, high) + np.tensordot(
            slope, np.indices(shape) - draft.side / 2, 1
        )
        tof[where] = plane[where].clip(2, draft.period - 2)
        flux[where] = draft.returns * (1 if plain else math.exp(rng.normal(0, 0.6)))
    if not plain:
        flux *= np.exp(rng.uniform(0, 0.3) * rng.standard_normal(shape, np.float32))
    if rng.random() < sky:
        tof[_patch(rng, draft.side, 3)] = np.inf
    return Layer(tof, flux)


def _scene(draft: _Draft, layer: Layer, ambient: np.ndarray | float = 1.0) -> LayeredScene:
    shape = (draft.side, draft.side)
    return LayeredScene(
        [layer], shape, draft.period, 0.0, np.full(shape, draft.ambient * ambient, np.float32)
    )


def _changed(
    rng: Rng, draft: _Draft, scene: LayeredScene, change: str, region: np.ndarray, brightness: float
) -> ChangingScene:
    """The change comes at the draft's last moment. The caller then sets new ones."""
    draft.still, tof = False, draft.period * rng.uniform(0.05, 0.8)
    return ChangingScene(scene, np.float32(0), change, draft.moments[-1], region, tof, brightness)  # type: ignore[arg-type]


def _looks_after(rng: Rng, draft: _Draft, fewest: float, most: float) -> list[int]:
    frames = (log_uniform(rng, fewest, most) / (draft.pace * draft.exposure) for _ in range(3))
    return sorted({draft.moments[-1] + math.ceil(count) for count in frames})


Kind = tuple[_Draft, LayeredScene | ChangingScene]


def _near_ties(rng: Rng) -> Kind:
    """A see-through screen that is about as bright as the smoothly shaded scene behind it."""
    draft = _draft(rng, 0.1)
    draft.ambient, draft.pooled = draft.ambient / 3, 25
    layer, shade = _planes(rng, draft, 0.1), Painter(rng, (draft.side,) * 2, 0, 0).noise(rng.uniform(4, 12))
    layer.flux *= np.exp(rng.uniform(0.1, 0.6) * shade[::ZOOM, ::ZOOM])
    draft.keys = {"screen": draft.returns * log_uniform(rng, 0.7, 1.45)}
    draft.keys["screen_tof"] = draft.period * rng.uniform(0.05, 0.5)
    draft.watch(rng, 25, 400, 0.45)
    return draft, _scene(draft, layer)


def _veil(rng: Rng) -> Kind:
    """A net or a pane before a part of the scene, which is an obstacle however little it returns."""
    draft = _draft(rng, 0.1)
    draft.keys = {"screen": draft.returns * log_uniform(rng, 0.12, 2)}
    draft.keys["screen_tof"], draft.veil = draft.period * rng.uniform(0.05, 0.4), _patch(rng, draft.side)
    draft.watch(rng, 20, 1000, 0.15)
    return draft, _scene(draft, _planes(rng, draft, 0.2, 0.45, 0.9))


def _close_pairs(rng: Rng) -> Kind:
    """Two surfaces a few pulse widths apart, anywhere in a period that may be short."""
    draft, bright = _draft(rng, 0.5, 20), rng.random() < 0.55
    draft.ambient = draft.returns * log_uniform(rng, 0.01, 2)
    end = draft.period - 13
    near = rng.choice([rng.uniform(1, 7), rng.uniform(1, end), end])
    shape, gap = (draft.side, draft.side), rng.uniform(3.5, 12)
    ragged = rng.uniform(3.5, 12, shape) if rng.random() < 0.2 else gap
    layer = Layer(np.full(shape, near + ragged, np.float32), np.full(shape, draft.returns, np.float32))
    spread = 0.3 if rng.random() < 0.5 else 1.8
    draft.keys = {"screen": draft.returns * math.exp(rng.uniform(-spread, spread / 2)), "screen_tof": near}
    fewest, most = (300, 1e6) if bright else (20, 1000)
    draft.watch(rng, fewest, most, float(bright))
    return draft, _scene(draft, layer)


def _open_sky(rng: Rng) -> Kind:
    """Little but daylight."""
    draft = _draft(rng, 0.6)
    layer = _planes(rng, draft)
    layer.tof[_patch(rng, draft.side, 6) | (rng.random() < 0.6)] = np.inf
    draft.watch(rng, 25, 4000, 0.15)
    return draft, _scene(draft, layer)


def _blinded_sky(rng: Rng) -> Kind:
    """A sky that is not known to be free, since fog fills it or a part is masked, dazzled or hot."""
    draft, cause = _draft(rng, 0, 100), str(rng.choice(["fog", "mask", "sunrise"]))
    if cause == "fog":
        draft.returns, draft.ambient = log_uniform(rng, 0.01, 0.05), log_uniform(rng, 0.01, 0.1)
        draft.keys = {
            "fog": log_uniform(rng, 0.2, 2),
            "fog_scale": draft.period * log_uniform(rng, 0.04, 0.12),
        }
        draft.watch(rng, 10, 300)
        return draft, _scene(draft, _planes(rng, draft, 1))
    layer, ambient = _planes(rng, draft, 1), np.ones((draft.side, draft.side))
    layer.tof[np.full(ambient.shape, rng.random() < 0.7)] = np.inf
    ambient[_patch(rng, draft.side)] = log_uniform(rng, 0.2, 3)
    ambient[rng.random(ambient.shape) < 0.01] *= log_uniform(rng, 6, 40)
    draft.keys = {"pulses_per_frame": 1} if cause == "sunrise" else {}
    draft.watch(rng, *((0.2, 300) if cause == "sunrise" else (12, 2000)))
    sun = rng.uniform(6, 14)
    scene = _changed(rng, draft, _scene(draft, layer, ambient), cause, _patch(rng, draft.side), sun)
    draft.pooled, draft.moments = 100, _looks_after(rng, draft, *((15, 300) if draft.keys else (5, 100)))
    return draft, scene


def _barely_there(rng: Rng) -> Kind:
    """Surfaces that return so few of the photons that they could be taken for an open sky."""
    draft = _draft(rng, 0, 100)
    draft.side = draft.array_side = 20
    draft.ambient = log_uniform(rng, 0.05, 0.5)
    draft.returns = draft.ambient * log_uniform(rng, 0.004, 0.04)
    draft.watch(rng, 0.3, 12, 0.15)
    return draft, varied_scene(rng, draft.setting()._replace(evidence=3))


def _specks(rng: Rng) -> Kind:
    """Obstacles of one pixel that come into a view that was long the same."""
    draft = _draft(rng, 0.05)
    layer, shape = _planes(rng, draft, 0.5, 0.6, 0.95), (draft.side, draft.side)
    layer.tof[np.full(shape, rng.random() < 0.55)] = np.inf
    draft.watch(rng, 50, 5000)
    specks, light = rng.random(shape) < rng.uniform(0.01, 0.07), log_uniform(rng, 0.3, 2) * draft.returns
    scene = _changed(rng, draft, _scene(draft, layer), "obstacle", specks, light)
    draft.moments = _looks_after(rng, draft, 8, 200)
    return draft, scene


def _steep_decay(rng: Rng) -> Kind:
    """Fierce sun or murky water, whose first photons crowd the start, where an obstacle may stand too."""
    draft = _draft(rng, 0.1, 30)
    draft.returns, draft.ambient = log_uniform(rng, 0.15, 1.2), 0.0
    draft.keys = {"sun": log_uniform(rng, 1.5, 4 + draft.period / 25), "pulses_per_frame": 1}
    if rng.random() < 0.3:
        draft.keys = {"fog": log_uniform(rng, 0.2, 1.5), "fog_shape": 1.0, "fog_scale": rng.uniform(7, 20)}
    shape = (draft.side, draft.side)
    tof = np.where(_patch(rng, draft.side) & (rng.random() < 0.85), log_uniform(rng, 2, 14), np.inf)
    draft.watch(rng, 100, 3000)
    draft.pooled = 1e-3 if "fog" in draft.keys else 1  # which labels murky water as unknown, and not free
    return draft, _scene(draft, Layer(tof.astype(np.float32), np.full(shape, draft.returns, np.float32)))


def _closing_planes(rng: Rng) -> Kind:
    """Walls that stand, come or go at a steady speed."""
    draft = _draft(rng, 0.1, 150)
    draft.watch(rng, 30, 400)
    layer, draft.still = _planes(rng, draft, 0.1, 0.35, 0.65), False
    if rng.random() < 0.85:
        frames, wanted = draft.moments[-1], draft.pace * log_uniform(rng, 0.008, 0.4)
        draft.approach = min(wanted, 0.3 * draft.period / frames)
        phase = math.pi * rng.integers(2) - draft.approach / draft.period * frames / 2
        layer.away = Sway(draft.period, draft.approach, phase)
    return draft, _scene(draft, layer)


def _untold_tail(rng: Rng) -> Kind:
    """Bright planes under a pulse that the filter takes for a Gaussian. Half of the time it is one."""
    draft = _draft(rng, 0.1)
    draft.ambient = draft.returns * log_uniform(rng, 0.03, 3)
    if rng.random() < 0.5:
        tail = skewed_pulse(rng.uniform(0.9, 1.05), rng.uniform(0.08, 0.35), log_uniform(rng, 0.8, 3), 0.05)
        draft.pulses = tail, draft.pulses[1]
    draft.watch(rng, 10, 3000, 0.2)
    return draft, _scene(draft, _planes(rng, draft))


def _flash_or_obstacle(rng: Rng) -> Kind:
    """Bright captures in which a new peak appears, while the old one goes on or ends."""
    draft = _draft(rng, 0.5, 30)
    draft.expose(rng, log_uniform(rng, 20, 1e5))
    scene, count = _scene(draft, _planes(rng, draft, 0.1, 0.4, 0.9)), int(rng.integers(3, 9))
    light, draft.moments = draft.returns * log_uniform(rng, 1, 10), [count]
    if rng.random() < 0.7:
        draft.keys, draft.moments = {"flash": light, "flash_share": 0.45}, [count, count + 1, count + 2]
        return draft, scene
    changed = _changed(rng, draft, scene, "obstacle", _patch(rng, draft.side), light)
    draft.moments = [count + 1, count + 2]
    return draft, changed


def _frames_after_a_capture(rng: Rng) -> Kind:
    draft = _draft(rng)
    draft.opening = log_uniform(rng, 30, 5000) / draft.pace
    draft.moments = sorted({math.ceil(log_uniform(rng, 0.5, 100)) for _ in range(3)})
    return draft, _scene(draft, _planes(rng, draft))


def _bright_zones(rng: Rng) -> Kind:
    """A multizone sensor with a measured pulse, on an arm that creeps or jumps between its captures."""
    draft = _Draft(int(rng.choice([12, 18])), log_uniform(rng, 40, 130), 0.3, 0.0, int(rng.choice([3, 3, 4])))
    draft.ambient, draft.pulses = log_uniform(rng, 3e-4, 0.1), random_pulses(rng, "captures")
    draft.expose(rng, log_uniform(rng, 100, 1e6))
    draft.approach = log_uniform(rng, 0.03, 10)
    draft.speed = log_uniform(rng, 0.3, 4) * (draft.approach > 0.7)
    draft.keys = (
        {"spill": rng.uniform(0.1, 0.48)} if rng.random() < 0.5 else {"footprint": rng.uniform(0.5, 1)}
    )
    count = int(rng.integers(3, 12))
    draft.moments = [count, count + 1, count + 2]
    return draft, varied_scene(rng, draft.setting())


def _shallow_scan(rng: Rng) -> Kind:
    """A cluttered scene that fills little of a long gate, with a few returns a pixel and dark parts."""
    side, period = int(rng.choice([24, 28, 32])), log_uniform(rng, 250, 900)
    draft = _Draft(side, period, 0.01, 0.01 * log_uniform(rng, 0.15, 120), side, still=rng.random() < 0.85)
    draft.expose(rng, 1)
    draft.exposure = log_uniform(rng, 0.8, 3 if draft.ambient > 0.1 else 12) / draft.returns
    near, depth = period * rng.uniform(0.05, 0.8), log_uniform(rng, 12, 70)
    size = (side + 2 * TRAVEL,) * 2
    painter = Painter(rng, size, log_uniform(rng, 0.03, 0.4), rng.uniform(0.4, 1))
    painter.wall(near + depth)
    for _ in range(int(log_uniform(rng, 4, 70))):
        painter.thing(painter.somewhere(TRAVEL / 2), near + depth * rng.random(), 16)
    painter.finish(period)
    painter.flux *= draft.returns / painter.flux.mean()
    sunlit, shape = rng.choice([0, 0.9, 1, 1]), (side, side)
    ambient = np.full(shape, draft.ambient * (1 - sunlit), np.float32)
    layers, sunlight = [Layer(painter.tof, painter.flux, ZOOM)], sunlit * draft.ambient / draft.returns
    return draft, LayeredScene(layers, shape, period, 0.0, ambient, sunlight)


def _moving(rng: Rng, side: int, array_side: int, crossing: float) -> Kind:
    """A varied scene that moves by a pixel while each gets `crossing` returns."""
    draft = _draft(rng, 0, 110)
    draft.side, draft.array_side, draft.keys = side, array_side, {"pulses_per_frame": 1}
    draft.speed = min(draft.pace / crossing, 1.2)
    draft.approach = draft.speed * log_uniform(rng, 0.05, 1.5) * rng.integers(2)
    frames = max(log_uniform(rng, 4, 25) / draft.speed, 60)
    draft.moments = [math.ceil(frames * share) for share in (0.6, 0.8, 1)]
    return draft, varied_scene(rng, draft.setting())


def _dim_and_fast(rng: Rng) -> Kind:
    return _moving(rng, 24, 24, log_uniform(rng, 0.12, 1))


def _few_zones(rng: Rng) -> Kind:
    return _moving(rng, 24, 8, log_uniform(rng, 0.8, 20))


def _rough_planes(rng: Rng) -> Kind:
    """Long looks at walls whose pixels each have a range of their own, which smoothing would lose."""
    draft = _draft(rng, 0.05, 100)
    layer, shape = _planes(rng, draft, 0.15), (draft.side, draft.side)
    grain = rng.standard_normal(shape) if rng.random() < 0.5 else rng.uniform(-1.7, 1.7, shape)
    layer.tof += log_uniform(rng, 0.04, 0.6) * grain
    draft.watch(rng, 60, 6000, 0.1)
    return draft, _scene(draft, layer)


def _departure(rng: Rng) -> Kind:
    """Surfaces that were long in view leave, in any light, and the longest memories still show them."""
    draft = _draft(rng, 0.05, 100)
    draft.ambient = draft.returns * log_uniform(rng, *((0.005, 0.5) if rng.random() < 0.3 else (0.5, 15)))
    draft.watch(rng, 40, 3000)
    region = _patch(rng, draft.side, 3) | (rng.random() < 0.7)
    scene = _changed(rng, draft, _scene(draft, _planes(rng, draft, 0.1)), "vanish", region, 0.0)
    draft.moments = _looks_after(rng, draft, 12, 900)
    return draft, scene


def _untold_pile_up(rng: Rng) -> Kind:
    """Planes and steep ground under a first-photon detector, whose range walk `std` must cover."""
    draft = _draft(rng, 0.05, 120)
    draft.returns, draft.ambient = log_uniform(rng, 0.03, 0.6), log_uniform(rng, 0.03, 3)
    layer, draft.keys = _planes(rng, draft, 0.4), {"pulses_per_frame": 1}
    if rng.random() < 0.5:
        rows = np.arange(draft.side, dtype=np.float32)[:, None] - rng.uniform(0, draft.side / 2)
        ground = 0.85 * draft.period - rows * min(log_uniform(rng, 1, 8), 0.7 * draft.period / draft.side)
        layer.tof[:] = np.where(rows > 0, np.minimum(layer.tof, ground), layer.tof)
    draft.watch(rng, 15, 600)
    return draft, _scene(draft, layer)


KINDS: dict[str, Callable[[Rng], Kind]] = {
    kind.__name__.removeprefix("_"): kind
    for kind in (
        _shallow_scan,
        _dim_and_fast,
        _few_zones,
        _barely_there,
        _closing_planes,
        _open_sky,
        _near_ties,
        _blinded_sky,
        _untold_tail,
        _close_pairs,
        _bright_zones,
        _veil,
        _specks,
        _steep_decay,
        _flash_or_obstacle,
        _frames_after_a_capture,
        _rough_planes,
        _departure,
        _untold_pile_up,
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
