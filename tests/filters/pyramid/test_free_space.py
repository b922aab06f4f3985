"""Nothing is free space while an obstacle's light is arriving, and plain daylight is."""

import numpy as np
import pytest
import torch

from o3dsp_torch import PyramidFilter

from helpers import cube, real_photons

PERIOD = 180.0


def calibrated(**options):
    """The pyramid calls nothing free unless it knows how bright a surface would be."""
    return PyramidFilter(PERIOD, 1.0, usual_return=(0.1, 60), **options)


@pytest.fixture
def layer():
    return calibrated()


def daylight(shape, count, seed=0):
    return real_photons(np.full(shape, np.inf), 0.0, 0.35, count, PERIOD, seed)


def free(layer, state):
    return layer.extra_maps(state)["absence"] > 0.5


@pytest.mark.parametrize("side", [1, 3, 12])
@pytest.mark.parametrize("depth", [15, 20, 30, 45])
def test_a_surface_many_pulse_widths_deep_is_never_free(layer, side, depth):
    places = np.linspace(64 - depth / 2, 64 + depth / 2, 40)
    counts = sum(cube(np.full((side, side), x), 500, 250, 180, 1.0, k) for k, x in enumerate(places))
    assert not free(layer, layer.forward_counts(counts)).any()

    frames, generator = daylight((side, side), 3000), torch.Generator().manual_seed(depth)
    draw, along = torch.rand(2, *frames.shape, generator=generator)
    assert not free(layer, layer.advance(torch.where(draw < 0.3, 64 + depth * (along - 0.5), frames))).any()


@pytest.mark.parametrize("side", [3, 24])
def test_daylight_alone_is_free(layer, side):
    assert free(layer, layer.advance(daylight((side, side), 4000))).float().mean() > 0.95
    counts = cube(np.zeros((side, side)), 0, 1e4, 180)
    assert free(layer, layer.forward_counts(counts)).float().mean() > 0.95


def thin_obstacles(layer):
    """The state once they have come into a sky that was long empty, and where they are."""
    state, tof = layer.advance(daylight((30, 30), 12000)), np.full((30, 30), np.inf)
    tof[2::5, 2::5] = 64
    return layer.advance(real_photons(tof, 0.12, 0.35, 500, PERIOD, 1), state), np.isfinite(tof)


def test_a_thin_obstacle_is_not_free_after_a_long_look_at_the_sky(layer):
    state, there = thin_obstacles(layer)
    assert not free(layer, state)[there].any()


def test_a_thin_obstacle_is_noticed_after_a_long_look_at_the_sky(layer):
    state, there = thin_obstacles(layer)
    nearest = layer.nearest(state)
    assert ((nearest.presence > 0.5) & ((nearest.tof - 64).abs() < 3))[there].float().mean() > 0.7


def test_a_camera_that_is_dazzled_stops_saying_free(layer):
    state = layer.advance(daylight((16, 16), 3000))
    first_photons = PERIOD / 8 * torch.empty(2000, 16, 16).exponential_(generator=torch.manual_seed(0))
    for frames in first_photons.split(250):
        state = layer.advance(frames, state)
        assert free(layer, state).float().mean() < 0.1


@pytest.mark.parametrize("period", [8, 12, 25, 40, 60])
def test_in_a_short_period_even_light_is_no_surface_and_a_weak_peak_is(period):
    layer, tof = PyramidFilter(float(period), 1.0), np.full((20, 3, 3), 32.0)
    for returns, found in ((0, False), (400, True)):
        state = layer.forward_counts(cube(tof, returns, 2000, 64, 64 / period))
        assert ((layer.nearest(state).presence > 0.5) == found).float().mean() > 0.97


@pytest.mark.parametrize(("period", "bins"), [(180, 32), (180, 64), (100, 24), (60, 18), (40, 64)])
@pytest.mark.parametrize("ambient", [1e4, 1e6])
def test_in_coarse_bins_bright_daylight_is_no_surface_and_a_tenth_more_light_is(period, bins, ambient):
    layer = PyramidFilter(float(period), 1.0)
    tof = np.random.default_rng(0).uniform(0.4, 0.45, (24, 24)) * bins
    for returns, found in ((0, False), (0.1 * ambient, True)):
        state = None
        for seed in range(3):
            state = layer.forward_counts(cube(tof, returns, ambient, bins, bins / period, seed), state)
        assert ((layer.estimate(state).presence > 0.5) == found).float().mean() > 0.95


@pytest.mark.parametrize("place", [8, 9.5, 11, 12.5, 14])
def test_a_surface_half_as_bright_as_the_glass_is_not_free_just_behind_it(place):
    glass, zones = cube(6.0, 1e8, 0, 250, 1.4) / 1e4, np.ones((3, 3))
    layer, state, clear = calibrated(clutter=glass), None, None
    for seed in range(10):
        counts = cube(6 * zones, 1e4, 2000, 250, 1.4, seed)
        clear = layer.forward_counts(counts, clear)
        state = layer.forward_counts(counts + cube(place * zones, 5000, 0, 250, 1.4, seed + 10), state)
    assert free(layer, clear).all()
    assert not free(layer, state).any()


@pytest.mark.parametrize(("tof", "depth"), [(PERIOD - 2, 0.0), (100.0, 25.0)], ids=["at the end", "deep"])
def test_the_guard_lets_go_of_a_hump_that_has_left(tof, depth):
    layer = calibrated()
    state = layer.advance(real_photons(np.full((12, 12), tof), 0.3, 0.1, 1000, PERIOD, depth=depth))
    assert not free(layer, state).any()
    layer.readout.second.otherwise.bias[1:] = 300  # so that the guard alone decides
    assert not free(layer, state).any()
    assert free(
        layer, layer.advance(real_photons(np.full((12, 12), np.inf), 0, 0.1, 3000, PERIOD, 1), state)
    ).all()
