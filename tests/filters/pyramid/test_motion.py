"""Things that move, and pulses that belong to no surface."""

import numpy as np
import pytest
import torch

from o3dsp_torch import PyramidFilter

from helpers import cube, real_photons


def approaching(speed, count, returns=0.12, seed=0):
    tof = 130 + speed * np.arange(1 - count, 1)[:, None, None] + np.zeros((12, 12))
    generator = torch.Generator().manual_seed(seed)
    draw, stray = torch.rand(2, *tof.shape, generator=generator)
    echoes = torch.from_numpy(tof).float() + torch.randn(tof.shape, generator=generator)
    return torch.where(draw < returns, echoes, torch.where(draw < 3 * returns, 260 * stray, torch.nan))


@pytest.mark.parametrize("speed", [0.0, 0.003, -0.008, 0.02, -0.02])
def test_a_wall_that_comes_or_goes_has_that_velocity_and_does_not_lag(speed):
    layer = PyramidFilter(260.0, 1.0)
    maps = layer.all_maps(layer.advance(approaching(speed, 1800)))
    error = (maps["velocity"] - speed).abs()
    assert error.median() < 0.2 * (abs(speed) + 0.0012)
    assert (error < 1.96 * maps["velocity_std"]).float().mean() > 0.88
    assert abs(maps["tof"].median() - 130) < 0.3


def test_velocity_is_in_time_units_a_frame_and_carries_the_range_over_a_gap():
    layer = PyramidFilter(2600.0, 10.0)
    state = layer.advance(10 * approaching(-0.02, 1000))
    now, later = layer.all_maps(state), layer.all_maps(layer.coast(state, 50))
    assert now["velocity"].median() == pytest.approx(-0.2, rel=0.2)
    assert (later["tof"] - now["tof"]).median() == pytest.approx(-10, rel=0.2)


def test_one_capture_tells_no_velocity():
    layer = PyramidFilter(128.0, 1.5)
    assert (
        layer.all_maps(layer.forward_counts(cube(np.full((4, 4), 50.0), 1e4, 1e3)))["velocity_std"].min() > 10
    )


@pytest.mark.parametrize("returns", [0.03, 0.2])
def test_a_dim_wire_in_the_sky_is_seen_and_never_free(returns):
    layer, tof = PyramidFilter(240.0, 1.0), np.full((15, 18), np.inf)
    tof[-3:] = 60
    state = layer.advance(real_photons(tof, returns, 2 * returns, int(400 / returns), 240.0))
    tof[:-3, 5], light = 150, np.where(np.isfinite(tof), returns, returns / 5)
    maps = layer.all_maps(
        layer.advance(real_photons(tof, light, 2 * returns, int(200 / returns), 240.0, 1), state)
    )
    assert (((maps["nearest_tof"] - 150).abs() < 3) & (maps["nearest_presence"] > 0.5))[
        :-3, 5
    ].float().mean() >= 0.9
    assert maps["absence"][:-3, 5].max() < 0.5


@pytest.mark.parametrize("returns", [40, 4000])
def test_a_flash_does_not_replace_a_surface_whose_returns_go_on_but_an_obstacle_does(returns):
    layer, state, wall, patch = PyramidFilter(128.0, 1.5), None, np.full((10, 10), 90.0), np.zeros((10, 10))
    patch[2:7, 3:8] = 1
    for seed in range(6):
        state = layer.forward_counts(cube(wall, returns, returns, seed=seed), state)
    flash = cube(wall - 55, 4 * returns * patch, 0, seed=9)
    lit = layer.estimate(layer.forward_counts(cube(wall, returns, returns, seed=7) + flash, state))
    hidden = layer.estimate(
        layer.forward_counts(cube(wall, returns * (1 - patch), returns, seed=7) + flash, state)
    )
    assert (lit.tof - 90).abs().max() < 3
    assert abs(hidden.tof.numpy() - (wall - 55 * patch)).max() < 3


def test_a_ball_that_crosses_a_bin_in_each_capture_of_a_coarse_sensor_is_followed():
    layer, state, (row, column) = PyramidFilter(20.0, 0.6), None, np.mgrid[:8, :8]
    for n in range(12):
        tof = np.where((row - 4) ** 2 + (column - 0.6 * n) ** 2 < 4, 14.5 - n, 17.0)
        state = layer.forward_counts(cube(tof, 300, 100, 20, 0.6, n), state)
        assert abs(layer.estimate(state).tof.numpy() - tof).max() < 0.7
