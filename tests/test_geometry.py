import math

import pytest
import torch

from o3dsp_torch import Camera, Estimate, Timing, to_surface

CAMERA = Camera(6, 8, fx=7.0, fy=9.0, cx=3.1, cy=2.2)
TIMING = Timing(8e-12, time_offset=120.0, refractive_index=1.33)


def wall(device="cpu", dtype=torch.float64):
    """A wall 3 m ahead, under water."""
    row, column = torch.meshgrid(
        torch.arange(6.0, dtype=dtype), torch.arange(8.0, dtype=dtype), indexing="ij"
    )
    distance = 3 * (1 + ((column - 3.1) / 7) ** 2 + ((row - 2.2) / 9) ** 2).sqrt()
    tof = (120 + 2 * distance * 1.33 / 299_792_458 / 8e-12).to(device)
    return Estimate(tof, 0.01 * (tof - 120), torch.ones_like(tof), torch.ones_like(tof))


def test_a_flat_wall_comes_out_flat(device, dtype):
    surface = to_surface(wall(device, dtype), CAMERA, TIMING)
    torch.testing.assert_close(surface.depth, torch.full_like(surface.depth, 3))
    torch.testing.assert_close(surface.depth_std, 0.01 * surface.depth)
    torch.testing.assert_close(surface.points.norm(dim=-1), surface.range)
    assert surface.points[5, 7].tolist() == pytest.approx(
        [3 * 3.9 / 7, 3 * 2.8 / 9, 3]
    )  # right, down, forward
    torch.testing.assert_close(CAMERA.project(surface.points), CAMERA.pixels(surface.depth))


def test_pixels_without_a_surface_are_masked_and_gradients_stay_finite():
    estimate = wall()
    estimate.presence[0, 0], estimate.tof[1, 1] = 0.2, 100
    surface = to_surface(estimate._replace(tof=estimate.tof.requires_grad_()), CAMERA, TIMING)
    assert (~surface.valid).nonzero().tolist() == surface.depth.isnan().nonzero().tolist() == [[0, 0], [1, 1]]
    surface.points[surface.valid].sum().backward()
    assert estimate.tof.grad.isfinite().all()
    assert torch.autograd.gradcheck(
        lambda tof: to_surface(wall()._replace(tof=tof), CAMERA, TIMING).points, wall().tof.requires_grad_()
    )


def test_the_field_of_view_spans_edge_to_edge():
    x, _, z = Camera.from_fov((10, 20), 60).rays(torch.tensor([19.5, 4.5]))
    assert math.degrees(math.atan2(x, z)) == pytest.approx(30)
    with pytest.raises(ValueError, match=r"\(10, 20\) pixels, got a map of \(6, 8\)"):
        to_surface(wall(), Camera.from_fov((10, 20), 60), TIMING)
