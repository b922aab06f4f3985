"""Large images, whose maps are made in tiles."""

import numpy as np
import pytest
import torch

from o3dsp_torch import Pulse, PyramidFilter
from o3dsp_torch.filters.pyramid import layer as layers
from o3dsp_torch.filters.pyramid import tiles

from helpers import cube, gross


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_SIDES", (16, 16))
    return lambda: monkeypatch.setattr(layers, "WHOLE", 0)


@pytest.mark.parametrize("shape", [(1, 50), (37, 3), (33, 47)])
def test_every_pixel_comes_back_in_its_place_with_its_own_calibration(small_tiles, shape):
    truth = np.random.default_rng(0).uniform(25, 50, (2, *shape))
    delays = torch.empty(shape).uniform_(-3, 3)
    glass = cube(np.random.uniform(6, 12, shape), 3000, 0, 64, 1.0)
    layer = PyramidFilter(64.0, pulse=Pulse.gaussian(1.0, delays), clutter=glass)
    state = layer.forward_counts(cube(truth + delays.numpy(), 2000, 100, 64, 1.0) + glass)
    photon = torch.from_numpy(truth).float() + delays
    whole = layer.all_maps(state, features=True), layer.log_likelihood(photon, state)
    small_tiles()
    maps = layer.all_maps(state, features=True)
    assert abs(maps["tof"].numpy() - truth).max() < 0.5
    assert {name: x.shape for name, x in maps.items()} == {name: x.shape for name, x in whole[0].items()}
    assert (layer.log_likelihood(photon, state) - whole[1]).abs().mean() < 0.01


def test_no_seam_shows_in_faint_light_and_gradients_are_those_of_the_whole(small_tiles):
    row, column = np.mgrid[:48, :48]
    truth = np.where(np.hypot(row - 20, column - 26) < 13, 30, 70 + 0.3 * row)
    layer = PyramidFilter(128.0, 1.0, learnable=True)
    state = layer.forward_counts(cube(truth, 2, 10, 128, 1.0))

    def errors_and_gradient():
        tof, weight = layer.estimate(state).tof, layer.readout.second.verdict.weight
        return gross(tof.detach(), truth, 1.0), torch.autograd.grad(tof.sum(), weight)[0]

    whole = errors_and_gradient()
    small_tiles()
    errors, gradient = errors_and_gradient()
    assert errors < whole[0] + 0.002
    assert (gradient - whole[1]).norm() < 0.05 * whole[1].norm()
