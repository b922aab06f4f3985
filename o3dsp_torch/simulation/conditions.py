"""What lies between a scene and a real sensor: sun, fog, glass, a wide beam and a detector that piles up."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..filters import checks

if TYPE_CHECKING:  # which would load numba
    from .rays import Rays


class Surface(NamedTuple):
    """The fields broadcast to (frames, H, W)."""

    tof: np.ndarray  # +inf where there is none
    returns: np.ndarray  # photons that arrive in a frame


class Light(NamedTuple):
    """The photons that arrive in a frame, by source. Rates broadcast to (frames, H, W)."""

    surfaces: list[Surface]  # the scene's own comes first
    ambient: np.ndarray
    fog: np.ndarray
    glass: np.ndarray
    depth_span: np.ndarray  # of the scene's surface within a pixel
    strays: tuple[Surface, ...] = ()  # pulses from no surface: drops, another sensor's flash, glare
    rays: "Rays | None" = None  # if given, they spread the scene's own returns in time
    step: np.ndarray = np.zeros(1, int)  # (frames,): which step of the rays each frame takes

    def rates(self) -> list[np.ndarray]:
        pulsed = (*self.surfaces, *self.strays)
        return [*(surface.returns for surface in pulsed), self.glass, self.fog, self.ambient]


@dataclass(frozen=True)
class Conditions:
    """Keys under `data.conditions`. Rates are photons a frame, and times are in the scene's unit."""

    pulses_per_frame: int | None = None  # the first photon of a pulse wins; None is many weak pulses
    gain: float = 1.0  # of the scene's returns; bright targets walk
    sun: float = 0.0
    sun_gradient: float = 0.0  # log of the top row's light over the bottom row's
    sun_swing: float = 0.0  # clouds move the log of the light this far each way,
    sun_frames: float = 1000.0  # once in so many frames
    fog: float = 0.0  # backscatter, whose times follow a gamma distribution
    fog_shape: float = 2.0  # 1 for water at the window, 2 for fog, more for a plume of smoke
    fog_scale: float = 150.0
    fog_gradient: float = 0.0  # as `sun_gradient`
    fog_growth: float = 0.0  # share of `fog` that each frame adds
    extinction: float = 0.0  # of returns, per unit of time of flight
    glass: float = 0.0  # the reflection of the sensor's cover, which is no surface
    glass_tof: float = 0.0
    screen: float = 0.0  # a see-through surface before the scene
    screen_tof: float = 0.0
    spill: float = 0.0  # share of a pixel's returns that a wide beam brings from its diagonal neighbour
    footprint: float = 0.0  # side of a pixel's view, in pixels; a slope stretches the pulse across it
    distance: float = 0.0  # added to the scene's times of flight
    wrap: bool = False  # late photons arrive in the next period, where otherwise they are lost
    timer_span: float = 1.0  # share of the period after which the timer stops
    screen_drift: float = 0.0  # time that each frame adds to `screen_tof`, as for another lidar's pulse
    rain: float = 0.0  # the share of pixels that have a drop or a flake in their beam
    rain_returns: float = 0.5  # of such a drop
    rain_reach: float = 150.0  # the time of flight of the farthest
    flash: float = 0.0  # another sensor's pulse, which lights a random patch at a random time
    flash_share: float = 0.3  # the chance that it is there
    stray_frames: int = 1  # for which a drop or a flash stays
    glare: float = 0.0  # share of the brightest pixel's returns that the lens scatters into its neighbours
    glare_radius: float = 3.0  # pixels from it at which that has halved
    uneven_bins: float = 0.0  # the relative standard deviation of the widths of a timer's bins
    timer_bin: float = 1.0  # their mean width, for frames; a histogram has its own
    depth: float = 0.0  # over which every surface's returns are spread evenly, as those of foliage are

    def __post_init__(self) -> None:
        if self.pulses_per_frame is not None:
            checks.count("pulses_per_frame", self.pulses_per_frame)
        checks.switch("wrap", self.wrap)
        checks.count("stray_frames", self.stray_frames)
        lowest: dict[str, float] = {
            "sun_gradient": -20,
            "fog_gradient": -20,
            "fog_growth": -1,
            "screen_drift": -np.inf,
        }
        highest: dict[str, float] = {
            "spill": 1,
            "timer_span": 1,
            "sun_gradient": 20,
            "fog_gradient": 20,
            "sun_swing": 20,
        }
        highest |= {"rain": 1, "flash_share": 1, "glare": 1, "uneven_bins": 0.5}
        positive = "sun_frames", "fog_shape", "fog_scale", "timer_span", "glare_radius", "timer_bin"
        for name in (field.name for field in fields(self) if field.type is float):
            bounds = lowest.get(name, 0), highest.get(name, np.inf)
            checks.number(name, getattr(self, name), *bounds, exclusive=name in positive)

    def light(
        self,
        scene: Surface,
        ambient: np.ndarray,
        frames: np.ndarray,
        shape: tuple[int, int],
        period: float,
        seed: int | tuple[int, ...] = 0,
    ) -> Light:
        """What arrives in the frames with these indices, from a scene with its own `ambient` light."""
        tof = scene.tof + np.float32(self.distance)
        returns = scene.returns * np.float32(self.gain)
        if self.extinction:
            returns = returns * np.exp(-np.float32(self.extinction) * tof)
        tof, returns = (np.broadcast_to(f, np.broadcast_shapes(f.shape, (1, *shape))) for f in (tof, returns))
        surfaces = [Surface(tof, returns * np.float32(1 - self.spill))]
        if self.spill:
            tof_aside, aside = (
                np.pad(f, ((0, 0), (0, 1), (0, 1)), "edge")[:, 1:, 1:] for f in (tof, returns)
            )
            surfaces.append(Surface(tof_aside, aside * np.float32(self.spill)))
        if self.screen:
            place = np.asarray(self.screen_tof)
            if self.screen_drift:
                place = (place + self.screen_drift * frames[:, None, None]) % period
            surfaces.append(Surface(place.astype(np.float32), np.asarray(self.screen, np.float32)))
        if self.wrap:
            with np.errstate(invalid="ignore"):
                surfaces = [Surface(np.where(np.isinf(t), t, t % period), rate) for t, rate in surfaces]

        time = frames[:, None, None].astype(np.float32)
        height = ((shape[0] - 1) / 2 - np.arange(shape[0], dtype=np.float32)[:, None]) / max(shape[0] - 1, 1)
        sun = self.sun * np.exp(self.sun_gradient * height)
        fog = self.fog * np.exp(self.fog_gradient * height)
        if self.sun_swing:  # a cloud's edge passes quickly
            sun = sun * np.exp(self.sun_swing * np.tanh(8 * np.sin(2 * np.pi / self.sun_frames * time)))
        if self.fog_growth:
            fog = fog * np.maximum(1 + self.fog_growth * time, 0)
        span = self.footprint * _slope(tof) if self.footprint else np.zeros((), np.float32)
        span = np.hypot(span, np.float32(self.depth)) if self.depth else span
        strays = [_glare(tof, returns, self.glare, self.glare_radius)] if self.glare else []
        strays += self._passing(frames, shape, period, seed) if self.rain or self.flash else []
        return Light(surfaces, ambient + sun, fog, np.asarray(self.glass, np.float32), span, tuple(strays))

    def _passing(
        self, frames: np.ndarray, shape: tuple[int, int], period: float, seed: int | tuple[int, ...]
    ) -> list[Surface]:
        """Drops and flashes. Each spell has a seed of its own, so chunks may be cut anywhere."""
        spells, which = np.unique(frames // self.stray_frames, return_inverse=True)
        fields = np.zeros((4, len(spells), *shape), np.float32)
        for spell, (drop_tof, drop, flash_tof, flash) in zip(spells, fields.swapaxes(0, 1), strict=True):
            rng = np.random.default_rng([int(spell), 1, *np.atleast_1d(seed)])
            drop_tof[:] = self.rain_reach * rng.uniform(0.1, 1, shape)
            drop[:] = self.rain_returns * (rng.random(shape) < self.rain)
            (top, bottom), (left, right) = (
                np.sort(rng.integers(-side // 3, side + side // 3 + 1, 2)) for side in shape
            )
            flash_tof[:] = period * rng.random()
            lit = np.s_[max(top, 0) : max(bottom + 1, 0), max(left, 0) : max(right + 1, 0)]
            flash[lit] = self.flash * (rng.random() < self.flash_share)
        kinds = ((self.rain, fields[:2]), (self.flash, fields[2:]))
        return [Surface(*pair[:, which]) for strength, pair in kinds if strength]


def _glare(tof: np.ndarray, returns: np.ndarray, share: float, radius: float) -> Surface:
    """A halo around each frame's brightest pixel, at that pixel's range."""
    tof, returns = np.broadcast_arrays(tof, np.where(np.isfinite(tof), returns, 0))
    row, column = np.divmod(returns.reshape(len(returns), -1).argmax(1), tof.shape[-1])
    source, (down, across) = np.s_[np.arange(len(tof)), row, column, None, None], np.indices(tof.shape[-2:])
    apart = ((down - row[:, None, None]) ** 2 + (across - column[:, None, None]) ** 2) / radius**2
    return Surface(
        np.nan_to_num(tof[source], posinf=0),
        (share * returns[source] * (apart > 0) / (1 + apart)).astype(np.float32),
    )


def _slope(tof: np.ndarray) -> np.ndarray:
    """Time of flight per pixel. The gentler side of each axis counts, so that an edge is no slope."""
    squares = np.zeros(tof.shape, np.float32)
    for axis in (-2, -1):
        with np.errstate(invalid="ignore"):
            steps = abs(np.diff(tof, axis=axis, prepend=np.nan, append=np.nan))
        steps = np.moveaxis(steps, axis, 0)
        gentler = np.moveaxis(np.fmin(steps[:-1], steps[1:]), 0, axis)
        squares += np.nan_to_num(gentler, posinf=0) ** 2
    return np.sqrt(squares)
