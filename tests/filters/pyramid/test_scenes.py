import numpy as np
import pytest
import torch

from o3dsp_torch import PyramidFilter

from helpers import PERIOD, STD, gross, photons, step_scene

TRUTH = step_scene(32, 32)


def last_map(frames, motion="auto"):
    layer = PyramidFilter(PERIOD, STD, motion)
    state = layer.advance(frames)
    return layer.estimate(state), layer.extra_maps(state)


def test_building_it_draws_no_random_numbers():
    before = torch.get_rng_state()
    PyramidFilter(PERIOD, STD)
    assert torch.equal(before, torch.get_rng_state())


def test_edges_are_sharp_with_no_point_in_mid_air():
    tof = last_map(photons(TRUTH, 100))[0].tof
    assert gross(tof, TRUTH) < 0.003
    assert not ((tof > 850) & (tof < 1650)).any()


@pytest.mark.parametrize("motion", [0.1, "auto"])
def test_leaves_a_wrong_lock_and_picks_up_an_object_from_nowhere(motion):
    after = TRUTH - 400
    after[14:18, 22:26] = 2200
    tof = last_map(torch.cat([photons(TRUTH, 200), photons(after, 80, seed=1)]), motion)[0].tof
    assert gross(tof, after) < 0.01
    assert gross(tof[14:18, 22:26], 2200) < 0.2


def test_daylight_with_hot_and_dead_pixels():
    defect = np.random.default_rng(0).random(TRUTH.shape)
    detect = np.select([defect < 0.03, defect > 0.98], [0.95, 0.0], 0.3)
    signal = np.where(defect < 0.03, 0.005, 0.05)
    estimate = last_map(photons(TRUTH, 600, detect=detect, signal=signal), motion=0)[0]
    assert gross(estimate.tof, TRUTH) < 0.01
    assert (
        gross(estimate.tof[(defect < 0.03) | (defect > 0.98)], TRUTH[(defect < 0.03) | (defect > 0.98)]) < 0.1
    )
    assert (estimate.presence > 0.5).float().mean() > 0.99


def test_says_where_there_is_nothing():
    truth = np.where(TRUTH < 1000, TRUTH, np.inf)
    presence = last_map(photons(truth, 200, signal=0.4), motion=0.02)[0].presence.numpy()
    assert ((presence > 0.5) == np.isfinite(truth)).mean() > 0.98


def test_follows_a_surface_that_rushes_closer():
    tof = np.broadcast_to((2200 - 0.2 * STD * np.arange(400))[:, None, None], (400, 24, 24))
    assert abs(last_map(photons(tof, 400))[0].tof.median() - tof[-1, 0, 0]) < 0.3 * STD


def test_reflectivity_and_ambient_light():
    returns, ambient = np.where(TRUTH < 1000, 0.6, 0.15), 0.3
    frames = photons(TRUTH, 1500, detect=1 - np.exp(-returns - ambient), signal=returns / (returns + ambient))
    extras = last_map(frames, motion=0)[1]
    for part in (TRUTH < 1000, TRUTH > 1000):
        assert extras["reflectivity"][part].median() == pytest.approx(returns[part][0], rel=0.08)
        assert extras["ambient"][part].median() == pytest.approx(ambient, rel=0.2)
    assert (extras["second_presence"] > 0.5).float().mean() < 0.01


def test_a_screen_and_the_scene_behind_it():
    tof = np.where(np.random.default_rng(0).random((150, 32, 32)) < 0.35, 300, TRUTH)
    estimate, extras = last_map(photons(tof, 150, signal=0.8), motion=0)
    assert (extras["second_presence"] > 0.5).float().mean() > 0.95
    assert gross(estimate.tof.minimum(extras["second_tof"]), 300) < 0.02
    assert gross(estimate.tof.maximum(extras["second_tof"]), TRUTH) < 0.02
