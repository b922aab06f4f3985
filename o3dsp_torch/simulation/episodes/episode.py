"""From a draft and its scene to photons."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..conditions import Conditions, Light, Surface
from ..detector import Detector
from ..rays import Rays
from ..simulator import quantise
from .draft import Draft, Scene

_FRAMES_DRAWN, _CAPTURES_DRAWN = 1500, 9  # one by one, before a look. What is older is drawn in blocks
_CASTS = 9  # of rays, while the age of a frame grows by a factor of e
_BRIGHTEST = 12.0  # photons a frame in one pixel


class Stretch(NamedTuple):
    """Frames (n, H, W), a histogram (H, W, bins) of so many `frames`, or None for frames never seen."""

    photons: np.ndarray | None
    frames: int
    is_histogram: bool = False


class Episode:
    def __init__(self, draft: Draft, scene: Scene, seed: tuple[int, ...]) -> None:
        self.draft, self._scene, self._seed = draft, scene, seed
        self.conditions = Conditions(**draft.keys)
        self._detector = Detector(draft.period, draft.pulses[0], self.conditions, seed)
        self._still = None if draft.speed or draft.approach else scene(np.zeros(1))

    def told(self) -> dict[str, Any]:
        """What a user would tell the filter, as keywords."""
        draft, told = self.draft, {"pulse": self.draft.pulses[1], "motion": self.draft.motion}
        if draft.counts_pulses and self.conditions.pulses_per_frame:
            told["pulses_per_frame"] = max(1, round(self.conditions.pulses_per_frame * draft.exposure))
        if draft.calibrated and self.conditions.glass:
            drift = np.random.default_rng(self._seed).uniform(0.85, 1.2)
            rates = self._detector.clutter(draft.bins or math.ceil(2 * draft.period))
            told["clutter"] = drift * draft.exposure * rates[0, 0]
        return told

    def _rays(self, casts: np.ndarray, frame: int) -> tuple[Rays, np.ndarray]:
        """The rays at the times `casts` and the ambient light, with the change if it has come by `frame`."""
        draft, conditions = self.draft, self.conditions
        (tof, returns, span, solid), albedo = self._still or self._scene(casts)
        tof = tof + np.float32(np.expand_dims(draft.roughness, -1))
        span = np.hypot(span, np.float32(conditions.depth))
        returns = returns * np.exp(-np.float32(conditions.extinction) * np.minimum(tof, draft.period))
        returns = returns / np.maximum(returns.sum(-1, keepdims=True) / _BRIGHTEST, 1)
        tof = np.where(conditions.gain > 0, tof, np.float32(np.inf))
        ambient = draft.ambient * (
            draft.daylight + draft.sunlit * np.nan_to_num(np.minimum(albedo, 5), nan=draft.sky)
        )
        if draft.change is not None and (frame >= draft.change.frame) != (draft.change.kind == "appear"):
            kind, _, region, place, brightness = draft.change
            there = region[..., None]
            if kind == "obstacle":
                tof, span, solid = np.where(there, place, tof), span * ~there, np.where(there, 10**6, solid)
                returns = np.where(there, brightness / tof.shape[-1], returns)
            elif kind == "nudge":
                tof = tof + there * place
            elif kind in ("dim", "shutter"):
                returns = returns * np.where(there, brightness, 1)
                ambient = ambient * np.where(region & (kind == "shutter"), brightness, 1)
            elif kind == "sunrise":
                ambient = ambient + region * brightness
            else:
                tof, ambient = np.where(there, np.inf, tof), ambient * ~(region & (kind == "mask"))
        rays = Rays(tof, (returns * np.isfinite(tof)).astype(np.float32), span, solid)
        return rays, ambient.astype(np.float32)

    def light(self, frames: np.ndarray, casts: np.ndarray | None = None) -> Light:
        """Of `frames` on one side of the change. The scene is as at the times `casts`, if those are given."""
        casts, step = np.unique(
            frames * (self._still is None) if casts is None or self._still else casts, return_inverse=True
        )
        rays, ambient = self._rays(casts.astype(float), int(frames[0]))
        strongest = np.take_along_axis(rays.tof, rays.returns.argmax(-1)[..., None], -1)[..., 0]
        each = step if len(casts) > 1 else slice(None)
        scene = Surface(strongest[each], rays.returns.sum(-1)[each])
        light = self.conditions.light(
            scene, ambient[each], frames, self.draft.shape, self.draft.period, self._seed
        )
        screens = [x._replace(returns=x.returns * np.float32(self.draft.veil)) for x in light.surfaces[1:]]
        return light._replace(surfaces=[scene, *screens], rays=rays, step=step)

    def stretches(self) -> Iterator[list[Stretch]]:
        """What the sensor reports from each moment to the next."""
        draft, first = self.draft, []
        if draft.opening:
            light, bins = self.light(np.zeros(1, int)), math.ceil(draft.period / 0.7)
            first = [Stretch(self._detector.histogram(light, draft.shape, bins, draft.opening), 1, True)]
        for start, stop in pairwise((0, *draft.moments)):
            recent = max(start, stop - (_CAPTURES_DRAWN if draft.bins else _FRAMES_DRAWN))
            if stop - start > 2 * (stop - recent):
                recent = stop - (stop - recent) // (2 if draft.bins else 3)
            cuts, edge = {start, stop, recent, draft.unseen.start, draft.unseen.stop}, recent
            cuts.add(draft.change.frame if draft.change else 0)
            while edge > start:
                edge -= math.ceil((stop - edge) * (2.5 if self._still else 0.7))
                cuts.add(edge)
            spans = pairwise(sorted(cut for cut in cuts if start <= cut <= stop))
            yield first + [part for a, b in spans for part in self._drawn(a, b, stop, one_by_one=a >= recent)]
            first = []

    def _drawn(self, start: int, stop: int, look: int, one_by_one: bool) -> list[Stretch]:
        draft = self.draft
        if start in draft.unseen:
            return [Stretch(None, stop - start)]
        if not one_by_one:
            return [self._histogram(start, stop)]
        if draft.bins:
            return [self._histogram(frame, frame + 1) for frame in range(start, stop)]
        # The scene moves in steps, which are too small to see among the newest frames and grow with age.
        frames, step = np.arange(start, stop), min(0.1 / (draft.speed + 1e-9), 0.1 / (draft.approach + 1e-9))
        scale = _CASTS * max(step, 1)
        age = scale * np.expm1(np.rint(_CASTS * np.log1p((look - 1 - frames) / scale)) / _CASTS)
        photons = self._detector.frames(
            self.light(frames, look - 1 - age), (len(frames), *draft.shape), draft.alive
        )
        return [
            Stretch(
                quantise(photons, draft.timer, draft.period, None) if draft.timer else photons, len(frames)
            )
        ]

    def _histogram(self, start: int, stop: int) -> Stretch:
        draft, frames = self.draft, stop - start
        light = self.light(np.array([(start + stop - 1) // 2]))
        if frames > 1 and not self.conditions.glare:
            light = light._replace(strays=())  # no drop or flash lasts for a whole block
        if frames > 1 and not self._still:  # two casts stand for the whole block
            rays, _ = self._rays(start - 0.5 + frames * np.array([0.25, 0.75]), start)
            sweep = np.float32(min(draft.approach * frames / 2, 20))
            light = light._replace(rays=rays._replace(span=np.hypot(rays.span, sweep)))
        share = np.ones((1, *draft.shape))
        if not draft.bins and self.conditions.pulses_per_frame is None:
            total = sum(light.rates()) + 1e-9
            share = share * -np.expm1(-total) / total  # a frame holds one photon at most
        exposure = frames * draft.exposure * np.expand_dims(share[0] * draft.alive, -1)
        bins = draft.bins or math.ceil(draft.period / 0.9)
        return Stretch(self._detector.histogram(light, draft.shape, bins, exposure), frames, True)
