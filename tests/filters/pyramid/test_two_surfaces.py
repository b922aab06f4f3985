"""One surface behind another: at once, as through a net, or in turn, as something passes."""

import pytest
import torch

from o3dsp_torch import PyramidFilter

from helpers import PERIOD, STD

NEAR, FAR = 600.0, 1800.0


def frames_of(count, near, far, seed):
    """Half the frames have a photon. `near` and `far` are the surfaces' shares of those."""
    generator = torch.Generator().manual_seed(seed)
    draw, stray = torch.rand(2, count, 48, 48, generator=generator)
    returns = torch.where(2 * draw < near, NEAR, FAR) + STD * torch.randn(draw.shape, generator=generator)
    return torch.where(2 * draw < near + far, returns, torch.where(draw < 0.5, PERIOD * stray, torch.nan))


def as_histogram(frames):
    bins = (frames * (400 / PERIOD)).nan_to_num(400).long().movedim(0, -1)
    return torch.zeros(48, 48, 401).scatter_add(-1, bins, torch.ones(bins.shape))[..., :400]


def behind_a_screen(in_one_histogram):
    wave = torch.sin(torch.arange(48) / 3.5)
    far = 0.43 + 0.2 * wave[:, None] * wave
    layer, frames = PyramidFilter(PERIOD, STD), frames_of(250, 0.8 * (1 - far), 0.8 * far, 0)
    state = layer.forward_counts(as_histogram(frames)) if in_one_histogram else layer.advance(frames)
    return far, layer.estimate(state), layer.nearest(state)


@pytest.mark.parametrize("in_one_histogram", [False, True])
def test_behind_a_screen_the_stronger_comes_first(in_one_histogram):
    far, found, _ = behind_a_screen(in_one_histogram)
    wrong = (found.tof - torch.where(far > 0.5, FAR, NEAR)).abs() > 3 * STD
    assert wrong[(far - 0.5).abs() > 0.03].float().mean() < 0.015


@pytest.mark.parametrize("in_one_histogram", [False, True])
def test_a_screen_stays_the_nearest_where_the_scene_is_stronger(in_one_histogram):
    nearest = behind_a_screen(in_one_histogram)[2]
    assert (nearest.tof - NEAR).abs().max() < 3 * STD
    assert nearest.presence.min() > 0.5


def test_in_daylight_a_wall_is_back_a_return_or_two_after_something_has_passed():
    layer = PyramidFilter(PERIOD, STD)
    state = layer.advance(frames_of(4000, 0, 0.1, 0))
    state = layer.advance(frames_of(120, 0.1, 0, 1), state)
    assert (layer.estimate(state).tof - NEAR).abs().median() < STD
    state = layer.advance(frames_of(20, 0, 0.1, 2), state)
    assert ((layer.estimate(state).tof - FAR).abs() < 3 * STD).float().mean() > 0.9


def test_in_daylight_chance_does_not_bring_back_a_wall_that_has_left():
    layer = PyramidFilter(PERIOD, STD)
    state = layer.advance(frames_of(4000, 0, 0.1, 0))
    state = layer.advance(frames_of(800, 0, 0, 1), state)
    maps, _ = layer.scan(frames_of(1200, 0, 0, 2), state, every=200)
    assert (maps.presence > 0.5).float().mean((1, 2)).max() < 0.01


def test_of_two_equal_surfaces_the_pyramid_is_sure_of_the_nearer():
    layer = PyramidFilter(PERIOD, STD)
    nearest = layer.nearest(layer.advance(frames_of(400, 0.4, 0.4, 0)))
    right = (nearest.tof - NEAR).abs() < STD
    assert (right & (nearest.std < STD) & (nearest.presence > 0.5)).all()
