import numpy as np
import pytest
import torch

from o3dsp_torch import O3DSP, Camera, O3DSPState, PyramidFilter, StateWarper, SurfaceTracker, Timing

from helpers import PERIOD, STD, assert_same, photons, step_scene

TIMING = Timing(1e-11)


def turn(angle):
    return [[np.cos(angle), 0, np.sin(angle)], [0, 1, 0], [-np.sin(angle), 0, np.cos(angle)]]


@pytest.mark.parametrize("kind", [O3DSP, SurfaceTracker])
def test_no_motion_changes_nothing(kind):
    layer = kind(PERIOD, STD)
    state = layer.advance(photons(step_scene(), 30).expand(2, -1, -1, -1))
    assert_same(StateWarper(layer, Camera.from_fov((12, 14), 60), TIMING)(state, torch.eye(3)), state)


def test_small_turns_add_up_and_new_pixels_start_afresh():
    layer, camera = O3DSP(PERIOD, STD), Camera.from_fov((3, 20), 2)
    labels = 500 + torch.arange(20.0).expand(3, 20)
    state, warp = O3DSPState(labels, torch.ones(3, 20), torch.ones(3, 20)), StateWarper(layer, camera, TIMING)
    for _ in range(15):
        state = warp(state, turn(0.2 / camera.fx))  # to the right, so the picture moves left
    assert state.mean[1].tolist() == [*range(503, 520), *3 * [PERIOD / 2]]


def test_driving_at_a_wall_brings_it_nearer_and_keeps_it_flat():
    layer, camera = O3DSP(PERIOD, STD), Camera.from_fov((40, 40), 40)
    slant = camera.rays(camera.pixels(torch.empty(0)))[..., 2]
    state = O3DSPState(TIMING.tof(3 / slant), torch.ones(40, 40), torch.ones(40, 40))
    state = StateWarper(layer, camera, TIMING)(state, torch.eye(3), [0.05, 0, 0.5])
    torch.testing.assert_close(
        TIMING.metres(state.mean) * slant, torch.full((40, 40), 2.5), atol=0.015, rtol=0
    )


def test_the_pyramids_histograms_move_with_the_camera():
    layer, camera = PyramidFilter(PERIOD, STD), Camera.from_fov((16, 16), 20)
    slant = camera.rays(camera.pixels(torch.empty(0)))[..., 2]
    state = layer.advance(photons(TIMING.tof(3 / slant), 300))
    found = layer.estimate(StateWarper(layer, camera, TIMING)(state, torch.eye(3), [0, 0, 0.5]))
    assert (TIMING.metres(found.tof) * slant - 2.5).abs().max() < 0.015
    assert found.presence.min() > 0.5


def test_stepping_aside_moves_near_things_further():
    layer, camera = O3DSP(PERIOD, STD), Camera.from_fov((1, 60), 5)
    metres = torch.where((torch.arange(60) // 20 == 1), 1.0, 3.0)[None]
    state = O3DSPState(TIMING.tof(metres), torch.arange(60.0)[None], torch.ones(1, 60))
    state = StateWarper(layer, camera, TIMING)(state, torch.eye(3), [3 / camera.fx, 0, 0])
    assert state.variance[0, [5, 28, 50]].tolist() == [6, 31, 51]


def test_a_lost_pose_is_refused():
    layer = O3DSP(PERIOD, STD)
    with pytest.raises(ValueError, match="finite"):
        StateWarper(layer, Camera.from_fov((3, 3), 40), TIMING)(layer(torch.zeros(3, 3)), turn(np.nan))


def test_pixels_without_a_sure_surface_move_as_if_far_away():
    layer, camera = O3DSP(PERIOD, STD), Camera.from_fov((1, 60), 5)
    tof = TIMING.tof(torch.ones(1, 60))
    state, surfaces = O3DSPState(tof, torch.arange(60.0)[None], torch.ones(1, 60)), tof.clone()
    surfaces[:, 30:] = torch.nan
    state = StateWarper(layer, camera, TIMING)(state, torch.eye(3), [3 / camera.fx, 0, 0], surfaces=surfaces)
    assert state.variance[0, [5, 50]].tolist() == [8, 50]
    with pytest.raises(ValueError, match="surfaces must be"):
        StateWarper(layer, camera, TIMING)(state, torch.eye(3), surfaces=surfaces.T)
