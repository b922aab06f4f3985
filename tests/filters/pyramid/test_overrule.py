"""What a pixel's own photons plainly show is in the maps, whatever the network makes of it."""

import numpy as np
import pytest
import torch
from scipy import stats

from o3dsp_torch import Pulse, PyramidFilter

from helpers import cube, real_photons

PERIOD = 160
ROW, COLUMN = np.mgrid[:16, :16]


def maps_of(*surfaces, ambient=150, **options):
    """Of one histogram, from each surface's range and photons."""
    parts = [cube(tof + 0.0 * ROW, n, 0, PERIOD, 1.0, seed) for seed, (tof, n) in enumerate(surfaces)]
    layer = PyramidFilter(PERIOD, 1.0, **options)
    state = layer.forward_counts(sum(parts) + cube(0.0 * ROW, 0, ambient, PERIOD, seed=9))
    return {name: x.numpy() for name, x in layer.all_maps(state).items()}


def is_nearest(maps, tof, within=1.0):
    return (maps["nearest_presence"] > 0.5) & (abs(maps["nearest_tof"] - tof) < within)


def test_a_dark_leg_beside_a_bright_cabinet_is_the_nearest_surface():
    cabinet, leg = COLUMN < 6, COLUMN == 8
    maps = maps_of((28, 2500 * cabinet + 70 * leg), (90, 220 * ~cabinet))
    assert is_nearest(maps, 28)[leg].all() and (maps["clear_tof"][leg] < 28).all()
    assert is_nearest(maps, 90)[COLUMN > 9].all() and (maps["clear_tof"][COLUMN > 9] > 87).all()


def test_glare_may_be_passed_over_as_the_nearest_but_is_never_clear():
    sign = (ROW == 8) & (COLUMN == 8)
    maps = maps_of(
        (28, np.where(sign, 3e5, 3000 / (3 + np.hypot(ROW - 8, COLUMN - 8) ** 2) + 60)), (90, 300 * ~sign)
    )
    assert maps["clear_tof"].max() < 28 and is_nearest(maps, 28)[sign].all()


@pytest.mark.parametrize("gap", [3.0, 3.7, 4.5, 6.0])
@pytest.mark.parametrize("share", [0.1, 0.3, 0.5, 0.8])
def test_of_two_close_returns_the_first_is_the_nearest(gap, share):
    near = 50 + ROW / 12
    maps = maps_of((near, 4000 * share), (near + gap, 4000 * (1 - share)))
    assert is_nearest(maps, near, 1.5).mean() > 0.97 and (maps["clear_tof"] < near).all()


@pytest.mark.parametrize("photons", [1e2, 1e4, 1e7])
def test_the_foot_of_a_bright_pulse_is_no_nearer_surface(photons):
    tof = 50 + ROW / 12
    maps = maps_of((tof, photons))
    assert is_nearest(maps, tof, 0.5).all() and (tof - maps["clear_tof"]).max() < 4


@pytest.mark.parametrize("tof", [0.3, 0.8, 1.5])
def test_a_wall_whose_pulse_straddles_the_start_of_the_period_is_at_the_start(tof):
    layer = PyramidFilter(PERIOD, 1.0)
    times = (tof + torch.randn(600, 8, 8)) % PERIOD
    maps = layer.all_maps(layer.advance(torch.where(torch.rand(600, 8, 8) < 0.4, times, torch.nan)))
    right = is_nearest(maps, tof)
    assert right.float().mean() > 0.95 and (maps["nearest_std"][~right] > 3).all()
    assert maps["clear_tof"].max() < tof


@pytest.mark.parametrize("seed", range(4))
def test_no_weights_are_sure_of_a_surface_where_a_pixel_has_no_return(seed):
    torch.manual_seed(seed)
    hole = (ROW % 4 == 1) & (COLUMN % 4 == 1)
    maps = maps_of((70, 400 * ~hole), ambient=40, weights="shipped" if seed == 0 else None)
    for rank in ("", "nearest_", "second_"):
        assert not ((maps[f"{rank}presence"] > 0.5) & (maps[f"{rank}std"] < 1))[hole].any()
    assert (maps["nearest_presence"][~hole] > 0.5).all()


@pytest.mark.parametrize("photons", [0.3, 1.0, 3.0])
@pytest.mark.parametrize("histograms", [False, True])
def test_std_covers_the_pile_up_that_the_layer_was_not_told_of(photons, histograms):
    frames = real_photons(np.full((8, 8), 80.0), photons, 0.4, 8000, PERIOD, pulses_per_frame=1)
    layer = PyramidFilter(PERIOD, 1.0)
    if histograms:
        counts = (frames.unsqueeze(-1).floor() == torch.arange(PERIOD)).sum(0)
        found = layer.estimate(layer.forward_counts(counts.float()))
    else:
        found = layer.estimate(layer.advance(frames))
    # The mean of the earliest of a Poisson number of photons, given that there is one.
    times = np.linspace(-6, 6, 1000)
    first = stats.norm.pdf(times) * np.exp(-photons * stats.norm.cdf(times))
    bias = abs(first @ times / first.sum())
    assert (80 - found.tof).median() == pytest.approx(bias, rel=0.35)
    assert ((found.tof - 80).abs() < 1.96 * found.std).float().mean() > 0.85
    assert found.std.median() < 1.5 * bias


@pytest.mark.parametrize("gap", [5.0, 6.0, 11.0])
def test_a_weaker_return_close_behind_the_strongest_is_the_second(gap):
    maps = maps_of((50 + ROW / 12, 2e4), (50 + gap + ROW / 12, 4e3))
    assert (maps["second_presence"] > 0.5).all() and abs(maps["second_tof"] - 50 - gap - ROW / 12).max() < 0.5


def test_a_bump_in_the_measured_pulse_is_no_second_surface():
    layer = PyramidFilter(PERIOD, pulse=Pulse([0.85, 0.15], [0, 7], [1, 1]))
    counts = cube(50 + ROW / 12, 17e3, 150, PERIOD, 1.0) + cube(57 + ROW / 12, 3e3, 0, PERIOD, 1.0, 1)
    assert layer.all_maps(layer.forward_counts(counts))["second_presence"].max() < 0.5
