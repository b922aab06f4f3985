"""No weights can claim a surface or free space without the photons for it."""

import numpy as np
import pytest
import torch

from o3dsp_torch import PyramidFilter

from helpers import real_photons

WALL = np.full((10, 10), 80.0)


def biased(towards):
    """A filter whose network answers "surface" or "free", whatever it sees."""
    layer = PyramidFilter(200.0, 1.0, usual_return=(0.1, 80), weights=None)
    sign = 1 if towards == "surface" else -1
    scorer = layer.readout.second
    scorer.otherwise.bias[1:] = -300 * sign
    return layer


def test_weights_that_always_see_a_surface_see_none_without_photons():
    layer = biased("surface")
    assert layer.estimate(layer.advance(real_photons(WALL, 0, 0.3, 300))).presence.median() > 0.5
    maps = layer.all_maps(layer.advance(torch.full((300, 10, 10), torch.nan)))
    assert max(maps[name].max() for name in ("presence", "second_presence", "nearest_presence")) == 0


@pytest.mark.parametrize(
    ("returns", "ambient", "free"), [(0, 0.3, True), (0, 0, False), (0, 0.003, False), (0.2, 0.1, False)]
)
def test_weights_that_always_see_free_space_need_light_and_no_plain_peak(returns, ambient, free):
    layer = biased("free")
    absence = layer.all_maps(layer.advance(real_photons(WALL, returns, ambient, 500)))["absence"]
    assert ((absence > 0.5) == free).all()


@pytest.mark.parametrize("silent", [100, 1000, 10_000])
def test_weights_that_always_see_free_space_see_none_where_the_light_has_stopped(silent):
    layer, frames = biased("free"), real_photons(np.full((10, 20), np.inf), 0, 0.3, 1000 + silent)
    frames[1000:, :, :6] = torch.nan
    absence = layer.all_maps(layer.advance(frames))["absence"]
    assert absence[:, :6].max() < 0.5 < absence[:, 9:].min()


@pytest.mark.parametrize("seed", range(3))
def test_random_weights_give_maps_in_their_ranges(seed):
    torch.manual_seed(seed)
    layer = PyramidFilter(200.0, 1.0, weights=None)
    for weight in layer.parameters():
        weight.mul_(3)
    for name, x in layer.all_maps(layer.advance(real_photons(WALL, 0.1, 0.1, 100, seed=seed))).items():
        assert x.isfinite().all() and (name == "velocity" or x.min() >= 0), name
        assert not name.endswith(("presence", "absence", "prob")) or x.max() <= 1, name
        assert not name.endswith("tof") or x.max() <= 200, name
