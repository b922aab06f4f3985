"""What the densifier is trained on: a few zones of a random world, its fine ranges and a camera's image."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, special
from torch import Tensor

from ..dense.slices import Slices, slices_of
from ..filters.pulse import Pulse
from ..filters.pyramid.calibration import sensor_of
from ..filters.pyramid.counting import count_histogram
from ..filters.pyramid.layer import PyramidFilter
from ..filters.pyramid.state import fresh_state
from ..simulation.episodes.charts import patch
from ..simulation.episodes.ordinary import random_pulses, skewed_pulse
from ..simulation.painter import log_uniform
from ..simulation.rays import Rays
from ..simulation.worlds.layouts import Setting, random_world
from ..simulation.worlds.world import Lens, World
from .examples import without_repeats

SCALE = 8  # fine pixels along a zone
Rng = np.random.Generator


class View(NamedTuple):
    """Times are in pulse widths."""

    slices: Slices
    truth: Tensor  # (H * SCALE, W * SCALE), and +inf in the sky
    image: np.ndarray  # (3, H * SCALE, W * SCALE): the light that a camera would get
    peaks: Tensor  # (H, W): the filter's own ranges


def _in_zones(values: np.ndarray) -> np.ndarray:
    """(side, side, n) as (zones, zones, SCALE² * n)."""
    zones = len(values) // SCALE
    return values.reshape(zones, SCALE, zones, SCALE, -1).swapaxes(1, 2).reshape(zones, zones, -1)


def _image(rng: Rng, rays: Rays, albedo: np.ndarray, paints: np.ndarray) -> np.ndarray:
    """A thing may be bright to the laser and dark to the eye, and the room's lamps shade it."""
    solid, side = rays.solid[0, ..., 0].astype(int), len(albedo)
    slant = 1 / np.sqrt(1 + (rays.span[0, ..., 0] / (np.median(rays.span[0, ..., 0]) + 0.05) / 3) ** 2)
    lamps = ndimage.zoom(rng.normal(0, rng.uniform(0, 0.4), (5, 5)), side / 5, order=1)
    light = np.nan_to_num(albedo, nan=log_uniform(rng, 0.3, 5)) * slant ** rng.uniform(0, 0.8) * np.exp(lamps)
    for _ in range(rng.integers(4)):  # posters and shadows, which have no edge in range
        paints, solid = (
            np.concatenate([paints, paints * np.exp(rng.normal(0, 0.4, 3) + rng.normal(0, 0.5))]),
            solid % len(paints),
        )
        solid = solid + len(paints) // 2 * patch(rng, side)
    return (light * np.moveaxis(paints[solid], -1, 0)).astype(np.float32)


def _optics(rng: Rng, zones: int, is_real: bool) -> np.ndarray:
    """(2, zones, zones * SCALE): what each sees, down and across.

    A real zone has soft edges and a halo, and lies a little off its data sheet's place.
    """
    if not is_real:
        return np.eye(zones, dtype=np.float32).repeat(SCALE, 1)[None].repeat(2, 0)
    rays = (np.arange(zones * SCALE) + 0.5) / SCALE - zones / 2
    zoom, shift = 1 + rng.normal(0, 0.2 / zones, (2, 1, 1)), rng.normal(0, 0.08, (2, 1, 1))
    edges = (zoom * (np.arange(zones + 1) - zones / 2)[:, None] + shift) - rays
    soft, halo = (np.diff(special.ndtr(edges / blur), axis=1) for blur in (rng.uniform(0.03, 0.35), 1.0))
    return (soft + log_uniform(rng, 0.002, 0.05) * halo).astype(np.float32)


def _nearer(rays: Rays, period: float, power: float, blind: float) -> Rays:
    """With near things pulled towards the sensor, as before a gripper. Within `blind`, it gets less light."""
    factor = np.minimum(rays.tof / (0.7 * period), 1) ** np.float32(power - 1)
    tof = rays.tof * factor
    returns = rays.returns / (factor**2 * (1 + (blind / tof) ** 2))
    return Rays(tof, returns.astype(np.float32), rays.span * factor, rays.solid)


def _world(rng: Rng, side: int, period: float, captures: int, moves: bool) -> World:
    """Laid out for coarser pixels, so that its things are as large as furniture is."""
    coarse = int(log_uniform(rng, 0.22 * side + 3, 0.6 * side + 3))
    speed, approach = (moves * log_uniform(rng, 0.1, 2) for _ in range(2))
    grain = 0.7 * period * rng.uniform(0.5, 1.1) / coarse
    setting = Setting(
        coarse, coarse, period, 1.0, speed * coarse / side, approach, captures - 1, 3.0, grain, 1.0
    )
    world = random_world(
        rng, setting._replace(gloss=0.5 * (rng.random() < 0.1), outdoors=rng.random() < 0.12)
    )
    if rng.random() < 0.4:  # black cloth beside white paint
        world.solids.albedo[:] *= np.exp(rng.normal(0, 0.9, len(world.solids.albedo)))
    zoom = log_uniform(rng, 0.35, 1) if rng.random() < 0.4 else 1.0
    lens = Lens(side, zoom * world.lens.pitch * coarse / side, 1.0, 1)
    return dataclasses.replace(world, lens=lens, lighting=world.lighting._replace(width=lens.pitch))


@torch.no_grad()
def random_view(seed: tuple[int, ...], layer: PyramidFilter) -> View:
    """`layer` lends its networks, whatever its sensor."""
    rng = np.random.default_rng(seed)
    zones, period = int(rng.choice([3, 4, 6, 8], p=[0.27, 0.13, 0.25, 0.35])), log_uniform(rng, 30, 260)
    side, is_dim = zones * SCALE, rng.random() < 0.35
    returns = log_uniform(rng, 3, 100) if is_dim else log_uniform(rng, 300, 1e6)
    ambient = returns * log_uniform(rng, *((0.3, 20) if is_dim else (0.01, 3)))
    captures, moves = int(rng.integers(1, 11)) if is_dim else 1, rng.random() < 0.65
    world = _world(rng, side, period, captures, moves)
    (emitted, told), bins = random_pulses(rng, "captures"), math.ceil(period / log_uniform(rng, 0.6, 1.6))
    if rng.random() < 0.2:  # as a reference channel shows it, with more of a far tail
        parts = 1.0, rng.uniform(0.1, 0.4), log_uniform(rng, 0.6, 2)
        emitted, told = (skewed_pulse(*parts, far) for far in sorted(rng.uniform(0.02, 0.5, 2)))
        emitted, told = (Pulse(x.weights, x.offsets / told.std, x.stds / told.std) for x in (emitted, told))
    sensor, zero = sensor_of(period, told), rng.uniform(0, 0.1 * period)
    state = fresh_state(torch.zeros(1, zones, zones), len(sensor.memories), sensor.cells)
    sunlit, fall, gain = rng.random() * rng.integers(2), rng.uniform(0, 1) * (rng.random() < 0.2), None
    vignette = np.exp(rng.normal(0, 0.12, (zones, zones, 1)) * rng.integers(2))
    is_real, is_close = rng.random() < 0.65, rng.random() < 0.3
    optics = _optics(rng, zones, is_real)
    closeness, blind = 1 + is_close * rng.uniform(0, 0.8), is_close * rng.uniform(0, 3)
    for capture in range(captures):
        rays, albedo = world(np.array([float(capture)]))
        rays = _nearer(rays, period, closeness, blind)
        fine = np.zeros((side**2, bins), np.float32)
        rays._replace(tof=rays.tof + np.float32(zero)).add_to(fine, period, emitted)
        rates = np.einsum("ik,jl,klt->ijt", *optics, fine.reshape(side, side, bins), optimize=True)
        rates = rates.reshape(-1, bins).astype(float)
        gain = gain or returns / (np.median(rates.sum(1)[rates.any(1)]) if rates.any() else 1.0)
        paint = _in_zones(np.nan_to_num(albedo[0], nan=1.0)[..., None]).mean(-1, keepdims=True)
        floor = (
            ambient
            / bins
            * (1 - sunlit + sunlit * paint / paint.mean())
            * np.exp(-fall * np.arange(bins) / bins)
        )
        counts = rng.poisson(vignette * (gain * rates.reshape(zones, zones, bins) + floor))
        state = count_histogram(torch.from_numpy(counts[None]).float(), state, sensor)

    state = without_repeats(state)
    sensor = sensor._replace(memories=sensor.memories[: state.age.shape[1]])
    found = layer.read(state, sensor)[1]
    maps = {name: getattr(found, name)[:, 0] for name in ("tof", "std", "presence")} | {
        "absence": found.absence
    }
    maps = {name: x.view(1, zones, zones) for name, x in maps.items()}
    stretch, late = is_real * rng.normal(0, [0.015, 0.35])  # what a real sensor's calibration leaves
    truth = torch.from_numpy(rays.tof[0, ..., 0] * np.float32(1 + stretch) + np.float32(zero + late))
    count = len(world.solids.albedo) + 1
    paints = np.exp(
        rng.normal(0, rng.uniform(0, 0.7), (count, 1)) + rng.normal(0, rng.uniform(0.05, 0.5), (count, 3))
    )
    return View(
        slices_of(state, sensor, maps, zero),
        truth.masked_fill(truth >= period, torch.inf),
        _image(rng, rays, albedo[0], paints),
        maps["tof"][0],
    )


def random_guide(rng: Rng, view: View, other: View) -> Tensor:
    """The view's image as a camera gives it: mostly a little out of place, and at times useless or absent."""
    image, side, how = view.image, view.image.shape[1], rng.random()
    if how < 0.2:
        return torch.zeros(1, side, side)
    if how < 0.36:
        image = np.rot90(
            ndimage.zoom(other.image, (1, *[side / other.image.shape[1]] * 2), order=0), 1, (1, 2)
        )
    off = rng.normal(0, SCALE * (1.5 if how < 0.56 else log_uniform(rng, 0.02, 0.25)), 2)
    image = ndimage.shift(image, (0, *off), order=1, mode="nearest")
    image = (image / np.quantile(image, 0.9) * log_uniform(rng, 0.25, 1.1)) ** (1 / 2.2)
    image = ndimage.gaussian_filter(image, (0, *[rng.uniform(0, 0.6)] * 2))
    image = image.mean(0, keepdims=True) if rng.random() < 0.25 else image
    image = image * (0.02 if 0.56 <= how < 0.58 else 1) + rng.normal(
        0, log_uniform(rng, 0.002, 0.02), image.shape
    )
    return torch.from_numpy(image.clip(0, 1)).float()
