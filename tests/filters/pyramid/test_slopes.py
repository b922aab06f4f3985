"""Slopes are found from the first pass's ranges, and evidence is gathered along them."""

import numpy as np
import pytest
import torch

from o3dsp_torch.data.lessons import Lesson
from o3dsp_torch.filters.pyramid.neighbours import Neighbours
from o3dsp_torch.filters.pyramid.slopes import slopes_of

ROW, COLUMN = torch.meshgrid(torch.arange(14.0), torch.arange(16.0), indexing="ij")


def slope_of(tof, beliefs):
    around = Neighbours((1, *ROW.shape), tof.device)
    return slopes_of(tof.flatten(0, 1), beliefs.flatten(0, 1), around).slope.view(*ROW.shape, 2)


@pytest.mark.parametrize("slope", [(0, 0), (1.5, 0), (0, -8), (-5.6, 5.6), (20, 3)], ids=str)
def test_a_planes_slope_is_found_through_noise_and_outliers(slope):
    plane = 400 + slope[0] * ROW + slope[1] * COLUMN + 0.4 * torch.randn_like(ROW)
    tof = torch.where(torch.rand_like(ROW) < 0.2, 800 * torch.rand_like(ROW), plane)
    error = (slope_of(tof[..., None], torch.full((*ROW.shape, 1, 2), 0.9)) - torch.tensor(slope)).norm(dim=-1)
    assert error.median() < 0.6
    assert (error < 2).float().mean() > 0.95


def test_an_edge_is_no_slope_and_a_reflection_does_not_hide_its_floor():
    sure = torch.full((*ROW.shape, 1, 2), 0.9)
    assert slope_of(torch.where(COLUMN < 8, 50.0, 60.0)[..., None], sure)[2:-2].abs().max() < 0.5
    tof, beliefs = torch.stack([200 + 0 * ROW, 150 - 6 * ROW], -1), torch.tensor([[0.9, 0.9], [0.1, 0.8]])
    assert (slope_of(tof, beliefs.expand(*ROW.shape, 2, 2)) - torch.tensor([-6, 0])).abs().max() < 0.3


@pytest.mark.parametrize("seed", range(8))
def test_a_lessons_slope_turns_with_its_image(seed):
    fields = {
        "place": (2 * ROW - 5 * COLUMN).flatten(),
        "slope": torch.tensor([2.0, -5.0]).expand(ROW.numel(), 2),
    }
    (shape,), turned = Lesson([(1, *ROW.shape)], fields).varied(np.random.default_rng(seed))
    image = turned["place"].view(shape[1:])
    assert turned["slope"][0].tolist() == [image[1, 0] - image[0, 0], image[0, 1] - image[0, 0]]
